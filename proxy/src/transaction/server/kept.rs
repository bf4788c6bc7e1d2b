//! The bytes of a server transaction, for an upgrade.

use super::{Server, State};
use crate::config::Config;
use crate::state::codec::{Reader, write_choice, write_fields};
use crate::time::Time;
use crate::upgrade::Way;

const STATES: [State; 6] = [
    State::Trying,
    State::Proceeding,
    State::Completed,
    State::Confirmed,
    State::Accepted,
    State::Terminated,
];

impl Server {
    /// Whether it sends nothing more unless it is asked again.
    pub(in crate::transaction) fn is_lingering(&self) -> bool {
        !self.is_pending() && self.resend.due == Time::NEVER
    }

    pub(in crate::transaction) fn write(&self, config: &Config, out: &mut Vec<u8>) {
        write_fields!(out, Way::of(config, self.to), self.takes_loss);
        write_fields!(out, self.invite, self.radio, self.may_linger);
        write_choice(out, &STATES, self.state);
        write_fields!(out, self.response, self.resend, self.ends);
    }

    pub(in crate::transaction) fn read(config: &Config, input: &mut Reader) -> Option<Self> {
        Some(Self {
            to: input.get::<Way>()?.resolve(config)?,
            takes_loss: input.get()?,
            invite: input.get()?,
            radio: input.get()?,
            may_linger: input.get()?,
            state: input.choice(&STATES)?,
            response: input.get()?,
            resend: input.get()?,
            ends: input.get()?,
        })
    }
}
