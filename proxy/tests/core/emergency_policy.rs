//! What counts as an emergency, and which way it goes (TS 24.229 5.2.10; RFC 6881, 7090).

use crate::lab::*;

fn dial(lab: &mut Lab, handset: &str, uri: &str) {
    lab.reset();
    lab.receive(handset, lab.unique(request("INVITE", uri, handset, "")));
}

#[test]
fn whatever_plainly_asks_for_sos_goes_on_as_a_well_formed_urn() {
    let (mut lab, _) = Lab::registered();
    for (uri, service) in [
        ("urn:services:sos", "sos"),
        ("urn:serivce:sos.fire", "sos.fire"),
        ("URN:SOS.Police", "sos.police"),
        ("urn:service.sos", "sos"),
        ("urn::service::sos", "sos"),
        ("service:sos", "sos"),
        ("urn:service:sos.", "sos"),
        ("urn:service:sos..fire", "sos.fire"),
        ("urn:service:sos.fire;x=y", "sos.fire"),
        ("urn:service:sos@ims.example", "sos"),
        ("<urn:service:sos.marine>", "sos.marine"),
        ("<urn:service:sos>;x", "sos"),
        ("<sip:sos@ims.example>", "sos"),
        ("sip:urn:service:sos.fire@ims.example", "sos.fire"),
        ("sips:urn%3Aservice%3asos@ims.example", "sos"),
        ("tel:urn:service:sos", "sos"),
        ("sip:urn%3Aservice%3Asos%2Efire@ims.example", "sos.fire"),
        ("urn:nena:service:sos", "sos"),
        ("urn:emergency:service:sos.fire", "sos.fire"),
        ("urn:service:urn:service:sos", "sos"),
        ("urn:urn-7:service:sos", "sos"),
        ("urm:ervice:sos", "sos"),
        ("urn-service-sos", "sos"),
        ("urn;service;sos", "sos"),
        ("urn:servicesos", "sos"),
        ("urn:service:.sos", "sos"),
        ("urn:service:%20sos", "sos"),
        ("urn:service:sos:Police", "sos.police"),
        ("urn:service:sos-police", "sos.police"),
        ("urn:service:sos police", "sos.police"),
        ("urn:service:sos_other", "sos"),
        ("\"urn:service:sos\"", "sos"),
        ("sip:<urn:service:sos>@ims.example", "sos"),
        ("urn:service:112", "sos"),
        ("tel://112", "sos"),
        ("sip:tel:112@ims.example", "sos"),
        ("sip:sos@ims.example", "sos"),
        ("sip:sos.ambulance@ims.example;user=phone", "sos.ambulance"),
    ] {
        for handset in [HANDSET, "127.0.1.2:5060"] {
            dial(&mut lab, handset, uri);
            let line = format!("INVITE urn:service:{service} SIP/2.0\r\n");
            assert_eq!(lab.times(ECSCF[0], &line).len(), 1, "for {uri}");
        }
    }
    for uri in [
        "sip:sosa@ims.example",
        "sip:sos.smith@ims.example",
        "sip:sos-team@ims.example",
        "sip:sos%61@ims.example",
        "sip:sos.example.net",
        "sip:service.sos@ims.example",
        "sip:sam:sos@ims.example",
        "sip:alice@sos",
        "sip:service-sos@ims.example",
        "sip:uk.service.sos@ims.example",
        "sip:sos-police@ims.example",
        "sip:urn@service.sos",
        "urn:test:sos",
        "urn:test:service:sos",
        "urn:service:sos-team",
        "urn:service:sosfireworks",
        "urn:service:sosx",
        "urn:service:counseling.sos",
        "urn:service:test.sosx",
    ] {
        dial(&mut lab, HANDSET, uri);
        assert_eq!(
            lab.times(SCSCF, &format!("INVITE {uri} ")).len(),
            1,
            "for {uri}"
        );
    }
}

const SERVICE_ROUTE: &str = "<sip:orig@127.0.0.20:5080;lr>";

/// Calls 112 under the policy of going through the S-CSCF.
fn through_scscf(settings: &[&str], registered_with: &str) -> Lab {
    let mut lab = Lab::with(&[settings, &["emergency.through_scscf = true"]].concat());
    lab.register(HANDSET, registered_with);
    dial(&mut lab, HANDSET, "tel:112");
    lab
}

#[test]
fn by_policy_a_call_goes_through_the_scscf_with_the_ecscf_last() {
    for status in [200, 486, 603] {
        let mut lab = through_scscf(&[], &format!("Service-Route: {SERVICE_ROUTE}\r\n"));
        let invite = lab.last(SCSCF, "INVITE urn:service:sos ");
        assert_eq!(
            field(&invite, "Route"),
            format!("{SERVICE_ROUTE}, <sip:{};transport=udp;lr>", ECSCF[0])
        );
        assert!(field(&invite, "P-Charging-Vector").contains(";orig-ioi="));
        lab.receive(SCSCF, response(&invite, status, ""));
        // It dialled a number, so a refusal becomes 380.
        lab.last(HANDSET, if status == 200 { "200" } else { "380" });
        lab.wait(10);
        assert_eq!(lab.times(ECSCF[0], "INVITE"), NEVER);
        lab.assert_drains();
    }
}

#[test]
fn every_ecscf_is_tried_directly_when_the_scscf_fails() {
    for (status, at) in [
        (0, 10),
        (100, 40),
        (302, 0),
        (403, 0),
        (480, 0),
        (500, 0),
        (604, 0),
    ] {
        let mut lab = through_scscf(&[], &format!("Service-Route: {SERVICE_ROUTE}\r\n"));
        if status != 0 {
            lab.receive(SCSCF, response(&lab.last(SCSCF, "INVITE"), status, ""));
        }
        lab.wait(6);
        for (ecscf, at) in ECSCF.into_iter().zip([at, at + 10]) {
            assert_eq!(lab.times(ecscf, "INVITE")[0], at, "after {status}");
            let route = format!("<sip:{ecscf};transport=udp;lr>");
            assert_eq!(field(&lab.last(ecscf, "INVITE"), "Route"), route);
        }
        lab.assert_drains();
    }
}

#[test]
fn visitors_and_callers_without_a_usable_service_route_skip_the_scscf() {
    let route = format!("Service-Route: {SERVICE_ROUTE}\r\n");
    let mut stranger = through_scscf(&[], &route);
    dial(&mut stranger, "127.0.1.2:5060", "tel:112");
    for lab in [
        through_scscf(&["node.domain = 'visited.example'"], &route),
        through_scscf(&[], ""),
        through_scscf(&[], &route.replace(";lr", "")),
        stranger,
    ] {
        assert_eq!(lab.times(ECSCF[0], "INVITE"), [0]);
        assert_eq!(lab.times(SCSCF, "INVITE"), NEVER);
    }
}

#[test]
fn a_test_call_goes_to_the_ecscfs_without_priority_and_never_gets_380() {
    let mut lab = Lab::with(&["emergency.resource_priority = 'esnet.1'"]);
    lab.register(HANDSET, "");
    for uri in ["urn:service:test.sos", "urn:service:Test.SOS.ecall"] {
        dial(&mut lab, HANDSET, uri);
        lab.wait(3);
        for ecscf in ECSCF {
            let invite = lab.last(ecscf, &format!("INVITE {uri} "));
            assert!(!invite.contains("Resource-Priority") && !invite.contains("____"));
        }
        assert_eq!(
            (
                lab.times(HANDSET, "504")[0],
                lab.times(HANDSET, "380").len()
            ),
            (20, 0)
        );
        lab.wait(40);
    }
    dial(&mut lab, "127.0.1.2:5060", "urn:service:test.sos");
    assert!(lab.sent.is_empty());

    let mut lab = Lab::with(&["emergency.test_calls = false"]);
    lab.register(HANDSET, "");
    dial(&mut lab, HANDSET, "urn:service:test.sos");
    assert_eq!(lab.times(SCSCF, "INVITE").len(), 1);
}

#[test]
fn a_callback_has_priority_only_from_a_listed_psap() {
    let listed = ["emergency.psaps = ['tel:+15550112', 'psap.example']"];
    for (settings, caller, is_honoured) in [
        (&[][..], "sip:anyone@ims.example", true),
        (&listed, "sip:+1-555-0112@ims.example;user=phone", true),
        (&listed, "sip:desk@PSAP.example", true),
        (&listed, "sip:psap.example@ims.example", false),
        (&["emergency.psaps = []"], "tel:+15550112", false),
    ] {
        let mut lab = Lab::with(settings);
        let path = lab.register(HANDSET, "");
        let fields = format!(
            "Route: {path}\r\nPriority: psap-callback\r\nP-Asserted-Identity: <{caller}>\r\n"
        );
        lab.receive(SCSCF, request("INVITE", "sip:handset", SCSCF, &fields));
        let invite = lab.last(HANDSET, "INVITE");
        let marks = [
            field(&invite, "Via").contains("____"),
            invite.contains("psap-callback"),
        ];
        assert_eq!(marks, [is_honoured; 2], "for {caller}");
    }
}
