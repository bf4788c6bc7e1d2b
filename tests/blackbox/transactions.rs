//! Transactions and their timers (RFC 3261 16.7 to 17, RFC 4320, RFC 6026).

use std::time::{Duration, Instant};

use crate::harness::Transport::{Tcp, Udp};
use crate::harness::*;

#[test]
fn a_repeated_invite_is_absorbed_and_gets_the_last_response() {
    let lab = Setup {
        access: Udp,
        ..Setup::default()
    }
    .start();
    let handset = lab.registered();
    let sent = handset.send(handset.invite(CALLEE));
    let trying = handset.expect_status(&sent, 100);
    handset.send(sent.clone());
    handset.expect_repeat(&trying);

    let invite = lab.scscf.expect(&sent);
    lab.scscf.answer(&invite, 180);
    let ringing = handset.expect_status(&sent, 180);
    lab.settle(&handset);
    lab.scscf.take_repeats(&invite);
    handset.send(sent.clone());
    handset.expect_repeat(&ringing);

    // RFC 6026 7.1: after the 2xx it is still no new call.
    Call::accept(&handset, &lab.scscf, invite.clone());
    handset.send(sent.clone());
    lab.assert_no_more_of(&handset, &sent);
    assert_eq!(lab.scscf.take_repeats(&invite), 0);
}

#[test]
fn a_repeated_request_gets_its_final_response_again() {
    let lab = Setup::over(Udp, Udp).start();
    let handset = lab.registered();
    let call = connect(&handset, &lab.scscf, handset.invite(CALLEE));
    let cases = [
        (&*handset, &lab.scscf, handset.message(CALLEE)),
        (&*handset, &lab.scscf, call.caller.request("BYE")),
        (&lab.scscf, &*handset, lab.terminating(&handset, "MESSAGE")),
    ];
    for (from, to, sent) in cases {
        let (request, response) = exchange(from, to, sent.clone());
        lab.settle(&handset);
        to.take_repeats(&request);
        from.send(sent.clone());
        from.expect_repeat(&response);
        lab.assert_no_more_of(&handset, &sent);
        assert_eq!(to.take_repeats(&request), 0);
    }
}

/// Timers A and E.
#[test]
fn a_request_is_repeated_over_udp_until_it_is_answered() {
    let lab = Setup::over(Udp, Udp).config("timers.t1 = '150ms'").start();
    let handset = lab.registered();
    let mut answered = Vec::new();
    for (method, status) in [("INVITE", 180), ("MESSAGE", 200)] {
        let outgoing = (&*handset, &lab.scscf, handset.request(method, CALLEE));
        for (from, to, sent) in [
            outgoing,
            (&lab.scscf, &handset, lab.terminating(&handset, method)),
        ] {
            let start = Instant::now();
            let request = to.expect(&from.send(sent));
            to.expect_repeat(&request);
            to.expect_repeat(&request);
            assert_waited(start, Duration::from_millis(450));
            to.answer(&request, status);
            from.expect_status(&request, status);
            to.take_repeats(&request);
            answered.push((to, request));
        }
    }
    await_repeats(&lab, &handset);
    for (to, request) in answered {
        assert_eq!(
            to.take_repeats(&request),
            0,
            "repeated after its answer:\n{request}"
        );
    }
}

/// Lets 7*T1 pass on the proxy's own clock, by a request that stays unanswered.
fn await_repeats(lab: &Lab, handset: &Handset) {
    let request = lab.scscf.expect(&handset.send(handset.invite(CALLEE)));
    for _ in 0..3 {
        lab.scscf.expect_repeat(&request);
    }
}

/// Timer G, and the ACK of each hop.
#[test]
fn a_failure_is_acknowledged_hop_by_hop_and_repeated_until_then() {
    let lab = Setup::over(Udp, Udp).config("timers.t1 = '150ms'").start();
    let handset = lab.registered();
    let sent = handset.send(handset.invite(CALLEE));
    let invite = lab.scscf.expect(&sent);
    let busy = lab.scscf.answer(&invite, 486);
    let ack = lab.scscf.expect_in_call(&sent, "ACK");
    assert_eq!(
        (ack.uri(), ack.branch(), ack.sequence()),
        (invite.uri(), invite.branch(), 1)
    );
    assert_eq!(ack.values("Via").len(), 1);
    assert_eq!(ack.values("Route"), invite.values("Route"));
    assert_eq!(ack.header("To"), busy.header("To"));
    lab.scscf.send(busy);
    lab.scscf.expect_repeat(&ack);

    let relayed = handset.expect_status(&sent, 486);
    handset.expect_repeat(&relayed);
    handset.send(sent.ack(&relayed));
    lab.assert_no_more_of(&handset, &sent);
    handset.take_repeats(&relayed);
    await_repeats(&lab, &handset);
    assert_eq!(handset.take_repeats(&relayed), 0);
}

/// RFC 6026 7.2.
#[test]
fn every_copy_of_a_2xx_and_of_its_ack_is_relayed() {
    let lab = Lab::start();
    let handset = lab.registered();
    let invite = lab.scscf.expect(&handset.send(handset.invite(CALLEE)));
    let ok = lab.scscf.answer(&invite, 200);
    let relayed = handset.expect_status(&invite, 200);
    let ack = Dialog::of_caller(&handset, &relayed).request("ACK");
    let first = lab.scscf.expect(&handset.send(ack.clone()));
    assert_ne!(first.branch(), invite.branch());

    lab.scscf.send(ok);
    handset.expect_repeat(&relayed);
    handset.send(ack);
    lab.scscf.expect_repeat(&first);
}

/// Timer B.
#[test]
fn an_unanswered_invite_gets_408_and_is_never_repeated_over_tcp() {
    std::thread::scope(|scope| {
        for transport in [Udp, Tcp] {
            scope.spawn(move || {
                let lab = Setup::over(transport, transport)
                    .config(SHORT_TIMERS)
                    .start();
                let handset = lab.registered();
                let start = Instant::now();
                let outgoing = lab.scscf.expect(&handset.send(handset.invite(CALLEE)));
                let incoming = handset.expect(&lab.scscf.send(lab.terminating(&handset, "INVITE")));
                handset.expect_status(&outgoing, 408);
                assert_waited(start, TIMER_B);
                lab.scscf.expect_status(&incoming, 408);
                let expected = if transport == Udp { 1..=6 } else { 0..=0 };
                assert!(expected.contains(&lab.scscf.take_repeats(&outgoing)));
                assert!(expected.contains(&handset.take_repeats(&incoming)));
            });
        }
    });
}

/// Timer F, as RFC 4320 4 has it.
#[test]
fn an_unanswered_non_invite_gets_100_but_neither_408_nor_a_late_response() {
    let lab = Lab::with(SHORT_TIMERS);
    let handset = lab.registered();
    let start = Instant::now();
    let message = lab.scscf.expect(&handset.send(handset.message(CALLEE)));
    lab.scscf.answer(&message, 180);
    handset.expect_status(&message, 100);
    if handset.transport == Udp {
        // Until Timer E has reached T2.
        assert_waited(start, Duration::from_millis(350));
    }
    lab.proxy.await_size("transactions", 0);
    lab.scscf.answer(&message, 200);
    lab.assert_no_more_of(&handset, &message);
}

#[test]
fn a_call_that_rings_past_timer_c_is_cancelled() {
    let lab = Lab::with("timers.c = '2s'");
    let handset = lab.registered();
    let invite = lab.scscf.expect(&handset.send(handset.invite(CALLEE)));
    lab.scscf.answer(&invite, 180);
    handset.expect_status(&invite, 180);
    let start = Instant::now();
    lab.scscf.answer(&invite, 183);
    handset.expect_status(&invite, 183);

    let cancel = lab.scscf.expect_in_call(&invite, "CANCEL");
    assert_waited(start, Duration::from_secs(2));
    lab.scscf.answer(&cancel, 200);
    lab.scscf.answer(&invite, 487);
    let end = handset.receive("a final response", |m| {
        m.call_id() == invite.call_id() && m.status() >= Some(200)
    });
    assert!(matches!(end.status(), Some(408 | 487)));
    lab.proxy.await_size("dialogs", 0);
}

#[test]
fn cancel_is_answered_at_once_and_passed_on_after_a_provisional_response() {
    let lab = Lab::start();
    let handset = lab.registered();
    let sent = handset.send(handset.invite(CALLEE));
    let invite = lab.scscf.expect(&sent);
    handset.expect_status(&handset.send(sent.cancel()), 200);
    lab.assert_no_more_of(&handset, &sent);

    lab.scscf.answer(&invite, 100);
    let cancel = lab.scscf.expect_in_call(&sent, "CANCEL");
    assert_eq!(
        (cancel.uri(), cancel.branch(), cancel.sequence()),
        (invite.uri(), invite.branch(), 1)
    );
    assert_eq!(cancel.values("Via").len(), 1);
    assert_eq!(cancel.values("Route"), invite.values("Route"));
    lab.scscf.answer(&cancel, 200);
    lab.scscf.answer(&invite, 487);
    handset.send(sent.ack(&handset.expect_status(&sent, 487)));
    lab.scscf.expect_in_call(&sent, "ACK");
    lab.assert_no_more_of(&handset, &sent);
}

#[test]
fn a_2xx_that_crosses_cancel_connects_the_call() {
    let lab = Lab::start();
    let handset = lab.registered();
    let sent = handset.send(handset.invite(CALLEE));
    let invite = lab.scscf.expect(&sent);
    lab.scscf.answer(&invite, 180);
    handset.expect_status(&sent, 180);
    exchange(&handset, &lab.scscf, sent.cancel());
    Call::accept(&handset, &lab.scscf, invite).hang_up();
}

#[test]
fn neither_100_nor_a_stray_response_is_relayed_and_503_becomes_500() {
    let lab = Lab::start();
    let handset = lab.registered();
    let invite = lab.scscf.expect(&handset.send(handset.invite(CALLEE)));
    lab.scscf.send(
        lab.scscf
            .response(&invite, 100)
            .with("Server", "downstream"),
    );
    let stray_via = invite.values("Via")[0].replace(invite.branch(), "z9hG4bK-stray");
    lab.scscf.send(
        lab.scscf
            .response(&invite, 200)
            .set("Via", stray_via)
            .with("Via", invite.values("Via")[1]),
    );
    lab.scscf.answer(&invite, 503);
    handset.expect_status(&invite, 500);
    assert!(handset.try_receive(|m| m.mentions("downstream")).is_none());
}

/// Timers D, H, I, J, K, L and M.
#[test]
fn every_table_empties_after_calls_of_every_outcome() {
    let lab = Lab::with(SHORT_TIMERS);
    let handsets = [lab.registered(), lab.registered(), lab.registered()];
    let [content, rude, unlucky] = &handsets;
    connect(content, &lab.scscf, content.invite(CALLEE)).hang_up();
    let gruu = format!("<{};gr=urn:uuid:1>", content.sip());
    connect(
        content,
        &lab.ecscf[0],
        content.invite("tel:112").set("Contact", gruu),
    )
    .hang_up();
    // It never acknowledges the failure.
    let refused = lab.scscf.expect(&rude.send(rude.invite(CALLEE)));
    lab.scscf.answer(&refused, 180);
    lab.scscf.answer(&refused, 486);
    unlucky.send(unlucky.invite(CALLEE));
    unlucky.send(unlucky.message(CALLEE));
    let tables = lab.proxy.tables();
    assert!(
        tables["transactions"] > 0 && tables["registrations"] == 3 && tables["associations"] >= 3,
        "{tables:?}"
    );

    for handset in &handsets {
        lab.register_for(handset, 0);
    }
    lab.proxy.await_size("transactions", 0);
    for party in handsets.iter().map(|handset| &**handset).chain([
        &lab.scscf,
        &lab.registrars[0],
        &lab.ecscf[0],
    ]) {
        party.abort();
    }
    lab.proxy.await_empty_tables();
}
