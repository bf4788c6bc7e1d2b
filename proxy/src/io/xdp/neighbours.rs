//! The kernel's table of neighbours, for our interfaces. The kernel resolves one when the first
//! datagram for it goes through a socket.

use std::io;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::netlink::{self, half, word};
use crate::io::address::field;

/// Any more are reached through sockets.
const MOST: usize = 1 << 18;

/// The states in which the kernel itself sends to the address that it has.
const USABLE: u16 = libc::NUD_REACHABLE
    | libc::NUD_STALE
    | libc::NUD_DELAY
    | libc::NUD_PROBE
    | libc::NUD_NOARP
    | libc::NUD_PERMANENT;

struct Neighbour {
    /// With the index of its device.
    key: (u32, IpAddr),
    mac: [u8; 6],
    is_stale: bool,
    is_used: AtomicBool,
}

/// In the order of their keys.
#[derive(Default)]
pub(super) struct Neighbours(Vec<Neighbour>);

impl Neighbours {
    /// Those on the devices with these indexes.
    pub(super) fn read(devices: &[u32]) -> io::Result<Self> {
        let mut all = Vec::new();
        netlink::dump::<12>(libc::RTM_GETNEIGH, |fixed, attributes| {
            let parse = || {
                let device = word(fixed, 4).filter(|index| devices.contains(index))?;
                let state = half(fixed, 8).filter(|state| state & USABLE != 0)?;
                Some(Neighbour {
                    key: (device, attributes.ip(libc::NDA_DST)?),
                    mac: field(attributes.get(libc::NDA_LLADDR)?, 0)?,
                    is_stale: state == libc::NUD_STALE,
                    is_used: AtomicBool::new(false),
                })
            };
            all.extend(parse().filter(|_| all.len() < MOST));
        })?;
        all.sort_unstable_by_key(|it| it.key);
        Ok(Self(all))
    }

    fn get(&self, key: (u32, IpAddr)) -> Option<&Neighbour> {
        let index = self.0.binary_search_by_key(&key, |it| it.key).ok()?;
        Some(&self.0[index])
    }

    /// For a frame that is about to be sent.
    pub(super) fn mac(&self, device: u32, ip: IpAddr) -> Option<[u8; 6]> {
        let neighbour = self.get((device, ip))?;
        // Every worker reads this cache line.
        if !neighbour.is_used.load(Relaxed) {
            neighbour.is_used.store(true, Relaxed);
        }
        Some(neighbour.mac)
    }

    /// Has the kernel confirm those that have gone stale and were used in `former`. It does not
    /// see our frames, so it would forget them, or miss that one has moved (RFC 4861 7.3.3).
    pub(super) fn keep_fresh(&self, former: &Self) -> io::Result<()> {
        let was_used = |key| former.get(key).is_some_and(|it| it.is_used.load(Relaxed));
        let socket = netlink::open()?;
        for neighbour in (self.0.iter()).filter(|it| it.is_stale && was_used(it.key)) {
            let (family, address) = match neighbour.key.1 {
                IpAddr::V4(ip) => (libc::AF_INET, ip.octets().to_vec()),
                IpAddr::V6(ip) => (libc::AF_INET6, ip.octets().to_vec()),
            };
            // An `ndmsg` and one attribute.
            let body = [
                &[family as u8, 0, 0, 0][..],
                &neighbour.key.0.to_ne_bytes(),
                &[0, 0, libc::NTF_USE, 0],
                &(4 + address.len() as u16).to_ne_bytes(),
                &libc::NDA_DST.to_ne_bytes(),
                &address,
            ];
            netlink::request(&socket, libc::RTM_NEWNEIGH, 0, &body.concat())?;
        }
        Ok(())
    }
}
