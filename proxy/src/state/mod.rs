//! What outlasts the process: its format, the stores that hold it, and the thread between them and
//! the workers.
#![allow(dead_code, unused_imports)]

pub(crate) mod codec;
mod record;
pub(crate) mod store;

pub(crate) use record::{Part, Record, Value};

/// Of the format of records, and of their layout in a store.
pub(crate) const VERSION: u32 = 1;
