//! The benchmarks, one for each command. Each starts its own proxies.

pub(crate) mod ipsec;
pub(crate) mod monitoring;
pub(crate) mod overload;
pub(crate) mod state;
pub(crate) mod targets;
