//! TS 23.167 K.3 from the handset's side, through the real proxy and the lab's PCRF.

use mayday_sip::HeaderName::{Authorization, PAssociatedUri};

use super::*;
use crate::ue::alternative_service::AlternativeService;

const NUMBER: &str = "tel:+33639980104";
const TEMPORARY: &str = "sip:208010000000004@ims.mnc001.mcc208.3gppnetwork.org";

fn after_call(giba: bool, options: &[&str], way: Way) -> Lab {
    let lab = start(Setup::roaming(giba));
    connects(&mut lab.handset(REMY, options).unwrap(), "112", way);
    assert_eq!(passed(&lab.recorder, MAYDAY, "REGISTER", SCSCF), []);
    lab
}

/// Waits until the PCRF has given out Remy's identities, and says how often it has.
fn identity_requests(lab: &Lab) -> usize {
    let count = |record: &mut crate::demo::record::Record| {
        let notes = record.arrows.iter().flat_map(|arrow| &arrow.notes);
        let is_one = |note: &&String| note.contains("127.0.1.4") && note.contains("IMSI 20801");
        notes.filter(is_one).count()
    };
    lab.wait_for("an AAR", |record| count(record) > 0).unwrap();
    count(&mut lab.recorder.lock())
}

#[test]
fn steps_6_and_7_the_register_with_credentials_makes_the_pcscf_ask_the_pcrf() {
    let lab = start(Setup::roaming(false));
    let mut ue = lab.handset(REMY, &[]).unwrap();
    ue.register(Bearer::Emergency).unwrap_err();
    let register = last(&lab, REMY, "REGISTER", MAYDAY);
    assert!(register.is_emergency_registration());
    let user = crate::digest::parameter(register.get(Authorization), "username");
    assert_eq!(user.as_deref(), TEMPORARY.strip_prefix("sip:"));
    assert_eq!(identity_requests(&lab), 1);
}

#[test]
fn step_8_the_refusal_is_420_or_403_and_offers_an_anonymous_call() {
    for (giba, status) in [(true, "420"), (false, "403")] {
        let lab = after_call(giba, &["--no-giba"], Way::Anonymous);
        let refusal = last(&lab, MAYDAY, status, REMY);
        assert_eq!(refusal.lists("Unsupported", "sec-agree"), giba);
        assert!(
            AlternativeService::of(&refusal)
                .unwrap()
                .offers_anonymous_call
        );
    }
}

#[test]
fn steps_9_and_10_the_giba_register_names_imsi_and_imei_and_gets_the_number() {
    let lab = after_call(true, &[], Way::Giba);
    let register = last(&lab, REMY, "REGISTER", MAYDAY);
    assert!(!register.has(Authorization) && !register.has("Security-Client"));
    assert_eq!(register.uris(To), [TEMPORARY]);
    assert!(
        register
            .get(Contact)
            .contains(";sos>;+sip.instance=\"<urn:gsma:imei:00100100-000104-0>")
    );
    let accepted = &passed(&lab.recorder, MAYDAY, "200", REMY)[0];
    assert_eq!(accepted.uris(PAssociatedUri)[1], NUMBER);
}

#[test]
fn step_9_another_imsi_or_imei_than_the_pcrfs_gets_403() {
    for is_imsi in [true, false] {
        let mut lab = start(Setup::roaming(true));
        match is_imsi {
            true => lab.subscribers[3].imsi = "208010000000009".to_owned(),
            false => lab.subscribers[3].imei = Some("00100100000109".to_owned()),
        }
        let mut ue = lab.handset(REMY, &[]).unwrap();
        let failure = ue.register(Bearer::Emergency).unwrap_err();
        assert_eq!(failure.to_string(), "refused with 403 Forbidden");
        assert!(!last(&lab, REMY, "REGISTER", MAYDAY).has(Authorization));
    }
}

#[test]
fn steps_11_and_12_the_invite_claims_the_number_and_the_psap_gets_only_that_one() {
    let lab = start(Setup::roaming(true));
    let mut ue = lab.handset(REMY, &[]).unwrap();
    for claim in [NUMBER, "tel:+33639980999"] {
        connects(&mut ue, "112", Way::Giba);
        let invite = last(&lab, REMY, "INVITE", MAYDAY);
        assert_eq!(
            [invite.uris(From), invite.uris(PPreferredIdentity)],
            [[claim]; 2]
        );
        let asserted = last(&lab, MAYDAY, "INVITE", ECSCF).uris(PAssertedIdentity);
        assert!(asserted.iter().any(|uri| uri == NUMBER), "{asserted:?}");
        assert!(
            asserted.iter().all(|uri| uri.contains("+33639980104")),
            "{asserted:?}"
        );
        let registration = ue.registrations[Bearer::Emergency as usize]
            .as_mut()
            .unwrap();
        registration.identities = vec!["tel:+33639980999".to_owned()];
    }
}

#[test]
fn steps_13_to_15_the_anonymous_call_gets_identities_that_are_kept_or_asked_for() {
    // After a 403, after a 420 without GIBA, and with no attempt to register.
    for (giba, option) in [
        (false, "--anonymous-if-offered"),
        (true, "--no-giba"),
        (true, "--no-sim"),
    ] {
        let lab = after_call(giba, &[option], Way::Anonymous);
        let invite = last(&lab, MAYDAY, "INVITE", ECSCF);
        assert_eq!(invite.uris(From), ["sip:anonymous@anonymous.invalid"]);
        assert_eq!(invite.uris(PAssertedIdentity), [NUMBER, TEMPORARY]);
        assert!(identity_requests(&lab) > 0);
    }
}
