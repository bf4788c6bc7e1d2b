//! The metrics, and the rules and the dashboard that use them.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::harness::*;

const SOS: &str = "urn:service:sos";
const ALERTS: &str = include_str!("../../../configs/alerts.yml");
const DASHBOARD: &str = include_str!("../../../configs/dashboard.json");
const MANUAL: &str = include_str!("../../../docs/monitoring.md");

fn requests(priority: &str, class: &str, outcome: &str) -> String {
    format!(r#"requests_total{{priority="{priority}",class="{class}",outcome="{outcome}"}}"#)
}

fn names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("mayday_")).collect()
}

#[test]
fn requests_are_counted_by_class_and_outcome() {
    let lab = Lab::with_admin("limits.registrations = 1");
    let (handset, late) = (lab.registered(), lab.handset());
    late.expect_refusal(late.register(), 503);
    late.send(late.invite(CALLEE));
    connect(&handset, &lab.scscf, handset.invite(CALLEE));
    connect(&handset, &lab.ecscf[0], handset.invite(SOS)).hang_up();

    let invite = lab.ecscf[0].expect(&handset.send(handset.invite(SOS)));
    for status in [180, 183, 200] {
        lab.ecscf[0].answer(&invite, status);
        handset.expect_status(&invite, status);
    }
    let sent = handset.send(handset.invite(SOS));
    for ecscf in &lab.ecscf[..2] {
        ecscf.answer(&ecscf.expect(&sent), 503);
    }
    for (series, value) in [
        (r#"emergency_calls_total{outcome="redirected"}"#, 1),
        (r#"emergency_calls_total{outcome="answered"}"#, 2),
        (r#"emergency_setup_seconds_bucket{le="30"}"#, 2),
        ("emergency_setup_seconds_count", 2),
        (&requests("emergency", "call", "forwarded"), 3),
        (&requests("normal", "call", "forwarded"), 1),
        (&requests("normal", "register", "forwarded"), 1),
        (r#"register_responses_total{status="2xx"}"#, 1),
        (r#"table_entries{table="registrations"}"#, 1),
        (r#"table_limit_entries{table="registrations"}"#, 1),
        ("calls", 2),
    ] {
        lab.await_metric(series, value);
    }
    // These may have been retransmitted, and no transaction absorbs that.
    for series in [
        &requests("normal", "register", "shed"),
        &requests("normal", "call", "dropped"),
        &requests("emergency", "in_dialog", "forwarded"),
        r#"refusals_total{reason="not_registered"}"#,
        "emergency_setup_seconds_sum",
    ] {
        eventually(series, || (lab.metric(series) > 0.0).then_some(()));
    }
}

#[test]
fn what_the_kernel_drops_is_counted_in_its_lane() {
    let lab = Lab::with_admin("");
    let drops = |lane| {
        lab.metric(&format!(
            r#"kernel_drops_total{{side="access",lane="{lane}"}}"#
        ))
    };
    assert_eq!(drops("register"), 0.0);
    let socket = UdpSocket::bind(lab.network.address(100, false)).unwrap();
    let datagram = format!("REGISTER sip:{HOME} SIP/2.0\r\n{}", "x".repeat(60_000));
    lab.proxy.process.signal(Signal::SIGSTOP);
    eventually("the proxy to stand still", || {
        let mut threads = std::fs::read_dir(lab.proxy.process.proc().join("task"))
            .unwrap()
            .flatten();
        let state = |it: std::fs::DirEntry| std::fs::read_to_string(it.path().join("stat"));
        threads
            .all(|it| state(it).is_ok_and(|stat| stat.contains(") T ")))
            .then_some(())
    });
    for _ in 0..400 {
        socket.send_to(datagram.as_bytes(), lab.access).unwrap();
    }
    lab.proxy.process.signal(Signal::SIGCONT);
    assert!((1.0..400.0).contains(&drops("register")));
    assert_eq!(drops("emergency"), 0.0);
}

#[test]
fn peers_that_do_not_answer_show_as_down() {
    let lab = Lab::with_admin(
        "emergency.probe_interval = '100ms'\ntimers.t1 = '10ms'\npcrf.peers = ['$SECURE']",
    );
    let peer = |role, address, transport| {
        format!(r#"peer_up{{role="{role}",address="{address}",transport="{transport}"}}"#)
    };
    lab.await_metric(&peer("ecscf", lab.ecscf[0].address, "udp"), 0);
    lab.await_metric(&peer("registrar", lab.registrars[0].address, "udp"), 1);
    lab.await_metric(&peer("pcrf", lab.secure, "tcp"), 0);
}

#[test]
fn promtool_accepts_the_metrics_the_alerts_and_the_dashboards_queries() {
    let lab = Lab::with_admin("state.path = 'state.redb'");
    let metrics = lab.http("GET /metrics", &[]).2;
    let served = names(&metrics);
    for text in [ALERTS, DASHBOARD, MANUAL] {
        let missing: Vec<_> = names(text).difference(&served).copied().collect();
        assert!(missing.is_empty() && names(text).len() > 10, "{missing:?}");
    }
    for line in metrics.lines().filter(|line| line.starts_with("# TYPE")) {
        assert!(
            names(line).is_subset(&names(MANUAL)),
            "not in the manual: {line}"
        );
    }

    let dashboard: Value = DASHBOARD.parse().unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let queries = panels
        .flat_map(|panel| panel["targets"].as_array().unwrap())
        .enumerate();
    let rules = queries.map(|(index, query)| {
        let query = query["expr"]
            .as_str()
            .unwrap()
            .replace("$__rate_interval", "1m")
            .replace("$__range", "1h");
        json!({ "record": format!("panel{index}"), "expr": query })
    });
    let rules = json!({ "groups": [{ "name": "dashboard", "rules": rules.collect::<Vec<_>>() }] });
    let path = |name| lab.proxy.process.path(name);
    for (name, text) in [
        ("metrics", &*metrics),
        ("alerts", ALERTS),
        ("queries", &rules.to_string()),
    ] {
        std::fs::write(path(name), text).unwrap();
    }
    let input = std::fs::File::open(path("metrics")).unwrap();
    outcome(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(input),
    )
    .unwrap();
    outcome(
        Command::new("promtool")
            .args(["check", "rules"])
            .args([path("alerts"), path("queries")]),
    )
    .unwrap();
}
