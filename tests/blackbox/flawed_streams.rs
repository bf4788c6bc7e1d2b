//! Connections on which an emergency call is framed wrongly, or stays silent for long.

use crate::harness::Transport::{Tcp, Udp};
use crate::harness::*;

#[test]
fn a_wrong_content_length_on_a_stream_costs_neither_the_call_nor_the_connection() {
    let lab = Setup::over(Tcp, Udp).start();
    for length in ["x", "-1", "9\r\nl: 8", "99999", "2000", "20", "0"] {
        let handset = lab.handset();
        let invite = handset.invite("tel:112").set("Content-Length", length);
        let call = connect(&handset, &lab.ecscf[0], invite);
        // What is beyond a length that is too small could not be known to follow.
        let body = SDP.get(..length.parse().unwrap_or(SDP.len()));
        assert_eq!(call.invite.body, body.unwrap_or(SDP).as_bytes());
        let bye = call.callee.exchange(&call.caller, "BYE");
        assert_eq!(bye.origin().1, lab.access, "{length}");
    }
}

#[test]
fn a_silent_call_outlives_refreshes_and_the_idle_timers_of_both_connections() {
    let lab = Setup::over(Tcp, Tcp)
        .config("limits.connection_idle = '3s'")
        .start();
    let handset = lab.registered();
    let calls = [(CALLEE, &lab.scscf), ("tel:112", &lab.ecscf[0])]
        .map(|(uri, callee)| connect(&handset, callee, handset.invite(uri)));
    for _ in 0..2 {
        lab.register(&handset);
        // Only the handset's is left.
        lab.proxy.await_size("connections", 1);
    }
    calls[0].hang_up();
    let bye = calls[1].callee.exchange(&calls[1].caller, "BYE");
    assert_eq!(bye.origin().1, lab.access);
}
