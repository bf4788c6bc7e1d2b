//! ESP (RFC 4303) as IMS access security uses it (TS 33.203).
//!
//! The four security associations of a set share one [`Transform`], made from the [`Suite`] that
//! was agreed and the [`SessionKeys`] of the AKA challenge. A receiver finds it by the SPI in the
//! [`Header`], asks its [`ReplayWindow`], opens the packet, and only then moves the window. [`ip`]
//! reads and writes what is inside.
//!
//! Nothing here does I/O, reads a clock or draws a random number.

#![forbid(unsafe_code)]

pub mod ip;
mod keys;
mod replay;
mod side;
mod suite;
mod transform;

pub use keys::SessionKeys;
pub use replay::ReplayWindow;
pub use side::Side;
pub use suite::Suite;
pub use transform::{Direction, Header, OpenError, Transform};
