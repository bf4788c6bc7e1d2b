//! The proxy as a child process, and the parties around it.
//!
//! Nothing here uses the proxy's own parser, so that a fault in it cannot hide itself.

mod admin;
mod certificates;
mod dialog;
mod handset;
mod lab;
#[path = "../../support/namespace.rs"]
mod namespace;
mod network;
mod party;
mod process;
mod sip;
mod wire;

use std::time::{Duration, Instant};

pub(crate) use admin::{assert_has, outcome};
pub(crate) use certificates::{AUTHORITY, Authority, Identity};
pub(crate) use dialog::{Call, Dialog, connect, exchange};
pub(crate) use handset::{CALLEE, HOME, Handset, SDP};
pub(crate) use lab::{Lab, SHORT_TIMERS, Setup, TIMER_B};
pub(crate) use namespace::isolated;
pub(crate) use network::{Network, Transport};
pub(crate) use party::Party;
pub(crate) use process::{Process, Proxy, mayday, raise_descriptor_limit};
pub(crate) use sip::{Sip, host_port, parameter, unique, uri_of};
pub(crate) use wire::{leave_the_host, uses_af_xdp};

/// The wait for something that must come. It is shorter than the standard Timer B, so whatever
/// comes in time did not wait for that timer.
pub(crate) const PATIENCE: Duration = Duration::from_secs(20);

/// A timer of the proxy that was set after `start` has not fired at once. It may seem early, since
/// a worker can be held up between reading its clock and reading a message. The exact times are
/// tested in the core, in virtual time.
#[track_caller]
pub(crate) fn assert_waited(start: Instant, timer: Duration) {
    let (waited, slack) = (start.elapsed(), (timer / 2).min(Duration::from_millis(750)));
    assert!(waited + slack >= timer, "{waited:?} of {timer:?}");
}

/// Polls until `probe` yields something.
#[track_caller]
pub(crate) fn eventually<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    within(PATIENCE, what, probe)
}

#[track_caller]
pub(crate) fn within<T>(limit: Duration, what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        let waited = start.elapsed();
        assert!(waited < limit, "gave up waiting for {what}");
        std::thread::sleep(
            (waited / 4).clamp(Duration::from_millis(2), Duration::from_millis(100)),
        );
    }
}
