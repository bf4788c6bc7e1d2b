//! TS 24.229 5.1.6, through the real proxy.

use mayday_sip::HeaderName::{Geolocation, PAccessNetworkInfo, Route};

use super::*;
use crate::sip::{has_sos, parameter};
use crate::ue::Failure;

const DOMAIN: &str = "ims.mnc001.mcc001.3gppnetwork.org";

#[test]
fn the_identity_is_the_first_provisioned_then_the_default_then_the_temporary() {
    let mut lab = start(Setup::PLAIN);
    // Not her default identity at the S-CSCF.
    let provisioned = ["sip:+15555550101", "sip:alice"].map(|user| format!("{user}@{DOMAIN}"));
    lab.subscribers[0].identities = provisioned.into();
    for (name, is_registered, user) in [
        (ALICE, true, "+15555550101"),
        (BOB, false, "001010000000002"),
        (BOB, true, "+15555550102"),
    ] {
        let mut ue = lab.handset(name, &[]).unwrap();
        if is_registered {
            ue.register(Bearer::Normal).unwrap();
        }
        ue.register(Bearer::Emergency).unwrap();
        let register = last(&lab, name, "REGISTER", MAYDAY);
        assert!(has_sos(&register.uri(Contact).unwrap()));
        for field in [From, To] {
            assert_eq!(register.uris(field), [format!("sip:{user}@{DOMAIN}")]);
        }
    }
}

#[test]
fn there_is_one_emergency_registration_and_it_is_independent_of_the_normal_one() {
    let lab = start(Setup::PLAIN);
    let mut ue = lab
        .handset(ALICE, &["--emergency-address=127.0.2.1"])
        .unwrap();
    ue.register(Bearer::Normal).unwrap();
    let normal = last(&lab, ALICE, "REGISTER", MAYDAY);
    ue.register(Bearer::Emergency).unwrap();
    let emergency = last(&lab, ALICE, "REGISTER", MAYDAY);
    assert_ne!(normal.call_id(), emergency.call_id());
    assert!(emergency.get(Contact).starts_with("<sip:127.0.2.1:"));
    connects(&mut ue, "urn:service:test.sos", Way::Normal);
    ue.hang_up().unwrap();
    ue.deregister().unwrap();
    connects(&mut ue, "112", Way::Emergency);
    connects(&mut ue, "911", Way::Emergency);
    let mut registers = passed(&lab.recorder, ALICE, "REGISTER", MAYDAY);
    registers.retain(Sip::is_emergency_registration);
    assert_eq!(registers.len(), 2);

    // Once it begins another, the former counts as expired, however that ends.
    ue.sim.as_mut().unwrap().subscriber.secret = None;
    ue.register(Bearer::Emergency).unwrap_err();
    assert!(ue.registration(Bearer::Emergency).is_none());
}

#[test]
fn it_is_never_subscribed_to_deregistered_or_ended_by_the_network() {
    let lab = start(Setup::PLAIN);
    let mut ue = lab.handset(ALICE, &[]).unwrap();
    connects(&mut ue, "112", Way::Emergency);
    ue.hang_up().unwrap();
    ue.deregister().unwrap();
    assert_eq!(passed(&lab.recorder, ALICE, "SUBSCRIBE", MAYDAY), []);
    assert_eq!(passed(&lab.recorder, ALICE, "REGISTER", MAYDAY).len(), 2);

    ue.register(Bearer::Normal).unwrap();
    assert_eq!(passed(&lab.recorder, ALICE, "SUBSCRIBE", MAYDAY).len(), 1);
    lab.scscf.command("deregister alice").unwrap();
    assert!(ue.stand_by(PATIENCE, |ue| ue.registration(Bearer::Normal).is_none()));
    connects(&mut ue, "112", Way::Emergency);
    assert_eq!(passed(&lab.recorder, ALICE, "REGISTER", MAYDAY).len(), 4);
}

#[test]
fn it_is_refreshed_only_for_an_emergency_call() {
    let lab = start(Setup::PLAIN);
    let mut ue = lab.handset(ALICE, &[]).unwrap();
    let count = || passed(&lab.recorder, ALICE, "REGISTER", MAYDAY).len();
    ue.register(Bearer::Emergency).unwrap();
    age(&mut ue, Bearer::Emergency);
    ue.keep_registrations();
    assert_eq!(count(), 2);
    connects(&mut ue, "112", Way::Emergency);
    assert_eq!(count(), 3);
    age(&mut ue, Bearer::Emergency);
    ue.keep_registrations();
    assert_eq!(count(), 4);
}

#[test]
fn the_invite_has_urn_identity_gruu_and_cell_and_no_location_that_it_lacks() {
    let lab = start(Setup::PLAIN);
    let mut ue = lab
        .handset(ALICE, &["--emergency-numbers=110=sos.police"])
        .unwrap();
    connects(&mut ue, "110", Way::Emergency);
    let invite = last(&lab, ALICE, "INVITE", MAYDAY);
    assert_eq!(invite.request_uri(), "urn:service:sos.police");
    assert_eq!(invite.get(To), "<urn:service:sos.police>");
    for field in [From, PPreferredIdentity] {
        assert_eq!(invite.uris(field), [format!("sip:alice@{DOMAIN}")]);
    }
    assert!(invite.uri(Contact).unwrap().ends_with("-000101-0;sos"));
    assert!(
        invite
            .get(PAccessNetworkInfo)
            .contains("utran-cell-id-3gpp=00101")
    );
    assert_eq!(invite.values(Route).len(), 1);
    assert!(!invite.has(Geolocation) && invite.get("Content-Type") == "application/sdp");

    // The PSAP's BYE finds it by that GRUU.
    lab.ecscfs[0].command("hangup").unwrap();
    assert!(ue.stand_by(PATIENCE, |ue| !ue.is_in_call()));
}

#[test]
fn location_goes_by_reference_or_as_pidf_lo_and_only_with_an_emergency() {
    let lab = start(Setup::PLAIN);
    let call = |location, target| {
        let mut ue = lab.handset(ALICE, &["--location", location]).unwrap();
        ue.dial(target);
        last(&lab, ALICE, "INVITE", MAYDAY)
    };
    let invite = call("https://lis.example.net/7", "112");
    assert_eq!(invite.get(Geolocation), "<https://lis.example.net/7>");
    assert_eq!(invite.part("application/pidf+xml"), None);

    let invite = call("-33.8568,151.2153,25", "112");
    let id = invite.uri(Geolocation).unwrap().replace("cid:", "");
    assert!(crate::sip::text(&invite.body).contains(&format!("Content-ID: <{id}>\r\n")));
    assert_eq!(invite.get("Geolocation-Routing"), "yes");
    assert!(invite.part("application/sdp").is_some());
    let shown = crate::location::describe(&last(&lab, MAYDAY, "INVITE", ECSCF));
    assert_eq!(shown, ["-33.8568 151.2153, within 25 m"]);

    assert!(!call("1,2", "+15555550102").has(Geolocation));
}

#[test]
fn a_normal_registration_serves_an_emergency_call_only_at_home() {
    let lab = start(Setup::PLAIN);
    for (name, way) in [(BOB, Way::Normal), (REMY, Way::Emergency)] {
        let mut ue = lab.handset(name, &[]).unwrap();
        ue.register(Bearer::Normal).unwrap();
        connects(&mut ue, "112", way);
    }
}

#[test]
fn an_anonymous_invite_names_only_the_equipment() {
    let lab = start(Setup::PLAIN);
    connects(
        &mut lab.handset(ALICE, &["--no-sim"]).unwrap(),
        "112",
        Way::Anonymous,
    );
    assert_eq!(passed(&lab.recorder, ALICE, "REGISTER", MAYDAY), []);
    let invite = last(&lab, ALICE, "INVITE", MAYDAY);
    assert!(
        invite
            .get(From)
            .starts_with(r#""Anonymous" <sip:anonymous@anonymous.invalid>"#)
    );
    assert_eq!(invite.get(To), "<urn:service:sos>");
    assert!(
        invite
            .get(PPreferredIdentity)
            .starts_with("<sip:001001000001010@")
    );
    assert!(
        invite.get(Contact).starts_with("<sip:127.0.1.1:") && invite.get("Via").contains(";rport")
    );
    let instance = parameter(invite.get(Contact), "+sip.instance");
    assert_eq!(instance.unwrap(), "<urn:gsma:imei:00100100-000101-0>");
}

#[test]
fn by_policy_the_call_follows_the_service_route() {
    let lab = start(Setup {
        config: "emergency.through_scscf = true",
        scscf: &["--emergency-service-route"],
        ..Setup::PLAIN
    });
    let mut ue = lab.handset(ALICE, &[]).unwrap();
    connects(&mut ue, "112", Way::Emergency);
    assert_eq!(
        last(&lab, SCSCF, "INVITE", ECSCF).request_uri(),
        "urn:service:sos"
    );
    ue.hang_up().unwrap();
}

#[test]
fn it_resynchronises_and_answers_no_challenge_that_is_not_genuine() {
    let mut lab = start(Setup::PLAIN);
    connects(
        &mut lab.handset(BOB, &["--sqn=9000"]).unwrap(),
        "112",
        Way::Emergency,
    );
    let registers = passed(&lab.recorder, BOB, "REGISTER", MAYDAY);
    let has_auts = registers
        .iter()
        .map(|it| it.get("Authorization").contains("auts="));
    assert_eq!(Vec::from_iter(has_auts), [false, true, false]);

    let (k, opc) = ([7; 16], [7; 16]);
    lab.subscribers[1].secret = Some(crate::subscriber::Secret::Aka { k, opc });
    let failure = lab.handset(BOB, &[]).unwrap().register(Bearer::Normal);
    assert!(matches!(failure, Err(Failure::Refused(it)) if it.status() == Some(403)));
    let register = last(&lab, BOB, "REGISTER", MAYDAY);
    assert!(register.get("Authorization").ends_with(r#"response="""#));
}

#[test]
fn an_ecscf_that_is_told_to_fail_passes_the_call_on() {
    let lab = start(Setup::PLAIN);
    let mut ue = lab.handset(ALICE, &[]).unwrap();
    lab.ecscfs[0].command("fail 480").unwrap();
    connects(&mut ue, "112", Way::Emergency);
    last(&lab, SECOND_ECSCF, "200", MAYDAY);
    lab.ecscfs[1].command("fail 480").unwrap();
    assert_eq!(ue.dial("112").exit_code(), 5);
    lab.ecscfs[0].command("fail 486").unwrap();
    assert_eq!(ue.dial("112").exit_code(), 3);

    lab.ecscfs[0].command("fail trying").unwrap();
    ue.settings.timeout = std::time::Duration::from_millis(50);
    assert_eq!(ue.dial("112").exit_code(), 4);
    // It cancels what it has given up.
    while_standing_by(&mut ue, || lab.expect(MAYDAY, "487", ALICE)).unwrap();
}
