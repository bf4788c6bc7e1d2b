//! What the handsets and the core both know.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use anyhow::Result;
use mayday_sip::{HeaderName, Message};

use super::Target;
use super::check::{Checker, Fault};
use super::ledger::{Attempt, Ledger};
use super::protection::Protection;
use super::templates::{self, Requests, Security};
use super::text::Scratch;
use crate::rig::block::Block;
use crate::socket::{self, Outbox, Streams};

/// Of more handsets than a block holds; the most that there can be end below 127.200.0.0. Other runs
/// may use the same addresses, but with another port and another proxy.
const FIRST_OF_MANY: Ipv4Addr = Ipv4Addr::new(127, 16, 0, 1);

pub(super) struct Lab {
    pub(super) block: Block,
    pub(super) target: Target,
    pub(super) ledger: Ledger,
    pub(super) protection: Option<Protection>,
    pub(super) streams: Option<Streams>,
    /// The NOTIFYs that were answered, if the registrar accepts subscriptions.
    pub(super) notified: Option<u32>,
    /// When the registrations that are granted now are to end.
    pub(super) expiry: Option<Instant>,
    /// From the answer to the BYE.
    pub(super) hold: Duration,
    pub(super) held: VecDeque<HeldCall>,
    first_handset: Ipv4Addr,
    handset_port: u16,
    scratch: Scratch,
}

pub(super) struct HeldCall {
    pub(super) until: Instant,
    pub(super) attempt: Attempt,
    pub(super) target: Vec<u8>,
    pub(super) answer: Vec<u8>,
}

impl Lab {
    pub(super) fn new(
        block: Block,
        target: Target,
        handsets: u32,
        handset_port: u16,
    ) -> Result<Self> {
        let first_handset = match handsets {
            ..=Block::MAX_HANDSETS => block.handset(0),
            _ => FIRST_OF_MANY,
        };
        let protect =
            |suite| Protection::new(suite, *target.access.ip(), first_handset, 0..handsets);
        let connect = || socket::raise_descriptor_limit().and_then(|_| Streams::new(target.access));
        Ok(Self {
            block,
            target,
            ledger: Ledger::default(),
            protection: target.ipsec.map(protect).transpose()?,
            streams: target.tcp.then(connect).transpose()?,
            notified: None,
            expiry: None,
            hold: Duration::ZERO,
            held: VecDeque::new(),
            first_handset,
            handset_port,
            scratch: Scratch::default(),
        })
    }

    pub(super) fn handset(&self, index: u32) -> SocketAddrV4 {
        let ip = Ipv4Addr::from_bits(self.first_handset.to_bits() + index);
        let connection = self
            .streams
            .as_ref()
            .and_then(|streams| streams.address(index));
        connection.unwrap_or(SocketAddrV4::new(ip, self.handset_port))
    }

    /// The seconds that the registrar grants.
    pub(super) fn expires(&self) -> u32 {
        self.expiry.map_or(templates::EXPIRES, |moment| {
            moment.saturating_duration_since(Instant::now()).as_secs() as u32 + 1
        })
    }

    /// Queues what `write` appends from the handset of `attempt`: inside ESP if it has SAs, on its
    /// connection over TCP, and otherwise in `outbox`.
    pub(super) fn send(
        &mut self,
        attempt: Attempt,
        outbox: &mut Outbox,
        write: impl FnOnce(&mut Vec<u8>, &Requests),
    ) {
        if let Some(protection) = &mut self.protection
            && protection.covers(attempt.handset)
        {
            return protection.send(attempt, write);
        }
        let requests = Requests {
            security: self.target.ipsec.map_or(Security::None, Security::Offered),
            ..Requests::new(attempt, self.handset(attempt.handset))
        };
        if let Some(streams) = &mut self.streams {
            streams.open(attempt.handset, *requests.address.ip());
            return streams.send(attempt.handset, |out, address| {
                write(
                    out,
                    &Requests {
                        address,
                        tcp: true,
                        ..requests
                    },
                )
            });
        }
        outbox.push_from(*requests.address.ip(), self.target.access, |out| {
            write(out, &requests)
        });
    }

    pub(super) fn checker<'a>(
        &mut self,
        attempt: Attempt,
        message: &'a Message<'a>,
    ) -> Checker<'a, '_> {
        let (mut target, mut handset) = (self.target, self.handset(attempt.handset));
        if let Some(protection) = &self.protection
            && !templates::is_first_register(message)
            && let Some(server_ports) = protection.server_addresses(attempt.handset)
        {
            (handset, target.access) = server_ports;
        }
        Checker {
            target,
            block: self.block,
            attempt,
            handset,
            message,
            scratch: &mut self.scratch,
        }
    }
}

/// The attempt that `message` belongs to.
pub(super) fn attempt_of(message: &Message) -> Result<Attempt, Fault> {
    message
        .value(HeaderName::CallId)
        .and_then(Attempt::parse)
        .ok_or(Fault::Unexpected)
}
