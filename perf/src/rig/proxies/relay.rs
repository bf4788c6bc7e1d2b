//! The floor: a process that moves the datagrams of a call and does no SIP work.
//!
//! It leans on the layout of the generator's own messages, and is of no use for any others.

use std::net::SocketAddrV4;

use anyhow::{Context, Result};
use memchr::memchr;
use memchr::memmem::Finder;

use crate::rig::block::Block;
use crate::socket::{Inbox, Outbox, Socket};

/// Relays between the handsets and the S-CSCF of `block` until a signal ends the process.
pub(crate) fn run(block: Block) -> Result<()> {
    let socket =
        Socket::bind(block.access()).with_context(|| format!("binding {}", block.access()))?;
    let end_of_echo = Finder::new(b"Max-Forwards:");
    let (mut inbox, mut outbox) = (Inbox::new(), Outbox::default());
    loop {
        socket.receive(&mut inbox)?;
        for datagram in inbox.datagrams() {
            let bytes = datagram.bytes;
            let destination = if datagram.source == block.scscf() {
                sent_by(bytes).filter(|handset| handset.ip().is_loopback())
            } else {
                Some(block.scscf())
            };
            // The seventh datagram of a call is the proxy's own.
            if bytes.starts_with(b"INVITE ")
                && let Some(start) = memchr(b'\n', bytes)
                && let Some(length) = end_of_echo.find(&bytes[start..])
            {
                outbox.push(datagram.source, |out| {
                    out.extend_from_slice(b"SIP/2.0 100 Trying\r");
                    out.extend_from_slice(&bytes[start..][..length]);
                    out.extend_from_slice(b"Content-Length: 0\r\n\r\n");
                });
            }
            if let Some(destination) = destination {
                outbox.push(destination, |out| out.extend_from_slice(bytes));
            }
        }
        socket.send(&mut outbox)?;
    }
}

/// The address in the Via on the second line.
fn sent_by(response: &[u8]) -> Option<SocketAddrV4> {
    let via = response[memchr(b'\n', response)?..].strip_prefix(b"\nVia: SIP/2.0/UDP ")?;
    str::from_utf8(&via[..memchr(b';', via)?])
        .ok()?
        .parse()
        .ok()
}
