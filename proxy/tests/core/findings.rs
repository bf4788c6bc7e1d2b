//! Faults that fuzzing and the torture messages have found.

use mayday_sip::Message;

use crate::lab::{CALLEE, ECSCF, HANDSET, Lab, request};

#[test]
fn a_refusal_echoes_no_bare_line_feed() {
    let (mut lab, _) = Lab::registered();
    let invite = request("INVITE", CALLEE, HANDSET, "").replace(";tag=a", "\r\n ;tag=a");
    let too_many = format!("{}Call-ID", "X: 1\r\n".repeat(255));
    for (status, text) in [
        ("505", invite.replacen("SIP/2.0", "SIP/7.0", 1)),
        ("513", invite.replace("Call-ID", &too_many)),
    ] {
        lab.receive(HANDSET, text.replace('\r', ""));
        let refusal = lab.last(HANDSET, status);
        let is_canonical = Message::parse(refusal.as_bytes()).unwrap().is_canonical();
        assert!(
            is_canonical && refusal.contains("\r\n ;tag=a\r\n"),
            "{refusal:?}"
        );
    }
}

#[test]
fn an_empty_via_parameter_costs_neither_an_emergency_call_nor_one_that_ends_with_it() {
    let (mut lab, _) = Lab::registered();
    for (uri, params, status) in [
        (CALLEE, ";;rport", "400"),
        (CALLEE, ";rport;", "100"),
        ("urn:service:sos", ";;rport", "100"),
    ] {
        lab.reset();
        let invite = lab.unique(request("INVITE", uri, HANDSET, ""));
        lab.receive(HANDSET, invite.replace(";rport", params));
        lab.last(HANDSET, status);
    }
    lab.last(ECSCF[0], "INVITE");
}

#[test]
fn an_edit_to_an_empty_value_stays_on_its_line() {
    let (mut lab, _) = Lab::registered();
    for empty in ["To:\r\n", "To: \r\n", "To:\t\r\n \r\n"] {
        lab.reset();
        lab.receive(HANDSET, request("INVITE", CALLEE, HANDSET, empty));
        let refusal = lab.last(HANDSET, "400");
        assert!(Message::parse(refusal.as_bytes()).is_ok(), "{refusal:?}");
    }
}
