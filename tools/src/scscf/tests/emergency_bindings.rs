//! TS 24.229 5.4.8 and 7.2A.13.

use mayday_sip::HeaderName::ServiceRoute;

use super::*;
use crate::sip::parameter;

const AT_NORMAL: [&str; 1] = ["sip:192.0.2.1:5060"];
const AT_SOS: [&str; 1] = ["sip:192.0.2.1:5060;sos"];

/// Alice with both registrations, and a subscriber to her reg event.
fn with_both() -> Rig {
    let mut rig = Rig::new(&[]);
    rig.register(ALICE, NORMAL);
    rig.register(ALICE, SOS);
    assert_eq!(rig.subscribe(PATH, PATH).len(), 2);
    rig
}

#[test]
fn an_equal_uri_makes_a_binding_apart_with_its_own_path() {
    for order in [[NORMAL, SOS], [SOS, NORMAL]] {
        let mut rig = Rig::new(&[]);
        for contact in order {
            assert_eq!(rig.register(ALICE, contact)[0].values(Contact).len(), 1);
        }
        for (is_callback, [target], path) in [(false, AT_NORMAL, PATH), (true, AT_SOS, SOS_PATH)] {
            let [invite] = &rig.call(NUMBER, is_callback).unwrap()[..] else {
                panic!("not one INVITE");
            };
            assert_eq!((invite.request_uri(), invite.get(Route)), (target, path));
        }
    }
}

#[test]
fn a_new_one_replaces_only_the_former_emergency_one_and_only_once_authenticated() {
    let mut rig = with_both();
    let elsewhere = "<sip:192.0.2.9;sos>";
    let unanswered = rig.send(register(&mut rig.leg(ALICE), elsewhere));
    assert_eq!(summaries(&unanswered), ["401 Unauthorized"]);
    assert_eq!(rig.targets(NUMBER, true), AT_SOS);
    rig.register(ALICE, elsewhere);
    assert_eq!(rig.targets(NUMBER, true), ["sip:192.0.2.9;sos"]);
    assert_eq!(rig.targets(NUMBER, false), AT_NORMAL);
}

#[test]
fn a_barred_user_registers_calls_and_is_called_back() {
    let (mut rig, number) = (Rig::new(&[]), "tel:+15555550103");
    assert_eq!(rig.register(BARRED, NORMAL)[0].status(), Some(403));
    assert_eq!(rig.register(BARRED, SOS)[0].status(), Some(200));
    assert_eq!(rig.send(originating(number, NUMBER))[0].status(), Some(403));
    let call = originating(number, "urn:service:sos").with(Route, "<sip:127.0.0.31:5080;lr>");
    assert_eq!(summaries(&rig.send(call)), ["100 Trying", "INVITE"]);
    assert_eq!(rig.targets(number, true), AT_SOS);
}

#[test]
fn the_200_has_sos_in_contact_and_public_gruu_and_no_temporary_gruu() {
    let mut rig = with_both();
    let ok = &rig.register(ALICE, &format!("{SOS};audio"))[0];
    let contact = ok.get(Contact);
    assert!(contact.starts_with(&format!("{SOS};audio;")), "{contact}");
    let gruu = parameter(contact, "pub-gruu").unwrap();
    assert!(gruu.ends_with(";gr=urn:gsma:imei:00100100-000101-0;sos"));
    assert_eq!(parameter(contact, "temp-gruu"), None);
    assert_eq!(rig.targets(&gruu, true), AT_SOS);
    assert_eq!(rig.call(&gruu, false).unwrap_err(), 480);
}

#[test]
fn there_is_no_third_party_register_and_no_debug_id() {
    let mut rig = Rig::new(&["--application-server=127.0.0.50:5060", "--debug-id"]);
    let sent = rig.register(ALICE, SOS);
    assert_eq!(summaries(&sent), ["200 OK"]);
    assert!(!sent[0].has("P-Debug-ID"));
    assert_eq!(rig.wait(1800), []);
    let sent = rig.register(ALICE, NORMAL);
    assert_eq!(summaries(&sent), ["200 OK", "REGISTER"]);
    assert!(sent[0].has("P-Debug-ID"));
}

#[test]
fn service_route_is_given_only_by_policy() {
    let has_it = |options| Rig::new(options).register(ALICE, SOS)[0].has(ServiceRoute);
    assert!(!has_it(&[]));
    assert!(has_it(&["--emergency-service-route"]));
}

#[test]
fn the_lifetime_is_what_is_asked_within_policy() {
    for (asked, granted) in [("", 900), (";expires=600000", 900), (";expires=10", 10)] {
        let mut rig = Rig::new(&["--emergency-expires=900"]);
        let ok = &rig.register(ALICE, &format!("{SOS}{asked}"))[0];
        assert_eq!(
            parameter(ok.get(Contact), "expires"),
            Some(granted.to_string())
        );
        rig.wait(granted - 1);
        assert_eq!(rig.targets(NUMBER, true), AT_SOS);
        rig.wait(1);
        assert_eq!(rig.call(NUMBER, true).unwrap_err(), 480);
    }
}

#[test]
fn deregistration_gets_501_and_that_of_normal_contacts_leaves_it() {
    for normal in [&format!("{NORMAL};expires=0"), "*"] {
        let mut rig = with_both();
        let by_field = register(&mut rig.leg(ALICE), SOS).with("Expires", "0");
        assert_eq!(rig.send(by_field)[0].status(), Some(501));
        assert_eq!(
            rig.register(ALICE, &format!("{SOS};expires=0"))[0].status(),
            Some(501)
        );
        assert_eq!(rig.register(ALICE, normal)[0].status(), Some(200));
        assert_eq!(rig.call(NUMBER, false).unwrap_err(), 480);
        assert_eq!(rig.targets(NUMBER, true), AT_SOS);
    }
}

#[test]
fn the_network_neither_deregisters_nor_reauthenticates_it() {
    for command in ["deregister alice", "reauthenticate alice"] {
        let mut rig = with_both();
        let sent = rig.command(command);
        assert!(sent.len() == 1 && !body(&sent[0]).contains("sos"));
        rig.wait(1799);
        assert_eq!(rig.call(NUMBER, false).unwrap_err(), 480);
        assert_eq!(rig.command(command), []);
        assert_eq!(rig.targets(NUMBER, true), AT_SOS);
    }
}

#[test]
fn a_subscription_from_its_contact_gets_489() {
    let (mut rig, alice) = (with_both(), &format!("<{NUMBER}>"));
    assert_eq!(summaries(&rig.subscribe(SOS, alice)), ["489 Bad Event"]);
    assert_eq!(
        summaries(&rig.subscribe(NORMAL, alice)),
        ["200 OK", "NOTIFY"]
    );
    rig.register(ALICE, "<sip:192.0.2.9;sos>");
    assert_eq!(
        summaries(&rig.subscribe("<sip:192.0.2.9>", alice)),
        ["489 Bad Event"]
    );
}

#[test]
fn no_notify_is_caused_by_it_or_shows_it() {
    let mut rig = with_both();
    assert_eq!(
        summaries(&rig.register(ALICE, "<sip:192.0.2.9;sos>")),
        ["200 OK"]
    );
    let notify = body(&rig.register(ALICE, NORMAL)[1]);
    assert!(notify.contains("192.0.2.1") && !notify.contains("192.0.2.9"));
    assert_eq!(rig.wait(1800), []);
    // It has expired, so a callback has only the normal one.
    assert_eq!(rig.targets(NUMBER, true), AT_NORMAL);
}

#[test]
fn it_takes_callbacks_but_no_normal_call_even_if_a_subscriber_marks_that() {
    let (mut rig, caller) = (Rig::new(&[]), "tel:+15555550103");
    rig.scscf.accounts[BARRED].subscriber.barred = false;
    rig.register(BARRED, NORMAL);
    rig.register(ALICE, SOS);
    assert_eq!(rig.targets(NUMBER, true), AT_SOS);
    assert_eq!(rig.call(NUMBER, false).unwrap_err(), 480);
    let marked = originating(caller, NUMBER).with(Priority, "psap-callback");
    assert_eq!(rig.send(marked)[0].status(), Some(480));
    // Nor does it let its user make one.
    assert_eq!(rig.send(originating(NUMBER, caller))[0].status(), Some(403));
}
