//! The bytes of small values that only a snapshot holds.

use crate::config::Config;
use crate::flow::{Destination, Side};
use crate::state::codec::{Field, Reader, StoredFlow, write_fields};
use crate::time::Time;

/// The next binary goes on with the same origin. A store, which outlasts that, takes dates.
impl Field for Time {
    fn write(&self, out: &mut Vec<u8>) {
        self.as_nanos().write(out);
    }

    fn read(input: &mut Reader) -> Option<Self> {
        input.get().map(Self::from_nanos)
    }
}

impl<A: Field, B: Field> Field for (A, B) {
    fn write(&self, out: &mut Vec<u8>) {
        write_fields!(out, self.0, self.1);
    }

    fn read(input: &mut Reader) -> Option<Self> {
        Some((input.get()?, input.get()?))
    }
}

/// A [`Destination`] on either side, apart from the numbering of listeners.
#[derive(Clone, Copy)]
pub(crate) struct Way {
    is_core: bool,
    flow: StoredFlow,
}

impl Way {
    pub(crate) fn of(config: &Config, to: Destination) -> Self {
        Self {
            is_core: config.listener(to.listener).side == Side::Core,
            flow: StoredFlow::of(config, to),
        }
    }

    /// `None` if no listener is left for it.
    pub(crate) fn resolve(self, config: &Config) -> Option<Destination> {
        let side = match self.is_core {
            true => Side::Core,
            false => Side::Access,
        };
        self.flow.resolve(config, side)
    }
}

impl Field for Way {
    fn write(&self, out: &mut Vec<u8>) {
        write_fields!(out, self.is_core, self.flow);
    }

    fn read(input: &mut Reader) -> Option<Self> {
        Some(Self {
            is_core: input.get()?,
            flow: input.get()?,
        })
    }
}

/// Appends what `write` does as a text, so that a reader can pass over it.
pub(crate) fn write_framed(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    0_u32.write(out);
    let start = out.len();
    write(out);
    let length = (out.len() - start) as u32;
    out[start - size_of::<u32>()..start].copy_from_slice(&length.to_le_bytes());
}
