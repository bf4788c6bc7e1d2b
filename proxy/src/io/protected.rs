//! Opening the sockets of a protected listener.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use socket2::{Domain, Protocol, Socket, Type};

use super::sockets::{self, Carrier, EMERGENCY_BUFFER, size_datagram_buffers, size_receive_buffer};
use super::steering::{filter_raw, steer_encapsulated};
use super::{Inherited, Lane, ListenerSocket, Tunnel};
use crate::config::{Config, Ipsec, Listener};
use crate::flow::{ListenerId, Transport};
use crate::ipsec::ENCAPSULATION_PORT;

/// The lanes of ESP, by the bit in the SPI. The second holds new requests too, which only the
/// protocol core can tell.
pub(super) const LANES: [Lane; 2] = [Lane::Emergency, Lane::InProgress];

/// What is dropped anyway needs no room.
const GUARD_BUFFER: usize = 64 << 10;

/// The kernel makes a new address usable in the background.
const ADDRESS_PATIENCE: Duration = Duration::from_secs(10);

/// A socket that could not be opened.
pub(crate) enum Unopened {
    Raw(io::Error),
    At(Listener, io::Error),
}

/// Opens groups of one socket for each worker. For UDP they are, for each lane, the raw sockets,
/// then those for encapsulation, and last the guards of the two protected ports.
pub(crate) fn listen_protected(
    (config, ipsec): (&Config, &Ipsec),
    id: ListenerId,
    tunnels: &[Tunnel],
    inherited: &mut Inherited,
) -> Result<Vec<ListenerSocket>, Unopened> {
    let (listener, workers) = (config.listener(id), config.node.workers);
    let at = |port| Listener {
        address: SocketAddr::new(listener.address.ip(), port),
        ..*listener
    };
    let mut all = Vec::new();
    let mut add = |carrier, lanes: &[Lane], sockets: Vec<Socket>| {
        let sockets = sockets.into_iter().enumerate();
        all.extend(sockets.map(|(index, socket)| ListenerSocket {
            listener: id,
            transport: listener.transport,
            carrier,
            lane: lanes[index / workers],
            socket,
        }));
    };
    if listener.transport == Transport::Tcp {
        let sockets = tunnels.iter().map(|tunnel| {
            let address = tunnel.scope.own(id, ipsec.server_port);
            let own = Listener {
                address,
                floats: false,
                ..*listener
            };
            let kept = inherited.take((Type::STREAM, address), 1).pop();
            kept.map_or_else(|| bind_new_address(&own), Ok)
        });
        let sockets: io::Result<_> = sockets.collect();
        add(
            Carrier::Sip,
            &[Lane::New],
            sockets.map_err(|error| Unopened::At(*listener, error))?,
        );
        return Ok(all);
    }

    let count = LANES.len() * workers;
    // Filters change one at a time, so for another number of workers a packet could pass none.
    // New sockets beside the old can only get it twice, which the replay window sees to.
    let place = (Type::RAW, at(0).address);
    let fitting = if inherited.count(place) == count {
        count
    } else {
        0
    };
    let mut kept = inherited.take(place, fitting).into_iter();
    let raw: io::Result<_> = (0..count)
        .map(|index| raw(config, listener, index, kept.next()))
        .collect();
    add(Carrier::Raw, &LANES, raw.map_err(Unopened::Raw)?);
    if ipsec.nat_traversal {
        let listener = at(ENCAPSULATION_PORT);
        let group = encapsulated(config, &listener, count, inherited);
        add(
            Carrier::Encapsulated,
            &LANES,
            group.map_err(|error| Unopened::At(listener, error))?,
        );
    }
    for listener in [ipsec.client_port, ipsec.server_port].map(at) {
        let group = sockets::group(&listener, workers, inherited).and_then(|group| {
            (group.iter()).try_for_each(|socket| size_receive_buffer(socket, GUARD_BUFFER))?;
            Ok(group)
        });
        add(
            Carrier::Guard,
            &[Lane::Register],
            group.map_err(|error| Unopened::At(listener, error))?,
        );
    }
    Ok(all)
}

/// Every raw socket is offered every packet, so each has a filter for its lane and worker.
fn raw(
    config: &Config,
    listener: &Listener,
    index: usize,
    kept: Option<Socket>,
) -> io::Result<Socket> {
    if let Some(socket) = kept {
        return filter_raw(config, listener, &socket, index).map(|()| socket);
    }
    let address = SocketAddr::new(listener.address.ip(), 0);
    let (domain, protocol) = (
        Domain::for_address(address),
        Protocol::from(libc::IPPROTO_ESP),
    );
    let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(protocol))?;
    filter_raw(config, listener, &socket, index)?;
    sockets::let_float(&socket, listener)?;
    socket.bind(&address.into())?;
    size_datagram_buffers(&socket)?;
    if index < config.node.workers {
        size_receive_buffer(&socket, EMERGENCY_BUFFER)?;
    }
    Ok(socket)
}

fn encapsulated(
    config: &Config,
    listener: &Listener,
    count: usize,
    inherited: &mut Inherited,
) -> io::Result<Vec<Socket>> {
    let group = sockets::group(listener, count, inherited)?;
    steer_encapsulated(config, listener, &group[0])?;
    for (index, socket) in group.iter().enumerate() {
        if index < config.node.workers {
            size_receive_buffer(socket, EMERGENCY_BUFFER)?;
        }
    }
    Ok(group)
}

fn bind_new_address(listener: &Listener) -> io::Result<Socket> {
    let start = Instant::now();
    loop {
        match sockets::bind(listener, false) {
            Err(error)
                if error.kind() == io::ErrorKind::AddrNotAvailable
                    && start.elapsed() < ADDRESS_PATIENCE =>
            {
                std::thread::sleep(Duration::from_millis(2));
            }
            result => return result,
        }
    }
}
