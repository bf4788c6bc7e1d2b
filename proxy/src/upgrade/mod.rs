//! Running a new binary in this process, with the sockets and all that is under way.
//!
//! The old one [checks](check) the new one, brings its workers to rest, writes a [snapshot] to a
//! file in memory, and calls `execve`. Meanwhile the kernel queues what arrives.

mod check;
mod fields;
mod handing;
mod inheritance;
mod records;
mod snapshot;

pub(crate) use check::{AGREEMENT, check};
pub(crate) use fields::{Way, write_framed};
pub(crate) use handing::take_snapshot;
pub(crate) use inheritance::{Inheritance, Work};
