//! The bytes of what a transaction knows of its dialog, for an upgrade.

use std::num::NonZeroU16;

use super::{DialogUse, Effect, Fallback, LegId};
use crate::state::codec::{Field, Reader, write_choice, write_fields};

const EFFECTS: [Effect; 6] = [
    Effect::Create,
    Effect::Refresh,
    Effect::End,
    Effect::Describe,
    Effect::Subscribe,
    Effect::Unsubscribe,
];

impl Field for DialogUse {
    fn write(&self, out: &mut Vec<u8>) {
        write_fields!(out, self.dialog, self.generation, self.leg.0);
        write_choice(out, &EFFECTS, self.effect);
        write_fields!(out, self.fallback.map_or(0, |seconds| seconds.0.get()));
    }

    fn read(input: &mut Reader) -> Option<Self> {
        Some(Self {
            dialog: input.get()?,
            generation: input.get()?,
            leg: LegId(input.get()?),
            effect: input.choice(&EFFECTS)?,
            fallback: NonZeroU16::new(input.get()?).map(Fallback),
        })
    }
}
