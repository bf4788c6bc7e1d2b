//! What the handset makes of each 380, 420 and 403 (TS 24.229 5.1.6.2, 5.1.6.8).

use std::sync::Arc;

use clap::Parser;
use mayday_sip::Method;

use super::*;
use crate::net::Hop;
use crate::node::{Node, Out, Running};
use crate::subscriber::Source;
use crate::ue::Settings;

const PATH: &str = "<sip:token@pcscf.invalid;lr>";
const REGISTRATION: &str = "<type>emergency</type><reason/><action>emergency-registration</action>";
const ANONYMOUS: &str = "<type>emergency</type><reason/><action>anonymous-emergencycall</action>";
const PLAIN: &str = "<type>emergency</type><reason>Use CS</reason>";

/// A P-CSCF that accepts every request which its script does not refuse.
struct Scripted<F>(F);

impl<F: Fn(&Sip) -> Option<Sip> + Send + 'static> Node for Scripted<F> {
    fn handle(&mut self, request: Sip, from: Hop, out: &mut Out) {
        let accepted = (request.dialog_response(200, request.get(Contact)))
            .with_all("Path", ["<sip:ibcf.invalid;lr>", PATH]);
        if request.method() != Method::Ack {
            out.send(self.0(&request).unwrap_or(accepted), from);
        }
    }

    fn handle_timeout(&mut self, _: &mut Out) {}

    fn command(&mut self, _: &[&str], _: &mut Out) -> crate::Result<()> {
        Ok(())
    }
}

fn refusal(request: &Sip, status: u16, service: &str, asserted: &str) -> Sip {
    let body = format!(
        r#"<ims-3gpp version="1"><alternative-service>{service}</alternative-service></ims-3gpp>"#
    );
    (request.response(status).with(PAssertedIdentity, asserted))
        .with_all("Unsupported", (status == 420).then_some("sec-agree"))
        .with_body("application/3gpp-ims+xml", body)
}

/// Dials within a normal registration, or with none. Gives the exit code, and the steps in words.
fn dial(
    (target, is_registered): (&str, bool),
    options: &[&str],
    script: impl Fn(&Sip) -> Option<Sip> + Send + 'static,
) -> (u8, String) {
    let address = "127.0.113.10:0".parse().unwrap();
    let pcscf = Running::start(address, Arc::new(|_| {}), |_| Scripted(script)).unwrap();
    let pcscf_option = format!("--pcscf={}", pcscf.address);
    let settings = Settings::parse_from([&["ue", &pcscf_option], options].concat());
    let (subscribers, recorder) = (Source::default().load().unwrap(), Recorder::default());
    let mut ue = Ue::new(settings, &subscribers[0], recorder.trace(ALICE)).unwrap();
    if is_registered {
        ue.register(Bearer::Normal).unwrap();
    }
    let code = ue.dial(target).exit_code();
    let steps = passed(&recorder, ALICE, "", MAYDAY)
        .into_iter()
        .filter_map(|request| {
            Some(match request.summary().as_str() {
                "INVITE" if request.get(From).contains("anonymous") => "anonymous".to_owned(),
                "INVITE" => request.request_uri().split(';').next()?.to_owned(),
                _ if !request.is_emergency_registration() => return None,
                _ if request.has("Authorization") => "register".to_owned(),
                _ => "giba".to_owned(),
            })
        });
    (code, Vec::from_iter(steps).join(", "))
}

/// Dials within a normal registration, where the first `count` INVITEs get a 380.
fn after_380(
    target: &str,
    count: usize,
    service: &'static str,
    asserted: &'static str,
    contact: Option<&'static str>,
) -> (u8, String) {
    let seen = std::cell::Cell::new(0);
    dial((target, true), &[], move |request| {
        (request.method() == Method::Invite && seen.replace(seen.get() + 1) < count)
            .then(|| refusal(request, 380, service, asserted).with_all(Contact, contact))
    })
}

/// Dials 112, where an emergency REGISTER with credentials is refused.
fn after_refusal(status: u16, service: &'static str, options: &[&str]) -> (u8, String) {
    dial(("112", false), options, move |request| {
        (request.has("Authorization")).then(|| refusal(request, status, service, PATH))
    })
}

#[track_caller]
fn is((code, steps): (u8, String), expected_code: u8, expected_steps: &str) {
    assert_eq!((code, steps.as_str()), (expected_code, expected_steps));
}

#[test]
fn a_380_that_asks_for_it_brings_an_emergency_registration_and_a_call_to_its_contact() {
    let again = "urn:service:sos, register, urn:service:sos";
    is(after_380("112", 1, REGISTRATION, PATH, None), 0, again);
    let fire = Some("<urn:service:sos.fire>");
    is(
        after_380("112", 1, REGISTRATION, PATH, fire),
        0,
        &format!("{again}.fire"),
    );
}

#[test]
fn the_same_380_within_an_emergency_registration_sends_it_elsewhere() {
    let steps = "urn:service:sos, register, urn:service:sos";
    is(after_380("112", 9, REGISTRATION, PATH, None), 5, steps);
}

#[test]
fn a_plain_380_reveals_an_emergency_number_or_else_sends_it_elsewhere() {
    let police = Some("<urn:service:sos.police>");
    let steps = "tel:110, register, urn:service:sos.police";
    is(after_380("110", 1, PLAIN, PATH, police), 0, steps);
    is(after_380("112", 1, PLAIN, PATH, None), 5, "urn:service:sos");
}

#[test]
fn a_380_counts_only_from_the_last_entry_of_path_and_with_the_type_emergency() {
    is(
        after_380("110", 1, REGISTRATION, "<sip:ibcf.invalid;lr>", None),
        3,
        "tel:110",
    );
    for service in ["<type>restoration</type><reason/>", "<type>emergency</typ>"] {
        is(after_380("110", 1, service, PATH, None), 3, "tel:110");
    }
}

#[test]
fn no_380_turns_a_test_call_into_a_real_one() {
    let (test, sos) = ("urn:service:test.sos", Some("<urn:service:sos>"));
    for service in [PLAIN, REGISTRATION] {
        is(after_380(test, 1, service, PATH, sos), 5, test);
    }
}

#[test]
fn a_420_leads_to_giba_or_without_that_to_the_anonymous_call() {
    for service in [ANONYMOUS, PLAIN] {
        is(
            after_refusal(420, service, &[]),
            0,
            "register, giba, urn:service:sos",
        );
    }
    let options = ["--no-giba", "--anonymous-if-offered"];
    is(
        after_refusal(420, ANONYMOUS, &options),
        0,
        "register, anonymous",
    );
    is(after_refusal(420, PLAIN, &options), 6, "register");
}

#[test]
fn a_403_leads_to_the_anonymous_call_which_is_a_choice_unless_offered() {
    let options = ["--anonymous-if-offered"];
    is(
        after_refusal(403, ANONYMOUS, &options),
        0,
        "register, anonymous",
    );
    is(after_refusal(403, PLAIN, &options), 6, "register");
    is(after_refusal(403, PLAIN, &[]), 0, "register, anonymous");
}

#[test]
fn endless_challenges_do_not_keep_it_from_calling() {
    let challenge = r#"Digest realm="r", nonce="n""#;
    let outcome = dial(("112", false), &[], move |request| {
        (request.has("Authorization"))
            .then(|| request.response(401).with("WWW-Authenticate", challenge))
    });
    is(outcome, 0, &("register, ".repeat(5) + "anonymous"));
}
