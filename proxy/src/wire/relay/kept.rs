//! The bytes of vouched fields, for an upgrade.

use super::Vouched;
use crate::state::codec::{Field, Reader, write_fields};

impl Field for Box<Vouched> {
    fn write(&self, out: &mut Vec<u8>) {
        write_fields!(out, self.fields, self.success_start);
    }

    fn read(input: &mut Reader) -> Option<Self> {
        Some(Self::new(Vouched {
            fields: input.get()?,
            success_start: input.get()?,
        }))
    }
}
