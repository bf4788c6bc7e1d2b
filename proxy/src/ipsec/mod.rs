//! IMS AKA security associations, and ESP in user space (TS 33.203 7, TS 24.229 5.2.2.2).

mod lifecycle;
mod packet;
mod proposal;
mod ranges;
mod set;
mod table;
mod underway;

pub(crate) use lifecycle::Lifecycle;
pub use packet::{Conduit, Esp, Inner};
pub(crate) use proposal::{Negotiation, Proposal, put_security_server};
pub(crate) use set::{Proof, SPI_EMERGENCY, SPI_FLAG_BITS, Stage, is_in_emergency_lane};
pub(crate) use table::SaTable;

/// Our port for UDP-encapsulated ESP (TS 33.203 M.7.1).
pub(crate) const ENCAPSULATION_PORT: u16 = 4500;
