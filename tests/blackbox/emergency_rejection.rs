//! 380 (Alternative Service), with its body (TS 24.229 5.2.10.4, 5.2.10.5, 7.6).

use crate::harness::*;

const SOS: &str = "urn:service:sos";
const REGISTER_FOR_EMERGENCY: &str = "emergency-registration";

/// The reason and the action of a 380, once all else in it is found right.
#[track_caller]
fn alternative_service(response: &Sip) -> (String, Option<String>) {
    assert_eq!(
        response.header("Content-Type").split(';').next(),
        Some("application/3gpp-ims+xml")
    );
    let document = roxmltree::Document::parse(str::from_utf8(&response.body).unwrap()).unwrap();
    let root = document.root_element();
    assert_eq!(
        (root.tag_name().name(), root.tag_name().namespace()),
        ("ims-3gpp", None)
    );
    assert_eq!(root.attribute("version"), Some("1"));
    let service = root.first_element_child().unwrap();
    assert_eq!(service.tag_name().name(), "alternative-service");
    let children = service.children().filter(roxmltree::Node::is_element);
    let children: Vec<_> = children
        .map(|child| (child.tag_name().name(), child.text().unwrap_or("")))
        .collect();
    match children[..] {
        [("type", "emergency"), ("reason", reason)] => (reason.into(), None),
        [
            ("type", "emergency"),
            ("reason", reason),
            ("action", action),
        ] => (reason.into(), Some(action.into())),
        _ => panic!("wrong elements: {children:?}"),
    }
}

/// A handset acts on a 380 only if its Path vouches for it (TS 24.229 5.1.6.8.1).
#[track_caller]
fn expect_380(lab: &Lab, handset: &Handset, request: &Sip) -> Sip {
    let response = handset.expect_status(request, 380);
    let asserted = uri_of(response.header("P-Asserted-Identity"));
    match request.mentions("anonymous") {
        true => assert!(
            [lab.access, lab.core]
                .iter()
                .any(|own| own.to_string() == host_port(asserted))
        ),
        false => assert_eq!(asserted, uri_of(&handset.path())),
    }
    alternative_service(&response);
    response
}

/// `request` gets 380 and goes nowhere.
#[track_caller]
fn assert_rejected(lab: &Lab, handset: &Handset, request: Sip) -> Sip {
    let response = expect_380(lab, handset, &handset.send(request));
    lab.assert_no_more_of(handset, &response);
    response
}

fn cell(request: Sip, access_type: &str, mcc: &str) -> Sip {
    request.with(
        "P-Access-Network-Info",
        format!("{access_type}; utran-cell-id-3gpp={mcc}0100070000a01"),
    )
}

#[test]
fn with_the_service_off_every_emergency_request_is_rejected() {
    let lab = Lab::with("emergency.enabled = false");
    for handset in lab.emergency_callers() {
        for request in [
            handset.invite(SOS),
            handset.invite("tel:110"),
            handset.message("tel:112"),
        ] {
            let response = assert_rejected(&lab, &handset, request);
            assert!(!response.has("Contact"));
            assert_eq!(alternative_service(&response).1, None);
        }
    }
    lab.assert_registered(&lab.registered());
}

#[test]
fn reason_action_and_contact_are_configurable() {
    let reason = "Dial <112> & \"wait\" – später";
    for (contact, urn) in [("sos", SOS), ("service", "urn:service:sos.police")] {
        let lab = Lab::with(&format!(
            "emergency.enabled = false
             emergency.reject = {{ reason = '{reason}', action = '{REGISTER_FOR_EMERGENCY}', contact = '{contact}' }}"
        ));
        let handset = lab.registered();
        for dialled in ["tel:110", "urn:service:sos.police"] {
            let response = assert_rejected(&lab, &handset, handset.invite(dialled));
            assert_eq!(
                alternative_service(&response),
                (reason.into(), Some(REGISTER_FOR_EMERGENCY.into()))
            );
            assert_eq!(response.uris("Contact"), [urn]);
        }
    }
}

#[test]
fn a_service_is_rejected_with_its_sub_services() {
    let lab = Lab::with("emergency.reject.services = ['sos.police', 'sos.ecall']");
    for handset in lab.emergency_callers() {
        for dialled in [
            "tel:110",
            "urn:service:SOS.Police",
            "urn:service:sos.ecall.manual",
        ] {
            assert_rejected(&lab, &handset, handset.invite(dialled));
        }
        for dialled in [
            "tel:112",
            "urn:service:sos.fire",
            "urn:service:sos.policeman",
        ] {
            connect(&handset, &lab.ecscf[0], handset.invite(dialled));
        }
    }
}

#[test]
fn an_access_type_is_rejected() {
    let lab = Lab::with("emergency.reject.access_types = ['3GPP-NR', 'IEEE-802.11']");
    for handset in lab.emergency_callers() {
        assert_rejected(
            &lab,
            &handset,
            cell(handset.invite(SOS), "3GPP-NR-TDD", "001"),
        );
        assert_rejected(
            &lab,
            &handset,
            handset
                .invite(SOS)
                .with("P-Access-Network-Info", "ieee-802.11"),
        );
        connect(
            &handset,
            &lab.ecscf[0],
            cell(handset.invite(SOS), "3GPP-E-UTRAN-FDD", "001"),
        );
        connect(&handset, &lab.ecscf[0], handset.invite(SOS));
    }
    let handset = lab.registered();
    connect(
        &handset,
        &lab.scscf,
        cell(handset.invite(CALLEE), "3GPP-NR-TDD", "001"),
    );
}

/// RFC 7195.
#[test]
fn circuit_switched_media_is_rejected() {
    let sdp = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nt=0 0\r\nm=audio 9 PSTN -\r\nc=PSTN E164 +15555550100\r\n";
    let multipart = format!("--part\r\nContent-Type: application/sdp\r\n\r\n{sdp}\r\n--part--\r\n");
    let lab = Lab::start();
    for handset in lab.emergency_callers() {
        assert_rejected(
            &lab,
            &handset,
            handset.invite(SOS).with_body("application/sdp", sdp),
        );
        assert_rejected(
            &lab,
            &handset,
            handset
                .invite("tel:112")
                .with_body("multipart/mixed;boundary=part", &multipart),
        );
        exchange(
            &handset,
            &lab.ecscf[0],
            handset.message(SOS).with_body("text/plain", sdp),
        );
        connect(
            &handset,
            &lab.ecscf[0],
            handset
                .invite(SOS)
                .with_body("application/sdp", SDP.replace("s=-", "s=PSTN")),
        );
    }
    let handset = lab.registered();
    connect(
        &handset,
        &lab.scscf,
        handset.invite(CALLEE).with_body("application/sdp", sdp),
    );
}

#[test]
fn a_home_subscriber_abroad_is_rejected_within_a_normal_registration() {
    let abroad = |handset: &Handset, uri| cell(handset.invite(uri), "3GPP-E-UTRAN-FDD", "234");
    let lab = Lab::start();
    let [unregistered, emergency, normal] = lab.emergency_callers();
    // The number of the country that the call comes from counts too.
    for dialled in [SOS, "tel:112", "tel:999"] {
        assert_rejected(&lab, &normal, abroad(&normal, dialled));
    }
    connect(&normal, &lab.scscf, abroad(&normal, CALLEE));
    connect(
        &normal,
        &lab.ecscf[0],
        cell(normal.invite(SOS), "3GPP-E-UTRAN-FDD", "001"),
    );
    for handset in [unregistered, emergency] {
        connect(&handset, &lab.ecscf[0], abroad(&handset, SOS));
    }

    let lab = Lab::with("emergency.reject.outbound_roamers = false");
    let handset = lab.registered();
    connect(&handset, &lab.ecscf[0], abroad(&handset, SOS));
}

#[test]
fn by_policy_an_emergency_registration_is_required() {
    let lab = Lab::with("emergency.reject.normal_registration = true");
    let mut handset = lab.registered();
    let response = assert_rejected(&lab, &handset, handset.invite("tel:112"));
    assert_eq!(
        alternative_service(&response).1.as_deref(),
        Some(REGISTER_FOR_EMERGENCY)
    );

    // The handset does as it was asked.
    handset.sos = true;
    lab.register(&handset);
    connect(&handset, &lab.ecscf[0], handset.invite(SOS));
}

#[test]
fn when_every_ecscf_refuses_the_caller_gets_380_and_never_a_redirection() {
    for statuses in [[480, 480], [503, 302], [302, 503]] {
        let lab = Lab::start();
        for handset in lab.emergency_callers() {
            let sent = handset.send(handset.invite("tel:112"));
            for status in statuses {
                let (index, invite) = Party::first_to_receive(&lab.ecscf, &sent);
                lab.ecscf[index].answer(&invite, status);
            }
            expect_380(&lab, &handset, &sent);
        }
    }
}

#[test]
fn when_every_ecscf_is_silent_the_caller_gets_380() {
    let lab = Lab::with("emergency = { failover_after = '200ms', progress_timeout = '1s' }");
    let handsets = lab.emergency_callers();
    let requests = handsets
        .each_ref()
        .map(|h| [h.send(h.invite(SOS)), h.send(h.message(SOS))]);
    for (handset, requests) in handsets.iter().zip(&requests) {
        for request in requests {
            expect_380(&lab, handset, request);
            lab.ecscf[0].expect(request);
            lab.ecscf[1].expect(request);
        }
    }
}

/// TS 24.229 5.2.10.4: the handset must learn that it dialled an emergency number.
#[test]
fn a_refusal_becomes_380_only_if_the_handset_did_not_know_of_the_emergency() {
    let lab = Lab::start();
    let handset = lab.registered();
    for status in [404, 486, 500, 603] {
        let [number, urn] = ["tel:112", SOS].map(|uri| {
            let sent = handset.send(handset.invite(uri));
            lab.ecscf[0].answer(&lab.ecscf[0].expect(&sent), status);
            lab.ecscf[0].expect_in_call(&sent, "ACK");
            sent
        });
        expect_380(&lab, &handset, &number);
        handset.expect_status(&urn, status);
        lab.assert_no_more_of(&handset, &number);
        lab.assert_no_more_of(&handset, &urn);
    }
}
