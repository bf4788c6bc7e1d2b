//! The bytes of a proposal, for an upgrade.

use mayday_esp::Suite;

use super::Proposal;
use crate::state::codec::{Field, Reader, write_fields, write_text};

impl Field for Proposal {
    fn write(&self, out: &mut Vec<u8>) {
        self.client.write(out);
        write_text(out, self.suite.alg().as_bytes());
        write_text(out, self.suite.ealg().as_bytes());
        write_fields!(out, self.encapsulated, self.spi_uc, self.spi_us);
        write_fields!(out, self.port_uc, self.port_us);
    }

    fn read(input: &mut Reader) -> Option<Self> {
        Some(Self {
            client: input.get()?,
            suite: Suite::new(input.text()?, input.text()?)?,
            encapsulated: input.get()?,
            spi_uc: input.get()?,
            spi_us: input.get()?,
            port_uc: input.get()?,
            port_us: input.get()?,
        })
    }
}
