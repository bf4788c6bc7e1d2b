//! `mayday ctl`.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::harness::*;

const SOS: &str = "urn:service:sos";

fn imsi(handset: &Handset) -> String {
    handset.private_identity().split('@').next().unwrap().into()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

#[test]
fn a_registered_phone_is_found_by_imsi_number_and_address() {
    let lab = Lab::with_admin("");
    let (handset, other) = (lab.registered(), lab.registered());
    connect(&handset, &lab.scscf, handset.invite(CALLEE));
    connect(&other, &lab.scscf, other.invite(CALLEE));
    handset.expect_refusal(handset.message(CALLEE).set("Max-Forwards", 0), 483);
    let address = handset.address.to_string();
    for name in [
        imsi(&handset),
        format!("imsi-{}", imsi(&handset)),
        handset.private_identity(),
        handset.tel(),
        handset.sip(),
        "+1 (555) 555-0000".into(),
        handset.address.ip().to_string(),
        address.clone(),
    ] {
        let known = lab.ctl_json(&["ue", &name]);
        let ([found], [dialog]) = (list(&known["handsets"]), list(&known["dialogs"])) else {
            panic!("{known:#}");
        };
        assert_eq!([&found["handset"], &dialog["handset"]], [&address; 2]);
        assert_eq!(found["registrations"][0]["identities"][1], handset.tel());
        assert_eq!(dialog["state"], "confirmed");
        assert_has(
            &known["steps"].to_string(),
            &["went to the registrar", "answered 200", "refused with 483"],
        );
    }
    let text = lab.ctl(&["ue", &imsi(&handset)]);
    assert_has(
        &text,
        &[
            "is registered.",
            &handset.tel(),
            &lab.scscf.route(),
            "confirmed",
        ],
    );
    assert_has(&lab.ctl(&["ue", "4711"]), &["Nothing is known of 4711"]);
    assert_has(&lab.try_ctl(&["ue", "+"]).unwrap_err(), &["give an IMSI"]);
}

#[test]
fn it_says_why_a_phone_did_not_register() {
    let lab = Lab::with_admin("");
    let why = |name: &str| lab.ctl(&["ue", name]).lines().next().unwrap().to_owned();
    let barred = lab.handset();
    let register = lab.registrars[0].expect(&barred.send(barred.register()));
    lab.registrars[0].answer(&register, 403);
    barred.expect_status(&register, 403);
    for name in [imsi(&barred), barred.address.ip().to_string()] {
        assert_has(
            &why(&name),
            &["is not registered", "answered 403", "barred"],
        );
    }

    let strict = lab.handset();
    let register =
        (strict.register().with("Require", "sec-agree")).with("Proxy-Require", "sec-agree");
    strict.expect_refusal(register.with("Security-Client", "tls"), 420);
    assert_has(
        &why(&imsi(&strict)),
        &["refused with 420", "access.security"],
    );

    let lab = Lab::with_admin("timers.t1 = '10ms'\ncore.failover_after = '200ms'");
    let unheard = lab.handset();
    unheard.expect_refusal(unheard.register(), 504);
    assert_has(
        &lab.ctl(&["ue", &imsi(&unheard)]),
        &[
            "is not registered",
            "went to the registrar",
            "No registrar answered",
        ],
    );
}

#[test]
fn an_imsi_that_stands_only_in_the_credentials_finds_and_traces_its_phone() {
    let lab = Lab::with_admin("trace.pcap = 't.pcap'");
    let handset = lab.handset();
    let register = || {
        (handset.register())
            .set("From", format!("<{}>;tag=1", handset.sip()))
            .set("To", format!("<{}>", handset.sip()))
            .with("Authorization", handset.authorization(""))
    };
    lab.ctl(&["trace", "start", &imsi(&handset)]);
    let refused = lab.registrars[0].expect(&handset.send(register()));
    lab.registrars[0].answer(&refused, 403);
    handset.expect_status(&refused, 403);
    assert_has(&lab.ctl(&["ue", &imsi(&handset)]), &["answered 403"]);
    eventually("the trace", || {
        let file = lab.proxy.process.file("t.pcap");
        file.contains("SIP/2.0 403").then_some(())
    });
    lab.register_with(&handset, register(), |ok| ok);
    assert_has(&lab.ctl(&["ue", &imsi(&handset)]), &["is registered."]);
}

#[test]
fn pages_have_each_entry_once() {
    let lab = Lab::with_admin("");
    let handsets: Vec<_> = (0..7).map(|_| lab.registered()).collect();
    for handset in &handsets {
        connect(handset, &lab.scscf, handset.invite(CALLEE));
    }
    let wanted: BTreeSet<_> = handsets.iter().map(|it| it.address.to_string()).collect();
    for table in ["registrations", "dialogs"] {
        let mut page = lab.ctl_json(&[table, "--limit", "3"]);
        assert_eq!(list(&page["items"]).len(), 3);
        let mut items = list(&page["items"]).to_vec();
        while let Some(next) = page["next"].as_str() {
            page = lab.ctl_json(&[table, "--limit", "3", "--after", next]);
            items.extend_from_slice(list(&page["items"]));
        }
        let found: BTreeSet<_> = items
            .iter()
            .map(|it| it["handset"].as_str().unwrap().to_owned())
            .collect();
        assert_eq!((items.len(), &found), (7, &wanted));
        assert_eq!(lab.ctl(&[table, "--all"]).lines().count(), 1 + 7);
        assert_has(&lab.ctl(&[table, "--limit", "6"]), &["For more"]);
        assert!(!lab.ctl(&[table, "--limit", "7"]).contains("For more"));
    }
}

#[test]
fn deregister_ends_only_that_phones_normal_registration() {
    let lab = Lab::with_admin("");
    let (handset, other, caller) = (
        lab.registered(),
        lab.registered(),
        lab.emergency_registered(),
    );
    assert_eq!(lab.ctl_json(&["deregister", &handset.tel()])["ended"], 1);
    assert_eq!(lab.ctl_json(&["deregister", &imsi(&caller)])["ended"], 0);
    assert_has(
        lab.ctl(&["ue", &imsi(&handset)]).lines().next().unwrap(),
        &["is not registered", "operator"],
    );
    assert_has(&lab.ctl(&["ue", &imsi(&caller)]), &["for emergencies only"]);
    lab.assert_unregistered(&handset);
    lab.assert_registered(&other);
    lab.await_metric(r#"table_entries{table="registrations"}"#, 2);
    lab.register(&handset);
    lab.assert_registered(&handset);
}

#[test]
fn deregister_spares_a_namesake_in_another_domain() {
    let lab = Lab::with_admin("");
    let [_, spared] = ["<sip:desk@a.invalid>", "<sip:desk@b.invalid>"].map(|identity| {
        let handset = lab.handset();
        lab.register_with(&handset, handset.register(), |ok| {
            ok.set("P-Associated-URI", identity)
        });
        handset
    });
    assert_eq!(
        lab.ctl_json(&["deregister", "sip:desk@A.invalid"])["ended"],
        1
    );
    assert_eq!(lab.ctl_json(&["deregister", &imsi(&spared)])["ended"], 1);
}

#[test]
fn a_disabled_ecscf_gets_calls_only_if_all_are() {
    let lab = Lab::with_admin("");
    let handset = lab.handset();
    let reaches =
        |index: usize| connect(&handset, &lab.ecscf[index], handset.invite(SOS)).hang_up();
    lab.ctl(&["disable", &lab.ecscf[0].address.to_string()]);
    lab.ctl(&["reload"]);
    assert_has(&lab.ctl(&["peers"]), &["up, disabled"]);
    reaches(1);
    assert_has(&lab.ctl(&["disable", &lab.ecscf[1].uri()]), &["WARNING"]);
    reaches(0);
    lab.ctl(&["enable", &lab.ecscf[1].address.ip().to_string()]);
    reaches(1);
    lab.ctl(&["enable", &lab.ecscf[0].uri()]);
    reaches(0);
    assert_has(
        &lab.try_ctl(&["disable", "nobody"]).unwrap_err(),
        &["no such E-CSCF", &lab.ecscf[0].uri()],
    );
}

#[test]
fn beside_a_disabled_ecscf_the_other_has_the_time_of_the_last() {
    let lab = Lab::with_admin("emergency.failover_after = '200ms'");
    let (handset, ecscf) = (lab.handset(), &lab.ecscf[0]);
    lab.ctl(&["disable", &lab.ecscf[1].uri()]);
    let sent = handset.send(handset.message(SOS));
    let message = ecscf.expect(&sent);
    std::thread::sleep(std::time::Duration::from_millis(600));
    ecscf.answer(&message, 200);
    handset.expect_status(&sent, 200);
}

#[test]
fn reload_drain_log_level_and_trace_take_effect() {
    let lab = Lab::with_admin("emergency.numbers = { 000 = 'sos' }");
    let reload = |text: String| {
        std::fs::write(lab.proxy.process.path("mayday.toml"), text).unwrap();
        lab.try_ctl(&["reload", "--admin", &lab.admin().to_string()])
    };
    assert_has(
        &reload(lab.config.replace("source_rate", "source_rat")).unwrap_err(),
        &["did you mean"],
    );
    let moved = lab
        .config
        .replace(&format!("\"{}\"", lab.admin()), "'127.0.0.1:1'");
    assert_has(
        &reload(moved).unwrap_err(),
        &["admin.listen needs a restart"],
    );
    assert_eq!(lab.metric("config_last_reload_successful"), 0.0);
    reload(lab.config.clone()).unwrap();
    assert_has(
        &lab.try_ctl(&["trace", "start", "emergency"]).unwrap_err(),
        &["nowhere to go"],
    );
    reload(lab.config.replace("911 =", "08 =") + "[trace]\npcap = 'trace.pcap'").unwrap();
    assert_eq!(lab.metric(r#"config_reloads_total{outcome="failed"}"#), 2.0);
    assert_has(
        &lab.ctl(&["numbers"]),
        &["\n08 ", "\n000 ", "urn:service:sos.police"],
    );

    assert_has(
        &lab.ctl(&["trace", "start", "emergency"]),
        &["selectors: emergency"],
    );
    lab.ctl(&["drain"]);
    assert_eq!(lab.http("GET /readyz", &[]).0, 503);
    let handset = lab.handset();
    handset.expect_refusal(handset.register(), 305);
    connect(&handset, &lab.ecscf[0], handset.invite("tel:08"));
    eventually("the trace", || {
        lab.proxy
            .process
            .file("trace.pcap")
            .contains("INVITE tel:08")
            .then_some(())
    });
    assert_has(&lab.ctl(&["trace", "stop"]), &["selectors: -"]);
    assert_has(
        &lab.ctl(&["status"]),
        &["draining", "answered=1", "takes no new registration"],
    );
    lab.ctl(&["resume"]);
    eventually("readiness", || {
        (lab.http("GET /readyz", &[]).0 == 200).then_some(())
    });
    lab.register(&handset);

    lab.ctl(&["log-level", "warn"]);
    assert_has(
        &lab.try_ctl(&["log-level", "loud"]).unwrap_err(),
        &["no such log level"],
    );
    assert_eq!(lab.ctl(&["log-level"]), "warn\n");
}

#[test]
fn a_handset_cannot_drive_the_terminal() {
    let lab = Lab::with_admin("");
    let handset = lab.handset();
    let from = "\"Eve\u{9b}2J\u{202e}\" <sip:%1b%5b2J%07@lab.invalid>;tag=1";
    connect(
        &handset,
        &lab.ecscf[0],
        handset.invite(SOS).set("From", from),
    );
    eventually("the record", || {
        lab.ctl(&["emergencies"])
            .contains(r"Eve\u009b2J\u202e")
            .then_some(())
    });
    let ip = handset.address.ip().to_string();
    assert_has(&lab.ctl(&["ue", &ip]), &[r"\u001b[2j\u0007"]);
    for arguments in [
        &["ue", &ip][..],
        &["ue", &ip, "--json"],
        &["emergencies", "--json"],
    ] {
        let text = lab.ctl(arguments);
        assert!(
            text.chars().all(|c| matches!(c, '\n' | ' '..='~')),
            "{text:?}"
        );
    }
}
