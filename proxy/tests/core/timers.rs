//! The timers of RFC 3261 17 at their default values, in tenths of a second.

use std::time::Duration;

use crate::lab::{ANSWERED, CALLEE, ECSCF, HANDSET, Lab, NEVER, SCSCF, request, response};

/// Timers E and G double up to T2.
const CAPPED: [u64; 11] = [0, 5, 15, 35, 75, 115, 155, 195, 235, 275, 315];

/// Runs `test` on a request from the handset and on one to it, with who sent it and who got it.
pub(crate) fn both_ways(
    method: &str,
    test: impl Fn(&mut Lab, &dyn Fn(&str, &str) -> String, &str, &str),
) {
    both_ways_over("udp", method, test);
}

pub(crate) fn both_ways_over(
    transport: &'static str,
    method: &str,
    test: impl Fn(&mut Lab, &dyn Fn(&str, &str) -> String, &str, &str),
) {
    for (from, to) in [(HANDSET, SCSCF), (SCSCF, HANDSET)] {
        let (mut lab, path) = Lab::registered_over(transport);
        let route = if from == SCSCF {
            format!("Route: {path}\r\n")
        } else {
            String::new()
        };
        let make =
            |method: &str, fields: &str| request(method, CALLEE, from, &format!("{fields}{route}"));
        lab.receive(from, make(method, ""));
        test(&mut lab, &make, from, to);
        lab.assert_drains();
    }
}

#[test]
fn an_invite_is_sent_by_timer_a_until_timer_b_and_its_408_by_timer_g_until_timer_h() {
    both_ways("INVITE", |lab, _, from, to| {
        lab.wait(70);
        assert_eq!(lab.times(from, "100"), [0]);
        assert_eq!(lab.times(to, "INVITE"), [0, 5, 15, 35, 75, 155, 315]);
        assert_eq!(lab.times(from, "408"), CAPPED.map(|at| 320 + at));
        assert_eq!((lab.tables().transactions, lab.tables().dialogs), (0, 0));
    });
}

#[test]
fn timer_c_restarts_on_ringing_and_then_cancels() {
    both_ways("INVITE", |lab, _, from, to| {
        let ringing = response(&lab.last(to, "INVITE"), 180, "");
        lab.receive(to, &ringing);
        lab.wait(100);
        lab.receive(to, &ringing);
        lab.wait(218);
        assert_eq!(lab.times(to, "INVITE"), [0]);
        assert_eq!(lab.times(to, "CANCEL"), CAPPED.map(|at| 2850 + at));
        assert_eq!(lab.times(from, "408")[0], 2850 + 320);
    });
}

#[test]
fn a_failure_is_acknowledged_until_timer_d_and_its_ack_ends_timer_g() {
    both_ways("INVITE", |lab, make, from, to| {
        let busy = response(&lab.last(to, "INVITE"), 486, "");
        lab.receive(to, &busy);
        lab.wait(1);
        lab.receive(from, make("ACK", ANSWERED));
        for seconds in [30, 2] {
            lab.wait(seconds);
            lab.receive(to, &busy);
        }
        assert_eq!(lab.times(to, "ACK"), [0, 310]);
        assert_eq!(lab.times(from, "486"), [0, 5]);
        assert_eq!(lab.tables().transactions, 0);
    });
}

#[test]
fn until_timer_l_every_2xx_is_relayed_and_the_invite_absorbed() {
    both_ways("INVITE", |lab, make, from, to| {
        let ok = response(&lab.last(to, "INVITE"), 200, "");
        lab.receive(to, &ok);
        lab.wait(31);
        lab.receive(from, make("INVITE", ""));
        lab.receive(to, &ok);
        lab.wait(2);
        lab.receive(to, &ok);
        assert_eq!(lab.times(from, "200"), [0, 310]);
        assert_eq!(lab.times(to, "INVITE"), [0]);
        assert_eq!((lab.tables().transactions, lab.tables().dialogs), (0, 1));
    });
}

/// RFC 4320 4.
#[test]
fn another_request_is_sent_by_timer_e_gets_100_late_and_never_408() {
    both_ways("MESSAGE", |lab, _, from, to| {
        lab.wait(33);
        lab.receive(to, response(&lab.last(to, "MESSAGE"), 200, ""));
        lab.wait(60);
        assert_eq!(lab.times(to, "MESSAGE"), CAPPED);
        assert_eq!(
            (lab.times(from, "100"), lab.times(from, "").len()),
            (vec![35], 1)
        );
    });
}

#[test]
fn its_response_is_repeated_until_timer_j() {
    both_ways("MESSAGE", |lab, make, from, to| {
        lab.receive(to, response(&lab.last(to, "MESSAGE"), 202, ""));
        lab.wait(31);
        lab.receive(from, make("MESSAGE", ""));
        lab.wait(2);
        assert_eq!(
            (lab.times(from, "202"), lab.times(to, "MESSAGE")),
            (vec![0, 310], vec![0])
        );
        assert_eq!(lab.tables().transactions, 0);
    });
}

#[test]
fn a_cancel_waits_for_a_provisional_response() {
    both_ways("INVITE", |lab, make, from, to| {
        lab.receive(from, make("CANCEL", ""));
        lab.wait(1);
        lab.receive(to, response(&lab.last(to, "INVITE"), 100, ""));
        lab.wait(1);
        lab.receive(to, response(&lab.last(to, "CANCEL"), 200, ""));
        lab.wait(40);
        assert_eq!(lab.times(to, "CANCEL"), [10, 15]);
        assert_eq!(
            (lab.times(from, "200"), lab.times(from, "487")[0]),
            (vec![0], 330)
        );
    });
}

#[test]
fn an_ecscf_gets_one_second_of_silence_or_four_after_its_100() {
    let mut lab = Lab::new();
    lab.receive(HANDSET, request("INVITE", "tel:112", HANDSET, ""));
    lab.wait(3);
    assert_eq!(
        ECSCF.map(|ecscf| lab.times(ecscf, "INVITE")),
        [[0, 5, 16, 17, 18], [10, 15, 16, 17, 18]]
    );
    assert_eq!(lab.times(HANDSET, "380")[0], 20);
    lab.assert_drains();

    let mut lab = Lab::new();
    lab.receive(HANDSET, request("INVITE", "tel:112", HANDSET, ""));
    lab.receive(ECSCF[0], response(&lab.last(ECSCF[0], "INVITE"), 100, ""));
    lab.wait(5);
    assert_eq!(lab.times(ECSCF[1], "INVITE")[0], 40);
    lab.assert_drains();
}

/// RFC 3261 16.7, step 2.
#[test]
fn a_100_ends_timer_a_but_does_not_restart_timer_c() {
    both_ways("INVITE", |lab, _, from, to| {
        let trying = response(&lab.last(to, "INVITE"), 100, "");
        for _ in 0..2 {
            lab.receive(to, &trying);
            lab.wait(100);
        }
        assert_eq!(lab.times(to, "INVITE"), [0]);
        assert_eq!(lab.times(from, "100"), [0]);
        assert_eq!(lab.times(to, "CANCEL")[0], 1850);
    });
}

/// RFC 3261 17.1.2.2, and RFC 4320 4.1 for the 180.
#[test]
fn a_provisional_response_slows_timer_e_to_t2_and_leaves_timer_f() {
    for status in [100, 180] {
        both_ways("MESSAGE", |lab, _, from, to| {
            lab.receive(to, response(&lab.last(to, "MESSAGE"), status, ""));
            lab.wait(70);
            assert_eq!(
                lab.times(to, "MESSAGE"),
                [0, 5, 45, 85, 125, 165, 205, 245, 285]
            );
            assert_eq!(lab.times(from, ""), [35]);
            assert_eq!(lab.tables().transactions, 0);
        });
    }
}

/// RFC 3261 17.2.1.
#[test]
fn a_repeated_invite_gets_the_latest_response_and_after_the_ack_none() {
    both_ways("INVITE", |lab, make, from, to| {
        for status in [180, 486] {
            lab.receive(to, response(&lab.last(to, "INVITE"), status, ""));
            lab.wait(1);
            lab.receive(from, make("INVITE", ""));
        }
        for (method, fields) in [("ACK", ANSWERED), ("INVITE", ""), ("ACK", ANSWERED)] {
            lab.receive(from, make(method, fields));
            lab.wait(2);
        }
        assert_eq!(lab.times(from, "180"), [0, 10]);
        assert_eq!(lab.times(from, "486"), [10, 15, 20]);
        assert_eq!(lab.times(to, ""), [0, 10]);
    });
}

#[test]
fn over_tcp_nothing_is_repeated_but_timers_b_f_and_h_run() {
    both_ways_over("tcp", "INVITE", |lab, _, from, to| {
        lab.wait(63);
        assert_eq!(
            (lab.times(to, ""), lab.times(from, "408")),
            (vec![0], vec![320])
        );
        assert_eq!(lab.tables().transactions, 1);
        lab.wait(2);
        assert_eq!(lab.tables().transactions, 0);
    });
    both_ways_over("tcp", "MESSAGE", |lab, _, from, to| {
        lab.wait(40);
        assert_eq!(
            (lab.times(to, ""), lab.times(from, "")),
            (vec![0], vec![35])
        );
        assert_eq!(lab.tables().transactions, 0);
    });
}

#[test]
fn over_tcp_timers_d_i_and_j_are_zero_but_timer_l_is_not() {
    for (method, status, kept) in [("INVITE", 486, 0), ("MESSAGE", 200, 0), ("INVITE", 200, 1)] {
        both_ways_over("tcp", method, |lab, make, from, to| {
            lab.receive(to, response(&lab.last(to, method), status, ""));
            if status == 486 {
                lab.receive(from, make("ACK", ANSWERED));
            }
            for (seconds, expected) in [(1, kept), (30, kept), (2, 0)] {
                lab.wait(seconds);
                assert_eq!(lab.tables().transactions, expected, "{method} {status}");
            }
            assert_eq!(lab.times(from, &status.to_string()), [0]);
        });
    }
}

#[test]
fn timer_i_is_t4() {
    both_ways("INVITE", |lab, make, from, to| {
        // After a 408 of the proxy's own there is no Timer D to outlast it.
        lab.wait(33);
        lab.receive(from, make("ACK", ANSWERED));
        lab.reset();
        lab.advance(Duration::from_millis(4_900));
        lab.receive(from, make("INVITE", ""));
        assert_eq!((lab.times(from, ""), lab.times(to, "")), (vec![], vec![]));
        lab.advance(Duration::from_millis(200));
        assert_eq!(lab.tables().transactions, 0);
    });
}

#[test]
fn over_tcp_timer_c_cancels_once() {
    both_ways_over("tcp", "INVITE", |lab, _, from, to| {
        lab.receive(to, response(&lab.last(to, "INVITE"), 180, ""));
        lab.wait(300);
        assert_eq!(lab.times(to, "CANCEL"), [1850]);
        assert_eq!(lab.times(from, "408"), [1850 + 320]);
    });
}

/// RFC 6026 7.2.
#[test]
fn until_timer_m_only_a_2xx_follows_a_2xx() {
    for transport in ["udp", "tcp"] {
        both_ways_over(transport, "INVITE", |lab, _, from, to| {
            let invite = lab.last(to, "INVITE");
            lab.wait(10);
            lab.reset();
            lab.receive(to, response(&invite, 200, ""));
            for seconds in [31, 2] {
                lab.wait(seconds);
                for status in [180, 486, 200] {
                    lab.receive(to, response(&invite, status, ""));
                }
            }
            assert_eq!(lab.times(from, "200"), [0, 310]);
            assert_eq!((lab.sent.len(), lab.tables().dialogs), (2, 1));
        });
    }
}

/// RFC 4320 4.1.
#[test]
fn a_repeated_request_gets_no_100_before_timer_e_reaches_t2() {
    both_ways("MESSAGE", |lab, make, from, _| {
        for seconds in [1, 2, 1] {
            lab.wait(seconds);
            lab.receive(from, make("MESSAGE", ""));
        }
        assert_eq!(lab.times(from, "100"), [35, 40]);
    });
}

/// RFC 4320 4.2.
#[test]
fn a_408_to_another_request_is_not_relayed_and_the_request_not_sent_twice() {
    both_ways("MESSAGE", |lab, make, from, to| {
        lab.receive(to, response(&lab.last(to, "MESSAGE"), 408, ""));
        lab.wait(31);
        lab.receive(from, make("MESSAGE", ""));
        lab.wait(40);
        assert_eq!(lab.times(from, "408"), NEVER);
        assert_eq!(lab.times(from, "100"), [35, 310]);
        assert_eq!(lab.times(to, "MESSAGE"), [0]);
    });
    let mut lab = Lab::new();
    lab.receive(HANDSET, request("REGISTER", "sip:ims.example", HANDSET, ""));
    lab.receive(SCSCF, response(&lab.last(SCSCF, "REGISTER"), 408, ""));
    assert_eq!((lab.times(HANDSET, "504"), lab.sent.len()), (vec![0], 2));
    lab.assert_drains();
}

#[test]
fn the_timers_follow_the_configured_t1_and_t2() {
    let mut lab = Lab::with(&[r#"timers.t1 = "2s""#, r#"timers.t2 = "16s""#]);
    lab.register(HANDSET, "");
    lab.receive(HANDSET, request("INVITE", CALLEE, HANDSET, ""));
    lab.receive(HANDSET, request("MESSAGE", CALLEE, HANDSET, ""));
    lab.wait(129);
    assert_eq!(lab.times(SCSCF, "INVITE"), [0, 20, 60, 140, 300, 620, 1260]);
    assert_eq!(lab.times(SCSCF, "MESSAGE"), CAPPED.map(|at| 4 * at));
    assert_eq!(lab.times(HANDSET, "100"), [0, 140]);
    assert_eq!(lab.times(HANDSET, "408"), [1280]);
    lab.assert_drains();
}
