//! Full tables, the share of them that is kept for emergencies, and the rate of one source.

use std::time::Duration;

use crate::lab::{ANSWERED, CALLEE, ECSCF, HANDSET, Lab, SCSCF, request, response};

/// Each worker has its part of a limit, so only one makes the counts exact.
const ONE_WORKER: &str = "node.workers = 1";

/// Sends `count` new requests, and tells how many went on to the core.
fn admitted(lab: &mut Lab, from: &str, method: &str, uri: &str, count: usize) -> usize {
    lab.reset();
    for _ in 0..count {
        lab.receive(from, lab.unique(request(method, uri, from, "")));
    }
    lab.sent.iter().filter(|sent| sent.to != from).count()
}

fn registered(settings: &[&str]) -> Lab {
    // A SUBSCRIBE that is tried again would take a place in the tables.
    let mut lab = Lab::with(&[settings, &["core.reg_event = false"]].concat());
    lab.register(HANDSET, "");
    lab.wait(40);
    lab
}

#[test]
fn a_full_table_refuses_calls_keeps_a_share_for_emergencies_and_recovers() {
    for limit in ["limits.transactions = 10", "limits.dialogs = 10"] {
        let mut lab = registered(&[ONE_WORKER, limit]);
        for _ in 0..2 {
            assert_eq!(
                admitted(&mut lab, HANDSET, "INVITE", CALLEE, 15),
                10,
                "{limit}"
            );
            assert_eq!(lab.times(HANDSET, "503").len(), 5);
            // One host gets half of the share, and then a ration.
            assert_eq!(
                admitted(&mut lab, HANDSET, "INVITE", "tel:112", 70),
                32 + 8,
                "{limit}"
            );
            for host in 0..30 {
                let caller = format!("127.0.2.{host}:5060");
                let served = admitted(&mut lab, &caller, "INVITE", "tel:112", 1);
                assert_eq!(served, usize::from(host < 24), "{limit}");
                assert_eq!(lab.times(&caller, "380").len(), 1 - served);
            }
            assert_eq!(lab.tables().dialogs, 74);
            lab.wait(70);
        }
        lab.assert_drains();
    }
}

#[test]
fn full_transaction_memory_does_the_same() {
    let mut lab = registered(&[ONE_WORKER, r#"limits.transaction_memory = "8KiB""#]);
    let calls = admitted(&mut lab, HANDSET, "INVITE", CALLEE, 100);
    assert_eq!(
        calls,
        (8192_usize - 8192 / 16).div_ceil(lab.last(SCSCF, "INVITE").len())
    );
    assert_eq!(admitted(&mut lab, HANDSET, "INVITE", "tel:112", 64), 64);
    lab.wait(70);
    assert_eq!(admitted(&mut lab, HANDSET, "INVITE", CALLEE, 100), calls);
    lab.assert_drains();
}

#[test]
fn an_emergency_call_fails_over_and_ends_while_the_tables_are_full() {
    let mut lab = registered(&["limits.transactions = 10", "limits.dialogs = 10"]);
    assert!(admitted(&mut lab, HANDSET, "INVITE", CALLEE, 20) <= 10);
    lab.receive(HANDSET, request("INVITE", "tel:112", HANDSET, ""));
    lab.receive(ECSCF[0], response(&lab.last(ECSCF[0], "INVITE"), 503, ""));
    lab.receive(ECSCF[1], response(&lab.last(ECSCF[1], "INVITE"), 200, ""));
    for method in ["ACK", "UPDATE", "BYE"] {
        lab.receive(HANDSET, request(method, "sip:psap", HANDSET, ANSWERED));
        assert_eq!(lab.times(ECSCF[1], method), [0]);
    }
    lab.assert_drains();
}

#[test]
fn a_full_registry_takes_refreshes_and_emergency_registrations() {
    let mut lab = Lab::with(&["limits.registrations = 2"]);
    let [second, third] = ["127.0.1.2:5060", "127.0.1.3:5060"];
    lab.register(HANDSET, "");
    lab.register(second, "Expires: 60\r\n");
    assert_eq!(
        admitted(&mut lab, third, "REGISTER", "sip:ims.example", 1),
        0
    );
    assert_eq!(lab.times(third, "503"), [0]);
    assert_eq!(
        admitted(&mut lab, HANDSET, "REGISTER", "sip:ims.example", 1),
        1
    );
    lab.reset();
    let sos = request("REGISTER", "sip:ims.example", third, "").replace("5060>", "5060;sos>");
    lab.receive(third, sos);
    assert_eq!(lab.times(SCSCF, "REGISTER"), [0]);
    lab.wait(61);
    assert_eq!(
        admitted(&mut lab, third, "REGISTER", "sip:ims.example", 1),
        1
    );
    lab.assert_drains();
}

#[test]
fn registrations_that_were_admitted_together_leave_the_emergency_share_alone() {
    let mut lab = Lab::with(&["limits.registrations = 2"]);
    let mut register_at_once = |network, contact| {
        lab.reset();
        for host in 1..=100 {
            let from = format!("127.0.{network}.{host}:5060");
            lab.receive(
                &from,
                request("REGISTER", "sip:ims.example", &from, "").replace("5060>", contact),
            );
        }
        let answers: Vec<_> = lab
            .all(SCSCF, "REGISTER")
            .map(|sent| response(&sent.text, 200, ""))
            .collect();
        answers.iter().for_each(|ok| lab.receive(SCSCF, ok));
        answers.len()
    };
    assert_eq!(register_at_once(1, "5060>"), 100);
    assert_eq!(register_at_once(2, "5060>"), 0);
    assert_eq!(register_at_once(3, "5060;sos>"), 100);
    assert_eq!(register_at_once(4, "5060;sos>"), 0);
    lab.assert_drains();
}

#[test]
fn a_source_gets_its_rate_and_costs_no_other_source_or_emergency() {
    let neighbour = "127.0.1.1:5062";
    let mut lab = registered(&["limits.source_rate = 10"]);
    lab.register(neighbour, "");
    lab.wait(1);
    assert_eq!(admitted(&mut lab, HANDSET, "MESSAGE", CALLEE, 50), 10);
    assert_eq!(admitted(&mut lab, neighbour, "MESSAGE", CALLEE, 10), 10);
    assert_eq!(admitted(&mut lab, HANDSET, "INVITE", "tel:112", 50), 10);
    assert_eq!(admitted(&mut lab, neighbour, "INVITE", "tel:112", 1), 1);
    let mut in_ten_seconds = 0;
    for _ in 0..200 {
        lab.advance(Duration::from_millis(50));
        in_ten_seconds += admitted(&mut lab, HANDSET, "MESSAGE", CALLEE, 2);
    }
    assert_eq!(in_ten_seconds, 100);
    // Silence earns one second's worth, and no more.
    lab.wait(100);
    assert_eq!(admitted(&mut lab, HANDSET, "MESSAGE", CALLEE, 50), 10);
    lab.assert_drains();
}

#[test]
fn retransmissions_and_the_rest_of_a_call_do_not_count_against_the_rate() {
    let mut lab = registered(&["limits.source_rate = 2"]);
    for _ in 0..5 {
        lab.receive(HANDSET, request("INVITE", CALLEE, HANDSET, ""));
    }
    lab.receive(SCSCF, response(&lab.last(SCSCF, "INVITE"), 200, ""));
    assert_eq!(admitted(&mut lab, HANDSET, "MESSAGE", CALLEE, 5), 1);
    for method in ["ACK", "BYE"] {
        lab.receive(HANDSET, request(method, CALLEE, HANDSET, ANSWERED));
        assert_eq!(lab.times(SCSCF, method), [0]);
    }
    lab.assert_drains();
}

#[test]
fn a_rate_of_zero_is_no_limit() {
    let mut lab = registered(&["limits.source_rate = 0"]);
    assert_eq!(admitted(&mut lab, HANDSET, "MESSAGE", CALLEE, 1_100), 1_100);
    lab.assert_drains();
}
