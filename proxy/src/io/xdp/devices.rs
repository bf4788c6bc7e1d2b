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
        let mut channels = [GET_CHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
        // SAFETY: it is integers and a pointer that may be null.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        for (place, byte) in request.ifr_name.iter_mut().zip(self.name.bytes()) {
            *place = byte as libc::c_char;
        }
        request.ifr_ifru.ifru_data = channels.as_mut_ptr().cast();
        let socket = netlink::open()?;
        // SAFETY: the command writes an `ethtool_channels`, which is nine words.
        match check(unsafe {
            libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request)
        }) {
            Err(error) if error.raw_os_error() != Some(libc::EOPNOTSUPP) => return Err(error),
            _ => {}
        }
        let [.., receiving, sending, _, combined] = channels;
        Ok([receiving, sending].map(|own| (own + combined).max(1)))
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
