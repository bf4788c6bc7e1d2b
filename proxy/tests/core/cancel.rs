//! CANCEL (RFC 3261 9, 16.10), in both directions. Tenths of a second.

use crate::lab::{ANSWERED, field, response};
use crate::timers::{both_ways, both_ways_over};

#[test]
fn a_cancel_after_ringing_goes_on_at_once_and_names_the_forwarded_invite() {
    for transport in ["udp", "tcp"] {
        both_ways_over(transport, "INVITE", |lab, make, from, to| {
            let invite = lab.last(to, "INVITE");
            lab.receive(to, response(&invite, 180, ""));
            lab.wait(2);
            lab.receive(from, make("CANCEL", ""));
            let cancel = lab.last(to, "CANCEL");
            for name in ["Via", "From", "To", "Call-ID", "Route"] {
                assert_eq!(field(&cancel, name), field(&invite, name));
            }
            assert_eq!(cancel.split(' ').nth(1), invite.split(' ').nth(1));
            assert_eq!(cancel.matches("Via:").count(), 1);
            lab.receive(to, response(&cancel, 200, ""));
            lab.receive(to, response(&invite, 487, ""));
            lab.receive(from, make("ACK", ANSWERED));
            lab.wait(70);
            for (peer, kind) in [(to, "CANCEL"), (to, "ACK"), (from, "200"), (from, "487")] {
                assert_eq!(lab.times(peer, kind), [20], "{kind}");
            }
            assert_eq!((lab.tables().transactions, lab.tables().dialogs), (0, 0));
        });
    }
}

#[test]
fn a_repeated_cancel_is_answered_again_and_not_passed_on() {
    both_ways("INVITE", |lab, make, from, to| {
        let invite = lab.last(to, "INVITE");
        lab.receive(to, response(&invite, 180, ""));
        lab.receive(from, make("CANCEL", ""));
        lab.receive(to, response(&lab.last(to, "CANCEL"), 200, ""));
        lab.wait(1);
        lab.receive(from, make("CANCEL", ""));
        lab.receive(to, response(&invite, 487, ""));
        lab.wait(1);
        lab.receive(from, make("CANCEL", ""));
        assert_eq!(lab.times(from, "200"), [0, 10, 20]);
        assert_eq!(lab.times(to, "CANCEL"), [0]);
    });
}

#[test]
fn a_2xx_that_crosses_a_cancel_makes_a_call_that_can_be_ended() {
    for is_ringing in [false, true] {
        both_ways("INVITE", |lab, make, from, to| {
            let invite = lab.last(to, "INVITE");
            if is_ringing {
                lab.receive(to, response(&invite, 180, ""));
            }
            lab.receive(from, make("CANCEL", ""));
            lab.receive(to, response(&invite, 200, ""));
            assert_eq!(field(&lab.last(from, "200"), "CSeq"), "1 INVITE");
            lab.receive(from, make("ACK", ANSWERED));
            lab.wait(40);
            lab.receive(from, make("BYE", ANSWERED));
            lab.receive(to, response(&lab.last(to, "BYE"), 200, ""));
            assert_eq!(lab.times(to, "CANCEL").is_empty(), !is_ringing);
            assert_eq!(["ACK", "BYE"].map(|it| lab.times(to, it)), [[0], [400]]);
            assert_eq!((lab.times(from, "4"), lab.tables().dialogs), (vec![], 0));
        });
    }
}

#[test]
fn a_cancel_after_the_final_response_changes_nothing_and_after_timer_l_gets_481() {
    both_ways("INVITE", |lab, make, from, to| {
        lab.receive(to, response(&lab.last(to, "INVITE"), 200, ""));
        for seconds in [31, 2] {
            lab.wait(seconds);
            lab.receive(from, make("CANCEL", ""));
        }
        assert_eq!(lab.times(from, "200"), [0, 310]);
        assert_eq!(lab.times(from, "481"), [330]);
        assert_eq!((lab.times(to, ""), lab.tables().dialogs), (vec![0], 1));
    });
}

/// RFC 3261 9.1: with no final response in 64*T1, the INVITE counts as cancelled.
#[test]
fn ringing_on_after_a_cancel_does_not_keep_the_invite_alive() {
    for transport in ["udp", "tcp"] {
        both_ways_over(transport, "INVITE", |lab, make, from, to| {
            let ringing = response(&lab.last(to, "INVITE"), 180, "");
            lab.receive(to, &ringing);
            lab.receive(from, make("CANCEL", ""));
            for _ in 0..4 {
                lab.wait(10);
                lab.receive(to, &ringing);
            }
            assert_eq!(lab.times(from, "487")[0], 320);
            let copies = if transport == "udp" { 11 } else { 1 };
            assert_eq!(lab.times(to, "CANCEL").len(), copies);
            assert_eq!(lab.tables().dialogs, 0);
        });
    }
}
