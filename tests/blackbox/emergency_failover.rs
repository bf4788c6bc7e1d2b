//! Trying another E-CSCF for one request (TS 24.229 5.2.10.2 to 5.2.10.4).

use std::time::{Duration, Instant};

use crate::harness::*;

const SOS: &str = "urn:service:sos";
const FAILOVER_AFTER: Duration = Duration::from_secs(2);
const QUICK_FAILOVER: &str = "emergency.failover_after = '2s'";

/// An INVITE that the first E-CSCF left unanswered, as it reached the first and the second. The
/// second has sent 100.
fn abandon_first(lab: &Lab, handset: &Handset) -> (Sip, Sip) {
    let sent = handset.send(handset.invite(SOS));
    let (first, second) = (lab.ecscf[0].expect(&sent), lab.ecscf[1].expect(&sent));
    lab.ecscf[1].answer(&second, 100);
    (first, second)
}

/// Answers `invite` too late; the proxy must confirm and release that call itself.
fn assert_released(ecscf: &Party, invite: &Sip) {
    let ok = ecscf.answer(invite, 200);
    let (ack, bye) = (
        ecscf.expect_in_call(invite, "ACK"),
        ecscf.expect_in_call(invite, "BYE"),
    );
    for request in [&ack, &bye] {
        assert_eq!(request.uri(), ecscf.uri());
        assert_eq!(
            (request.header("From"), request.header("To")),
            (ok.header("From"), ok.header("To"))
        );
        assert!(!request.has("Route"));
    }
    assert!(ack.sequence() == invite.sequence() && bye.sequence() > invite.sequence());
    ecscf.answer(&bye, 200);
}

#[test]
fn a_call_that_policy_sends_through_the_scscf_falls_back_to_an_ecscf() {
    let lab = Lab::with("emergency.through_scscf = true");
    let handset = lab.registered();
    let invite = handset.send(handset.invite("urn:service:sos"));
    let first = lab.scscf.expect(&invite);
    assert_eq!(
        first.values("Route"),
        [lab.scscf.route(), lab.ecscf[0].route()]
    );
    lab.scscf.answer(&first, 403);
    let second = lab.ecscf[0].expect(&invite);
    assert_eq!(second.values("Route"), [lab.ecscf[0].route()]);
    lab.ecscf[0].answer(&second, 200);
    handset.expect_status(&invite, 200);
}

#[test]
fn a_silent_ecscf_is_left_after_failover_after() {
    let lab = Lab::with(QUICK_FAILOVER);
    let handsets = lab.emergency_callers();
    let start = Instant::now();
    let invites = handsets
        .each_ref()
        .map(|handset| handset.send(handset.invite("tel:112")));
    let message = handsets[0].send(handsets[0].message("tel:112"));

    for (handset, sent) in handsets.iter().zip(&invites) {
        let (first, second) = (lab.ecscf[0].expect(sent), lab.ecscf[1].expect(sent));
        assert_waited(start, FAILOVER_AFTER);
        assert_ne!(first.branch(), second.branch());
        assert_eq!(second.values("Route"), [lab.ecscf[1].route()]);
        assert_eq!((second.uri(), &second.body), (SOS, &sent.body));
        for name in ["P-Asserted-Identity", "Record-Route", "Max-Forwards"] {
            assert_eq!(first.values(name), second.values(name));
        }
        Call::accept(handset, &lab.ecscf[1], second).hang_up();
    }
    lab.ecscf[1].answer(&lab.ecscf[1].expect(&message), 202);
    handsets[0].expect_status(&message, 202);
}

#[test]
fn redirection_480_and_503_lead_to_the_next_ecscf() {
    for status in [300, 302, 380, 480, 503] {
        let lab = Lab::start();
        for (handset, uri) in lab
            .emergency_callers()
            .iter()
            .zip([SOS, "tel:112", "tel:911"])
        {
            let first = lab.ecscf[0].expect(&handset.send(handset.invite(uri)));
            let elsewhere = format!("<{}>", lab.ecscf[2].uri());
            lab.ecscf[0].send(
                lab.ecscf[0]
                    .response(&first, status)
                    .with("Contact", elsewhere),
            );
            assert_eq!(
                lab.ecscf[0].expect_in_call(&first, "ACK").branch(),
                first.branch()
            );
            Call::accept(handset, &lab.ecscf[1], lab.ecscf[1].expect(&first)).hang_up();
            lab.assert_no_more_of(handset, &first);
        }
    }
}

#[test]
fn a_refused_connection_leads_to_the_next_ecscf() {
    let pool =
        "emergency.ecscf = [{ uri = '$CLOSED', priority = 1 }, { uri = '$ECSCF1', priority = 2 }]";
    let lab = Setup {
        core: Transport::Tcp,
        ..Setup::default()
    }
    .config(pool)
    .start();
    for handset in lab.emergency_callers() {
        connect(&handset, &lab.ecscf[1], handset.invite(SOS)).hang_up();
    }
}

#[test]
fn an_ecscf_that_sends_only_100_is_left_on_the_longer_timer_and_cancelled() {
    let lab = Setup::default()
        .config(QUICK_FAILOVER)
        .config("emergency.progress_timeout = '3s'")
        .start();
    let (stuck, ringing) = (lab.handset(), lab.handset());
    let rings = lab.ecscf[0].expect(&ringing.send(ringing.invite(SOS)));
    lab.ecscf[0].answer(&rings, 180);
    ringing.expect_status(&rings, 180);
    let start = Instant::now();
    let first = lab.ecscf[0].expect(&stuck.send(stuck.invite(SOS)));
    lab.ecscf[0].answer(&first, 100);

    let second = lab.ecscf[1].expect(&first);
    assert_waited(start, Duration::from_secs(3));
    let call = Call::accept(&stuck, &lab.ecscf[1], second);
    let cancel = lab.ecscf[0].expect_in_call(&first, "CANCEL");
    assert_eq!(cancel.branch(), first.branch());
    lab.ecscf[0].answer(&cancel, 200);
    lab.ecscf[0].answer(&first, 487);
    lab.ecscf[0].expect_in_call(&first, "ACK");
    lab.assert_no_more_of(&stuck, &first);
    call.hang_up();

    // A call that rings is not moved, however long that takes.
    lab.assert_no_more_of(&ringing, &rings);
    Call::accept(&ringing, &lab.ecscf[0], rings).hang_up();
}

#[test]
fn there_is_no_further_attempt_after_cancel() {
    let lab = Lab::with(QUICK_FAILOVER);
    let handset = lab.registered();
    let cancelled = |sent: Sip| {
        let invite = lab.ecscf[0].expect(&handset.send(sent.clone()));
        handset.expect_status(&handset.send(sent.cancel()), 200);
        invite
    };
    // The first E-CSCF answers 487, 480, or nothing.
    let invites = [(); 3].map(|()| cancelled(handset.invite("tel:112")));
    lab.ecscf[0].answer(&invites[0], 487);
    handset.expect_status(&invites[0], 487);
    lab.ecscf[0].answer(&invites[1], 480);

    // A later call fails over, so the time for these has passed.
    abandon_first(&lab, &handset);
    for invite in &invites {
        lab.ecscf[1].assert_no_more_of(invite);
    }
}

#[test]
fn a_late_2xx_is_released_once_the_call_is_answered_elsewhere() {
    let lab = Lab::with(QUICK_FAILOVER);
    let handset = lab.registered();
    let (first, second) = abandon_first(&lab, &handset);
    let call = Call::accept(&handset, &lab.ecscf[1], second);

    assert_released(&lab.ecscf[0], &first);
    lab.assert_no_more_of(&handset, &first);
    call.hang_up();
    lab.proxy.await_size("dialogs", 0);
}

#[test]
fn a_late_2xx_is_taken_while_nobody_else_has_the_call() {
    let lab = Lab::with(QUICK_FAILOVER);
    let handset = lab.emergency_registered();
    let (first, second) = abandon_first(&lab, &handset);
    let call = Call::accept(&handset, &lab.ecscf[0], first);

    // Its answer crosses the CANCEL.
    lab.ecscf[1].answer(&lab.ecscf[1].expect_in_call(&second, "CANCEL"), 200);
    assert_released(&lab.ecscf[1], &second);
    lab.assert_no_more_of(&handset, &second);
    call.hang_up();
    lab.proxy.await_size("dialogs", 0);
}

#[test]
fn a_late_provisional_response_is_cancelled_once_another_ecscf_rings() {
    let lab = Lab::with(QUICK_FAILOVER);
    let handset = lab.registered();
    let (first, second) = abandon_first(&lab, &handset);
    lab.ecscf[1].answer(&second, 183);
    handset.expect_status(&second, 183);

    lab.ecscf[0].answer(&first, 180);
    lab.ecscf[0].answer(&lab.ecscf[0].expect_in_call(&first, "CANCEL"), 200);
    lab.ecscf[0].answer(&first, 487);
    lab.ecscf[0].expect_in_call(&first, "ACK");
    lab.assert_no_more_of(&handset, &first);
    Call::accept(&handset, &lab.ecscf[1], second).hang_up();
    lab.proxy.await_size("dialogs", 0);
}

#[test]
fn a_late_2xx_after_380_is_released() {
    let lab = Lab::with(QUICK_FAILOVER);
    let handset = lab.registered();
    let (first, second) = abandon_first(&lab, &handset);
    lab.ecscf[1].answer(&second, 480);
    lab.ecscf[1].expect_in_call(&second, "ACK");
    handset.expect_status(&first, 380);

    assert_released(&lab.ecscf[0], &first);
    lab.assert_no_more_of(&handset, &first);
    lab.proxy.await_size("dialogs", 0);
}
