//! The client in virtual time, with the test as its peers.

use mayday_diameter::{Avps, Header, Kind, Writer, application, command, encode};

use super::*;
use crate::flow::WorkerId;
use crate::policy::{Description, Opening};
use crate::security::Key;

const OFFER: &str =
    "v=0\r\nc=IN IP4 10.0.0.1\r\nm=audio 4000 RTP/AVP 96\r\nb=AS:41\r\na=rtpmap:96 AMR/8000\r\n";
const ANSWER: &str = "v=0\r\nc=IN IP4 10.9.9.9\r\nm=audio 6000 RTP/AVP 96\r\nb=AS:30\r\n";
const VIDEO: &str = "m=video 7000 RTP/AVP 97\r\n";
const NO_VIDEO: &str = "m=video 0 RTP/AVP 97\r\n";

struct Bench {
    client: Client,
    now: Time,
    serial: u64,
}

/// A message of the client's.
struct Sent(Vec<u8>);

impl Sent {
    fn message(&self) -> Message<'_> {
        Message::parse(&self.0).unwrap()
    }

    fn header(&self) -> Header {
        self.message().header
    }

    fn text(&self, kind: Kind) -> Option<&str> {
        (self.message().avps.bytes(kind)).map(|text| str::from_utf8(text).unwrap())
    }

    fn number(&self, kind: Kind) -> Option<u32> {
        self.message().avps.unsigned(kind)
    }

    fn media(&self) -> Vec<Avps<'_>> {
        (self.message().avps.all(avp::MEDIA_COMPONENT_DESCRIPTION))
            .map(|media| media.group())
            .collect()
    }

    fn statuses(&self) -> Vec<u32> {
        (self.media().iter())
            .map(|media| media.unsigned(avp::FLOW_STATUS).unwrap())
            .collect()
    }
}

fn pcrf(peer: usize) -> Node {
    Node {
        host: format!("pcrf{peer}.epc"),
        realm: "epc".into(),
        state: 1,
    }
}

fn description(from_handset: bool, is_proposed: bool, sdp: &str) -> Description {
    Description {
        from_handset,
        is_proposed,
        sdp: sdp.as_bytes().into(),
    }
}

impl Bench {
    fn unconnected(peers: u8) -> Self {
        let config = Pcrf {
            peers: (0..peers)
                .map(|host| ([10, 1, 0, host], 3868).into())
                .collect(),
            origin_host: "pcscf.ims".into(),
            origin_realm: "ims".into(),
            destination_realm: None,
            source: None,
            timeout: Duration::from_secs(2),
            watchdog: Duration::from_secs(30),
            emergency_wait: Duration::from_millis(300),
            identities: true,
            refuses_on_failure: true,
            loss_grace: Duration::from_secs(3),
        };
        Self {
            client: Client::new(&config, 1, 2),
            now: Time::default(),
            serial: 0,
        }
    }

    fn new(peers: u8) -> Self {
        let mut bench = Self::unconnected(peers);
        (0..peers).for_each(|peer| bench.connect(peer.into(), application::RX));
        bench
    }

    fn connect(&mut self, peer: usize, application: u32) {
        while self.client.link(peer).is_none() {
            self.wait(10);
        }
        self.client.handle_connected(peer, [10, 1, 0, 99].into());
        let cer = self.one(peer, command::CAPABILITIES_EXCHANGE);
        self.answer_with(peer, &cer, 2001, |avps| {
            avps.unsigned(avp::AUTH_APPLICATION_ID, application)
        });
    }

    /// Runs only the timers that the client has asked for.
    fn wait(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        while self.client.poll_timeout() <= end {
            self.now = self.now.max(self.client.poll_timeout());
            self.client.handle_timeout(self.now);
            self.client.log(self.now);
        }
        self.now = end;
    }

    fn sent(&mut self, peer: usize) -> Vec<Sent> {
        self.wait(0);
        let output = self
            .client
            .link(peer)
            .map(std::mem::take)
            .unwrap_or_default();
        let mut rest = &output[..];
        std::iter::from_fn(|| {
            let bytes = frame(rest).unwrap()?;
            rest = &rest[bytes.len()..];
            Some(Sent(bytes.into()))
        })
        .collect()
    }

    #[track_caller]
    fn expect<const N: usize>(&mut self, peer: usize, commands: [u32; N]) -> [Sent; N] {
        let sent = self.sent(peer);
        assert_eq!(
            sent.iter()
                .map(|sent| sent.header().command)
                .collect::<Vec<_>>(),
            commands
        );
        sent.try_into().ok().unwrap()
    }

    #[track_caller]
    fn one(&mut self, peer: usize, command: u32) -> Sent {
        let [sent] = self.expect(peer, [command]);
        sent
    }

    #[track_caller]
    fn serve(&mut self, peer: usize, command: u32, code: u32) -> Sent {
        let request = self.one(peer, command);
        self.answer(peer, &request, code);
        request
    }

    fn answer(&mut self, peer: usize, request: &Sent, code: u32) {
        self.answer_with(peer, request, code, |_| {});
    }

    fn answer_with(
        &mut self,
        peer: usize,
        request: &Sent,
        code: u32,
        more: impl FnOnce(&mut Writer),
    ) {
        let mut out = Vec::new();
        pcrf(peer).answer(&mut out, &request.message(), code, more);
        out.chunks(7)
            .for_each(|piece| self.client.handle_bytes(self.now, peer, piece));
    }

    /// Returns the result.
    fn ask(
        &mut self,
        (application, command): (u32, u32),
        session: &str,
        more: impl FnOnce(&mut Writer),
    ) -> u32 {
        let mut out = Vec::new();
        encode(&mut out, Header::request(application, command, 5), |avps| {
            avps.bytes(avp::SESSION_ID, session);
            more(avps);
        });
        self.client.handle_bytes(self.now, 0, &out);
        self.one(0, command).message().result().unwrap()
    }

    fn tell(&mut self, id: SessionId, action: u32, component: u32) {
        let session = (self.client.local).session_id(&self.client.sessions[&id.into()]);
        let session = String::from_utf8(session).unwrap();
        let code = self.ask((application::RX, command::RE_AUTH), &session, |avps| {
            avps.unsigned(avp::SPECIFIC_ACTION, action);
            avps.group(avp::FLOWS, |flows| {
                flows.unsigned(avp::MEDIA_COMPONENT_NUMBER, component)
            });
        });
        assert_eq!(code, 2001);
    }

    /// An emergency session asks for identities.
    fn open(&mut self, emergency: bool, offer: Option<&str>) -> SessionId {
        self.serial += 1;
        let id = SessionId {
            worker: WorkerId(1),
            serial: self.serial,
            owner: Key(0),
            emergency,
        };
        let opening = Opening {
            address: [10, 0, 0, 1].into(),
            service: emergency.then(|| b"sos"[..].into()),
            wants_identities: emergency,
            icid: None,
            user: None,
            description: offer.map(|sdp| description(true, true, sdp)),
        };
        self.client
            .handle_command(self.now, Command::Open(id, opening.into()));
        id
    }

    fn describe(&mut self, id: SessionId, from_handset: bool, is_proposed: bool, sdp: &str) {
        let command = Command::Describe(id, description(from_handset, is_proposed, sdp));
        self.client.handle_command(self.now, command);
    }

    fn close(&mut self, id: SessionId) {
        self.client.handle_command(self.now, Command::Close(id));
    }

    /// A call with audio and video that peer 0 has authorised.
    fn call(&mut self, emergency: bool) -> SessionId {
        let id = self.open(emergency, Some(&[OFFER, VIDEO].concat()));
        self.describe(id, false, false, &[ANSWER, VIDEO].concat());
        self.serve(0, command::AA, 2001);
        self.events();
        id
    }

    fn events(&mut self) -> Vec<String> {
        let show = |(_, event)| match event {
            Event::Identities(it) => [it.imsi, it.msisdn, it.equipment]
                .map(|text| text.escape_ascii().to_string())
                .join("/"),
            other => format!("{other:?}"),
        };
        self.client.take_events().map(show).collect()
    }

    #[track_caller]
    fn assert_empty(&mut self) {
        let client = &self.client;
        assert!(client.sessions.is_empty() && client.timers.is_empty() && client.ending.is_empty());
        assert!(client.peers.iter().all(|peer| peer.queue.is_empty()));
    }
}

#[test]
fn the_pcrf_hears_of_answered_changes_one_at_a_time() {
    let mut bench = Bench::new(1);
    let id = bench.open(false, None);
    bench.expect(0, []);
    bench.describe(id, true, false, OFFER);
    let first = bench.one(0, command::AA);
    assert_eq!(first.number(avp::SERVICE_INFO_STATUS), Some(1));
    assert_eq!(
        (
            first.text(avp::DESTINATION_REALM),
            first.text(avp::DESTINATION_HOST)
        ),
        (Some("epc"), None)
    );
    bench.describe(id, false, false, &format!("{ANSWER}a=inactive\r\n"));
    bench.describe(id, false, false, ANSWER);
    bench.expect(0, []);
    bench.answer(0, &first, 2001);
    let update = bench.serve(0, command::AA, 2001);
    assert_eq!(update.text(avp::DESTINATION_HOST), Some("pcrf0.epc"));
    assert_eq!(
        [avp::SERVICE_INFO_STATUS, avp::RX_REQUEST_TYPE].map(|kind| update.number(kind)),
        [Some(0), Some(1)]
    );
    assert_eq!(update.statuses(), [2]);

    bench.describe(id, false, false, &format!("o=- 1 2\r\n{ANSWER}"));
    bench.describe(id, true, true, &[OFFER, VIDEO].concat());
    bench.expect(0, []);
    for (from_handset, direction, status) in [
        (true, "sendonly", 0),
        (true, "recvonly", 1),
        (false, "inactive", 3),
    ] {
        let [offer, answer] = if from_handset {
            [OFFER, ANSWER]
        } else {
            [ANSWER, OFFER]
        };
        bench.describe(
            id,
            from_handset,
            true,
            &format!("{offer}a={direction}\r\n{VIDEO}"),
        );
        bench.expect(0, []);
        bench.describe(id, !from_handset, false, &[answer, NO_VIDEO].concat());
        assert_eq!(bench.serve(0, command::AA, 2001).statuses(), [status, 4]);
    }
    bench.close(id);
    let str = bench.serve(0, command::SESSION_TERMINATION, 2001);
    assert_eq!(str.text(avp::SESSION_ID), Some("pcscf.ims;1;2;1.1"));
    assert!(bench.events().is_empty());
    bench.assert_empty();
}

#[test]
fn filters_follow_rtcp_and_tcp_and_codec_data_holds_no_key() {
    let mut bench = Bench::new(1);
    let keys =
        "k=clear:secret\r\na=crypto:1 X inline:secret\r\na=key-mgmt:secret\r\na=ice-pwd:secret\r\n";
    let more = "m=message 9 TCP/MSRP *\r\nm=video 65535 RTP/AVPF 97\r\nc=IN IP6 2001:db8::1\r\na=rtcp-mux\r\n";
    let id = bench.open(false, Some(&format!("{OFFER}{keys}a=rtcp:4444\r\n{more}")));
    bench.describe(
        id,
        false,
        false,
        &format!("{ANSWER}m=message 2855 TCP/MSRP *\r\n{VIDEO}"),
    );
    let aar = bench.one(0, command::AA);
    assert!(!aar.0.escape_ascii().to_string().contains("secret"));
    let rules: Vec<_> = (aar.media().into_iter())
        .flat_map(|media| media.all(avp::MEDIA_SUB_COMPONENT))
        .flat_map(|flows| flows.group().all(avp::FLOW_DESCRIPTION))
        .map(|rule| str::from_utf8(rule.data).unwrap())
        .collect();
    let expected = [
        "permit out 17 from 10.9.9.9 to 10.0.0.1 4000",
        "permit in 17 from 10.0.0.1 to 10.9.9.9 6000",
        "permit out 17 from 10.9.9.9 to 10.0.0.1 4444",
        "permit in 17 from 10.0.0.1 to 10.9.9.9 6001",
        "permit out 6 from 10.9.9.9 to 10.0.0.1",
        "permit in 6 from 10.0.0.1 to 10.9.9.9 2855",
        "permit out 17 from any to 2001:db8::1 65535",
        "permit in 17 from any to 10.9.9.9 7000",
        "permit in 17 from any to 10.9.9.9 7001",
    ];
    assert_eq!(rules, expected);
}

#[test]
fn no_description_makes_a_large_request() {
    let mut bench = Bench::new(1);
    let sdp = format!("{VIDEO}a=fmtp:{}\r\n", "x".repeat(400)).repeat(37);
    let id = bench.open(false, Some(&sdp));
    bench.describe(id, false, false, &sdp);
    let aar = bench.one(0, command::AA);
    assert_eq!(aar.media().len(), sdp::MAX_MEDIA);
    assert!(aar.0.len() < 16 << 10);
}

#[test]
fn identities_outlast_a_close_and_come_empty_on_any_failure() {
    let mut bench = Bench::new(1);
    let id = bench.open(true, None);
    bench.close(id);
    let aar = bench.one(0, command::AA);
    assert_eq!(
        (
            aar.number(avp::AF_REQUESTED_DATA),
            aar.text(avp::SERVICE_URN)
        ),
        (Some(1), Some("sos"))
    );
    bench.answer_with(0, &aar, 2001, |avps| {
        avps.subscription_id(0, "155");
        avps.subscription_id(1, "00101");
        avps.group(avp::USER_EQUIPMENT_INFO_EXTENSION, |info| {
            info.bytes(avp::USER_EQUIPMENT_INFO_IMEI, "35")
        });
    });
    assert_eq!(bench.events(), ["00101/155/35"]);
    bench.serve(0, command::SESSION_TERMINATION, 2001);

    let id = bench.open(true, None);
    bench.close(id);
    bench.serve(0, command::AA, 5065);
    bench.expect(0, []);
    assert_eq!(bench.events(), ["//"]);
    bench.client.handle_closed(bench.now, 0, "reset");
    let id = bench.open(true, None);
    assert_eq!(bench.events(), ["//"]);
    bench.close(id);
    bench.assert_empty();
}

#[test]
fn only_a_normal_call_without_a_final_authorisation_is_refused() {
    let mut bench = Bench::new(1);
    let id = bench.open(false, Some(OFFER));
    bench.serve(0, command::AA, 2001);
    bench.describe(id, false, false, ANSWER);
    bench.serve(0, command::AA, 5063);
    assert_eq!(bench.events(), ["Refused"]);
    bench.close(id);
    assert_eq!(
        bench
            .serve(0, command::SESSION_TERMINATION, 2001)
            .number(avp::TERMINATION_CAUSE),
        Some(4)
    );

    let id = bench.call(false);
    bench.describe(id, false, false, ANSWER);
    bench.serve(0, command::AA, 5063);
    bench.client.local.config.refuses_on_failure = false;
    bench.open(false, Some(OFFER));
    bench.serve(0, command::AA, 5063);
    assert!(bench.events().is_empty());
}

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

/// A PCRF that serves its connection in order, when it is let.
#[derive(Default)]
struct Model {
    unread: std::collections::VecDeque<Sent>,
    open: BTreeSet<String>,
}

impl Model {
    fn serve(&mut self, bench: &mut Bench, peer: usize, most: usize, is_willing: bool) {
        if bench.client.link(peer).is_none() || bench.client.peers[peer].is_opening() {
            self.unread.clear();
            return bench.connect(peer, application::RX);
        }
        self.unread.extend(bench.sent(peer));
        for request in self.unread.drain(..most.min(self.unread.len())) {
            let session = request.text(avp::SESSION_ID).unwrap_or_default();
            assert!(
                (request.text(avp::DESTINATION_HOST)).is_none_or(|host| host == pcrf(peer).host)
            );
            match request.header().command {
                command::AA if is_willing => drop(self.open.insert(session.into())),
                command::SESSION_TERMINATION => drop(self.open.remove(session)),
                _ => {}
            }
            let is_refused = request.header().command == command::AA && !is_willing;
            bench.answer(peer, &request, if is_refused { 5063 } else { 2001 });
        }
    }
}

#[test]
fn whatever_the_peers_do_no_session_is_left_and_identities_come_once() {
    for seed in 0..100 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut bench, mut models) = (Bench::new(2), [(); 2].map(|()| Model::default()));
        let (mut open, mut queries) = (Vec::new(), 0);
        for _ in 0..150 {
            let (peer, some) = (random.usize(..2), random.usize(..open.len().max(1)));
            match random.u8(..12) {
                0 | 1 => {
                    open.push(bench.open(random.bool(), random.bool().then_some(OFFER)));
                    queries += usize::from(open[open.len() - 1].emergency);
                }
                2 | 3 if !open.is_empty() => {
                    let sdp = [OFFER, ANSWER, VIDEO][random.usize(..3)];
                    bench.describe(open[some], random.bool(), random.bool(), sdp);
                }
                4 if !open.is_empty() => bench.close(open.swap_remove(some)),
                5 => bench.wait(random.u64(..2500)),
                6 if random.u8(..4) == 0 => bench.client.handle_closed(bench.now, peer, "reset"),
                _ => models[peer].serve(&mut bench, peer, random.usize(..4), random.u8(..8) > 0),
            }
        }
        open.into_iter().for_each(|id| bench.close(id));
        for round in 0..200 {
            models[round % 2].serve(&mut bench, round % 2, usize::MAX, true);
            bench.wait(250);
        }
        bench.assert_empty();
        assert!(models.iter().all(|model| model.open.is_empty()), "{seed}");
        assert_eq!(
            bench.events().iter().filter(|event| *event == "//").count(),
            queries,
            "{seed}"
        );
    }
}
