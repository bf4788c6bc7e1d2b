//! The addresses of this machine.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use super::check;

/// A trial `bind` would not do: `ip_nonlocal_bind` lets any succeed.
pub(crate) fn has_address(wanted: IpAddr) -> io::Result<bool> {
    let mut list = std::ptr::null_mut();
    // SAFETY: it is given the place of one pointer.
    check(unsafe { libc::getifaddrs(&mut list) })?;
    let (mut next, mut found) = (list, wanted.is_loopback());
    // SAFETY: the list is valid until it is freed, and each address has the type of its family.
    unsafe {
        while let Some(entry) = next.as_ref() {
            let address = entry.ifa_addr;
            found |= match address.as_ref().map(|it| i32::from(it.sa_family)) {
                Some(libc::AF_INET) => {
                    let bits = (*address.cast::<libc::sockaddr_in>()).sin_addr.s_addr;
                    wanted == Ipv4Addr::from_bits(u32::from_be(bits))
                }
                Some(libc::AF_INET6) => {
                    wanted
                        == IpAddr::from((*address.cast::<libc::sockaddr_in6>()).sin6_addr.s6_addr)
                }
                _ => false,
            };
            next = entry.ifa_next;
        }
        libc::freeifaddrs(list);
    }
    Ok(found)
}
