//! Trying another registrar (TS 24.229 5.2.2.1, RFC 3263 4.3).

use std::time::{Duration, Instant};

use crate::harness::*;

const TWO_REGISTRARS: &str = "core.registrars = ['$REGISTRAR0', '$REGISTRAR1']";

/// The second registrar gets `register` and accepts it.
fn accept_at_second(lab: &Lab, handset: &Handset, register: &Sip) -> Sip {
    let register = lab.registrars[1].expect(register);
    lab.registrars[1].send(lab.registration_ok(handset, &register));
    handset.expect_status(&register, 200);
    lab.assert_registered(handset);
    register
}

#[test]
fn a_silent_registrar_is_left_after_failover_after() {
    let lab = Setup::default()
        .config(TWO_REGISTRARS)
        .config("core.failover_after = '300ms'")
        .start();
    let handset = lab.handset();
    let start = Instant::now();
    let first = lab.registrars[0].expect(&handset.send(handset.register()));
    let second = accept_at_second(&lab, &handset, &first);
    assert_waited(start, Duration::from_millis(300));
    assert_ne!(first.branch(), second.branch());
    assert_eq!(first.header("Path"), second.header("Path"));
    assert_eq!(second.values("Via").len(), 2);
}

#[test]
fn redirection_480_and_503_lead_to_the_next_registrar() {
    for status in [302, 480, 503] {
        let lab = Lab::with(TWO_REGISTRARS);
        let handset = lab.handset();
        let register = lab.registrars[0].expect(&handset.send(handset.register()));
        lab.registrars[0].answer(&register, status);
        accept_at_second(&lab, &handset, &register);
    }
}

#[test]
fn a_refused_connection_leads_to_the_next_registrar() {
    let setup = Setup {
        core: Transport::Tcp,
        ..Setup::default()
    };
    let lab = setup
        .config("core.registrars = ['$CLOSED', '$REGISTRAR1']")
        .start();
    let handset = lab.handset();
    accept_at_second(&lab, &handset, &handset.send(handset.register()));
}

#[test]
fn a_refusal_is_relayed_and_not_retried() {
    let lab = Lab::with(TWO_REGISTRARS);
    let handset = lab.handset();
    let register = lab.registrars[0].expect(&handset.send(handset.register()));
    lab.registrars[0].answer(&register, 403);
    handset.expect_status(&register, 403);
    lab.assert_no_more_of(&handset, &register);
    lab.assert_unregistered(&handset);
}

#[test]
fn when_every_registrar_refuses_the_handset_gets_504() {
    let lab = Lab::with(TWO_REGISTRARS);
    let handset = lab.handset();
    let register = handset.send(handset.register());
    for registrar in &lab.registrars {
        registrar.answer(&registrar.expect(&register), 480);
    }
    handset.expect_status(&register, 504);
}

#[test]
fn the_last_registrar_gets_most_of_timer_f_before_504() {
    let setup = Setup::default().config(TWO_REGISTRARS).config(SHORT_TIMERS);
    let lab = setup.config("core.failover_after = '200ms'").start();
    let handset = lab.handset();
    let start = Instant::now();
    let register = handset.send(handset.register());
    handset.expect_status(&register, 504);
    assert!(start.elapsed() >= TIMER_B / 2);
    for registrar in &lab.registrars {
        registrar.expect(&register);
    }
}

#[test]
fn a_registrar_that_missed_three_in_a_row_is_passed_over() {
    let lab = Setup::default()
        .config(TWO_REGISTRARS)
        .config("core.failover_after = '200ms'")
        .start();
    for _ in 0..3 {
        let handset = lab.handset();
        accept_at_second(
            &lab,
            &handset,
            &lab.registrars[0].expect(&handset.send(handset.register())),
        );
    }
    let handset = lab.handset();
    let start = Instant::now();
    let register = handset.send(handset.register());
    let (first, _) = Party::first_to_receive(&lab.registrars, &register);
    // A test that was held up finds it at both.
    assert!(first == 1 || start.elapsed() >= Duration::from_millis(100));
}
