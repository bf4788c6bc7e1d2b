//! The bytes of a client transaction, for an upgrade.

use super::{Cancel, Client, State};
use crate::config::Config;
use crate::flow::Side;
use crate::state::codec::{Field, Reader, write_choice, write_fields};
use crate::transaction::Link;
use crate::upgrade::Way;

const STATES: [State; 5] = [
    State::Calling,
    State::Proceeding,
    State::Completed,
    State::Accepted,
    State::Terminated,
];

impl Client {
    pub(in crate::transaction) fn write(&self, config: &Config, out: &mut Vec<u8>) {
        let udp = self.udp.map(|_| Way::of(config, self.peer()));
        write_fields!(out, Way::of(config, self.to), udp, self.request);
        write_fields!(out, self.invite, self.radio);
        write_choice(out, &STATES, self.state);
        write_fields!(out, self.cancel, self.resend, self.ends);
    }

    pub(in crate::transaction) fn read(config: &Config, input: &mut Reader) -> Option<Self> {
        Some(Self {
            to: input.get::<Way>()?.resolve(config)?,
            udp: (input.get::<Option<Way>>()?).and_then(|way| Some(way.resolve(config)?.listener)),
            request: input.get()?,
            invite: input.get()?,
            radio: input.get()?,
            state: input.choice(&STATES)?,
            cancel: input.get()?,
            resend: input.get()?,
            ends: input.get()?,
        })
    }

    /// Repeats toward the core what may have been lost with a connection, or whose answer may.
    pub(in crate::transaction) fn reconnect(&self, link: &mut Link) {
        let is_core = link.config.listener(self.to.listener).side == Side::Core;
        if !(is_core && self.to.is_reliable() && self.is_pending()) {
            return;
        }
        match &self.cancel {
            Cancel::Sent(cancel) => link.resend(self.to, cancel),
            _ if self.invite && self.is_proceeding() => {}
            _ => link.resend(self.to, &self.request),
        }
    }
}

impl Field for Cancel {
    fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::No => write_fields!(out, 0_u8),
            Self::Wanted(reason) => write_fields!(out, 1_u8, *reason),
            Self::Sent(cancel) => write_fields!(out, 2_u8, *cancel),
        }
    }

    fn read(input: &mut Reader) -> Option<Self> {
        match input.get::<u8>()? {
            0 => Some(Self::No),
            1 => input.get().map(Self::Wanted),
            2 => input.get().map(Self::Sent),
            _ => None,
        }
    }
}
