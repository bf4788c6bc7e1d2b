//! The timers toward handsets on a radio access (TS 24.229 7.7).

use crate::lab::*;

const LTE: &str = "P-Access-Network-Info: 3GPP-E-UTRAN-FDD\r\n";

/// A lab whose handset registered with `fields`, and the Route that leads to it.
fn registered(settings: &[&str], fields: &str) -> (Lab, String) {
    let mut lab = Lab::with(&[settings, &["core.reg_event = false"]].concat());
    lab.receive(
        HANDSET,
        request("REGISTER", "sip:ims.example", HANDSET, fields),
    );
    lab.receive(SCSCF, response(&lab.last(SCSCF, "REGISTER"), 200, ""));
    // A refresh that names no access changes nothing.
    let path = lab.register(HANDSET, "");
    lab.wait(200);
    lab.reset();
    (lab, format!("Route: {path}\r\n"))
}

#[test]
fn the_access_type_of_the_register_chooses_the_timers_toward_the_handset() {
    let adsl = "P-Access-Network-Info: ADSL\r\n";
    let own = ["timers.radio = { t1 = '1s', access_types = 'adsl' }"];
    for (settings, fields, t1) in [
        (&[][..], LTE, 20),
        (&[], "P-Access-Network-Info: ieee-802.11n;x=y\r\n", 20),
        (&[], adsl, 5),
        (&[], "", 5),
        (&own, adsl, 10),
        (&own, LTE, 5),
    ] {
        let (mut lab, route) = registered(settings, fields);
        lab.receive(SCSCF, request("INVITE", "sip:handset", SCSCF, &route));
        lab.wait(130);
        assert_eq!(
            lab.times(HANDSET, "INVITE"),
            [0, 1, 3, 7, 15, 31, 63].map(|n| n * t1)
        );
        assert_eq!(lab.times(SCSCF, "408")[..2], [64 * t1, 64 * t1 + 5]);
        lab.assert_drains();
    }
}

#[test]
fn a_dialog_keeps_them_and_the_core_side_never_has_them() {
    let (mut lab, _) = registered(&[], LTE);
    lab.receive(HANDSET, request("INVITE", CALLEE, HANDSET, ""));
    lab.wait(2);
    assert_eq!(lab.times(SCSCF, "INVITE"), [0, 5, 15]);
    let invite = lab.last(SCSCF, "INVITE");
    lab.receive(SCSCF, response(&invite, 200, ""));
    lab.reset();
    lab.receive(SCSCF, request_of_callee("BYE", SCSCF, &invite, ""));
    lab.wait(63);
    assert_eq!(lab.times(HANDSET, "BYE"), [0, 20, 60, 140, 300, 460, 620]);
}

#[test]
fn a_request_is_never_forwarded_twice_while_a_radio_handset_retransmits_it() {
    for is_answered in [true, false] {
        let (mut lab, _) = registered(&[], LTE);
        let message = request("MESSAGE", CALLEE, HANDSET, "");
        lab.receive(HANDSET, &message);
        let first = lab.last(SCSCF, "MESSAGE");
        if is_answered {
            lab.receive(SCSCF, response(&first, 200, ""));
        }
        for seconds in [2, 4, 8, 16, 16, 16, 16, 16, 16, 16] {
            lab.wait(seconds);
            lab.receive(HANDSET, &message);
        }
        assert!(lab.times(SCSCF, "MESSAGE").iter().all(|&at| at < 320));
        assert_eq!(
            lab.times(HANDSET, "200").len(),
            if is_answered { 11 } else { 0 }
        );
    }
}

#[test]
fn a_transaction_whose_response_arrived_lingers_no_longer_than_in_the_core() {
    let (mut lab, _) = registered(&[], LTE);
    lab.receive(HANDSET, request("MESSAGE", CALLEE, HANDSET, ""));
    lab.receive(SCSCF, response(&lab.last(SCSCF, "MESSAGE"), 200, ""));
    lab.wait(33);
    assert_eq!(lab.tables().transactions, 0);
}

#[test]
fn an_emergency_has_the_pace_of_the_core_and_the_patience_of_the_radio() {
    let (mut lab, route) = registered(&[], LTE);
    for handset in [HANDSET, "127.0.1.2:5060"] {
        lab.reset();
        lab.receive(handset, request("INVITE", "tel:112", handset, LTE));
        lab.wait(200);
        assert_eq!(lab.times(ECSCF[1], "INVITE")[0], 10);
        let refusals = lab.times(handset, "380");
        assert_eq!(refusals[..3], [20, 25, 35]);
        assert!((1260..=1300).contains(refusals.last().unwrap()));
    }
    lab.reset();
    let fields = route + "Priority: psap-callback\r\n";
    lab.receive(SCSCF, request("INVITE", "sip:handset", SCSCF, &fields));
    lab.wait(130);
    assert_eq!(lab.times(HANDSET, "INVITE")[..3], [0, 5, 15]);
    assert_eq!(lab.times(SCSCF, "408")[0], 1280);
}
