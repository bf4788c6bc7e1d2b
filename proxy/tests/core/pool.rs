//! Which E-CSCF gets a call: priority, weight and probes. Tenths of a second.

use crate::lab::{ECSCF, HANDSET, Lab, request, response};

const PROBED: &str = r#"emergency.probe_interval = "2s""#;

/// The position of the E-CSCF that is tried first, which takes the call.
fn chosen(lab: &mut Lab) -> usize {
    lab.reset();
    lab.receive(
        HANDSET,
        lab.unique(request("INVITE", "tel:112", HANDSET, "")),
    );
    let is_tried = |ecscf: &&str| !lab.times(ecscf, "INVITE").is_empty();
    let position = ECSCF.iter().position(is_tried).unwrap();
    let ecscf = ECSCF[position];
    lab.receive(ecscf, response(&lab.last(ecscf, "INVITE"), 200, ""));
    position
}

/// Waits for each round of probes, and answers it with the status of each E-CSCF that has one.
fn probe(lab: &mut Lab, rounds: usize, statuses: [Option<u16>; 2]) {
    for _ in 0..rounds {
        lab.wait(2);
        for (ecscf, status) in ECSCF.into_iter().zip(statuses) {
            if let Some(status) = status {
                lab.receive(ecscf, response(&lab.last(ecscf, "OPTIONS"), status, ""));
            }
        }
    }
}

#[test]
fn equals_share_the_calls_by_weight() {
    let mut lab = Lab::with(&[r#"emergency.ecscf = [
        { uri = "sip:127.0.0.31:5080", weight = 3 },
        { uri = "sip:127.0.0.32:5080", weight = 1 },
        { uri = "sip:127.0.0.33:5080", weight = 100, priority = 2 }]"#]);
    let mut second = 0;
    for _ in 0..10 {
        second += (0..1_000).map(|_| chosen(&mut lab)).sum::<usize>();
        lab.wait(1);
    }
    // Three standard deviations.
    assert!((2_370..=2_630).contains(&second), "{second}");
    lab.assert_drains();
}

#[test]
fn each_ecscf_is_probed_once_an_interval_and_no_probe_is_kept() {
    let mut lab = Lab::with(&[PROBED]);
    probe(&mut lab, 4, [Some(200), None]);
    assert_eq!(
        ECSCF.map(|ecscf| lab.times(ecscf, "OPTIONS")),
        [[20, 40, 60, 80]; 2]
    );
    assert_eq!((lab.sent.len(), lab.tables().transactions), (8, 0));
}

#[test]
fn three_missed_probes_mark_an_ecscf_down_and_any_answer_but_503_up() {
    // Silence counts only when the next probe is due.
    for (miss, rounds) in [(None, 3), (Some(503), 2)] {
        for (more, expected) in [(0, 0), (1, 1)] {
            let mut lab = Lab::with(&[PROBED]);
            probe(&mut lab, rounds + more, [miss, Some(200)]);
            assert_eq!(chosen(&mut lab), expected, "{miss:?}");
        }
        let mut lab = Lab::with(&[PROBED]);
        probe(&mut lab, 100, [miss, Some(200)]);
        assert_eq!(chosen(&mut lab), 1);
        probe(&mut lab, 1, [Some(405), Some(200)]);
        assert_eq!(chosen(&mut lab), 0);
    }
}

#[test]
fn misses_count_only_in_a_row() {
    let mut lab = Lab::with(&[PROBED]);
    for _ in 0..5 {
        probe(&mut lab, 1, [Some(200); 2]);
        probe(&mut lab, 2, [None, Some(200)]);
    }
    assert_eq!(chosen(&mut lab), 0);
}

#[test]
fn with_all_down_each_is_still_tried_by_priority() {
    let mut lab = Lab::with(&[PROBED]);
    probe(&mut lab, 10, [None; 2]);
    lab.reset();
    lab.receive(HANDSET, request("INVITE", "tel:112", HANDSET, ""));
    lab.wait(3);
    assert_eq!(ECSCF.map(|ecscf| lab.times(ecscf, "INVITE")[0]), [0, 10]);
}

#[test]
fn without_probes_an_ecscf_that_missed_calls_gets_another_chance() {
    let mut lab = Lab::new();
    for _ in 0..3 {
        lab.receive(
            HANDSET,
            lab.unique(request("INVITE", "tel:112", HANDSET, "")),
        );
        lab.wait(1);
        lab.tick();
        lab.receive(ECSCF[1], response(&lab.last(ECSCF[1], "INVITE"), 200, ""));
    }
    assert_eq!(chosen(&mut lab), 1);
    lab.wait(60);
    assert_eq!(chosen(&mut lab), 0);
    lab.assert_drains();
}
