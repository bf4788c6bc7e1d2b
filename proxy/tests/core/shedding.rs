//! What is shed under pressure, and in which order.

use std::time::Duration;

use mayday::internals::{Backlog, Gauge, Pressure, Time};

use crate::lab::{ECSCF, HANDSET, Lab, SCSCF, field, numbered, request, response};

/// The pressure of a queue that has lastingly been this far behind.
pub(crate) fn pressure(delay_ms: u64) -> Pressure {
    let backlog = Backlog {
        delay: Duration::from_millis(delay_ms),
        eighths: 0,
    };
    let mut gauge = Gauge::default();
    gauge.observe(Time::default(), backlog);
    gauge.observe(Time::default() + Duration::from_millis(200), backlog)
}

fn challenge(lab: &mut Lab, fields: &str) {
    let register = request("REGISTER", "sip:ims.example", HANDSET, fields);
    lab.receive(HANDSET, lab.unique(register));
    lab.receive(SCSCF, response(&lab.last(SCSCF, "REGISTER"), 401, ""));
}

#[test]
fn only_the_first_timely_answer_to_a_true_challenge_is_work_in_progress() {
    let credentials = "Authorization: Digest username=\"user\",response=\"r\"\r\n";
    let answer = |lab: &mut Lab| {
        lab.reset();
        lab.set_pressure(pressure(10_000));
        let register = request("REGISTER", "sip:ims.example", HANDSET, credentials);
        lab.receive(HANDSET, lab.unique(register));
        lab.set_pressure(Pressure::NONE);
        lab.times(SCSCF, "REGISTER").len()
    };
    let mut lab = Lab::new();
    // The second round is of a refresh that is challenged.
    for _ in 0..2 {
        assert_eq!(answer(&mut lab), 0);
        challenge(&mut lab, "");
        lab.wait(34);
        assert_eq!(answer(&mut lab), 0);
        challenge(&mut lab, "");
        assert_eq!(answer(&mut lab), 1);
        lab.receive(SCSCF, response(&lab.last(SCSCF, "REGISTER"), 200, ""));
        assert_eq!(lab.tables().registrations, 1);
    }
    assert_eq!(answer(&mut lab), 0);
}

#[test]
fn registrations_go_first_then_calls_then_refreshes() {
    let register = |fields| request("REGISTER", "sip:ims.example", HANDSET, fields);
    let requests = [
        register("To: <sip:new@ims.example>\r\n"),
        request("INVITE", "sip:callee@ims.example", HANDSET, ""),
        register(""),
        register(
            "To: <sip:new@ims.example>\r\nAuthorization: Digest username=\"n\",response=\"r\"\r\n",
        ),
        register("Contact: <sip:127.0.1.1;sos>\r\n"),
        request("INVITE", "tel:112", HANDSET, ""),
    ];
    for (delay_ms, shed) in [(39, 0), (40, 1), (60, 2), (120, 3), (10_000, 3)] {
        let (mut lab, _) = Lab::registered();
        challenge(&mut lab, "To: <sip:new@ims.example>\r\n");
        let before = lab.tables().transactions;
        lab.set_pressure(pressure(delay_ms));
        for (number, request) in requests.iter().enumerate() {
            lab.reset();
            lab.receive(HANDSET, numbered(request.clone(), number));
            let is_forwarded = lab.sent.iter().any(|sent| sent.to != HANDSET);
            assert_eq!(is_forwarded, number >= shed, "{delay_ms} ms: {request}");
            assert_eq!(lab.times(HANDSET, "503").len(), usize::from(!is_forwarded));
        }
        assert_eq!(
            lab.tables().transactions - before,
            (requests.len() - shed) as u64
        );
    }
}

#[test]
fn a_call_that_was_admitted_is_carried_to_its_end() {
    let (mut lab, _) = Lab::registered();
    let invite = request("INVITE", "sip:callee@ims.example", HANDSET, "");
    lab.receive(HANDSET, &invite);
    lab.set_pressure(pressure(10_000));
    lab.receive(HANDSET, &invite);
    lab.receive(SCSCF, response(&lab.last(SCSCF, "INVITE"), 200, ""));
    lab.receive(
        HANDSET,
        request(
            "BYE",
            "sip:h",
            HANDSET,
            "To: <sip:user@ims.example>;tag=b\r\n",
        ),
    );
    lab.receive(SCSCF, response(&lab.last(SCSCF, "BYE"), 200, ""));
    assert_eq!(
        (
            lab.times(HANDSET, "200").len(),
            lab.times(HANDSET, "503").len()
        ),
        (2, 0)
    );
}

#[test]
fn a_flood_is_partly_served_partly_refused_and_mostly_dropped_until_it_ends() {
    let (mut lab, _) = Lab::registered();
    let invite = |number| {
        numbered(
            request("INVITE", "sip:callee@ims.example", HANDSET, ""),
            number,
        )
    };
    lab.set_pressure(pressure(60));
    // At the handset's own limit of 1,000 a second.
    for number in 0..6_500 {
        lab.receive(HANDSET, invite(number));
        lab.wait((number % 1_000 == 999).into());
    }
    assert_eq!(lab.times(HANDSET, "100").len(), 6_500 / 17);
    assert!((1_024..2_000).contains(&lab.times(HANDSET, "503").len()));
    let mut waits: Vec<_> = lab
        .all(HANDSET, "503")
        .map(|sent| field(&sent.text, "Retry-After").parse::<u32>().unwrap())
        .collect();
    waits.sort_unstable();
    waits.dedup();
    assert_eq!(waits, [2, 3, 4, 5, 6, 7, 8, 9, 10]);

    lab.reset();
    lab.receive(
        HANDSET,
        numbered(request("INVITE", "tel:112", HANDSET, ""), 6_500),
    );
    lab.set_pressure(Pressure::NONE);
    lab.receive(HANDSET, invite(6_501));
    assert_eq!(
        (
            lab.times(ECSCF[0], "INVITE").len(),
            lab.times(SCSCF, "INVITE").len()
        ),
        (1, 1)
    );
}

#[test]
fn a_queue_that_the_kernel_trims_is_served_but_for_a_few_refusals() {
    let (mut lab, _) = Lab::registered();
    lab.set_pressure(pressure(60).overflowing());
    let [mut served, mut refused] = [0; 2];
    for number in 0..3_000 {
        lab.reset();
        let invite = request("INVITE", "sip:callee@ims.example", HANDSET, "");
        lab.receive(HANDSET, numbered(invite, number));
        served += lab.times(HANDSET, "100").len();
        refused += lab.times(HANDSET, "503").len();
        lab.wait((number % 1_000 == 999).into());
    }
    assert_eq!(served + refused, 3_000);
    assert!((1_024..1_500).contains(&refused), "{refused}");
}

/// Retry-After would make the S-CSCF hold back everything, callbacks too (RFC 3261 21.5.4).
#[test]
fn the_core_is_refused_without_retry_after_and_a_callback_not_at_all() {
    let (mut lab, path) = Lab::registered();
    lab.set_pressure(pressure(60));
    for (number, priority) in ["normal", "psap-callback"].into_iter().enumerate() {
        let fields = format!("Route: {path}\r\nPriority: {priority}\r\n");
        lab.receive(
            SCSCF,
            numbered(request("INVITE", "sip:127.0.1.1", SCSCF, &fields), number),
        );
    }
    assert_eq!(field(&lab.last(SCSCF, "503"), "Retry-After"), "");
    assert_eq!(
        field(&lab.last(HANDSET, "INVITE"), "Priority"),
        "psap-callback"
    );
}
