//! Requests that are too large for UDP (RFC 3261 18.1.1).

use socket2::{Domain, Socket, Type};

use crate::harness::Transport::{Tcp, Udp};
use crate::harness::*;

fn lab() -> Lab {
    Setup::over(Udp, Udp)
        .config("core.listen = ['udp:$CORE', 'tcp:$CORE']\ntimers = { t1 = '10s', t2 = '10s' }")
        .start()
}

fn large(message: Sip) -> Sip {
    message.with("Subject", "x".repeat(1300))
}

#[track_caller]
fn assert_over(request: &Sip, transport: Transport) {
    assert_eq!(request.origin().0, transport);
    assert!(request.values("Via")[0].starts_with(&transport.protocol()));
}

#[test]
fn only_large_requests_take_tcp_on_either_side() {
    let lab = lab();
    let handset = lab.registered();
    lab.ecscf[0].listen(Tcp);
    handset.listen(Tcp);
    let call = connect(&handset, &lab.ecscf[0], large(handset.invite("tel:112")));
    assert_over(&call.invite, Tcp);
    assert_over(&call.hang_up(), Udp);

    let (message, _) = exchange(
        &lab.scscf,
        &handset,
        large(lab.terminating(&handset, "MESSAGE")),
    );
    assert_over(&message, Tcp);
}

#[test]
fn a_peer_that_refuses_tcp_gets_the_request_over_udp() {
    let lab = lab();
    let handset = lab.registered();
    let call = connect(&handset, &lab.ecscf[0], large(handset.invite("tel:112")));
    assert_over(&call.invite, Udp);
    let (message, _) = exchange(
        &lab.scscf,
        &handset,
        large(lab.terminating(&handset, "MESSAGE")),
    );
    assert_over(&message, Udp);

    // It is not asked again for a while.
    lab.ecscf[0].listen(Tcp);
    let call = connect(&handset, &lab.ecscf[0], large(handset.invite("tel:112")));
    assert_over(&call.invite, Udp);
}

#[test]
fn a_peer_that_is_silent_over_tcp_gets_the_request_over_udp_too() {
    let lab = Setup::over(Udp, Udp)
        .config("core.listen = ['udp:$CORE', 'tcp:$CORE']")
        .start();
    let address = lab.ecscf[0].source();
    let mute = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    // An earlier test may have left a connection of this address in TIME-WAIT.
    mute.set_reuse_address(true).unwrap();
    mute.bind(&address.into()).unwrap();
    mute.listen(1).unwrap();
    let handset = lab.handset();
    let call = connect(&handset, &lab.ecscf[0], large(handset.invite("tel:112")));
    assert_over(&call.invite, Udp);
}
