//! The network devices of this machine, as the kernel has them now.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use super::frame::TAGGED;
use super::netlink::{self, Attributes, half, word};
use crate::io::address::field;
use crate::io::check;

pub(super) struct Device {
    pub(super) index: u32,
    pub(super) name: String,
    /// `None` unless it is Ethernet.
    pub(super) mac: Option<[u8; 6]>,
    pub(super) mtu: u32,
    /// A router or the operator may have made it smaller (RFC 4861 4.6.4).
    pub(super) ipv6_mtu: Option<u32>,
    pub(super) has_carrier: bool,
    /// Whether it has an XDP program, and whether its driver runs that.
    pub(super) has_program: bool,
    pub(super) is_native: bool,
    /// For a VLAN, the index of the device under it and its number.
    pub(super) vlan: Option<(u32, u16)>,
    pub(super) addresses: Vec<IpAddr>,
}

impl Device {
    /// The index of the device that its frames pass.
    pub(super) fn wire(&self) -> u32 {
        self.vlan.map_or(self.index, |(parent, _)| parent)
    }

    /// How many queues it has for receiving and for sending.
    pub(super) fn queues(&self) -> io::Result<[u32; 2]> {
        const GET_CHANNELS: u32 = 0x3c;
        let [.., receiving, sending, _, combined] = self.ask_driver(GET_CHANNELS)?;
        Ok([receiving, sending].map(|own| (own + combined).max(1)))
    }

    /// Whether its card may take VLAN tags off before XDP sees the frames.
    pub(super) fn strips_tags(&self) -> bool {
        const GET_FLAGS: u32 = 0x25;
        const STRIPS: u32 = 1 << 8;
        !matches!(self.ask_driver(GET_FLAGS), Ok([_, flags, ..]) if flags & STRIPS == 0)
    }

    /// For the ethtool commands above. The answer of a driver that lacks one is zeros.
    fn ask_driver(&self, command: u32) -> io::Result<[u32; 9]> {
        let mut answer = [command, 0, 0, 0, 0, 0, 0, 0, 0];
        // SAFETY: it is integers and a pointer that may be null.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        for (place, byte) in request.ifr_name.iter_mut().zip(self.name.bytes()) {
            *place = byte as libc::c_char;
        }
        request.ifr_ifru.ifru_data = answer.as_mut_ptr().cast();
        let socket = netlink::open()?;
        // SAFETY: the longest answer is an `ethtool_channels`, which is nine words.
        match check(unsafe {
            libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request)
        }) {
            Err(error) if error.raw_os_error() != Some(libc::EOPNOTSUPP) => Err(error),
            _ => Ok(answer),
        }
    }
}

pub(super) fn read() -> io::Result<Vec<Device>> {
    let mut devices = Vec::new();
    netlink::dump(libc::RTM_GETLINK, |fixed, attributes| {
        devices.extend(device(fixed, attributes));
    })?;
    netlink::dump::<8>(libc::RTM_GETADDR, |fixed, attributes| {
        let is_usable = u32::from(fixed[2]) & libc::IFA_F_TENTATIVE == 0;
        let address = (attributes.ip(libc::IFA_LOCAL)).or(attributes.ip(libc::IFA_ADDRESS));
        if let Some(device) = (devices.iter_mut()).find(|it| Some(it.index) == word(fixed, 4)) {
            device.addresses.extend(address.filter(|_| is_usable));
        }
    })?;
    Ok(devices)
}

/// The device with the index `wire` and its VLANs, as far as XDP can tell their frames apart. Once
/// a card has stripped its tag, a frame of any VLAN would pass for one of the device itself.
pub(super) fn distinct(
    all: &[Device],
    wire: u32,
    strips_tags: impl Fn(&Device) -> bool,
) -> impl Iterator<Item = &Device> {
    let ours = all.iter().filter(move |it| it.wire() == wire);
    let has_vlans = ours.clone().any(|it| it.vlan.is_some());
    ours.filter(move |it| it.vlan.is_some() || !(has_vlans && strips_tags(it)))
}

/// From an `ifinfomsg`.
fn device(fixed: &[u8; 16], attributes: Attributes) -> Option<Device> {
    const XDP_ATTACHED: u16 = 2;
    const IN_DRIVER: &[u8] = &[1];
    let attached = attributes.nested(libc::IFLA_XDP).get(XDP_ATTACHED);
    let mac = attributes
        .get(libc::IFLA_ADDRESS)
        .and_then(|it| field(it, 0));
    Some(Device {
        index: word(fixed, 4)?,
        name: String::from_utf8_lossy(attributes.text(libc::IFLA_IFNAME)?).into(),
        mac: mac.filter(|_| half(fixed, 2) == Some(libc::ARPHRD_ETHER)),
        mtu: attributes.word(libc::IFLA_MTU)?,
        ipv6_mtu: ipv6_mtu(attributes),
        has_carrier: word(fixed, 8)? & libc::IFF_LOWER_UP as u32 != 0,
        has_program: attached.is_some_and(|mode| mode != [0]),
        is_native: attached == Some(IN_DRIVER),
        vlan: vlan(attributes),
        addresses: Vec::new(),
    })
}

fn ipv6_mtu(attributes: Attributes) -> Option<u32> {
    const SETTINGS: u16 = 2;
    const MTU: usize = 2;
    let ipv6 = (attributes.nested(libc::IFLA_AF_SPEC)).nested(libc::AF_INET6 as u16);
    word(ipv6.get(SETTINGS)?, MTU * size_of::<u32>())
}

/// Of IEEE 802.1Q, on a device in this namespace.
fn vlan(attributes: Attributes) -> Option<(u32, u16)> {
    const ID: u16 = 1;
    const PROTOCOL: u16 = 5;
    let info = attributes.nested(libc::IFLA_LINKINFO);
    let data = info.nested(libc::IFLA_INFO_DATA);
    let is_one = info.text(libc::IFLA_INFO_KIND)? == b"vlan"
        && data.get(PROTOCOL)? == TAGGED.to_be_bytes()
        && attributes.get(libc::IFLA_LINK_NETNSID).is_none();
    is_one.then_some((attributes.word(libc::IFLA_LINK)?, half(data.get(ID)?, 0)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_that_strips_the_tags_of_its_vlans_is_left_out() {
        let all = [(1, None), (2, None), (3, Some((2, 7)))].map(|(index, vlan)| Device {
            index,
            name: String::new(),
            mac: None,
            mtu: 0,
            ipv6_mtu: None,
            has_carrier: true,
            has_program: true,
            is_native: true,
            vlan,
            addresses: Vec::new(),
        });
        for (wire, strips, expected) in [(1, true, &[1][..]), (2, false, &[2, 3]), (2, true, &[3])]
        {
            let found = distinct(&all, wire, |_| strips).map(|it| it.index);
            assert_eq!(found.collect::<Vec<_>>(), expected);
        }
    }
}
