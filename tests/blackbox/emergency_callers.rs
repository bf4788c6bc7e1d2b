//! The three kinds of emergency caller, and their identities (TS 24.229 5.2.10.2 to 5.2.10.4).

use crate::harness::*;

#[test]
fn a_call_goes_straight_to_the_ecscf_and_either_end_can_release_it() {
    let lab = Lab::start();
    for handset in lab.emergency_callers() {
        let sent = handset.invite("urn:service:sos");
        let call = connect(&handset, &lab.ecscf[0], sent.clone());
        assert_eq!(handset.expect_status(&sent, 100).origin().1, lab.access);
        assert_eq!(call.invite.values("Route"), [lab.ecscf[0].route()]);
        assert_eq!(
            host_port(uri_of(call.invite.header("Record-Route"))),
            lab.core.to_string()
        );
        assert_eq!(
            host_port(uri_of(call.ok.header("Record-Route"))),
            lab.access.to_string()
        );
        let vector = call.invite.header("P-Charging-Vector");
        assert!(parameter(vector, "icid-value").is_some());
        assert_eq!(parameter(vector, "orig-ioi"), None);
        assert!(!call.hang_up().mentions("orig-ioi"));
        lab.assert_no_more_of(&handset, &sent);

        let call = connect(&handset, &lab.ecscf[0], handset.invite("tel:112"));
        for method in ["INVITE", "INFO"] {
            call.caller.exchange(&call.callee, method);
            call.callee.exchange(&call.caller, method);
        }
        call.callee.exchange(&call.caller, "BYE");
    }
    lab.proxy.await_size("dialogs", 0);
}

#[test]
fn an_unregistered_caller_has_no_asserted_identity_and_keeps_the_preferred_one() {
    let lab = Lab::start();
    let (handset, subscriber) = (lab.handset(), lab.registered());
    let equipment = format!("<sip:00100100-000101-0@{}>", handset.address);
    let sent = handset
        .invite("urn:service:sos")
        .with("P-Preferred-Identity", &equipment)
        .with("P-Asserted-Identity", format!("<{}>", subscriber.tel()));
    let call = connect(&handset, &lab.ecscf[0], sent);
    assert!(!call.invite.has("P-Asserted-Identity"));
    assert_eq!(call.invite.header("P-Preferred-Identity"), equipment);
    lab.assert_unregistered(&handset);
}

/// TS 24.229 5.2.10.1 note 1.
#[test]
fn by_policy_an_unregistered_caller_is_ignored() {
    let lab = Lab::with("emergency.unregistered = false");
    let [unregistered, registered @ ..] = lab.emergency_callers();
    lab.assert_dropped(&unregistered, unregistered.invite("urn:service:sos"));
    lab.assert_dropped(&unregistered, unregistered.message("tel:112"));
    for handset in registered {
        connect(&handset, &lab.ecscf[0], handset.invite("urn:service:sos"));
    }
}

#[test]
fn an_emergency_registration_carries_nothing_else() {
    let lab = Lab::start();
    let handset = lab.emergency_registered();
    for (method, uri) in [
        ("INVITE", CALLEE),
        ("MESSAGE", "tel:1120"),
        ("SUBSCRIBE", &handset.sip()),
        ("INVITE", "urn:service:sosx"),
    ] {
        let response = handset.expect_refusal(
            handset
                .request(method, uri)
                .with("Route", lab.scscf.route()),
            403,
        );
        lab.assert_no_more_of(&handset, &response);
    }
}

/// TS 24.229 5.2.10.3 step 1C.
#[test]
fn a_registered_caller_is_asserted_by_a_sip_and_a_tel_uri() {
    let (sip, second_sip) = (format!("sip:first@{HOME}"), format!("sip:second@{HOME}"));
    let (sip, second_sip, tel, second_tel) =
        (&*sip, &*second_sip, "tel:+15555551001", "tel:+15555551002");
    let sip_first = [sip, second_sip, tel, second_tel].as_slice().to_owned();
    let tel_first = [second_tel, tel, second_sip, sip].as_slice().to_owned();
    // Registered, preferred, asserted.
    let cases: [(&[&str], &[&str], &[&str]); 10] = [
        (&sip_first, &[], &[sip, tel]),
        (&sip_first, &[second_sip], &[second_sip, tel]),
        (&sip_first, &[second_tel], &[second_tel, sip]),
        (&sip_first, &[CALLEE], &[sip, tel]),
        (&sip_first, &[CALLEE, second_tel], &[second_tel, sip]),
        (
            &sip_first,
            &[second_tel, second_sip],
            &[second_tel, second_sip],
        ),
        (&tel_first, &[], &[second_tel, second_sip]),
        (&tel_first, &[sip], &[sip, second_tel]),
        (&[sip, second_sip], &[], &[sip]),
        (&[tel], &[], &[tel]),
    ];
    let bracketed = |uris: &[&str]| {
        uris.iter()
            .map(|uri| format!("<{uri}>"))
            .collect::<Vec<_>>()
    };
    let lab = Lab::start();
    for handset in [lab.emergency_registered(), lab.registered()] {
        for (registered, preferred, asserted) in cases {
            let identities = bracketed(registered).join(", ");
            lab.register_with(&handset, handset.register(), |ok| {
                ok.set("P-Associated-URI", identities)
            });
            for request in [
                handset.invite("tel:112"),
                handset.message("urn:service:sos"),
            ] {
                let sent = request.with_all("P-Preferred-Identity", &bracketed(preferred));
                let (request, _) = exchange(&handset, &lab.ecscf[0], sent);
                assert_eq!(
                    request.uris("P-Asserted-Identity"),
                    asserted,
                    "for {preferred:?} among {registered:?}"
                );
                assert!(!request.has("P-Preferred-Identity"));
            }
        }
    }
}

#[test]
fn security_agreement_never_costs_an_emergency_call() {
    let lab = Lab::start();
    let with_agreement = |request: Sip| {
        request
            .with("Require", "sec-agree")
            .with("Proxy-Require", "sec-agree")
    };
    for handset in lab.emergency_callers() {
        let call = connect(
            &handset,
            &lab.ecscf[0],
            with_agreement(handset.invite("tel:112")),
        );
        let (bye, _) = exchange(
            &handset,
            &lab.ecscf[0],
            with_agreement(call.caller.request("BYE")),
        );
        // The next hop would refuse it (RFC 3329 2.3.1).
        assert!(!call.invite.mentions("sec-agree") && !bye.mentions("sec-agree"));
    }
}
