//! One of `af_xdp.interfaces`: its program, and the maps that join that to the workers.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use parking_lot::Mutex;

use super::devices::{self, Device};
use super::gate::Gates;
use super::link::Link;
use super::socket::{LOCKED_BYTES, XdpSocket};
use crate::config::Config;
use crate::flow::Transport;
use crate::io::sockets::Carrier;
use crate::io::steering::{Entrance, Target, load_xdp};
use crate::io::{Crew, Lane, bpf_call};
use crate::ipsec::ENCAPSULATION_PORT;
use crate::metrics::Cell;

/// The program compares each source with so many of this host's addresses, at most.
const MOST_LOCAL: usize = 64;

pub(super) struct Interface {
    pub(super) name: String,
    pub(super) link: Link,
    pub(super) gates: Gates,
    /// The XDP sockets, by queue.
    sockets: OwnedFd,
    /// By queue.
    pub(super) counts: Vec<Counts>,
    /// So many of the first queues can send too.
    pub(super) sending_queues: u32,
    is_native: bool,
    /// What the program was last made for.
    entrances: Mutex<Option<Vec<Entrance>>>,
}

/// Frames.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Counts {
    pub(super) received: Cell,
    pub(super) sent: Cell,
}

impl Interface {
    /// Attaches a program that takes nothing yet, unless one of `links` is there already.
    pub(super) fn attach(config: &Config, name: &str, links: &mut Vec<Link>) -> io::Result<Self> {
        let device = find(name)?;
        let [queues, sending_queues] =
            (device.queues()).map_err(failed("count the queues of", name))?;
        let (gates, sockets, program) = load_idle(config, name, queues)?;
        let link = match links.iter().position(|link| link.device == device.index) {
            Some(place) => links.swap_remove(place),
            None => Link::attach(&program, device.index).map_err(failed("attach XDP to", name))?,
        };
        Ok(Self {
            name: name.to_owned(),
            is_native: find(name)?.is_native,
            counts: (0..queues).map(|_| Counts::default()).collect(),
            entrances: Mutex::default(),
            link,
            gates,
            sockets,
            sending_queues,
        })
    }

    /// Tries all that leaves the interface as it is. Returns whether it has a program already.
    pub(super) fn probe(config: &Config, name: &str) -> io::Result<bool> {
        let device = find(name)?;
        let [queues, _] = (device.queues()).map_err(failed("count the queues of", name))?;
        load_idle(config, name, queues)?;
        let sockets: io::Result<Vec<_>> = (0..queues).map(|_| XdpSocket::new()).collect();
        sockets.map_err(failed("open an XDP socket for", name))?;
        Ok(device.has_program)
    }

    pub(super) fn queues(&self) -> std::ops::Range<u32> {
        0..self.counts.len() as u32
    }

    /// Its socket for `queue`, to which the program sends frames once the gates are open.
    pub(super) fn open(&self, queue: u32) -> io::Result<XdpSocket> {
        const MAP_UPDATE_ELEM: i32 = 2;
        #[repr(C)]
        struct Update(RawFd, u32, u64, u64);

        let open = || {
            let mut socket = XdpSocket::new()?;
            socket.bind(self.link.device, queue, self.is_native)?;
            let (map, descriptor) = (self.sockets.as_raw_fd(), socket.as_raw_fd());
            let update = Update(
                map,
                0,
                &raw const queue as u64,
                &raw const descriptor as u64,
            );
            // SAFETY: these are the leading fields of the command's attributes, and both pointers are live.
            unsafe { bpf_call::call(MAP_UPDATE_ELEM, &update) }?;
            Ok(socket)
        };
        let socket = open().map_err(failed("open an XDP socket for", &self.name))?;
        tracing::info!(
            "af_xdp interface={} queue={queue} attach={} mode={}",
            self.name,
            if self.is_native { "native" } else { "generic" },
            if socket.is_zero_copy {
                "zero-copy"
            } else {
                "copy"
            },
        );
        Ok(socket)
    }

    /// Has the program take the traffic of the listeners whose addresses the interface has now. So a
    /// standby takes none, and nobody reaches a listener from another network past the kernel's filters.
    pub(super) fn follow(&self, crew: &Crew, devices: &[Device]) -> io::Result<()> {
        let mut known = self.entrances.lock();
        let entrances: Vec<_> = devices::distinct(devices, self.link.device, Device::strips_tags)
            .filter_map(|device| entrance(crew, device, devices))
            .collect();
        if known.as_ref() == Some(&entrances) {
            return Ok(());
        }
        // The next round tries again, unless the interface has been removed.
        if let Err(error) = self.steer(crew, &entrances) {
            if devices.iter().all(|it| it.index != self.link.device) {
                *known = Some(entrances);
            }
            return Err(error);
        }
        let targets = known.insert(entrances).iter().flat_map(|it| &it.targets);
        let addresses = targets.map(|it| match it.address.port() {
            0 => format!("esp:{}", it.address.ip()),
            _ => format!("udp:{}", it.address),
        });
        match (&self.name, addresses.collect::<Vec<_>>().join(",")) {
            (name, none) if none.is_empty() => tracing::warn!(
                "{name} has the address of no UDP listener, or strips the tags of its VLANs; AF_XDP takes nothing there"
            ),
            (name, addresses) => tracing::info!("af_xdp interface={name} takes={addresses}"),
        }
        Ok(())
    }

    /// For a new configuration.
    pub(super) fn steer_again(&self, crew: &Crew) -> io::Result<()> {
        (self.entrances.lock().iter()).try_for_each(|entrances| self.steer(crew, entrances))
    }

    fn steer(&self, crew: &Crew, entrances: &[Entrance]) -> io::Result<()> {
        let maps = [self.gates.as_raw_fd(), self.sockets.as_raw_fd()];
        load_xdp(&crew.shared().config, entrances, maps)
            .and_then(|program| self.link.replace(&program))
            .map_err(failed("load the XDP program of", &self.name))
    }
}

fn entrance(crew: &Crew, device: &Device, all: &[Device]) -> Option<Entrance> {
    let config = &crew.shared().config;
    let firsts = (crew.sockets[0].iter().enumerate())
        .filter(|(_, it)| it.transport == Transport::Udp && it.lane == Lane::Emergency);
    let targets = firsts.map(|(first_socket, socket)| {
        let own = config.listener(socket.listener).address;
        let port = match socket.carrier {
            Carrier::Raw => 0,
            Carrier::Encapsulated => ENCAPSULATION_PORT,
            Carrier::Sip | Carrier::Guard => own.port(),
        };
        Target {
            listener: socket.listener,
            address: SocketAddr::new(own.ip(), port),
            first_socket,
        }
    });
    let targets: Vec<_> =
        (targets.filter(|it| device.addresses.contains(&it.address.ip()))).collect();
    Some(Entrance {
        mac: device.mac.filter(|_| !targets.is_empty())?,
        vlan: device.vlan.map(|(_, number)| number),
        targets,
        local: local_addresses(all),
    })
}

/// The kernel refuses them as the source of what comes from outside, though only for IPv4.
fn local_addresses(devices: &[Device]) -> Vec<Ipv4Addr> {
    let all = devices.iter().flat_map(|it| &it.addresses);
    let ipv4 = all.filter_map(|address| match *address {
        IpAddr::V4(address) if !address.is_loopback() => Some(address),
        _ => None,
    });
    ipv4.take(MOST_LOCAL).collect()
}

fn find(name: &str) -> io::Result<Device> {
    let mut all = devices::read().map_err(super::unreadable)?;
    let problem = match all.iter().position(|it| it.name == name) {
        Some(place) if all[place].mac.is_none() => "is not an Ethernet interface".into(),
        Some(place) if all[place].vlan.is_some() => "is a VLAN; name the interface under it".into(),
        Some(place) => return Ok(all.swap_remove(place)),
        None => {
            let names: Vec<_> = all.iter().map(|it| &*it.name).collect();
            format!(
                "is no interface of this host, which has {}",
                names.join(", ")
            )
        }
    };
    Err(io::Error::other(format!(
        "`{name}` in af_xdp.interfaces {problem}"
    )))
}

/// The gates, the map of sockets, and a program that passes every frame.
fn load_idle(config: &Config, name: &str, queues: u32) -> io::Result<(Gates, OwnedFd, OwnedFd)> {
    const XSKMAP: u32 = 17;
    let load = || {
        let (gates, sockets) = (
            Gates::new(queues)?,
            bpf_call::create_map([XSKMAP, 4, 4, queues, 0])?,
        );
        let program = load_xdp(config, &[], [gates.as_raw_fd(), sockets.as_raw_fd()])?;
        Ok((gates, sockets, program))
    };
    load().map_err(failed("load the XDP program of", name))
}

/// Adds what could not be done, and the usual remedy.
fn failed(action: &str, name: &str) -> impl FnOnce(io::Error) -> io::Error {
    move |error| {
        let hint = match error.raw_os_error() {
            Some(libc::EPERM | libc::EACCES) => {
                "; AF_XDP needs CAP_BPF, CAP_NET_ADMIN and CAP_NET_RAW. Use the systemd unit, or \
                 `setcap cap_bpf,cap_net_raw,cap_net_admin+ep mayday`"
                    .into()
            }
            Some(libc::EBUSY | libc::EEXIST) => format!(
                "; another program, perhaps another Mayday, uses XDP there, as `ip link show {name}` tells"
            ),
            Some(libc::ENOBUFS | libc::ENOMEM) => format!(
                "; each queue locks {} MiB of memory, so raise `ulimit -l` or LimitMEMLOCK",
                LOCKED_BYTES >> 20
            ),
            Some(libc::EAFNOSUPPORT) => {
                "; the kernel was built without AF_XDP, or RestrictAddressFamilies hides it".into()
            }
            Some(libc::ENOLINK) => "; the interface has been removed".into(),
            _ => String::new(),
        };
        io::Error::other(format!("cannot {action} {name}: {error}{hint}"))
    }
}
