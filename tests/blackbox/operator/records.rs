//! One line of JSON for each emergency attempt.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::harness::*;

const SOS: &str = "urn:service:sos";
const FILE: &str = "records.jsonl";

fn start(config: &str) -> Lab {
    let setup = Setup::default().config(&format!("records.path = '{FILE}'"));
    setup.config(config).start()
}

fn records(lab: &Lab) -> Vec<Value> {
    let text = lab.proxy.process.file(FILE);
    assert!(text.is_ascii());
    let lines = text.split_inclusive('\n').filter(|it| it.ends_with('\n'));
    lines
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[track_caller]
fn assert_recorded(lab: &Lab, request: &Sip, expected: Value) -> Value {
    let is_its = |record: &Value| record["call_id"] == request.call_id();
    let record = eventually("a record", || records(lab).into_iter().find(is_its));
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&record[key], value, "{key} in {record}");
    }
    record
}

#[test]
fn every_outcome_has_one_record() {
    let mut lab = start(
        "emergency = { reject.services = ['sos.gas'], unregistered = false }\nnode.drain = '0s'",
    );
    let (handset, stranger) = (lab.registered(), lab.handset());
    connect(&handset, &lab.scscf, handset.invite(CALLEE)).hang_up();

    let cell = "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010019B01";
    let instance = "+sip.instance=\"<urn:gsma:imei:35209900-176148-0>\"";
    let tags: String = (0..40).map(|it| format!(";+g.tag{it}")).collect();
    let invite = (handset
        .invite("tel:112")
        .with("P-Access-Network-Info", cell))
    .set(
        "From",
        format!("\"Zoë \\\"Z\\\" \u{9b}\" <{}>;tag=1", handset.sip()),
    )
    .set(
        "Contact",
        format!("<{}>{tags};{instance}{tags}", handset.contact()),
    );
    let invite = handset.send(invite);
    lab.ecscf[0].answer(&lab.ecscf[0].expect(&invite), 503);
    let second = lab.ecscf[1].expect(&invite);
    lab.ecscf[1].answer(&second, 180);
    lab.ecscf[1].answer(&second, 200);
    let expected = json!({
        "version": 1, "outcome": "answered", "status": 200, "method": "INVITE",
        "dialled": "tel:112", "urn": SOS, "registration": "normal", "from": handset.sip(),
        "display_name": "Zoë \"Z\" \u{9b}", "imei": "352099001761480",
        "cell": "0010100010019B01", "access_type": "3GPP-E-UTRAN-FDD",
        "address": handset.source().to_string(),
    });
    let record = assert_recorded(&lab, &invite, expected);
    assert!(
        record["asserted"]
            .as_array()
            .unwrap()
            .contains(&handset.tel().into())
    );
    assert!(record["time"].is_string() && record["ringing"].is_string());
    for (index, status) in [503, 200].into_iter().enumerate() {
        let tried = &record["ecscfs"][index];
        assert_eq!(tried["address"], lab.ecscf[index].address.to_string());
        assert_eq!(tried["status"], status);
    }

    let message = handset.send(handset.message(SOS));
    let (index, arrived) = Party::first_to_receive(&lab.ecscf, &message);
    lab.ecscf[index].answer(&arrived, 403);
    assert_recorded(
        &lab,
        &message,
        json!({ "outcome": "failed", "status": 403, "method": "MESSAGE" }),
    );

    let invite = handset.send(handset.invite(SOS));
    let (index, arrived) = Party::first_to_receive(&lab.ecscf, &invite);
    lab.ecscf[index].answer(&arrived, 180);
    handset.expect_status(&invite, 180);
    handset.send(invite.cancel());
    lab.ecscf[index].expect_in_call(&invite, "CANCEL");
    lab.ecscf[index].answer(&arrived, 487);
    assert_recorded(
        &lab,
        &invite,
        json!({ "outcome": "cancelled", "status": 487 }),
    );

    let invite = handset.send(handset.invite("urn:service:sos.gas"));
    assert_recorded(
        &lab,
        &invite,
        json!({ "outcome": "redirected", "reason": "service_rejected", "ecscfs": [] }),
    );

    let invite = stranger.send(stranger.send(stranger.invite(SOS)));
    assert_recorded(
        &lab,
        &invite,
        json!({ "outcome": "refused", "reason": "unregistered_emergency", "asserted": [] }),
    );

    let invite = handset.send(handset.invite(SOS));
    Party::first_to_receive(&lab.ecscf, &invite);
    lab.proxy.process.signal(Signal::SIGTERM);
    lab.proxy.process.wait(PATIENCE);
    assert_recorded(
        &lab,
        &invite,
        json!({ "outcome": "interrupted", "status": null }),
    );
    assert_eq!(records(&lab).len(), 6);
    let mode = fs::metadata(lab.proxy.process.path(FILE))
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o600);
}

#[test]
fn a_full_disk_costs_records_and_no_call_and_writing_resumes() {
    let lab = start("");
    let (process, handset) = (&lab.proxy.process, lab.handset());
    let await_log = |text: &str| eventually(text, || process.log().contains(text).then_some(()));
    let call = || exchange(&handset, &lab.ecscf[0], handset.message(SOS)).0;
    assert_recorded(&lab, &call(), json!({ "outcome": "answered" }));

    symlink("/dev/full", process.path("full")).unwrap();
    fs::rename(process.path("full"), process.path(FILE)).unwrap();
    call();
    await_log("No space left on device (os error 28); 1 lost so far");

    // As a rotation does.
    fs::rename(process.path(FILE), process.path("full")).unwrap();
    assert_recorded(&lab, &call(), json!({ "outcome": "answered" }));
    await_log("again; 1 lost so far");
    assert_eq!(records(&lab).len(), 1);
}
