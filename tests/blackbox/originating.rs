//! New requests from a registered handset (TS 24.229 5.2.6.3).

use crate::harness::*;

#[test]
fn a_call_is_routed_asserted_record_routed_and_released() {
    let lab = Lab::start();
    let handset = lab.registered();
    let sent = handset.invite(CALLEE);
    let call = connect(&handset, &lab.scscf, sent.clone());
    handset.expect_status(&sent, 100);

    let invite = &call.invite;
    assert_eq!(invite.uri(), CALLEE);
    assert_eq!(invite.values("Route"), [lab.scscf.route()]);
    assert_eq!(invite.uris("P-Asserted-Identity"), [handset.sip()]);
    assert_eq!(invite.body, sent.body);
    let vias = invite.values("Via");
    assert_eq!(vias.len(), 2);
    assert!(vias[0].starts_with(&format!("{} {};", lab.scscf.transport.protocol(), lab.core)));
    assert!(invite.branch().starts_with("z9hG4bK"));
    assert_eq!(call.ok.values("Via"), vias[1..]);
    for (message, listener) in [(invite, lab.core), (&call.ok, lab.access)] {
        let own = uri_of(message.header("Record-Route"));
        assert_eq!(host_port(own), listener.to_string());
        assert!(parameter(own, "lr").is_some());
    }
    let vector = invite.header("P-Charging-Vector");
    assert!(parameter(vector, "orig-ioi").unwrap().contains(HOME));
    lab.proxy.await_size("dialogs", 1);

    let bye = call.hang_up();
    assert!(!bye.has("Route"));
    let icid = parameter(vector, "icid-value").unwrap();
    assert_eq!(
        parameter(bye.header("P-Charging-Vector"), "icid-value"),
        Some(icid)
    );
    lab.proxy.await_size("dialogs", 0);
}

#[test]
fn the_asserted_identity_is_a_registered_one() {
    let lab = Lab::start();
    let (handset, other) = (lab.registered(), lab.registered());
    let (sip, tel) = (handset.sip(), handset.tel());
    let as_phone = format!("sip:{}@{HOME};user=phone", &tel[4..]);
    let cases = [
        (vec![], vec![&*sip]),
        (vec![format!("<{tel}>")], vec![&tel]),
        (vec![tel.clone()], vec![&tel]),
        (vec![format!("\"Somebody, else\" <{tel}>")], vec![&tel]),
        (vec![format!("<{as_phone}>")], vec![&tel]),
        (vec![format!("<{}>", other.sip())], vec![&sip]),
        (vec![format!("<{}>, <{tel}>", other.sip())], vec![&tel]),
        (
            vec![format!("<{tel}>"), format!("<{sip}>")],
            vec![&tel, &sip],
        ),
    ];
    for (preferred, asserted) in cases {
        let sent = handset
            .message(CALLEE)
            .set("From", format!("<{}>;tag=1", other.sip()))
            .with("P-Asserted-Identity", format!("<{}>", other.tel()))
            .with_all("P-Preferred-Identity", &preferred);
        let (message, _) = exchange(&handset, &lab.scscf, sent);
        assert_eq!(
            message.uris("P-Asserted-Identity"),
            asserted,
            "for {preferred:?}"
        );
        assert!(!message.has("P-Preferred-Identity") && !message.mentions("Somebody"));
    }
}

#[test]
fn the_default_identity_is_the_first_associated_one_with_its_display_name() {
    let lab = Lab::start();
    let handset = lab.handset();
    let identities = [
        format!("\"Doe, Jo\" <{}>", handset.tel()),
        format!("<{}>", handset.sip()),
    ];
    lab.register_with(&handset, handset.register(), |ok| {
        ok.without("P-Associated-URI")
            .with_all("P-Associated-URI", &identities)
    });
    let (message, _) = exchange(&handset, &lab.scscf, handset.message(CALLEE));
    assert_eq!(message.values("P-Asserted-Identity"), identities[..1]);
    let sent = handset
        .message(CALLEE)
        .with("P-Preferred-Identity", &identities[1]);
    assert_eq!(
        exchange(&handset, &lab.scscf, sent)
            .0
            .values("P-Asserted-Identity"),
        identities[1..]
    );
}

#[test]
fn a_wrong_route_set_is_overwritten_with_service_route() {
    let lab = Lab::start();
    let handset = lab.registered();
    let own = format!("<sip:{};lr>", lab.access);
    let (elsewhere, scscf) = (lab.ecscf[0].route(), lab.scscf.route());
    for routes in [
        vec![],
        vec![&own],
        vec![&elsewhere],
        vec![&own, &elsewhere, &scscf],
        vec![&own, &scscf, &elsewhere],
    ] {
        let sent = handset
            .message(&lab.ecscf[0].uri())
            .without("Route")
            .with_all("Route", &routes);
        assert_eq!(
            exchange(&handset, &lab.scscf, sent).0.values("Route"),
            [&scscf],
            "for {routes:?}"
        );
    }
}

#[test]
fn any_method_passes_in_both_directions() {
    let lab = Lab::start();
    let handset = lab.registered();
    for method in [
        "OPTIONS",
        "MESSAGE",
        "PUBLISH",
        "SUBSCRIBE",
        "REFER",
        "X-NOVEL.1",
    ] {
        let (request, _) = exchange(&handset, &lab.scscf, handset.request(method, CALLEE));
        assert_eq!(request.uris("P-Asserted-Identity"), [handset.sip()]);
        assert!(request.has("P-Charging-Vector"));
        exchange(&lab.scscf, &handset, lab.terminating(&handset, method));
    }
}

#[test]
fn a_redirection_is_relayed_and_not_followed() {
    let lab = Lab::start();
    let handset = lab.registered();
    let invite = lab.scscf.expect(&handset.send(handset.invite(CALLEE)));
    lab.scscf.send(
        lab.scscf
            .response(&invite, 302)
            .with("Contact", format!("<{}>", lab.ecscf[2].uri())),
    );
    assert_eq!(
        handset.expect_status(&invite, 302).uris("Contact"),
        [lab.ecscf[2].uri()]
    );
    lab.scscf.expect_in_call(&invite, "ACK");
    lab.assert_no_more_of(&handset, &invite);
}

/// Handsets on many addresses belong to different workers, yet share one S-CSCF.
#[test]
fn many_handsets_call_at_once_and_each_gets_its_own_answer() {
    let lab = Lab::start();
    let handsets: Vec<_> = (0..24).map(|_| lab.registered()).collect();
    let invites: Vec<_> = handsets
        .iter()
        .map(|handset| handset.send(handset.invite(CALLEE)))
        .collect();
    let calls = handsets
        .iter()
        .zip(&invites)
        .rev()
        .map(|(handset, invite)| {
            let call = Call::accept(handset, &lab.scscf, lab.scscf.expect(invite));
            assert_eq!(call.invite.uris("P-Asserted-Identity"), [handset.sip()]);
            call
        });
    let calls: Vec<_> = calls.collect();
    lab.proxy.await_size("dialogs", 24);
    for call in &calls {
        call.callee.exchange(&call.caller, "BYE");
    }
    lab.proxy.await_size("dialogs", 0);
}
