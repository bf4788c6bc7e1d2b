//! The client in virtual time, with the test as its peers.

mod model;
mod peers;
mod sessions;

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
