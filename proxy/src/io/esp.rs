//! A worker's ESP: between its sockets on one side, and the protocol core and its TUN on the other.

use std::io;

use mayday_esp::ip::Packet;

use super::buffers::DATAGRAM_BATCH;
use super::sockets::Carrier;
use super::{ListenerSocket, Worker, tunnel};
use crate::flow::{Flow, Transport};
use crate::ipsec::{Esp, Inner};
use crate::metrics::Reason;
use crate::state::format::Name;

/// Segments taken from the TUN in one batch. It is more than a batch of input can cause.
const SEGMENT_BATCH: usize = 8 * DATAGRAM_BATCH as usize;

#[derive(Default)]
pub(super) struct EspBuffers {
    esp: Esp,
    /// On its way to the TUN.
    packet: Vec<u8>,
}

impl Worker<'_> {
    pub(super) fn handle_esp(&mut self, socket: &ListenerSocket, mut outer: Flow, bytes: &[u8]) {
        let (driver, mut bytes) = (&mut self.driver, bytes);
        match socket.carrier {
            Carrier::Guard => return driver.count(Reason::EspClearText),
            Carrier::Raw => {
                outer.remote.set_port(0);
                // Only for IPv4 does a raw socket give the IP header.
                if outer.remote.is_ipv4() {
                    bytes = Packet::parse(bytes).map_or(&[], |packet| packet.payload);
                }
            }
            // It could not be answered.
            _ if outer.remote.port() == 0 => return driver.count(Reason::EspUnknownSpi),
            _ => {}
        }
        self.open_esp(outer, bytes);
    }

    pub(super) fn open_esp(&mut self, outer: Flow, bytes: &[u8]) {
        let tunnel = self.tunnel();
        let (driver, EspBuffers { esp, packet }) = (&mut self.driver, &mut self.esp);
        if driver.call(|engine, now, out| engine.defers_esp(now, outer, bytes, out)) != Some(false)
        {
            return;
        }
        let opener = &mut *esp;
        match driver.call(move |engine, now, _| opener.open(engine.shared(), now, outer, bytes)) {
            Some(Inner::Datagram(flow, message)) if !message.is_empty() => {
                driver.handle_protected_datagram(flow, message);
            }
            Some(Inner::Segment(conduit, segment)) => {
                let listener = driver
                    .shared
                    .config
                    .protected(outer.listener, Transport::Tcp);
                match tunnel.zip(listener) {
                    Some((tunnel, listener)) => {
                        if tunnel.write(listener, conduit, segment, packet).is_err() {
                            driver.count(Reason::SendFailed);
                        }
                    }
                    None => driver.count(Reason::EspWrongPort),
                }
            }
            _ => {}
        }
        if let Some(handset) = esp.moved.take() {
            driver.call(|engine, now, _| engine.touch(now, Name::Handset(handset)));
        }
    }

    /// Sends on what the kernel's TCP has for handsets.
    pub(super) fn read_tunnel(&mut self) -> io::Result<()> {
        let (worker, mut buffer) = (self.driver.worker, [0; tunnel::MTU]);
        let Some(tunnel) = self.tunnel() else {
            return Ok(());
        };
        for _ in 0..SEGMENT_BATCH {
            match tunnel.read(&mut buffer) {
                Ok(Some((conduit, segment))) => {
                    (self.driver).call(|engine, _, out| {
                        Esp::seal_segment(engine.shared(), worker, conduit, segment, out)
                    });
                }
                Ok(None) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) => return Err(io::Error::other(format!("its TUN is gone: {error}"))),
            }
        }
        Ok(())
    }
}
