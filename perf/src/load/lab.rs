//! What the handsets and the core both know.

use std::net::SocketAddrV4;

use mayday_sip::{HeaderName, Message};

use super::Target;
use super::check::{Checker, Fault};
use super::ledger::{Attempt, Ledger};
use super::text::Scratch;
use crate::block::Block;

pub(super) struct Lab {
    pub(super) block: Block,
    pub(super) target: Target,
    pub(super) ledger: Ledger,
    handset_port: u16,
    scratch: Scratch,
}

impl Lab {
    pub(super) fn new(block: Block, target: Target, handset_port: u16) -> Self {
        Self {
            block,
            target,
            ledger: Ledger::default(),
            handset_port,
            scratch: Scratch::default(),
        }
    }

    pub(super) fn handset(&self, index: u32) -> SocketAddrV4 {
        SocketAddrV4::new(self.block.handset(index), self.handset_port)
    }

    pub(super) fn checker<'a>(
        &mut self,
        attempt: Attempt,
        message: &'a Message<'a>,
    ) -> Checker<'a, '_> {
        Checker {
            target: self.target,
            block: self.block,
            attempt,
            handset: self.handset(attempt.handset),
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
