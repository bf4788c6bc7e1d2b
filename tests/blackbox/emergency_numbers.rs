//! Which requests are emergency requests (TS 24.229 5.2.10.1, RFC 5031).

use crate::harness::*;

const SOS: &str = "urn:service:sos";

#[track_caller]
fn assert_emergency(lab: &Lab, handset: &Handset, dialled: &str, urn: &str) {
    let sent = handset.invite(dialled);
    let call = connect(handset, &lab.ecscf[0], sent.clone());
    assert_eq!(call.invite.uri(), urn, "for {dialled}");
    assert_eq!(call.invite.header("To"), sent.header("To"));
    call.hang_up();
}

#[track_caller]
fn assert_ordinary(lab: &Lab, handset: &Handset, dialled: &str) {
    let (message, _) = exchange(handset, &lab.scscf, handset.message(dialled));
    assert_eq!(message.uri(), dialled);
}

fn visitor(lab: &Lab, domain: &'static str, sos: bool) -> Handset {
    let mut handset = lab.handset();
    (handset.domain, handset.sos) = (domain, sos);
    lab.register(&handset);
    handset
}

#[test]
fn every_ordinary_spelling_of_a_number_becomes_its_urn() {
    let lab = Lab::start();
    let spellings = [
        "tel:112",
        "TEL:112",
        "tel:911",
        "tel:112;phone-context=HOME",
        "tel:112;phone-context=001.01.eps.HOME",
        "tel:112;phone-context=+49",
        "tel:1-1-2",
        "tel:(1)1.2;phone-context=geo-local.HOME",
        "sip:112@HOME",
        "SIP:112@HOME",
        "sips:112@HOME",
        "sip:112@elsewhere.invalid:5070;transport=tcp",
        "sip:112@HOME;user=phone",
        "sip:112@HOME;USER=Phone",
        "sip:9-1-1@HOME;user=phone",
        "sip:112;phone-context=HOME@HOME;user=phone",
        "sip:112;phone-context=5550101@5550101;user=phone",
        "sip:112;phone-context=HOME@HOME;user=dialstring",
        "sip:%31%31%32@HOME",
        "sip:1%312@HOME;user=phone",
    ];
    for handset in lab.emergency_callers() {
        for spelling in spellings {
            assert_emergency(&lab, &handset, &spelling.replace("HOME", HOME), SOS);
        }
        assert_emergency(&lab, &handset, "tel:110", "urn:service:sos.police");
    }
}

#[test]
fn an_oddly_built_urn_is_mended() {
    let lab = Lab::start();
    for handset in lab.emergency_callers() {
        for odd in [
            "urn:services:sos",
            "sip:urn%3Aservice%3Asos@HOME",
            "sip:sos@HOME",
        ] {
            assert_emergency(&lab, &handset, &odd.replace("HOME", HOME), SOS);
        }
    }
}

#[test]
fn a_test_call_reaches_the_ecscf_as_it_is() {
    let lab = Lab::start();
    let (handset, urn) = (lab.registered(), "urn:service:test.sos.ecall");
    assert_eq!(
        connect(&handset, &lab.ecscf[0], handset.invite(urn))
            .invite
            .uri(),
        urn
    );
}

#[test]
fn only_whole_numbers_and_whole_labels_count() {
    let lab = Lab::start();
    let handset = lab.registered();
    let ordinary = [
        "tel:11;phone-context=HOME",
        "tel:1120;phone-context=HOME",
        "tel:0112;phone-context=HOME",
        "tel:+15550112",
        "tel:5550;phone-context=+112",
        "tel:+15550100;ext=112",
        "sip:112a@HOME",
        "sip:9112@HOME;user=phone",
        "sip:sos.smith@HOME",
        "sip:alice@112.invalid",
        "urn:service:sosx",
        "urn:service:counseling",
        "urn:service:test.counseling",
    ];
    for uri in ordinary {
        assert_ordinary(&lab, &handset, &uri.replace("HOME", HOME));
    }
}

#[test]
fn no_sos_urn_is_refused_for_its_sub_service_or_its_case() {
    let lab = Lab::start();
    for handset in lab.emergency_callers() {
        for service in [
            "",
            ".police",
            ".animal-control",
            ".ecall.automatic",
            ".country-specific.xy.567",
            ".unheard-of",
        ] {
            let urn = format!("{SOS}{service}");
            assert_emergency(&lab, &handset, &urn, &urn);
            let shouted = connect(&handset, &lab.ecscf[0], handset.invite(&urn.to_uppercase()));
            assert_eq!(shouted.invite.uri().to_lowercase(), urn);
        }
    }
}

#[test]
fn by_policy_an_unlisted_urn_loses_labels_until_it_is_listed() {
    let lab = Lab::with("emergency.shorten_to = ['sos.ecall']");
    for handset in lab.emergency_callers() {
        for (dialled, shortened) in [
            (".ecall.manual", ".ecall"),
            (".police.river", ".police"),
            (".policeman", ""),
            (".a.b", ""),
        ] {
            assert_emergency(
                &lab,
                &handset,
                &format!("{SOS}{dialled}"),
                &format!("{SOS}{shortened}"),
            );
        }
    }
}

#[test]
fn the_request_uri_alone_decides() {
    let lab = Lab::start();
    for handset in lab.emergency_callers() {
        let foreign = format!("{}, {}", lab.ecscf[2].route(), lab.scscf.route());
        let disguised = || handset.invite("tel:112").set("To", format!("<{CALLEE}>"));
        for invite in [
            disguised(),
            disguised().without("Route"),
            disguised().set("Route", foreign),
        ] {
            let call = connect(&handset, &lab.ecscf[0], invite);
            assert_eq!(call.invite.values("Route"), [lab.ecscf[0].route()]);
        }
    }
    let handset = lab.registered();
    let pretence = handset
        .invite(CALLEE)
        .set("To", format!("<{SOS}>"))
        .set("Route", lab.ecscf[0].route())
        .set("Contact", format!("<{};sos>", handset.uri()))
        .with("Priority", "emergency");
    assert_eq!(connect(&handset, &lab.scscf, pretence).invite.uri(), CALLEE);
}

#[test]
fn any_new_request_can_be_an_emergency_request() {
    let lab = Lab::start();
    for handset in lab.emergency_callers() {
        for method in ["MESSAGE", "OPTIONS", "SUBSCRIBE", "X-NOVEL"] {
            let (request, _) =
                exchange(&handset, &lab.ecscf[0], handset.request(method, "tel:112"));
            assert_eq!(request.uri(), SOS);
        }
    }
}

#[test]
fn an_unregistered_caller_can_dial_the_numbers_of_every_list() {
    let lab = Lab::start();
    let handset = lab.handset();
    assert_emergency(&lab, &handset, "tel:999", SOS);
    assert_emergency(&lab, &handset, "tel:000", SOS);
    assert_emergency(&lab, &handset, "tel:106", "urn:service:sos.fire");
    lab.assert_dropped(&handset, handset.invite("tel:00"));
}

#[test]
fn a_registered_caller_can_dial_the_local_numbers_and_those_of_home() {
    let lab = Lab::start();
    // The cell tells where the call comes from; were that unknown, every list would count.
    let here = |request: Sip| {
        request.with(
            "P-Access-Network-Info",
            "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100070000a01",
        )
    };
    for sos in [false, true] {
        let roamer = visitor(&lab, "ims.mnc015.mcc234.3gppnetwork.org", sos);
        let local = visitor(&lab, HOME, sos);
        for number in ["tel:999", "tel:112"] {
            assert_eq!(
                connect(&roamer, &lab.ecscf[0], here(roamer.invite(number)))
                    .invite
                    .uri(),
                SOS
            );
        }
        for (handset, number) in [(&roamer, "tel:000"), (&local, "tel:999")] {
            let invite = here(handset.invite(number));
            if sos {
                handset.expect_refusal(invite, 403);
            } else {
                assert_eq!(connect(handset, &lab.scscf, invite).invite.uri(), number);
            }
        }
    }
}
