//! Short runs of the real binary. They show that calls complete and that the checks bite, and say
//! nothing about speed.

use std::fs;
use std::path::Path;
use std::process::Command;

use tempfile::NamedTempFile;

use crate::kamailio_config;

struct Outcome {
    success: bool,
    /// Standard output, then standard error.
    text: String,
}

fn targets(arguments: &[&str]) -> Outcome {
    let output = Command::new(env!("CARGO_BIN_EXE_mayday-load"))
        .args([
            "targets",
            "--handsets=8",
            "--in-flight=8",
            "--rounds=1",
            "--warm-up=0",
            "--turn=0.05",
        ])
        .args(arguments)
        .output()
        .unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    Outcome {
        success: output.status.success(),
        text,
    }
}

/// Breaks Kamailio's configuration in one place, and expects the run to fail with `complaint`.
fn assert_caught(calls: &str, original: &str, replacement: &str, complaint: &str) {
    assert!(kamailio_config().contains(original), "{original}");
    let config = NamedTempFile::new().unwrap();
    fs::write(&config, kamailio_config().replace(original, replacement)).unwrap();
    let config = config.path().to_str().unwrap();
    let Outcome { success, text } = targets(&[
        "--proxies=kamailio",
        "--parts",
        calls,
        "--kamailio-config",
        config,
    ]);
    assert!(
        !success && text.contains(complaint),
        "`{original}` as `{replacement}`:\n{text}"
    );
}

#[test]
fn calls_complete_through_kamailio_and_the_relay() {
    let Outcome { success, text } =
        targets(&["--proxies=kamailio,relay", "--parts=normal,emergency"]);
    assert!(success, "{text}");
    assert_eq!(text.matches("relay / Kamailio").count(), 2, "{text}");

    let processes: Vec<_> = text
        .split("(process ")
        .skip(1)
        .filter_map(|rest| rest.split(')').next())
        .collect();
    assert_eq!(processes.len(), 4, "{text}");
    for process in processes {
        assert!(
            !Path::new("/proc").join(process).exists(),
            "{process} still runs"
        );
    }
}

#[test]
fn a_proxy_that_skips_a_header_field_fails() {
    for (original, replacement, field) in [
        ("\"Path: ", "\"X-Path: ", "Path"),
        ("\"P-Visited", "\"X-Visited", "P-Visited-Network-ID"),
        (
            "!mf_process_maxfwd_header(\"70\")",
            "$rm == \"none\"",
            "Max-Forwards",
        ),
        ("record_route();", "", "Record-Route"),
        ("remove_hf(\"Route\");", "", "Route"),
        ("Route: <sip:orig@", "Route: <sip:", "Route"),
        (
            "remove_hf(\"P-Preferred-Identity\");",
            "",
            "P-Preferred-Identity",
        ),
        (
            "\"P-Asserted-Identity: ",
            "\"X-Identity: ",
            "P-Asserted-Identity",
        ),
        ("icid-value=$ci", "icid-value=", "P-Charging-Vector"),
        (
            "force_rport();",
            "insert_hf(\"Via: SIP/2.0/UDP 127.0.0.9\\r\\n\", \"From\");",
            "Via",
        ),
    ] {
        assert_caught(
            "normal",
            original,
            replacement,
            &format!("fails the check of {field}:"),
        );
    }
}

#[test]
fn a_proxy_that_asserts_another_handset_fails() {
    let same_for_all = "\"<sip:+15550000000@ims.mnc001.mcc001.3gppnetwork.org>\"";
    assert_caught(
        "normal",
        "$hdr(P-Associated-URI)",
        same_for_all,
        "check of P-Asserted-Identity",
    );
}

#[test]
fn a_proxy_that_touches_the_body_fails() {
    let edit = "record_route(); replace_body(\"ptime:20\", \"ptime:30\");";
    assert_caught("normal", "record_route();", edit, "check of its body");
}

#[test]
fn a_proxy_that_mishandles_an_emergency_call_fails() {
    for (original, replacement, complaint) in [
        ("$rU == \"112\"", "$rU == \"113\"", "wrong address"),
        ("$ru = \"urn:service:sos\";", "", "check of its Request-URI"),
        ("Route: <$du;lr>", "Route: <$du>", "check of Route"),
        (
            "$hdr(P-Associated-URI)",
            "$(hdr(P-Associated-URI){s.select,0,,})",
            "check of P-Asserted-Identity",
        ),
    ] {
        assert_caught("emergency", original, replacement, complaint);
    }
}

#[test]
fn a_refused_call_fails_the_run() {
    assert_caught("normal", "$rs == 200", "$rs == 299", "is a refusal");
}

#[test]
fn a_lost_ack_fails_the_run() {
    let drop_acks = "if (is_method(\"ACK\") && $fU == \"+15550000003\") exit;";
    assert_caught(
        "normal",
        "force_rport();",
        drop_acks,
        "the ACK never reached the core",
    );
}

#[test]
fn a_proxy_that_cannot_start_is_reported_with_its_log() {
    assert_caught(
        "normal",
        "loadmodule \"rr.so\"",
        "loadmodule \"absent.so\"",
        "could not find module",
    );
}
