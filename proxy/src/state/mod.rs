//! What outlasts the process: its format, the stores that hold it, and the thread between them and
//! the workers.

mod changes;
pub(crate) mod codec;
mod describe;
pub(crate) mod format;
mod keeper;
mod keeping;
mod record;
pub(crate) mod store;

pub(crate) use changes::{Changes, Note};
pub(crate) use describe::describe;
pub(crate) use keeper::{Keeper, Opened, open};
pub(crate) use keeping::{Keeping, Origin, Role};
pub(crate) use record::{Extent, Part, Record, SaKeys, Value, owner_of};

/// Of the format of records, and of their layout in a store.
pub(crate) const VERSION: u32 = 1;
