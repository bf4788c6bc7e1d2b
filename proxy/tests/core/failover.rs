//! When the next E-CSCF is tried, and what becomes of the one left behind. Tenths of a second.

use std::time::Duration;

use crate::lab::{ANSWERED, ECSCF, HANDSET, Lab, NEVER, SCSCF, numbered, request, response};

const FIRST: &str = ECSCF[0];
const SECOND: &str = ECSCF[1];

fn dial(method: &str) -> Lab {
    let mut lab = Lab::new();
    lab.receive(HANDSET, request(method, "urn:service:sos", HANDSET, ""));
    lab
}

fn answer(lab: &mut Lab, ecscf: &str, method: &str, status: u16) {
    let contact = format!("Contact: <sip:{ecscf}>\r\n");
    let text = response(&lab.last(ecscf, method), status, &contact);
    lab.receive(
        ecscf,
        text.replace(";tag=b", &format!(";tag={}", &ecscf[8..10])),
    );
}

#[test]
fn a_refusal_moves_on_at_once_and_is_never_relayed() {
    for method in ["INVITE", "MESSAGE"] {
        for status in [302, 480, 503] {
            let mut lab = dial(method);
            answer(&mut lab, FIRST, method, status);
            answer(&mut lab, SECOND, method, status);
            assert_eq!(lab.times(SECOND, method), [0]);
            assert_eq!(lab.times(HANDSET, "380"), [0]);
            lab.wait(70);
            assert_eq!(lab.times(HANDSET, &status.to_string()), NEVER);
            lab.assert_drains();
        }
    }
}

#[test]
fn a_message_fails_over_as_soon_as_a_call() {
    let mut lab = dial("MESSAGE");
    lab.wait(1);
    lab.tick();
    answer(&mut lab, SECOND, "MESSAGE", 200);
    answer(&mut lab, FIRST, "MESSAGE", 200);
    lab.wait(40);
    assert_eq!(lab.times(SECOND, "MESSAGE"), [10]);
    assert_eq!(lab.times(HANDSET, ""), [10]);
    assert_eq!(lab.times(HANDSET, "200"), [10]);
    lab.assert_drains();
}

#[test]
fn a_repeated_100_buys_no_time() {
    let mut lab = dial("INVITE");
    for _ in 0..2 {
        answer(&mut lab, FIRST, "INVITE", 100);
        lab.wait(3);
    }
    assert_eq!(lab.times(SECOND, "INVITE")[0], 40);
    lab.assert_drains();
}

#[test]
fn a_ringing_call_is_left_to_ring() {
    let mut lab = dial("INVITE");
    answer(&mut lab, FIRST, "INVITE", 180);
    lab.wait(180);
    answer(&mut lab, FIRST, "INVITE", 200);
    assert_eq!(lab.times(SECOND, ""), NEVER);
    assert_eq!(lab.times(FIRST, ""), [0]);
    assert_eq!(lab.times(HANDSET, "200"), [1800]);
    lab.assert_drains();
}

#[test]
fn a_cancelled_call_goes_no_further() {
    let mut lab = dial("INVITE");
    lab.receive(HANDSET, request("CANCEL", "urn:service:sos", HANDSET, ""));
    lab.wait(40);
    assert_eq!(lab.times(SECOND, ""), NEVER);
    assert_eq!(lab.times(HANDSET, "380"), NEVER);
    assert_ne!(lab.times(HANDSET, "487"), NEVER);
    lab.assert_drains();
}

#[test]
fn a_late_2xx_is_hung_up_by_timer_e_and_acknowledged_each_time() {
    let mut lab = dial("INVITE");
    lab.wait(1);
    lab.tick();
    answer(&mut lab, SECOND, "INVITE", 200);
    lab.wait(29);
    for _ in 0..2 {
        answer(&mut lab, FIRST, "INVITE", 200);
        lab.wait(1);
    }
    answer(&mut lab, FIRST, "BYE", 200);
    lab.wait(70);
    assert_eq!(lab.times(FIRST, "ACK"), [300, 310]);
    assert_eq!(lab.times(FIRST, "BYE"), [300, 305, 315]);
    assert_eq!(lab.times(HANDSET, "200"), [10]);
    assert_eq!((lab.tables().transactions, lab.tables().dialogs), (0, 1));
    lab.assert_drains();
}

/// A call that the first E-CSCF has left unanswered, and the second has just been sent.
fn failed_over() -> Lab {
    let mut lab = dial("INVITE");
    lab.wait(1);
    lab.tick();
    lab
}

#[test]
fn the_first_to_ring_has_the_call_whoever_has_sent_100() {
    for [rings, other] in [[FIRST, SECOND], [SECOND, FIRST]] {
        let mut lab = failed_over();
        answer(&mut lab, other, "INVITE", 100);
        answer(&mut lab, rings, "INVITE", 100);
        assert_eq!(ECSCF.map(|ecscf| lab.times(ecscf, "CANCEL")), [NEVER; 2]);
        answer(&mut lab, rings, "INVITE", 180);
        answer(&mut lab, other, "INVITE", 180);
        assert_eq!(lab.times(other, "CANCEL"), [10]);
        answer(&mut lab, other, "INVITE", 487);
        lab.wait(60);
        answer(&mut lab, rings, "INVITE", 200);
        assert_eq!(lab.times(rings, "CANCEL"), NEVER);
        assert_eq!(lab.times(HANDSET, ""), [0, 10, 610]);
        lab.assert_drains();
    }
}

#[test]
fn a_2xx_is_taken_although_another_ecscf_rings() {
    for [rings, answers] in [[FIRST, SECOND], [SECOND, FIRST]] {
        let mut lab = failed_over();
        answer(&mut lab, answers, "INVITE", 100);
        answer(&mut lab, rings, "INVITE", 180);
        answer(&mut lab, answers, "INVITE", 200);
        assert_eq!(lab.times(HANDSET, "200"), [10]);
        assert_eq!(lab.times(answers, "BYE"), NEVER);
        assert_eq!(lab.times(rings, "CANCEL"), [10]);
        lab.assert_drains();
    }
}

#[test]
fn an_ecscf_that_was_left_after_its_100_may_still_ring() {
    let mut lab = dial("INVITE");
    answer(&mut lab, FIRST, "INVITE", 100);
    lab.wait(4);
    lab.tick();
    answer(&mut lab, SECOND, "INVITE", 100);
    answer(&mut lab, FIRST, "INVITE", 180);
    assert_eq!(lab.times(HANDSET, "180"), [40]);
    assert_eq!(lab.times(FIRST, "CANCEL"), NEVER);
    assert_eq!(lab.times(SECOND, "CANCEL"), [40]);
    lab.assert_drains();
}

/// Whatever two E-CSCFs say and whenever: one outcome for the caller, and no call without one.
#[test]
fn every_order_of_answers_ends_in_one_outcome() {
    let scripts: [&[u16]; 7] = [
        &[],
        &[100],
        &[200],
        &[503],
        &[100, 200],
        &[180, 200],
        &[180, 503],
    ];
    for (first, second) in scripts.iter().flat_map(|a| scripts.map(|b| (*a, b))) {
        for timing in 0..64 {
            let [start, other_start, gap] =
                [0, 2, 4].map(|shift| [0, 1, 2, 6][timing >> shift & 3]);
            let case = format!("{first:?} at {start}, {second:?} at 1+{other_start}, {gap} apart");
            let (mut lab, mut accepted) = (dial("INVITE"), 0);
            for now in 0..15 {
                lab.tick();
                for (ecscf, script, start) in
                    [(FIRST, first, start), (SECOND, second, 1 + other_start)]
                {
                    for (step, &status) in script.iter().enumerate() {
                        if now == start + step * gap && !lab.times(ecscf, "INVITE").is_empty() {
                            let is_refused = !lab.times(HANDSET, "380").is_empty();
                            answer(&mut lab, ecscf, "INVITE", status);
                            let is_connected = !lab.times(HANDSET, "200").is_empty();
                            assert!(status != 200 || is_refused || is_connected, "{case}");
                            accepted += usize::from(status == 200);
                        }
                    }
                }
                lab.wait(1);
            }
            // One that sent only 100 keeps the call until Timer C.
            lab.wait(230);
            let connected = lab.times(HANDSET, "200").len();
            let refused = usize::from(!lab.times(HANDSET, "380").is_empty());
            let hung_up = ECSCF
                .iter()
                .filter(|ecscf| !lab.times(ecscf, "BYE").is_empty());
            assert_eq!(connected + refused, 1, "{case}");
            assert_eq!(connected + hung_up.count(), accepted, "{case}");
            assert_eq!(lab.tables().dialogs, connected as u64, "{case}");
            lab.assert_drains();
        }
    }
}

#[test]
fn a_call_whose_first_four_copies_are_lost_is_connected() {
    for ecscf in ECSCF {
        let mut lab = dial("INVITE");
        lab.advance(Duration::from_millis(1700));
        assert_eq!(lab.times(ecscf, "INVITE").last(), Some(&16));
        let last = lab.last(ecscf, "INVITE");
        assert!(lab.all(ecscf, "INVITE").all(|copy| copy.text == last));
        answer(&mut lab, ecscf, "INVITE", 200);
        lab.wait(40);
        assert_eq!(lab.times(HANDSET, "200"), [17]);
        assert_eq!(lab.times(HANDSET, "380"), NEVER);
        assert_eq!(ECSCF.map(|it| lab.times(it, "INVITE").len()), [3, 3]);
    }
}

#[test]
fn the_last_copies_spare_an_ecscf_that_has_answered_and_a_cancelled_call() {
    let copies = |lab: &mut Lab| {
        lab.wait(3);
        ECSCF.map(|ecscf| lab.times(ecscf, "INVITE").len())
    };
    let mut lab = dial("INVITE");
    answer(&mut lab, FIRST, "INVITE", 503);
    assert_eq!(copies(&mut lab), [1, 5]);

    let mut lab = failed_over();
    answer(&mut lab, SECOND, "INVITE", 100);
    assert_eq!(copies(&mut lab), [2, 1]);

    let mut lab = failed_over();
    lab.receive(HANDSET, request("CANCEL", "urn:service:sos", HANDSET, ""));
    assert_eq!(copies(&mut lab), [2, 2]);

    // A late 100 prolongs the wait, but only Timer A's copy at 2.5 s is added.
    let mut lab = failed_over();
    answer(&mut lab, FIRST, "INVITE", 100);
    assert_eq!(copies(&mut lab), [2, 6]);
}

#[test]
fn when_the_last_ecscf_refuses_a_silent_one_still_gets_its_last_copies() {
    for is_answered in [true, false] {
        let mut lab = failed_over();
        answer(&mut lab, SECOND, "INVITE", 503);
        lab.advance(Duration::from_millis(450));
        assert_eq!(lab.times(FIRST, "INVITE")[..4], [0, 5, 11, 12]);
        if is_answered {
            answer(&mut lab, FIRST, "INVITE", 200);
        }
        lab.wait(40);
        let outcomes = ["200", "380"].map(|status| lab.times(HANDSET, status).first().copied());
        let expected = match is_answered {
            true => [Some(14), None],
            false => [None, Some(15)],
        };
        assert_eq!(outcomes, expected);
        assert_eq!(ECSCF.map(|it| lab.times(it, "INVITE").len()), [5, 1]);
    }
}

#[test]
fn a_recalled_ecscf_is_marked_down_by_three_calls_and_no_fewer() {
    let mut lab = Lab::new();
    for call in 0..4 {
        lab.reset();
        let invite = request("INVITE", "urn:service:sos", HANDSET, "");
        lab.receive(HANDSET, numbered(invite, call));
        assert_eq!(lab.times(FIRST, "INVITE").is_empty(), call == 3);
        lab.wait(1);
        lab.tick();
        answer(&mut lab, SECOND, "INVITE", 480);
        lab.wait(1);
    }
}

#[test]
fn over_tcp_silence_takes_as_long_and_a_transport_error_no_time() {
    let mut lab = Lab::over("tcp");
    lab.receive(HANDSET, request("INVITE", "tel:112", HANDSET, ""));
    lab.wait(40);
    assert_eq!(ECSCF.map(|ecscf| lab.times(ecscf, "")), [[0], [10]]);
    assert_eq!(lab.times(HANDSET, "380"), [20]);

    lab.reset();
    lab.receive(HANDSET, request("INVITE", "tel:112", HANDSET, ""));
    lab.bounce(FIRST, "INVITE");
    lab.bounce(SECOND, "INVITE");
    assert_eq!(ECSCF.map(|ecscf| lab.times(ecscf, "")), [[0], [0]]);
    assert_eq!(lab.times(HANDSET, "380"), [0]);
    lab.assert_drains();
}

/// RFC 4320 4.2 rules out the 408, and the handset must still learn to try elsewhere.
#[test]
fn a_message_that_gets_408_is_tried_at_the_next_ecscf() {
    let mut lab = dial("MESSAGE");
    answer(&mut lab, FIRST, "MESSAGE", 408);
    assert_eq!(lab.times(SECOND, "MESSAGE"), [0]);
    answer(&mut lab, SECOND, "MESSAGE", 408);
    assert_eq!(
        (lab.times(HANDSET, "380"), lab.times(HANDSET, "408")),
        (vec![0], vec![])
    );
    lab.assert_drains();
}

#[test]
fn with_nobody_left_an_ecscf_that_sent_100_keeps_the_call_until_timer_c() {
    let cases = [
        (FIRST, None),
        (FIRST, Some(503)),
        (SECOND, None),
        (FIRST, Some(100)),
    ];
    for ((keeper, second), is_answered) in cases.into_iter().flat_map(|c| [(c, true), (c, false)]) {
        let mut lab = if keeper == FIRST {
            dial("INVITE")
        } else {
            failed_over()
        };
        answer(&mut lab, keeper, "INVITE", 100);
        lab.wait(4);
        lab.tick();
        if let Some(status) = second {
            answer(&mut lab, SECOND, "INVITE", status);
        }
        lab.wait(170);
        assert_eq!(lab.times(keeper, "CANCEL"), NEVER);
        assert_eq!(lab.times(HANDSET, ""), [0]);
        if is_answered {
            answer(&mut lab, keeper, "INVITE", 200);
        } else {
            lab.wait(12);
            assert_ne!(lab.times(keeper, "CANCEL"), NEVER);
            answer(&mut lab, keeper, "INVITE", 487);
            lab.wait(40);
        }
        assert_ne!(
            lab.times(HANDSET, if is_answered { "200" } else { "380" }),
            NEVER
        );
        lab.assert_drains();
    }
}

#[test]
fn an_emergency_request_other_than_invite_gets_ten_seconds_at_the_last_peer() {
    let register =
        request("REGISTER", "sip:ims.example", HANDSET, "").replace("5060>", "5060;sos>");
    let message = request("MESSAGE", "tel:112", HANDSET, "");
    for (sent, last, method, failure) in [
        (&register, SCSCF, "REGISTER", "504"),
        (&message, SECOND, "MESSAGE", "380"),
    ] {
        for (status, outcome, at) in [
            (Some(200), "200", 90),
            (Some(408), failure, 90),
            (None, failure, 100),
        ] {
            let mut lab = Lab::new();
            lab.receive(HANDSET, sent);
            lab.wait(9);
            if let Some(status) = status {
                lab.receive(last, response(&lab.last(last, method), status, ""));
            }
            lab.wait(40);
            assert_eq!(lab.times(HANDSET, outcome), [at], "{method} {status:?}");
            lab.assert_drains();
        }
    }
}

#[test]
fn a_request_within_an_emergency_call_gets_504_in_place_of_408() {
    for (is_answered, at) in [(true, 0), (false, 300)] {
        let mut lab = dial("INVITE");
        answer(&mut lab, FIRST, "INVITE", 200);
        lab.receive(
            HANDSET,
            request(
                "MESSAGE",
                "sip:psap",
                HANDSET,
                &ANSWERED.replace("=b", "=31"),
            ),
        );
        if is_answered {
            answer(&mut lab, FIRST, "MESSAGE", 408);
        }
        lab.wait(40);
        assert_eq!(lab.times(HANDSET, "504"), [at]);
        lab.assert_drains();
    }
}

#[test]
fn the_challenge_of_a_slow_registrar_is_relayed() {
    let mut lab =
        Lab::with(&[r#"core.registrars = ["sip:127.0.0.20:5080", "sip:127.0.0.21:5080"]"#]);
    lab.receive(HANDSET, request("REGISTER", "sip:ims.example", HANDSET, ""));
    lab.wait(3);
    answer(&mut lab, SCSCF, "REGISTER", 401);
    assert_eq!(lab.times(HANDSET, "401"), [30]);
    lab.assert_drains();
}
