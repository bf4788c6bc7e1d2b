//! TLS clients in memory, under a clock that the test sets.

use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use rustls::ClientConnection;

use super::super::connection::PATIENCE;
use super::super::{Command, ConnectionQuota, REVIEW_BATCH};
use super::*;
use crate::config::Config;
use crate::engine::{Shared, Transmit};
use crate::flow::{ListenerId, WorkerId};

const MOMENT: Duration = Duration::from_millis(1);
const HANDSET: [u8; 4] = [127, 0, 1, 1];
const ON_EMERGENCY_BEARER: [u8; 4] = [127, 0, 2, 1];

struct Rig {
    driver: Driver,
    table: Connections,
    ports: u16,
}

impl Rig {
    fn new() -> Self {
        let (folder, own) = (
            tempfile::tempdir().unwrap(),
            rcgen::generate_simple_self_signed(["own".into()]).unwrap(),
        );
        let file = folder.path().join("own.pem");
        std::fs::write(&file, own.cert.pem() + &own.signing_key.serialize_pem()).unwrap();
        let config = format!(
            r#"node = {{ domain = "ims.example", workers = 1 }}
            access.listen = "tls:127.0.0.1:5061"
            core = {{ listen = "udp:127.0.0.1:5062", registrars = "sip:127.0.0.1:5080" }}
            emergency = {{ enabled = false, address_pools = "127.0.2.0/24" }}
            tls = {{ certificate = {file:?}, key = {file:?}, ca = {file:?} }}"#
        );
        let shared = Shared::new(Config::parse(&config, "test").unwrap(), [0; 32]);
        Self {
            driver: Driver::new(shared, WorkerId(0), Time::default()),
            table: Connections::new(Arc::new(ConnectionQuota::new(5_000, 10_000, 1))),
            ports: 0,
        }
    }

    fn accept(&mut self, ip: [u8; 4]) -> ConnectionId {
        let socket = OwnedFd::from(UnixStream::pair().unwrap().0);
        self.ports += 1;
        self.table.handle_accepted(
            &mut self.driver,
            ListenerId(0),
            socket.into(),
            (ip, self.ports).into(),
        );
        let Some(Command::Read(id)) = self.table.commands.pop_back() else {
            panic!("not read")
        };
        id
    }

    fn client(&self) -> ClientConnection {
        let config = self
            .driver
            .shared
            .config
            .tls
            .as_ref()
            .unwrap()
            .client
            .clone();
        ClientConnection::new(config, "own".try_into().unwrap()).unwrap()
    }

    fn read(&mut self, id: ConnectionId, bytes: &[u8]) {
        self.table.handle_read(&mut self.driver, id, Ok(bytes));
    }

    fn is_answered(&self, id: ConnectionId) -> bool {
        self.table
            .unwritten(id)
            .is_some_and(|(_, bytes)| !bytes.is_empty())
    }

    fn established(&mut self) -> (ConnectionId, ClientConnection) {
        let (id, mut client) = (self.accept(HANDSET), self.client());
        for _ in 0..2 {
            self.read(id, &records(&mut client));
            self.table.shake_hands(&mut self.driver);
            let answer = self.table.unwritten(id).unwrap().1.to_vec();
            self.table
                .handle_written(&mut self.driver, id, Ok(answer.len()));
            client.read_tls(&mut &answer[..]).unwrap();
            client.process_new_packets().unwrap();
        }
        assert_eq!(self.table.unfinished_bytes, 0);
        (id, client)
    }

    /// Lets time pass, and returns the number of connections.
    fn wait(&mut self, duration: Duration) -> u64 {
        self.driver.now = self.driver.now + duration;
        (0..=MOST_WAITING / REVIEW_BATCH).for_each(|_| self.table.handle_timeout(&mut self.driver));
        let open = self.driver.counters().connections.get();
        assert!(open > 0 || (self.table.unfinished_bytes, self.table.backlog) == (0, 0));
        open
    }

    fn count(&self, reason: Reason) -> u64 {
        self.driver.counters().refusals(reason).get()
    }
}

fn records(client: &mut ClientConnection) -> Vec<u8> {
    let mut bytes = Vec::new();
    while client.wants_write() {
        client.write_tls(&mut bytes).unwrap();
    }
    bytes
}

#[test]
fn in_a_storm_a_batch_answers_one_hello_of_each_lane_and_sessions_go_on() {
    crate::io::raise_descriptor_limit().unwrap();
    let mut rig = Rig::new();
    let (session, mut client) = rig.established();
    let hello = records(&mut rig.client());
    let sources = std::iter::repeat_n(HANDSET, MOST_WAITING + 1).chain([ON_EMERGENCY_BEARER]);
    let storm: Vec<_> = sources.map(|ip| rig.accept(ip)).collect();
    storm.iter().for_each(|&id| rig.read(id, &hello));
    assert_eq!(rig.count(Reason::HandshakesFull), 1);

    client.writer().write_all(b"\r\n\r\n").unwrap();
    rig.read(session, &records(&mut client));
    assert!(rig.is_answered(session));
    let last = storm.len() - 1;
    for expected in [&[][..], &[1, last], &[1, 2, last]] {
        let answered: Vec<_> = (0..storm.len())
            .filter(|&index| rig.is_answered(storm[index]))
            .collect();
        assert_eq!(answered, expected);
        rig.table.shake_hands(&mut rig.driver);
    }
    assert_eq!(rig.wait(HANDSHAKE_TIMEOUT), 1);
}

#[test]
fn a_silent_or_slow_handshake_is_cut_off() {
    let mut rig = Rig::new();
    let ([_silent, slow], hello) = (
        [HANDSET; 2].map(|ip| rig.accept(ip)),
        records(&mut rig.client()),
    );
    rig.read(slow, &hello[..20]);
    rig.table.shake_hands(&mut rig.driver);
    assert_eq!(rig.wait(HANDSHAKE_TIMEOUT - MOMENT), 2);
    rig.read(slow, &hello[20..]);
    rig.table.shake_hands(&mut rig.driver);
    assert!(rig.is_answered(slow));
    assert_eq!(rig.wait(MOMENT), 0);
    assert_eq!(rig.count(Reason::ConnectionStalled), 2);
}

#[test]
fn an_oversized_hello_is_cut_off() {
    let mut rig = Rig::new();
    let id = rig.accept(HANDSET);
    rig.read(id, &[22; MOST_HELLO_BYTES]);
    assert_eq!(rig.wait(MOMENT), 1);
    rig.read(id, &[22]);
    assert_eq!(rig.wait(MOMENT), 0);
}

#[test]
fn a_trickled_record_is_cut_off() {
    let mut rig = Rig::new();
    let (id, mut client) = rig.established();
    let [first, second] = [(); 2].map(|()| {
        client.writer().write_all(b"\r").unwrap();
        records(&mut client)
    });
    rig.read(id, &first[..4]);
    assert_eq!(rig.wait(PATIENCE - MOMENT), 1);
    // The end of one record starts the time of the next.
    rig.read(id, &[&first[4..], &second[..2]].concat());
    assert_eq!(rig.wait(PATIENCE - MOMENT), 1);
    rig.read(id, &second[2..10]);
    assert_eq!(rig.wait(MOMENT), 0);
}

#[test]
fn a_peer_that_does_not_read_is_cut_off_and_its_messages_reported() {
    let mut rig = Rig::new();
    let (id, _client) = rig.established();
    let transmit = Transmit {
        flow: rig.table.slab.get(id).unwrap().flow,
        listening_port: 5061,
        range: 0..0,
        emergency: false,
    };
    (0..3).for_each(|_| rig.table.send(&mut rig.driver, &transmit, &[b'x'; 60_000]));
    assert!(rig.table.unwritten(id).unwrap().1.len() < 60_000);
    assert_eq!(rig.wait(PATIENCE - MOMENT), 1);
    assert_eq!(rig.wait(MOMENT), 0);
    assert_eq!(rig.count(Reason::SendFailed), 3);
}
