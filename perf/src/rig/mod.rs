//! What the benchmarks share: addresses, CPUs, proxies, and the ways to alternate among them.

pub(crate) mod bench;
pub(crate) mod block;
pub(crate) mod cap;
pub(crate) mod contender;
pub(crate) mod cpu;
pub(crate) mod proxies;
pub(crate) mod rounds;
pub(crate) mod site;
pub(crate) mod veth;
