//! A worker's TUN device, through which the kernel runs the TCP that comes within ESP.
//!
//! Segments do not keep their addresses there. Each handset stands under a link-local IPv6 address
//! that names its SAs, so the host needs no route, rule or sysctl for real addresses, nothing but
//! ESP can reach the protected listeners, and a connection is accepted by the handset's owner. The
//! device goes when its descriptor is closed, however the process ends.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::fs::OpenOptionsExt;

use mayday_esp::ip::{self, Packet};
use socket2::{Domain, Socket, Type};

use super::check;
use crate::flow::ListenerId;
use crate::ipsec::Conduit;

const DEVICE: &str = "/dev/net/tun";

/// The least that IPv6 allows. Its segments fit a path of 1,400 bytes with any ESP around them.
pub(super) const MTU: usize = 1280;

/// Segments that the kernel may have waiting for us.
const QUEUE: i32 = 16_384;

/// The first 16 bits of the handsets' addresses.
const HANDSETS: u16 = 0xFE81;

/// Without a next hop, the kernel would keep a neighbour for every handset.
const GATEWAY: Ipv6Addr = Ipv6Addr::new(0xFE80, 0, 0, 0, 0, 0, 0, 2);

pub(crate) struct Tunnel {
    device: File,
    pub(super) scope: Scope,
}

/// The index of a device, which its addresses are valid on.
#[derive(Clone, Copy, Default)]
pub(super) struct Scope(u32);

impl Scope {
    /// Our end of the connections of a protected listener.
    pub(super) fn own(self, listener: ListenerId, port: u16) -> SocketAddr {
        SocketAddrV6::new(own_address(listener), port, 0, self.0).into()
    }

    pub(super) fn handset(self, conduit: Conduit, port: u16) -> SocketAddr {
        SocketAddrV6::new(address_of(conduit), port, 0, self.0).into()
    }
}

fn own_address(listener: ListenerId) -> Ipv6Addr {
    Ipv6Addr::new(0xFE80, 0, 0, 0, 0, 0, 1, listener.0.into())
}

fn address_of(Conduit { handset, lineage }: Conduit) -> Ipv6Addr {
    Ipv6Addr::from_bits(
        u128::from(HANDSETS) << 112 | u128::from(lineage) << 64 | u128::from(handset),
    )
}

pub(super) fn conduit_at(address: IpAddr) -> Option<Conduit> {
    let IpAddr::V6(address) = address else {
        return None;
    };
    (address.segments()[0] == HANDSETS).then_some(Conduit {
        handset: address.to_bits() as u64,
        lineage: (address.to_bits() >> 64) as u32,
    })
}

/// The kernel's `in6_rtmsg`, whose fields the libc crate hides.
#[repr(C)]
struct Route {
    destination: [u8; 16],
    source: [u8; 16],
    gateway: [u8; 16],
    kind: u32,
    destination_bits: u16,
    source_bits: u16,
    metric: u32,
    info: libc::c_ulong,
    flags: u32,
    device: u32,
}

impl Tunnel {
    /// Makes a device with an address for each of `listeners`. An error says what failed.
    pub(crate) fn new(listeners: impl Iterator<Item = ListenerId>) -> io::Result<Self> {
        let device = (File::options().read(true).write(true))
            .custom_flags(libc::O_NONBLOCK)
            .open(DEVICE)
            .map_err(during("opening /dev/net/tun"))?;
        // SAFETY: an `ifreq` is integers and a pointer that may be null.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        for (place, &byte) in request.ifr_name.iter_mut().zip(b"mayday%d") {
            *place = byte as libc::c_char;
        }
        request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
        // SAFETY: this request takes an `ifreq`.
        unsafe { control(&device, libc::TUNSETIFF, &mut request) }.map_err(during("making it"))?;
        let name: String = (request.ifr_name.iter())
            .take_while(|&&letter| letter != 0)
            .map(|&letter| char::from(letter as u8))
            .collect();
        // Where this cannot be written, IPv6 may well be on already.
        let _ = fs::write(format!("/proc/sys/net/ipv6/conf/{name}/disable_ipv6"), "0");

        let socket = Socket::new(Domain::IPV6, Type::DGRAM, None).map_err(during("using IPv6"))?;
        let mut set = |command, value| {
            match command {
                libc::SIOCSIFFLAGS => request.ifr_ifru.ifru_flags = value as libc::c_short,
                _ => request.ifr_ifru.ifru_mtu = value,
            }
            // SAFETY: these requests take an `ifreq`, and leave an integer in it.
            unsafe {
                control(&socket, command as libc::Ioctl, &mut request)?;
                io::Result::Ok(request.ifr_ifru.ifru_ifindex)
            }
        };
        // In a user namespace this is refused, and the queue keeps its 500 places.
        let _ = set(libc::SIOCSIFTXQLEN, QUEUE);
        let index = set(libc::SIOCSIFMTU, MTU as i32)
            .and_then(|_| set(libc::SIOCSIFFLAGS, libc::IFF_UP | libc::IFF_NOARP))
            .and_then(|_| set(libc::SIOCGIFINDEX, 0))
            .map_err(during("bringing it up"))?;
        let index = index.cast_unsigned();
        let this = Self {
            device,
            scope: Scope(index),
        }
        .serving(listeners)?;
        let mut route = Route {
            destination: Ipv6Addr::from_bits(u128::from(HANDSETS) << 112).octets(),
            source: [0; 16],
            gateway: GATEWAY.octets(),
            kind: 0,
            destination_bits: 16,
            source_bits: 0,
            // Equal ones would make the devices paths of a single route.
            metric: index,
            info: 0,
            flags: (libc::RTF_UP | libc::RTF_GATEWAY).into(),
            device: index,
        };
        // SAFETY: on an IPv6 socket this request takes an `in6_rtmsg`.
        unsafe { control(&socket, libc::SIOCADDRT as libc::Ioctl, &mut route) }
            .map_err(during("giving it an IPv6 route"))?;
        Ok(this)
    }

    /// Gives it the address of each of `listeners`, unless it has that.
    pub(crate) fn serving(self, listeners: impl Iterator<Item = ListenerId>) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV6, Type::DGRAM, None).map_err(during("using IPv6"))?;
        for listener in listeners {
            let mut address = libc::in6_ifreq {
                ifr6_addr: libc::in6_addr {
                    s6_addr: own_address(listener).octets(),
                },
                ifr6_prefixlen: 64,
                ifr6_ifindex: self.scope.0.cast_signed(),
            };
            // SAFETY: on an IPv6 socket this request takes an `in6_ifreq`.
            match unsafe { control(&socket, libc::SIOCSIFADDR as libc::Ioctl, &mut address) } {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                result => result.map_err(during("giving it an IPv6 address"))?,
            }
        }
        Ok(self)
    }

    /// Its descriptor and its index, for an upgrade. The device then stays, and tells each handset
    /// that its connection has been closed.
    pub(super) fn parts(&self) -> (RawFd, u32) {
        (self.as_raw_fd(), self.scope.0)
    }

    pub(super) fn from_parts((device, index): (OwnedFd, u32)) -> Self {
        Self {
            device: device.into(),
            scope: Scope(index),
        }
    }

    /// Gives the kernel a segment for `listener`. `packet` is room to build it in.
    pub(super) fn write(
        &self,
        listener: ListenerId,
        conduit: Conduit,
        segment: &[u8],
        packet: &mut Vec<u8>,
    ) -> io::Result<()> {
        let (source, destination) = (address_of(conduit).into(), own_address(listener).into());
        packet.clear();
        ip::put_header(packet, source, destination, ip::TCP, segment.len());
        let start = packet.len();
        packet.extend_from_slice(segment);
        ip::set_tcp_checksum(&mut packet[start..], source, destination);
        (&self.device).write(packet).map(drop)
    }

    /// The kernel's next packet, if that is a segment for a handset. It also sends its own notices.
    pub(super) fn read<'a>(
        &self,
        buffer: &'a mut [u8; MTU],
    ) -> io::Result<Option<(Conduit, &'a [u8])>> {
        let length = (&self.device).read(buffer)?;
        let packet = Packet::parse(&buffer[..length]).filter(|packet| packet.protocol == ip::TCP);
        Ok(packet.and_then(|packet| Some((conduit_at(packet.destination)?, packet.payload))))
    }
}

impl AsRawFd for Tunnel {
    fn as_raw_fd(&self) -> RawFd {
        self.device.as_raw_fd()
    }
}

fn during(step: &'static str) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{step}: {error}"))
}

/// # Safety
/// `argument` must be what `request` takes.
unsafe fn control<T>(
    file: &impl AsRawFd,
    request: libc::Ioctl,
    argument: &mut T,
) -> io::Result<()> {
    // SAFETY: the pointer is to a live value, and the caller vouches for its type.
    check(unsafe { libc::ioctl(file.as_raw_fd(), request, std::ptr::from_mut(argument)) })?;
    Ok(())
}
