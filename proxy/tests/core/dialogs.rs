//! Dialogs and registrations that meet unusual, but legal, orders of events.

use crate::lab::{
    ANSWERED, CALLEE, ECSCF, HANDSET, Lab, NEVER, SCSCF, field, request, request_of_callee,
    response,
};
use crate::timers::both_ways;

#[test]
fn the_end_of_an_earlier_invite_leaves_an_emergency_call_with_its_call_id_alone() {
    let (mut lab, _) = Lab::registered();
    lab.receive(
        HANDSET,
        request("INVITE", "sip:callee@ims.example", HANDSET, ""),
    );
    lab.receive(
        HANDSET,
        request("INVITE", "tel:112", HANDSET, "").replace("bKINVITE", "bK2"),
    );
    lab.receive(SCSCF, response(&lab.last(SCSCF, "INVITE"), 487, ""));
    lab.receive(ECSCF[0], response(&lab.last(ECSCF[0], "INVITE"), 200, ""));
    lab.receive(HANDSET, request("BYE", "sip:psap", HANDSET, ANSWERED));
    assert_eq!(lab.times(ECSCF[0], "BYE"), [0]);
    lab.assert_drains();
}

#[test]
fn one_emergency_call_cannot_flood_the_tables_but_can_still_be_ended() {
    let mut lab = Lab::new();
    lab.receive(HANDSET, request("INVITE", "tel:112", HANDSET, ""));
    lab.receive(ECSCF[0], response(&lab.last(ECSCF[0], "INVITE"), 200, ""));
    for number in 0..1_500 {
        lab.receive(
            HANDSET,
            request("INFO", "sip:psap", HANDSET, ANSWERED)
                .replace("bKINFO", &format!("bK{number}")),
        );
    }
    lab.receive(HANDSET, request("BYE", "sip:psap", HANDSET, ANSWERED));
    assert_eq!(
        ["INFO", "BYE"].map(|method| lab.times(ECSCF[0], method).len()),
        [1_000, 1]
    );
}

#[test]
fn an_answer_that_cannot_be_relayed_leaves_no_stray_call() {
    let (mut lab, _) = Lab::registered();
    lab.receive(HANDSET, request("INVITE", CALLEE, HANDSET, ""));
    let ok = response(&lab.last(SCSCF, "INVITE"), 200, "");
    lab.receive(
        SCSCF,
        ok.replace(&format!("Via: SIP/2.0/UDP {HANDSET}"), "Subject: "),
    );
    assert_eq!(
        ["ACK", "BYE"].map(|method| lab.times(SCSCF, method)),
        [[0], [0]]
    );
    lab.assert_drains();
}

#[test]
fn any_identity_of_the_implicit_set_ends_the_registration() {
    let mut lab = Lab::new();
    let associated = "P-Associated-URI: <sip:public@ims.example>\r\n";
    for (branch, fields, left) in [
        ("bK1", "", 1),
        ("bK2", "To: <sip:public@ims.example>\r\nExpires: 0\r\n", 0),
    ] {
        lab.receive(
            HANDSET,
            request("REGISTER", "sip:ims.example", HANDSET, fields).replace("bKREGISTER", branch),
        );
        lab.receive(
            SCSCF,
            response(&lab.last(SCSCF, "REGISTER"), 200, associated),
        );
        assert_eq!(lab.tables().registrations, left);
    }
}

#[test]
fn giba_cannot_be_shown_a_forged_bottom_via() {
    let mut lab = Lab::new();
    let forged = "Via: SIP/2.0/UDP 127.0.1.2;branch=z9hG4bK0\r\n";
    lab.receive(
        HANDSET,
        request("REGISTER", "sip:ims.example", HANDSET, forged),
    );
    assert_eq!((lab.times(HANDSET, "400").len(), lab.sent.len()), (1, 1));
}

#[test]
fn a_via_that_hides_a_claim_gets_400_or_is_cut_for_an_emergency() {
    for hiding in [
        r#";x=";received=127.0.1.2"#,
        r#";x=a";received=127.0.1.2;y=""#,
        r#";x="\";received=127.0.1.2;y=""#,
        r#";x=", SIP/2.0/UDP 127.0.1.2"#,
        ";x=<, SIP/2.0/UDP 127.0.1.2",
        ";x=<, SIP/2.0/UDP 127.0.1.2;y=>",
        ";x=(",
    ] {
        let make = |method, uri| {
            request(method, uri, HANDSET, "").replace(";branch", &format!("{hiding};branch"))
        };
        let register = make("REGISTER", "sip:ims.example");
        let mut lab = Lab::new();
        lab.receive(HANDSET, &register);
        assert_eq!(
            (lab.times(HANDSET, "400").len(), lab.sent.len()),
            (1, 1),
            "{hiding}"
        );
        lab.receive(HANDSET, register.replace("5060>", "5060;sos>"));
        lab.receive(HANDSET, make("INVITE", "tel:112"));
        for (to, method) in [(SCSCF, "REGISTER"), (ECSCF[0], "INVITE")] {
            let via = format!(";branch=z9hG4bK{method};received=127.0.1.1;rport=5060\r\n");
            let forwarded = lab.last(to, method);
            assert!(
                forwarded.contains(&via) && !forwarded.contains("127.0.1.2"),
                "{forwarded}"
            );
        }
    }
    let mut lab = Lab::new();
    let register = request("REGISTER", "sip:ims.example", HANDSET, "");
    lab.receive(HANDSET, register.replace(";rport", r#";x="a, <b>""#));
    assert_eq!(lab.times(SCSCF, "REGISTER"), [0]);
}

#[test]
fn an_empty_authorization_swallows_no_other_field() {
    let mut lab = Lab::new();
    let fields = "Authorization: Digest username=\"u\",response=\"r\"\r\nAuthorization:\r\n";
    lab.receive(
        HANDSET,
        request("REGISTER", "sip:ims.example", HANDSET, fields),
    );
    assert!(lab.last(SCSCF, "REGISTER").contains("\r\nCall-ID: "));
}

/// RFC 3261 16.7 step 5, RFC 6026 7.2.
#[test]
fn each_2xx_of_a_forked_call_makes_a_dialog_with_its_own_route_and_end() {
    let forks = [("b", "127.0.0.20:5081"), ("c", "127.0.0.20:5082")];
    for transport in ["udp", "tcp"] {
        let (mut lab, _) = Lab::registered_over(transport);
        lab.receive(HANDSET, request("INVITE", CALLEE, HANDSET, ""));
        let invite = lab.last(SCSCF, "INVITE");
        let tagged = |text: &str, tag| text.replace(";tag=b", &format!(";tag={tag}"));
        for (tag, hop) in forks {
            let own = format!("Record-Route: {}", field(&invite, "Record-Route"));
            let both = format!("Record-Route: <sip:{hop};transport={transport};lr>\r\n{own}");
            let ok = response(&invite, 200, "").replace(&own, &both);
            lab.receive(SCSCF, tagged(&ok, tag));
            lab.wait(1);
        }
        assert_eq!(lab.times(HANDSET, "200"), [0, 10]);
        for ((tag, hop), dialogs_left) in forks.into_iter().zip([1, 0]) {
            let send = |lab: &mut Lab, method| {
                let text = request(method, CALLEE, HANDSET, &tagged(ANSWERED, tag));
                lab.receive(HANDSET, text.replace("z9hG4bK", &format!("z9hG4bK{tag}")));
            };
            send(&mut lab, "ACK");
            send(&mut lab, "BYE");
            lab.receive(hop, response(&lab.last(hop, "BYE"), 200, ""));
            send(&mut lab, "INFO");
            assert_eq!(lab.times(hop, "ACK"), [20]);
            assert_eq!(lab.times(hop, "INFO"), NEVER);
            assert_eq!(lab.tables().dialogs, dialogs_left);
        }
        lab.assert_drains();
    }
}

/// RFC 3261 15.1.1.
#[test]
fn a_bye_that_is_never_answered_or_gets_408_ends_the_dialog() {
    for is_answered in [false, true] {
        both_ways("INVITE", |lab, make, from, to| {
            lab.receive(to, response(&lab.last(to, "INVITE"), 200, ""));
            lab.receive(from, make("BYE", ANSWERED));
            assert_eq!(lab.tables().dialogs, 1);
            if is_answered {
                lab.receive(to, response(&lab.last(to, "BYE"), 408, ""));
            } else {
                lab.wait(33);
            }
            assert_eq!(lab.tables().dialogs, 0);
        });
    }
}

#[test]
fn an_emergency_request_with_a_stale_to_tag_is_a_new_one() {
    let stale = ANSWERED.replace("tag=b", "tag=stale");
    for (method, is_registered) in [
        ("INVITE", true),
        ("INVITE", false),
        ("MESSAGE", true),
        ("MESSAGE", false),
    ] {
        let mut lab = if is_registered {
            Lab::registered().0
        } else {
            Lab::new()
        };
        for _ in 0..2 {
            lab.receive(HANDSET, request(method, "tel:112", HANDSET, &stale));
        }
        assert_eq!(lab.times(ECSCF[0], method), [0]);
        let forwarded = lab.last(ECSCF[0], method);
        assert_eq!(field(&forwarded, "To"), "<sip:user@ims.example>");
        assert_eq!(
            !field(&forwarded, "P-Asserted-Identity").is_empty(),
            is_registered
        );
        lab.receive(ECSCF[0], response(&forwarded, 200, ""));
        assert_eq!(lab.times(HANDSET, "200"), [0]);
        if method == "INVITE" {
            // Now there is a dialog.
            let again = request(method, "tel:112", HANDSET, ANSWERED).replace("bKINVITE", "bK2");
            lab.receive(HANDSET, again);
            assert!(field(&lab.last(ECSCF[0], method), "To").ends_with(";tag=b"));
        }
        lab.assert_drains();
    }
}

/// RFC 5057 2, RFC 5589 6.
#[test]
fn the_subscription_of_a_refer_outlasts_the_call() {
    for (refer_status, is_notified) in [(202, true), (202, false), (403, false)] {
        let (mut lab, _) = Lab::registered();
        lab.receive(HANDSET, request("INVITE", CALLEE, HANDSET, ""));
        let invite = lab.last(SCSCF, "INVITE");
        lab.receive(SCSCF, response(&invite, 200, ""));
        for (method, status) in [("REFER", refer_status), ("BYE", 200)] {
            lab.receive(HANDSET, request(method, CALLEE, HANDSET, ANSWERED));
            lab.receive(SCSCF, response(&lab.last(SCSCF, method), status, ""));
        }
        lab.wait(150);
        assert_eq!(lab.tables().dialogs, u64::from(refer_status == 202));
        lab.receive(SCSCF, request_of_callee("INFO", SCSCF, &invite, ""));
        assert_eq!(lab.times(SCSCF, "481"), [1500]);
        if is_notified {
            let state = "Subscription-State: terminated\r\n";
            lab.receive(SCSCF, request_of_callee("NOTIFY", SCSCF, &invite, state));
            lab.receive(HANDSET, response(&lab.last(HANDSET, "NOTIFY"), 200, ""));
            assert_eq!(lab.times(SCSCF, "200"), [1500]);
        } else {
            lab.wait(70);
        }
        assert_eq!(lab.tables().dialogs, 0);
        lab.assert_drains();
    }
}
