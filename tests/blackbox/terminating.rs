//! New requests for a registered handset (TS 24.229 5.2.6.4, RFC 5626 5.3).

use crate::harness::*;

#[test]
fn a_call_reaches_the_handset_that_its_path_names() {
    let lab = Lab::start();
    let handsets: Vec<_> = (0..12).map(|_| lab.registered()).collect();
    for (index, handset) in handsets.iter().enumerate() {
        let sent = lab
            .terminating(handset, "INVITE")
            .with("Record-Route", lab.scscf.route());
        let call = connect(&lab.scscf, handset, sent.clone());
        lab.scscf.expect_status(&sent, 100);

        assert_eq!(call.invite.uri(), handset.contact());
        assert!(!call.invite.has("Route"));
        assert!(call.invite.values("Via")[0].starts_with(&format!(
            "{} {};",
            handset.transport.protocol(),
            lab.access
        )));
        assert_eq!(call.invite.uris("P-Asserted-Identity"), [CALLEE]);
        assert_eq!(call.invite.body, sent.body);
        for (message, listener) in [(&call.invite, lab.access), (&call.ok, lab.core)] {
            let routes = message.values("Record-Route");
            assert_eq!(host_port(uri_of(routes[0])), listener.to_string());
            assert_eq!(routes[1..], [lab.scscf.route()]);
        }
        match index % 2 {
            0 => assert!(!call.hang_up().has("Route")),
            _ => assert_eq!(
                call.callee.exchange(&call.caller, "BYE").values("Route"),
                [lab.scscf.route()]
            ),
        }
    }
    lab.proxy.await_size("dialogs", 0);
}

#[test]
fn the_answer_asserts_the_called_identity_and_returns_the_charging_vector() {
    let lab = Lab::start();
    let (handset, other) = (lab.registered(), lab.registered());
    for (method, statuses) in [("INVITE", [180, 200].as_slice()), ("MESSAGE", &[200])] {
        let sent = lab
            .terminating(&handset, method)
            .with("P-Charging-Vector", "icid-value=4711;orig-ioi=home.invalid");
        let request = handset.expect(&lab.scscf.send(sent));
        for &status in statuses {
            let claims = handset
                .response(&request, status)
                .with("P-Asserted-Identity", format!("<{}>", other.sip()))
                .with("P-Preferred-Identity", format!("<{}>", other.tel()))
                .with("P-Charging-Vector", "icid-value=0815");
            handset.send(claims);
            let response = lab.scscf.expect_status(&request, status);
            assert_eq!(response.uris("P-Asserted-Identity"), [handset.tel()]);
            assert!(!response.has("P-Preferred-Identity"));
            let vector = response.header("P-Charging-Vector");
            assert_eq!(parameter(vector, "icid-value"), Some("4711"));
            assert_eq!(parameter(vector, "orig-ioi"), Some("home.invalid"));
            assert!(parameter(vector, "term-ioi").unwrap().contains(HOME));
        }
    }
}

#[test]
fn via_and_record_route_that_a_handset_changed_are_restored() {
    let lab = Lab::start();
    let handset = lab.registered();
    let sent = lab.scscf.send(
        lab.terminating(&handset, "INVITE")
            .with("Record-Route", lab.scscf.route()),
    );
    let invite = handset.expect(&sent);
    let changed = handset
        .response(&invite, 200)
        .set("Via", invite.values("Via")[0])
        .with("Via", lab.ecscf[0].via())
        .set("Record-Route", lab.ecscf[0].route());
    handset.send(changed);

    let ok = lab.scscf.expect_status(&sent, 200);
    assert_eq!(ok.values("Via"), invite.values("Via")[1..]);
    let hosts: Vec<_> = ok.uris("Record-Route").into_iter().map(host_port).collect();
    assert_eq!(hosts, [lab.core.to_string(), lab.scscf.address.to_string()]);
}

#[test]
fn a_forged_flow_token_gets_403() {
    let lab = Lab::start();
    let handset = lab.registered();
    let path = handset.path();
    let end = path.find('@').unwrap();
    for position in [end - 2, end / 2 + 4] {
        let mut forged = path.clone();
        let other = if path[position..].starts_with('b') {
            "c"
        } else {
            "b"
        };
        forged.replace_range(position..=position, other);
        let response = lab.scscf.expect_refusal(
            lab.terminating(&handset, "INVITE").set("Route", forged),
            403,
        );
        lab.assert_no_more_of(&handset, &response);
    }
}

#[test]
fn the_core_can_cancel_and_the_handset_can_decline() {
    let lab = Lab::start();
    let handset = lab.registered();
    let sent = lab.scscf.send(lab.terminating(&handset, "INVITE"));
    let invite = handset.expect(&sent);
    handset.answer(&invite, 180);
    lab.scscf.expect_status(&sent, 180);
    assert_eq!(
        exchange(&lab.scscf, &handset, sent.cancel()).0.branch(),
        invite.branch()
    );
    handset.answer(&invite, 487);
    lab.scscf.expect_status(&sent, 487);
    assert_eq!(
        handset.expect_in_call(&sent, "ACK").branch(),
        invite.branch()
    );

    let invite = handset.expect(&lab.scscf.send(lab.terminating(&handset, "INVITE")));
    handset.answer(&invite, 603);
    lab.scscf.expect_status(&invite, 603);
    lab.proxy.await_size("dialogs", 0);
}

#[test]
fn a_callback_reaches_an_emergency_registration() {
    let lab = Lab::start();
    let handset = lab.emergency_registered();
    let call = connect(
        &lab.scscf,
        &handset,
        lab.terminating(&handset, "INVITE")
            .with("Priority", "psap-callback"),
    );
    call.callee.exchange(&call.caller, "BYE");
}

/// The same Call-ID and tags cross the proxy twice.
#[test]
fn one_handset_calls_another_through_the_same_proxy() {
    let lab = Lab::start();
    let scscf = &lab.scscf;
    let relay = |request: Sip, to: &Party| {
        let forwarded = request
            .clone()
            .set("Via", scscf.via())
            .copying(&request, &["Via"]);
        to.expect(&scscf.send(forwarded))
    };
    let answer = |from: &Party, request: &Sip, upstream: &Sip, to: &Party| {
        from.answer(request, 200);
        let response = scscf.expect_status(request, 200);
        let relayed = scscf
            .response(upstream, 200)
            .without("Record-Route")
            .without("Contact")
            .without("To");
        scscf.send(relayed.copying(&response, &["Record-Route", "Contact", "To"]));
        to.expect_status(upstream, 200)
    };
    let pop_route = |request: &Sip| {
        request
            .clone()
            .without("Route")
            .with_all("Route", &request.values("Route")[1..])
    };

    let caller = lab.registered();
    // The first shares the caller's IPv4 address, and so its worker.
    let neighbour = lab.handset_at((caller.address.ip(), 5062).into(), caller.transport);
    for callee in [neighbour, lab.handset(), lab.handset()] {
        lab.register(&callee);
        let outgoing = scscf.expect(&caller.send(caller.invite(&callee.tel())));
        let routed = outgoing
            .clone()
            .with_uri(&callee.contact())
            .set("Route", callee.path());
        let incoming = relay(
            routed
                .set("Record-Route", scscf.route())
                .copying(&outgoing, &["Record-Route"]),
            &callee,
        );
        let ok = answer(&callee, &incoming, &outgoing, &caller);
        let hosts: Vec<_> = ok.uris("Record-Route").into_iter().map(host_port).collect();
        assert_eq!(
            hosts,
            [lab.core, scscf.address, lab.access].map(|address| address.to_string())
        );

        let ack = scscf.expect(&caller.send(Dialog::of_caller(&caller, &ok).request("ACK")));
        relay(pop_route(&ack), &callee);
        let bye = scscf.expect(&callee.send(Dialog::of_callee(&callee, &incoming).request("BYE")));
        answer(&caller, &relay(pop_route(&bye), &caller), &bye, &callee);
        lab.proxy.await_size("dialogs", 0);
    }
}
