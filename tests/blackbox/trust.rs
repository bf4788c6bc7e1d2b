//! The trust boundary (TS 24.229 4.4, 5.2.1; RFC 3325).

use crate::harness::*;

/// What only the network may say. Each value has the word `forged`.
const NETWORK_ONLY: [(&str, &str); 19] = [
    ("P-Asserted-Identity", "<sip:forged@lab.invalid>"),
    ("p-asserted-identity ", "<sip:forged-again@lab.invalid>"),
    ("P-Charging-Vector", "icid-value=forged"),
    ("P-Charging-Function-Addresses", "ccf=forged.invalid"),
    (
        "P-Access-Network-Info",
        "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=forged;network-provided",
    ),
    ("Feature-Caps", "*;+g.3gpp.forged"),
    ("P-Media-Authorization", "forged"),
    ("P-Asserted-Service", "urn:urn-7:forged"),
    ("P-Served-User", "<sip:forged@lab.invalid>"),
    ("P-Profile-Key", "<sip:forged@lab.invalid>"),
    ("P-Private-Network-Indication", "forged.invalid"),
    ("P-Visited-Network-ID", "forged.invalid"),
    ("Path", "<sip:forged.invalid;lr>"),
    ("Service-Route", "<sip:forged.invalid;lr>"),
    ("Attestation-Info", "forged"),
    ("Origination-Id", "forged"),
    ("Additional-Identity", "<sip:forged@lab.invalid>"),
    ("DC-Info", "forged"),
    ("Response-Source", "fe=<urn:3gpp:fe:forged>"),
];
const CELL: &str = "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100070000a01";

fn forged(message: Sip) -> Sip {
    let message = NETWORK_ONLY
        .iter()
        .fold(message, |message, (name, value)| message.with(name, value));
    message.with("P-Access-Network-Info", CELL)
}

#[track_caller]
fn assert_policed(message: &Sip) {
    assert!(!message.mentions("forged"), "the core got\n{message}");
    assert_eq!(message.values("P-Access-Network-Info"), [CELL]);
}

#[test]
fn what_only_the_network_may_say_is_removed_from_every_request_of_a_handset() {
    let lab = Lab::start();
    let handset = lab.handset();
    assert_policed(&lab.register_with(&handset, forged(handset.register()), |ok| ok));
    let call = connect(&handset, &lab.scscf, forged(handset.invite(CALLEE)));
    assert_policed(&call.invite);
    assert_policed(
        &lab.scscf
            .expect(&handset.send(forged(call.caller.request("ACK")))),
    );
    assert_policed(&exchange(&handset, &lab.scscf, forged(call.caller.request("BYE"))).0);

    for caller in lab.emergency_callers() {
        let call = connect(&caller, &lab.ecscf[0], forged(caller.invite("tel:112")));
        assert_policed(&call.invite);
        assert_policed(&exchange(&caller, &lab.ecscf[0], forged(call.caller.request("BYE"))).0);
    }
}

#[test]
fn the_same_is_removed_from_its_responses() {
    let lab = Lab::start();
    let handset = lab.registered();
    for (method, status) in [
        ("INVITE", 180),
        ("INVITE", 200),
        ("INVITE", 486),
        ("MESSAGE", 200),
    ] {
        let request = handset.expect(&lab.scscf.send(lab.terminating(&handset, method)));
        handset.send(forged(handset.response(&request, status)));
        assert_policed(&lab.scscf.expect_status(&request, status));
    }
}

#[test]
fn a_handset_keeps_its_own_location_but_cannot_vouch_for_it_or_claim_priority() {
    let lab = Lab::start();
    let handset = lab.registered();
    let sent = handset
        .invite(CALLEE)
        .with(
            "P-Access-Network-Info",
            format!("IEEE-802.11;Network-Provided, {CELL}"),
        )
        .with("Geolocation", "<cid:here@lab.invalid>;loc-src=edge.invalid")
        .with("Resource-Priority", "esnet.4")
        .with("Priority", "psap-callback");
    let invite = lab.scscf.expect(&handset.send(sent));
    assert_eq!(invite.values("P-Access-Network-Info"), [CELL]);
    assert_eq!(invite.values("Geolocation"), ["<cid:here@lab.invalid>"]);
    assert!(!invite.mentions("esnet") && !invite.mentions("psap-callback"));
}

#[test]
fn charging_and_access_data_never_reach_a_handset() {
    let internal = |message: Sip| {
        message
            .with("P-Charging-Vector", "icid-value=internal")
            .with("P-Charging-Function-Addresses", "ccf=internal.invalid")
            .with("P-Media-Authorization", "internal")
            .with(
                "P-Access-Network-Info",
                "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=internal",
            )
    };
    let assert_clean = |message: Sip| {
        assert!(
            !message.mentions("internal") && !message.has("P-Charging-Vector"),
            "the handset got\n{message}"
        );
    };
    let lab = Lab::start();
    let handset = lab.registered();

    let register = lab.registrars[0].expect(&handset.send(handset.register()));
    lab.registrars[0].send(internal(lab.registration_ok(&handset, &register)));
    assert_clean(handset.expect_status(&register, 200));
    for (uri, callee) in [(CALLEE, &lab.scscf), ("urn:service:sos", &lab.ecscf[0])] {
        let invite = callee.expect(&handset.send(handset.invite(uri)));
        for status in [183, 200] {
            callee.send(internal(callee.response(&invite, status)));
            assert_clean(handset.expect_status(&invite, status));
        }
        assert_clean(
            exchange(
                callee,
                &handset,
                internal(Dialog::of_callee(callee, &invite).request("BYE")),
            )
            .0,
        );
    }
    assert_clean(
        handset.expect(
            &lab.scscf
                .send(internal(lab.terminating(&handset, "INVITE"))),
        ),
    );
}

#[test]
fn privacy_hides_the_asserted_identity_from_a_handset_but_not_from_the_core() {
    let lab = Lab::start();
    let handset = lab.registered();
    let (incoming, _) = exchange(
        &lab.scscf,
        &handset,
        lab.terminating(&handset, "MESSAGE")
            .with("Privacy", "header;id"),
    );
    assert!(!incoming.has("P-Asserted-Identity"));
    assert_eq!(incoming.header("Privacy"), "header;id");

    let outgoing = lab
        .scscf
        .expect(&handset.send(handset.invite(CALLEE).with("Privacy", "id")));
    assert_eq!(outgoing.uris("P-Asserted-Identity"), [handset.sip()]);
    assert_eq!(outgoing.header("Privacy"), "id");
    let ok = lab
        .scscf
        .response(&outgoing, 200)
        .with("P-Asserted-Identity", format!("<{CALLEE}>"));
    lab.scscf.send(ok.with("Privacy", "id"));
    assert!(
        !handset
            .expect_status(&outgoing, 200)
            .has("P-Asserted-Identity")
    );
}

#[test]
fn an_unregistered_handset_is_ignored() {
    let lab = Lab::start();
    let handset = lab.handset();
    for method in ["INVITE", "MESSAGE", "SUBSCRIBE", "X-NOVEL"] {
        lab.assert_dropped(
            &handset,
            handset
                .request(method, CALLEE)
                .with("Route", lab.scscf.route()),
        );
    }
}

#[test]
fn a_handset_cannot_borrow_the_registration_of_another() {
    let lab = Lab::start();
    let victim = lab.registered();
    // A connection from its own address could be the victim's next one.
    let neighbour = lab.handset_at((victim.address.ip(), 5062).into(), Transport::Udp);
    for impostor in [neighbour, lab.handset()] {
        // Via, From, Contact and Route are all the victim's.
        let invite = victim
            .invite(CALLEE)
            .with("P-Preferred-Identity", format!("<{}>", victim.sip()));
        lab.assert_dropped(&impostor, invite.clone());
        lab.assert_no_more_of(&victim, &invite);

        lab.register(&impostor);
        let message = victim
            .message(CALLEE)
            .with("P-Preferred-Identity", format!("<{}>", victim.sip()));
        assert_eq!(
            exchange(&impostor, &lab.scscf, message)
                .0
                .uris("P-Asserted-Identity"),
            [impostor.sip()]
        );
    }
}

#[test]
fn a_handset_cannot_pose_as_the_core() {
    let lab = Lab::start();
    let victim = lab.registered();
    // Its address is within core.trusted, but trust follows the listener.
    let impostor = lab.handset_at(lab.network.address(29, false), victim.transport);
    let sent = lab
        .terminating(&victim, "MESSAGE")
        .set("Via", impostor.via());
    lab.assert_dropped(&impostor, sent.clone());
    lab.assert_no_more_of(&victim, &sent);

    lab.register(&impostor);
    let sent = lab
        .terminating(&victim, "MESSAGE")
        .set("Via", impostor.via());
    let (message, _) = exchange(&impostor, &lab.scscf, sent);
    assert_eq!(message.uris("P-Asserted-Identity"), [impostor.sip()]);
    lab.assert_no_more_of(&victim, &message);
}

#[test]
fn a_handset_cannot_answer_for_the_core_or_for_another_handset() {
    let lab = Lab::start();
    let handset = lab.handset();
    let to_access = (handset.transport, lab.access);
    let register = lab.registrars[0].expect(&handset.send(handset.register()));
    handset.transmit(
        to_access,
        &lab.registration_ok(&handset, &register).to_bytes(),
    );
    lab.assert_unregistered(&handset);
    lab.registrars[0].answer(&register, 403);
    handset.expect_status(&register, 403);

    let callee = lab.registered();
    let invite = callee.expect(&lab.scscf.send(lab.terminating(&callee, "INVITE")));
    lab.register(&handset);
    handset.transmit(to_access, &handset.response(&invite, 200).to_bytes());
    lab.settle(&handset);
    callee.answer(&invite, 486);
    lab.scscf.expect_status(&invite, 486);
}

#[test]
fn a_handset_cannot_cancel_the_call_of_another() {
    let lab = Lab::start();
    let caller = lab.registered();
    let sent = caller.send(caller.invite(CALLEE));
    let invite = lab.scscf.expect(&sent);
    lab.scscf.answer(&invite, 180);
    caller.expect_status(&sent, 180);
    let neighbour = lab.handset_at((caller.address.ip(), 5062).into(), caller.transport);
    for stranger in [neighbour, lab.handset()] {
        lab.register(&stranger);
        stranger.send(sent.cancel());
        lab.settle(&stranger);
    }
    assert!(
        lab.scscf
            .try_receive(|m| m.method() == "CANCEL" && m.branch() == invite.branch())
            .is_none()
    );
    Call::accept(&caller, &lab.scscf, invite);
}

#[test]
fn an_untrusted_host_on_the_core_side_is_ignored() {
    let lab = Lab::start();
    let (handset, outsider) = (lab.registered(), lab.outsider());
    let request = outsider.send(
        lab.terminating(&handset, "INVITE")
            .set("Via", outsider.via()),
    );
    let invite = lab.scscf.expect(&handset.send(handset.invite(CALLEE)));
    outsider.send_bytes(&outsider.response(&invite, 200).to_bytes());

    exchange(&lab.scscf, &handset, lab.terminating(&handset, "OPTIONS"));
    lab.assert_no_more_of(&handset, &request);
    assert!(outsider.try_receive(|_| true).is_none());
    lab.scscf.answer(&invite, 486);
    handset.expect_status(&invite, 486);
}
