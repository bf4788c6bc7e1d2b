//! The configuration: a checked, immutable snapshot.

mod model;

pub use model::Config;
pub(crate) use model::*;
