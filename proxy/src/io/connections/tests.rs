//! Real sockets under a clock that the test sets, with the test as the back end.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use super::*;
use crate::flow::Flow;
use crate::io::driver::tests::driver;

const REQUEST: &[u8] = b"OPTIONS sip:a SIP/2.0\r\nContent-Length: 0\r\n\r\n";
const RINGING: &[u8] = b"SIP/2.0 180 Ringing\r\nContent-Length: 0\r\n\r\n";
const OK: &[u8] = b"SIP/2.0 200 OK\r\nContent-Length: 0\r\n\r\n";
const MOMENT: Duration = Duration::from_millis(1);

/// A table with one accepted connection.
struct Rig {
    driver: Driver,
    table: Connections,
    id: ConnectionId,
    flow: Flow,
    /// Where the peer listens.
    listening: TcpListener,
}

impl Rig {
    /// Also returns the peer's end.
    fn new() -> (Self, TcpStream) {
        let listening = TcpListener::bind("127.0.0.1:0").unwrap();
        let peer = TcpStream::connect(listening.local_addr().unwrap()).unwrap();
        peer.set_read_timeout(Some(Duration::from_secs(10)))
            .unwrap();
        let (socket, remote) = listening.accept().unwrap();
        socket.set_nonblocking(true).unwrap();
        let mut driver = driver();
        let mut table = Connections::new(Arc::new(ConnectionQuota::new(10, 1_000, 1)));
        table.handle_accepted(&mut driver, ListenerId(0), socket.into(), remote);
        let Some(Command::Read(id)) = table.commands.pop_front() else {
            panic!("not read")
        };
        let flow = Flow::new(ListenerId(0), remote, driver.worker);
        (
            Self {
                driver,
                table,
                id,
                flow,
                listening,
            },
            peer,
        )
    }

    /// What the core makes of the bytes is not sent.
    fn read(&mut self, bytes: &[u8]) {
        self.table.handle_read(&mut self.driver, self.id, Ok(bytes));
        self.driver.out.clear();
    }

    fn send(&mut self, message: &[u8]) {
        let listening_port = self.listening.local_addr().unwrap().port();
        let transmit = Transmit {
            flow: self.flow,
            listening_port,
            range: 0..0,
            emergency: false,
        };
        self.table.send(&mut self.driver, &transmit, message);
    }

    /// Returns the number of writes.
    fn flush(&mut self) -> usize {
        let mut writes = 0;
        while let Some(command) = self.table.commands.pop_front() {
            if let Command::Write(id) = command
                && let Some((mut socket, bytes)) = self.table.unwritten(id)
            {
                let written = socket.write(bytes);
                self.table.handle_written(&mut self.driver, id, written);
                writes += 1;
            }
        }
        writes
    }

    /// Answers every write as the kernel does while it cannot take one.
    fn block(&mut self) {
        while let Some(command) = self.table.commands.pop_front() {
            if let Command::Write(id) = command {
                self.table.handle_written(
                    &mut self.driver,
                    id,
                    Err(io::ErrorKind::WouldBlock.into()),
                );
            }
        }
    }

    /// Lets time pass, and returns the number of connections.
    fn wait(&mut self, duration: Duration) -> u64 {
        self.driver.now = self.driver.now + duration;
        self.table.handle_timeout(&mut self.driver);
        let open = self.driver.counters().connections.get();
        if open == 0 {
            let Connections {
                by_flow,
                reviews,
                backlog,
                ..
            } = &self.table;
            assert_eq!((by_flow.len(), reviews.len(), *backlog), (0, 0, 0));
        }
        open
    }

    fn count(&self, reason: Reason) -> u64 {
        self.driver.counters().refusals(reason).get()
    }
}

fn rest_of(mut peer: TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    peer.read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn a_batch_takes_one_write_and_an_idle_connection_is_closed() {
    let (mut rig, peer) = Rig::new();
    rig.read(b"\r\n\r\n");
    rig.send(RINGING);
    rig.send(OK);
    assert_eq!(rig.flush(), 1);
    assert!(rig.table.slab.get(rig.id).unwrap().output.is_none());
    assert_eq!(
        rig.wait(rig.driver.shared.config.limits.connection_idle - MOMENT),
        1
    );
    assert_eq!(rig.wait(MOMENT), 0);
    assert_eq!(rest_of(peer), [b"\r\n", RINGING, OK].concat());
}

#[test]
fn a_trickled_message_is_cut_off() {
    let (mut rig, _peer) = Rig::new();
    rig.read(&REQUEST[..9]);
    assert_eq!(rig.wait(PATIENCE - MOMENT), 1);
    rig.read(&REQUEST[9..12]);
    assert_eq!(rig.wait(MOMENT), 0);
    assert_eq!(rig.count(Reason::ConnectionStalled), 1);
}

#[test]
fn a_peer_that_does_not_read_is_cut_off_in_time() {
    let (mut rig, _peer) = Rig::new();
    rig.send(RINGING);
    rig.block();
    assert_eq!(rig.wait(PATIENCE - MOMENT), 1);
    rig.send(OK);
    assert_eq!(rig.wait(MOMENT), 0);
    assert_eq!(
        (
            rig.count(Reason::ConnectionStalled),
            rig.count(Reason::SendFailed)
        ),
        (1, 2)
    );
}

#[test]
fn a_peer_that_does_not_read_is_cut_off_at_the_limit() {
    let (mut rig, _peer) = Rig::new();
    let message = [b'x'; 1 << 15];
    let room = sending::ACCESS_BACKLOG / message.len();
    (0..room).for_each(|_| rig.send(&message));
    rig.block();
    assert_eq!(rig.wait(MOMENT), 1);
    rig.send(&message);
    assert_eq!(rig.wait(MOMENT), 0);
    assert_eq!(rig.count(Reason::SendFailed), room as u64 + 1);
}

#[test]
fn a_peer_that_is_owed_nothing_is_closed_when_it_closes() {
    let (mut rig, _peer) = Rig::new();
    rig.read(&[REQUEST, b"ACK sip:a SIP/2.0\r\n\r\n", OK].concat());
    rig.send(OK);
    rig.flush();
    rig.read(b"");
    assert_eq!(rig.wait(Duration::ZERO), 0);
}

#[test]
fn a_half_closed_peer_gets_its_final_response() {
    let (mut rig, peer) = Rig::new();
    rig.read(REQUEST);
    rig.read(b"");
    for (response, open) in [(RINGING, 1), (OK, 0)] {
        assert_eq!(rig.wait(PATIENCE / 2), 1);
        rig.send(response);
        rig.flush();
        assert_eq!(rig.wait(RESET_WAIT), open);
    }
    assert_eq!(rest_of(peer), [RINGING, OK].concat());
}

#[test]
fn a_half_closed_peer_gets_no_request_and_is_not_kept_for_ever() {
    let (mut rig, peer) = Rig::new();
    rig.read(REQUEST);
    rig.read(b"");
    rig.send(REQUEST);
    assert_eq!(rig.wait(Duration::ZERO), 2);
    assert_eq!(rig.wait(PATIENCE), 0);
    assert_eq!(rest_of(peer), b"");
}

#[test]
fn a_response_that_a_closed_peer_refuses_is_sent_again() {
    let (mut rig, peer) = Rig::new();
    drop(peer);
    rig.read(REQUEST);
    rig.read(b"");
    rig.send(OK);
    rig.flush();
    // The reset comes in real time.
    let mut poll = libc::pollfd {
        fd: rig.table.unwritten(rig.id).unwrap().0.as_raw_fd(),
        events: 0,
        revents: 0,
    };
    // SAFETY: the pointer is to one live `pollfd`.
    assert_eq!(unsafe { libc::poll(&mut poll, 1, 10_000) }, 1);
    assert_eq!(rig.wait(RESET_WAIT), 0);
    let out = &rig.driver.out;
    assert_eq!(
        (
            out.transmits[0].flow,
            &out.bytes[out.transmits[0].range.clone()]
        ),
        (rig.flow, OK)
    );
}

#[test]
fn messages_share_a_new_connection_and_fail_together_if_it_never_opens() {
    let (mut rig, _peer) = Rig::new();
    rig.read(b"");
    assert_eq!(rig.wait(Duration::ZERO), 0);
    rig.send(REQUEST);
    rig.send(OK);
    rig.block();
    assert_eq!(rig.wait(CONNECT_TIMEOUT - MOMENT), 1);
    // The new connection has the place of the old, but not its name.
    rig.read(b"");
    assert_eq!(rig.count(Reason::SendFailed), 0);
    assert_eq!(rig.wait(MOMENT), 0);
    assert_eq!(rig.count(Reason::SendFailed), 2);
}

#[test]
fn a_refusal_is_flushed_before_the_end_of_the_stream() {
    let (mut rig, peer) = Rig::new();
    rig.read(b"INVITE sip:a SIP/2.0\r\nContent-Length: 99999\r\n\r\n");
    let refusal = b"SIP/2.0 513 Message Too Large\r\n\r\n";
    rig.send(refusal);
    assert_eq!(rig.wait(Duration::ZERO), 1);
    rig.flush();
    rig.read(b"\r\n\r\n");
    rig.flush();
    assert_eq!(rig.wait(Duration::ZERO), 1);
    assert_eq!(rest_of(peer), refusal);
    assert_eq!(rig.wait(REFUSAL_LINGER), 0);
}
