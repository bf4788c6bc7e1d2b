//! TS 24.229 5.4.1 to 5.4.3.

use mayday_sip::HeaderName::{
    PAssociatedUri, PCalledPartyId, RecordRoute, ServiceRoute, SubscriptionState,
};

use super::*;
use crate::aka::{Aka, Rejection};
use crate::ecscf::{self, Ecscf};
use crate::sip::{hex, parameter};

#[test]
fn a_registration_gets_path_service_route_identities_and_gruus() {
    let mut rig = Rig::new(&[]);
    let ok = &rig.register(ALICE, NORMAL)[0];
    assert_eq!(ok.get(Path), PATH);
    assert_eq!(ok.get(ServiceRoute), "<sip:orig@127.0.0.20:5080;lr>");
    let identities = rig.subscribers[ALICE].public_identities();
    assert_eq!(ok.uris(PAssociatedUri), identities);
    let given = |name| parameter(ok.get(Contact), name).unwrap();
    assert_eq!(given("expires"), "3600");
    let instance = "urn:gsma:imei:00100100-000101-0";
    assert_eq!(
        given("pub-gruu"),
        format!("{};gr={instance}", identities[0])
    );

    rig.register(ALICE, "<sip:192.0.2.2>");
    for gruu in [given("pub-gruu"), given("temp-gruu")] {
        assert_eq!(rig.targets(&gruu, false), ["sip:192.0.2.1:5060"]);
    }
    let brief = &rig.register(ALICE, "<sip:192.0.2.3>;expires=59")[0];
    assert_eq!(
        (brief.status(), brief.get("Min-Expires")),
        (Some(423), "60")
    );
}

#[test]
fn a_challenge_is_answered_once_and_only_a_protected_refresh_needs_no_other() {
    let mut rig = Rig::new(&[]);
    let (mut leg, password) = (rig.leg(ALICE), b"alice's lab password");
    let mut answer = |rig: &mut Rig, credentials: &str| {
        rig.send(register(&mut leg, NORMAL).with(Authorization, credentials))
            .remove(0)
    };
    let (first, second) = (answer(&mut rig, ""), answer(&mut rig, ""));
    let protected = r#",integrity-protected="ip-assoc-yes""#;
    for (user, challenge, secret, more, status) in [
        (ALICE, &first, &b"wrong"[..], "", 403),
        (ALICE, &first, password, "", 401),
        (BOB, &second, password, "", 403),
        (ALICE, &second, password, "", 200),
        (ALICE, &second, password, "", 401),
        (ALICE, &first, password, protected, 401),
        (ALICE, &second, password, protected, 200),
    ] {
        let credentials = rig.credentials(user, challenge, secret, more);
        assert_eq!(
            answer(&mut rig, &credentials).status(),
            Some(status),
            "{credentials}"
        );
    }
}

#[test]
fn an_aka_challenge_carries_the_keys_and_auts_resynchronises() {
    let mut rig = Rig::new(&[]);
    let Some(Secret::Aka { k, opc }) = rig.subscribers[BOB].secret else {
        panic!("Bob has no keys");
    };
    let (mut leg, mut usim) = (rig.leg(BOB), Aka::new(k, opc, 5000));
    let get =
        |challenge: &Sip, name| digest::parameter(challenge.get(WwwAuthenticate), name).unwrap();
    let stale = rig.send(register(&mut leg, NORMAL)).remove(0);
    let Err(Rejection::Synchronisation(auts)) = usim.authenticate(&get(&stale, "nonce")) else {
        panic!("the first challenge was taken");
    };
    let credentials = rig.credentials(BOB, &stale, b"", &format!(r#",auts="{auts}""#));
    let fresh = rig
        .send(register(&mut leg, NORMAL).with(Authorization, credentials))
        .remove(0);
    let session = usim.authenticate(&get(&fresh, "nonce")).ok().unwrap();
    assert_eq!(
        ["algorithm", "ck", "ik"].map(|name| get(&fresh, name)),
        ["AKAv1-MD5", &hex(&session.ck), &hex(&session.ik)]
    );
    let credentials = rig.credentials(BOB, &fresh, &session.res, "");
    let sent = rig.send(register(&mut leg, NORMAL).with(Authorization, credentials));
    assert_eq!(summaries(&sent), ["200 OK"]);
}

#[test]
fn subscribers_hear_of_each_change_and_strangers_cannot_subscribe() {
    let mut rig = Rig::new(&[]);
    assert_eq!(rig.subscribe(PATH, PATH)[0].status(), Some(480));
    rig.register(ALICE, NORMAL);
    assert_eq!(
        rig.subscribe(PATH, "<tel:+15555550102>")[0].status(),
        Some(403)
    );
    let sent = rig.subscribe(PATH, PATH);
    assert_eq!(summaries(&sent), ["200 OK", "NOTIFY"]);
    assert!(
        body(&sent[1]).contains(r#"event="registered" expires="3600"><uri>sip:192.0.2.1:5060<"#)
    );

    let added = &rig.register(ALICE, "<sip:a&b@192.0.2.2>;expires=100")[1];
    assert!(body(added).contains(r#"version="1""#) && body(added).contains("sip:a&amp;b@"));
    assert!(body(&rig.wait(100)[0]).contains(r#"state="terminated" event="expired""#));
    assert!(
        body(&rig.command("reauthenticate alice")[0]).contains(r#"event="shortened" expires="60""#)
    );
    let last = &rig.command("deregister alice")[0];
    assert!(body(last).contains(r#"event="rejected""#) && !body(last).contains("active"));
    assert!(last.get(SubscriptionState).starts_with("terminated"));
    assert_eq!(rig.call(NUMBER, false).unwrap_err(), 480);
}

#[test]
fn a_call_forks_along_each_path_and_the_first_answer_cancels_the_rest() {
    let mut rig = Rig::new(&[]);
    assert_eq!(rig.call("tel:+1", false).unwrap_err(), 404);
    assert_eq!(rig.send(originating(NUMBER, NUMBER))[0].status(), Some(403));
    rig.register(ALICE, NORMAL);
    rig.register(ALICE, "<sip:192.0.2.2>");
    let forks = rig.call("tel:+1-555-555-0101", false).unwrap();
    assert_eq!(forks[1].get(Route), PATH);
    assert_eq!(forks[1].get(PCalledPartyId), "<tel:+1-555-555-0101>");
    assert_eq!(forks[1].get(RecordRoute), "<sip:scscf@127.0.0.20:5080;lr>");
    let sent = rig.send(forks[1].response(200));
    assert_eq!(summaries(&sent), ["200 OK", "CANCEL"]);
    assert_eq!(sent[1].request_uri(), forks[0].request_uri());
    assert_eq!(rig.send(forks[0].response(487)), []);

    let forks = rig.call(NUMBER, false).unwrap();
    assert_eq!(rig.send(forks[0].response(486)), []);
    assert_eq!(
        summaries(&rig.send(forks[1].response(503))),
        ["486 Busy Here"]
    );
}

#[test]
fn no_damage_to_a_message_panics_the_scscf_or_the_ecscf() {
    let mut rig = Rig::new(&[]);
    rig.register(ALICE, NORMAL);
    let hop = Hop::parse("127.0.0.11:5060").unwrap();
    let mut ecscf = Ecscf::new(hop.remote, ecscf::Options::parse_from(["ecscf"]).policy);
    let sdp = crate::dialog::offer(hop.remote.ip());
    let place = "1,2,3".parse().unwrap();
    let samples = [
        register(&mut rig.leg(BOB), &format!("{SOS};expires=4294967295"))
            .with(Authorization, r#"Digest nonce="AAAA",auts="AAAA""#),
        crate::location::convey(originating(NUMBER, NUMBER), sdp, Some(&place), NUMBER),
        (rig.leg(ALICE).request("SUBSCRIBE", NUMBER))
            .with(Event, "reg")
            .with("Expires", u64::MAX.to_string())
            .with(Contact, PATH)
            .with(PAssertedIdentity, PATH),
    ];
    let mut served = 0;
    for sample in samples {
        let bytes = hop.stamp(sample, hop.remote).to_bytes();
        for at in 0..bytes.len() {
            let (mut damaged, junk) = (bytes.clone(), b"\xff\"<>;,:= 9\0");
            damaged[at] = junk[at % junk.len()];
            if let Some(message) = Sip::parse(&damaged).filter(Sip::is_whole) {
                ecscf.handle(message.clone(), hop, &mut Out::at(rig.now));
                served += usize::from(!rig.send(message).is_empty());
            }
        }
    }
    assert!(served > 1000, "{served}");
}
