//! Checking and forwarding one request (RFC 3261 16.3, 16.6; RFC 3581).

use crate::harness::*;

#[test]
fn max_forwards_is_decremented_added_or_enforced() {
    let lab = Lab::start();
    let handset = lab.registered();
    for (sent, forwarded) in [("70", "69"), ("10", "9"), ("1", "0")] {
        let (message, _) = exchange(
            &handset,
            &lab.scscf,
            handset.message(CALLEE).set("Max-Forwards", sent),
        );
        assert_eq!(message.header("Max-Forwards"), forwarded);
    }
    let (message, _) = exchange(
        &handset,
        &lab.scscf,
        handset.message(CALLEE).without("Max-Forwards"),
    );
    assert_eq!(message.header("Max-Forwards"), "70");

    let outgoing = handset.expect_refusal(handset.invite(CALLEE).set("Max-Forwards", 0), 483);
    lab.assert_no_more_of(&handset, &outgoing);
    let incoming = lab.scscf.expect_refusal(
        lab.terminating(&handset, "INVITE").set("Max-Forwards", 0),
        483,
    );
    lab.assert_no_more_of(&handset, &incoming);
}

#[test]
fn an_unknown_scheme_gets_416_and_an_unknown_extension_420() {
    let lab = Lab::start();
    let handset = lab.registered();
    handset.expect_refusal(handset.invite("mailto:nobody@lab.invalid"), 416);
    let response = handset.expect_refusal(
        handset.invite(CALLEE).with("Proxy-Require", "x-one, x-two"),
        420,
    );
    assert_eq!(response.values("Unsupported"), ["x-one", "x-two"]);
    assert!(parameter(response.header("To"), "tag").is_some());
    lab.assert_no_more_of(&handset, &response);
    let (message, _) = exchange(
        &handset,
        &lab.scscf,
        handset.message(CALLEE).with("Require", "x-one"),
    );
    assert_eq!(message.header("Require"), "x-one");
}

#[test]
fn headers_that_are_not_ours_pass_byte_for_byte_and_in_order() {
    let lab = Lab::start();
    let handset = lab.registered();
    let odd = |message: Sip| {
        message
            .with("X-Repeated", "first")
            .with("x-FOLDED  ", "  one,\r\n\t two ;; \"unclosed")
            .with("Date", "not a date")
            .with("X-Repeated", "zweite Größe")
            .with("X-Empty", "")
    };
    let expected = "X-Repeated: first\r\nx-FOLDED  :   one,\r\n\t two ;; \"unclosed\r\nDate: not a date\r\n\
                    X-Repeated: zweite Größe\r\nX-Empty: \r\n";
    let message = lab
        .scscf
        .expect(&handset.send(odd(handset.message(CALLEE))));
    assert!(message.to_string().contains(expected));
    lab.scscf.send(odd(lab.scscf.response(&message, 200)));
    assert!(
        handset
            .expect_status(&message, 200)
            .to_string()
            .contains(expected)
    );
}

#[test]
fn vias_on_one_line_lose_only_ours() {
    let lab = Lab::start();
    let handset = lab.registered();
    let message = lab.scscf.expect(&handset.send(handset.message(CALLEE)));
    lab.scscf.send(
        lab.scscf
            .response(&message, 200)
            .set("Via", message.values("Via").join(" ,\r\n ")),
    );
    assert_eq!(
        handset.expect_status(&message, 200).values("Via"),
        message.values("Via")[1..]
    );
}

#[test]
fn a_handset_behind_nat_is_reached_at_its_source() {
    let lab = Lab::start();
    let private = lab.network.address(99, false);
    for rport in [";rport", ""] {
        let handset = lab.handset();
        let via = || {
            format!(
                "{} {private};branch=z9hG4bK-{}{rport}",
                handset.transport.protocol(),
                unique()
            )
        };
        let contact = format!("sip:{private}{}", handset.transport.parameter());
        let register = handset
            .register()
            .set("Via", via())
            .set("Contact", format!("<{contact}>"));
        let register = lab.register_with(&handset, register, |ok| ok);

        let stamped = register.values("Via")[1];
        assert_eq!(
            parameter(stamped, "received"),
            Some(&*handset.source().ip().to_string())
        );
        if !rport.is_empty() || handset.transport == Transport::Udp {
            assert_eq!(
                parameter(stamped, "rport"),
                Some(&*handset.source().port().to_string())
            );
        }
        let (_, response) = exchange(
            &handset,
            &lab.scscf,
            handset.message(CALLEE).set("Via", via()),
        );
        assert_eq!(response.origin().1, lab.access);
        let (incoming, _) = exchange(
            &lab.scscf,
            &handset,
            lab.terminating(&handset, "MESSAGE").with_uri(&contact),
        );
        assert_eq!(incoming.origin().1, lab.access);
    }
}

#[test]
fn received_and_rport_tell_the_source_whatever_the_handset_wrote() {
    let lab = Lab::start();
    let handset = lab.registered();
    let elsewhere = lab.network.ip(99);
    for via in [
        handset.via(),
        format!("{}=9;received={elsewhere}", handset.via()),
    ] {
        let (message, _) = exchange(
            &handset,
            &lab.scscf,
            handset.message(CALLEE).set("Via", via),
        );
        let stamped = message.values("Via")[1];
        assert_eq!(
            parameter(stamped, "received"),
            Some(&*handset.source().ip().to_string())
        );
        assert_eq!(
            parameter(stamped, "rport"),
            Some(&*handset.source().port().to_string())
        );
    }
}

/// RFC 3261 16.6 step 6.
#[test]
fn a_strict_router_gets_its_own_uri_as_request_uri() {
    let lab = Lab::start();
    let handset = lab.handset();
    let strict = lab.scscf.uri();
    lab.register_with(&handset, handset.register(), |ok| {
        ok.set("Service-Route", format!("<{strict}>"))
    });
    let (message, _) = exchange(&handset, &lab.scscf, handset.message(CALLEE));
    assert_eq!(message.uri(), strict);
    assert_eq!(message.uris("Route"), [CALLEE]);
}

#[test]
fn a_malformed_request_gets_400_and_another_version_505() {
    let lab = Lab::start();
    let cases = [
        ("Max-Forwards: 70", "Max-Forwards: many", 400),
        (" SIP/2.0\r\n", " SIP/7.0\r\n", 505),
    ];
    for (good, bad, status) in cases {
        let handset = lab.registered();
        let invite = handset.invite(CALLEE);
        handset.send_bytes(invite.to_string().replacen(good, bad, 1).as_bytes());
        handset.expect_status(&invite, status);
        lab.settle(&lab.handset());
        lab.scscf.assert_no_more_of(&invite);
    }
}
