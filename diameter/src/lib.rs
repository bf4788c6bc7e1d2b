//! Diameter (RFC 6733), and as much of Rx (TS 29.214) as a P-CSCF needs.
//!
//! The decoder borrows from its input, allocates nothing, and opens a grouped AVP only when asked.

#![forbid(unsafe_code)]

mod base;
mod decode;
mod dictionary;
mod encode;

pub use base::{Capabilities, Node};
pub use decode::{Avp, Avps, Error, Header, MAX_MESSAGE, Message, frame};
pub use dictionary::*;
pub use encode::{Writer, encode};
