//! Failover, backlogs, and what peers ask.

use super::*;

#[test]
fn a_request_fails_over_and_both_peers_get_an_str() {
    let mut bench = Bench::new(2);
    let id = bench.open(false, Some(OFFER));
    let first = bench.one(0, command::AA).header();
    bench.wait(2000);
    let second = bench.serve(1, command::AA, 2001).header();
    assert_eq!(
        (first.flags, second.flags, second.end_to_end),
        (0xc0, 0xd0, first.end_to_end)
    );
    bench.wait(10_000);
    bench.serve(0, command::DEVICE_WATCHDOG, 2001);
    bench.describe(id, false, false, ANSWER);
    assert_eq!(bench.serve(1, command::AA, 2001).header().flags, 0xc0);
    bench.close(id);
    let hosts = [1, 0].map(|peer| {
        let str = bench.serve(peer, command::SESSION_TERMINATION, 2001);
        str.text(avp::DESTINATION_HOST).map(String::from)
    });
    assert_eq!(hosts, [Some("pcrf1.epc".into()), None]);
    assert!(bench.events().is_empty());
    bench.assert_empty();
}

#[test]
fn a_session_reaches_its_pcrf_through_an_agent_but_goes_to_no_other() {
    let mut bench = Bench::unconnected(3);
    for (peer, application) in [application::RX, application::RX, application::RELAY]
        .into_iter()
        .enumerate()
    {
        bench.connect(peer, application);
    }
    let id = bench.call(false);
    bench.client.handle_closed(bench.now, 0, "reset");
    bench.close(id);
    for (code, pause) in [(3002, 1000), (3002, 2000), (2001, 0)] {
        let str = bench.serve(2, command::SESSION_TERMINATION, code);
        assert_eq!(str.text(avp::DESTINATION_HOST), Some("pcrf0.epc"));
        bench.expect(2, []);
        bench.wait(pause);
    }
    bench.expect(1, []);
    bench.assert_empty();
}

#[test]
fn a_stalled_peer_is_passed_over_at_once_and_soon_counts_as_down() {
    let mut bench = Bench::new(2);
    for peer in 0..2 {
        assert!(bench.client.is_up());
        bench.open(true, None);
        bench.wait(300);
        bench.expect(peer, [command::AA, command::DEVICE_WATCHDOG]);
    }
    assert!(bench.client.is_up());
    bench.wait(2_100);
    assert!(!bench.client.is_up());
}

#[test]
fn an_agent_that_answers_only_watchdogs_gets_another_chance_later() {
    let mut bench = Bench::new(1);
    let id = bench.open(true, None);
    bench.one(0, command::AA);
    bench.close(id);
    let mut recovered = None;
    for step in 1..=60 {
        bench.wait(100);
        for request in bench.sent(0) {
            if request.header().command == command::DEVICE_WATCHDOG {
                bench.answer(0, &request, 2001);
            }
        }
        let is_prompt = bench.client.peers[0].health() == super::Health::Prompt;
        recovered = recovered.or((step >= 3 && is_prompt).then_some(step));
    }
    assert_eq!(recovered, Some(53));
}

#[test]
fn an_emergency_passes_a_backlog_which_does_not_stay() {
    let mut bench = Bench::new(1);
    let mut ids: Vec<_> = (0..1000).map(|_| bench.open(false, Some(OFFER))).collect();
    assert_eq!(bench.sent(0).len(), 128);
    ids.push(bench.open(true, None));
    assert_eq!(
        bench.one(0, command::AA).text(avp::SERVICE_URN),
        Some("sos")
    );
    bench.wait(2000);
    assert_eq!(
        bench
            .events()
            .iter()
            .filter(|event| *event == "Refused")
            .count(),
        1000
    );
    ids.into_iter().for_each(|id| bench.close(id));
    assert_eq!(bench.client.sessions.len(), 129);
    bench.wait(ENDING_TIME.as_millis() as u64);
    bench.assert_empty();
}

#[test]
fn only_so_many_strs_wait_for_a_dead_peer() {
    let mut bench = Bench::new(1);
    let mut ids = Vec::new();
    while ids.len() <= MAX_ENDING {
        ids.extend((0..500).map(|_| bench.open(true, None)));
        bench.wait(0);
        bench.client.handle_closed(bench.now, 0, "reset");
        ids[ids.len() - 500..]
            .iter()
            .for_each(|id| bench.close(*id));
        // It comes back unnoticed, so that the STRs go on waiting.
        bench.client.peers[0] = Peer::new(bench.client.peers[0].address);
        bench.client.peers[0].known = Some(Health::Prompt);
        bench.connect(0, application::RX);
    }
    assert_eq!(bench.client.sessions.len(), MAX_ENDING);
}

#[test]
fn what_was_missed_is_made_up_when_the_peer_is_back() {
    let mut bench = Bench::new(1);
    let [ended, changed] = [(); 2].map(|()| bench.call(false));
    let unanswered = bench.open(false, Some(OFFER));
    bench.one(0, command::AA);
    bench.close(unanswered);
    bench.expect(0, []);
    bench.client.handle_closed(bench.now, 0, "reset");
    bench.close(ended);
    bench.describe(changed, false, false, ANSWER);
    bench.open(true, None);
    bench.wait(60_000);
    bench.connect(0, application::RX);
    let (aa, str) = (command::AA, command::SESSION_TERMINATION);
    let [emergency, _, update, _] = bench.expect(0, [aa, str, aa, str]);
    assert_eq!(emergency.text(avp::SERVICE_URN), Some("sos"));
    bench.answer(0, &update, 5002);
    assert_eq!(bench.one(0, aa).number(avp::RX_REQUEST_TYPE), Some(0));
}

#[test]
fn lost_media_ends_a_normal_call_unless_it_recovers_or_is_withdrawn() {
    let mut bench = Bench::new(1);
    let [recovered, withdrawn, emergency] =
        [false, false, true].map(|emergency| bench.call(emergency));
    for id in [recovered, withdrawn, emergency] {
        bench.tell(id, 2, 2);
    }
    bench.wait(2999);
    bench.tell(recovered, 3, 2);
    bench.describe(withdrawn, true, true, &[OFFER, NO_VIDEO].concat());
    bench.describe(withdrawn, false, false, &[ANSWER, NO_VIDEO].concat());
    bench.serve(0, command::AA, 2001);
    bench.tell(recovered, 6, 1);
    bench.wait(4000);
    assert!(bench.events().is_empty());
    for action in [2, 4, 9] {
        let id = bench.call(false);
        bench.tell(id, action, 1);
        bench.tell(id, 3, 2);
        bench.wait(2999);
        assert!(bench.events().is_empty());
        bench.wait(1);
        assert_eq!(bench.events(), ["Lost"]);
    }
}

#[test]
fn every_request_of_a_peer_is_answered() {
    let mut bench = Bench::new(1);
    let id = bench.call(true);
    let (known, rx) = ("pcscf.ims;1;2;1.1", application::RX);
    for (request, session, code) in [
        ((0, command::DEVICE_WATCHDOG), "", 2001),
        ((rx, 999), known, 3001),
        ((4, command::RE_AUTH), known, 3007),
        ((rx, command::RE_AUTH), "pcscf.ims;1;2;1.2", 5002),
        ((rx, command::ABORT_SESSION), "pcscf.ims;0;2;1.1", 5002),
        ((rx, command::ABORT_SESSION), known, 2001),
        ((rx, command::ABORT_SESSION), known, 2001),
    ] {
        assert_eq!(bench.ask(request, session, |_| {}), code);
    }
    assert_eq!(bench.events(), ["Lost"]);
    bench.close(id);
    bench.serve(0, command::SESSION_TERMINATION, 2001);
    assert_eq!(bench.ask((0, command::DISCONNECT_PEER), "", |_| {}), 2001);
    assert!(!bench.client.is_up());
}

#[test]
fn a_peer_that_is_silent_garbled_or_without_rx_is_dropped_and_tried_again() {
    let mut bench = Bench::new(1);
    bench.wait(30_000);
    bench.serve(0, command::DEVICE_WATCHDOG, 2001);
    bench.wait(27_000);
    bench.expect(0, []);
    bench.wait(5_000);
    bench.one(0, command::DEVICE_WATCHDOG);
    assert!(!bench.client.is_up());
    bench.wait(30_000);
    bench.connect(0, application::RX);
    bench.client.handle_bytes(bench.now, 0, b"SIP/2.0 200 OK");
    for _ in 0..10 {
        assert!(bench.client.link(0).is_none() && !bench.client.is_up());
        let start = bench.now;
        bench.connect(0, 4);
        assert!(bench.now - start <= Duration::from_secs(3));
    }
}

#[test]
fn a_terse_peer_that_names_no_application_is_used() {
    let mut bench = Bench::unconnected(1);
    bench.wait(10);
    bench.client.handle_connected(0, [10, 1, 0, 99].into());
    bench.serve(0, command::CAPABILITIES_EXCHANGE, 2001);
    assert!(bench.client.is_up());
    let id = bench.open(true, None);
    let mut aar = bench.one(0, command::AA);
    // The answer copies the Application-ID.
    aar.0[8..12].fill(0);
    bench.answer(0, &aar, 2001);
    bench.close(id);
    bench.serve(0, command::SESSION_TERMINATION, 2001);
    bench.assert_empty();
}

#[test]
fn an_answer_without_a_result_still_earns_an_str() {
    let mut bench = Bench::new(1);
    let id = bench.open(true, None);
    let mut header = bench.one(0, command::AA).header();
    header.flags = Header::PROXIABLE;
    let mut answer = Vec::new();
    encode(&mut answer, header, |avps| pcrf(0).write_origin(avps));
    bench.client.handle_bytes(bench.now, 0, &answer);
    bench.close(id);
    bench.serve(0, command::SESSION_TERMINATION, 2001);
    bench.assert_empty();
}

#[test]
fn stopping_ends_the_sessions_and_then_the_connections() {
    let mut bench = Bench::new(2);
    bench.call(false);
    bench.client.stop(bench.now, false);
    bench.serve(0, command::SESSION_TERMINATION, 2001);
    bench.client.handle_timeout(bench.now);
    bench.serve(0, command::DISCONNECT_PEER, 2001);
    bench.one(1, command::DISCONNECT_PEER);
    assert!(!bench.client.has_stopped());
    bench.wait(500);
    assert!(bench.client.has_stopped());
}
