//! One SIP endpoint beside the proxy. It does only what a test tells it to.

use std::cell::{RefCell, RefMut};
use std::collections::HashSet;
use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::{Domain, Socket, Type};

use super::{AUTHORITY, Identity, PATIENCE, Sip, Transport, unique};

pub(crate) struct Party {
    name: String,
    /// Where it listens, and what its Via and Contact say.
    pub(crate) address: SocketAddr,
    pub(crate) transport: Transport,
    /// The proxy's listener on this party's side, where all its requests go.
    pub(crate) proxy: SocketAddr,
    /// What it shows over TLS, if not a good certificate for its address.
    pub(crate) identity: RefCell<Option<Identity>>,
    state: RefCell<State>,
}

#[derive(Default)]
struct State {
    udp: Option<UdpSocket>,
    listener: Option<TcpListener>,
    connections: Vec<Connection>,
    /// Received, and not yet asked for.
    unread: Vec<Sip>,
    seen: HashSet<Vec<u8>>,
    /// Retransmissions, kept apart since a slow machine causes them at any time.
    repeats: Vec<Vec<u8>>,
    /// Answers to keep-alives (RFC 5626 3.5.1).
    pongs: usize,
}

struct Connection {
    stream: TcpStream,
    tls: Option<rustls::Connection>,
    remote: SocketAddr,
    buffer: Vec<u8>,
}

impl Party {
    pub(super) fn new(
        name: &str,
        address: SocketAddr,
        transport: Transport,
        proxy: SocketAddr,
    ) -> Self {
        let party = Self {
            name: name.into(),
            address,
            transport,
            proxy,
            identity: RefCell::default(),
            state: RefCell::default(),
        };
        party.listen(transport);
        party
    }

    pub(crate) fn listen(&self, transport: Transport) {
        let mut state = self.state.borrow_mut();
        match transport {
            Transport::Udp => {
                let socket = UdpSocket::bind(self.address).unwrap();
                socket.set_nonblocking(true).unwrap();
                state.udp = Some(socket);
            }
            Transport::Tcp | Transport::Tls => {
                let listener = TcpListener::bind(self.address).unwrap();
                listener.set_nonblocking(true).unwrap();
                state.listener = Some(listener);
            }
        }
    }

    pub(crate) fn uri(&self) -> String {
        format!("sip:{}{}", self.address, self.transport.parameter())
    }

    /// This party as an entry of Route.
    pub(crate) fn route(&self) -> String {
        format!("<{};lr>", self.uri())
    }

    /// With a new branch.
    pub(crate) fn via(&self) -> String {
        format!(
            "{} {};branch=z9hG4bK-{};rport",
            self.transport.protocol(),
            self.address,
            unique()
        )
    }

    /// Where its requests come from. On TCP the port is not the one in Via, as with real phones.
    pub(crate) fn source(&self) -> SocketAddr {
        match self.transport {
            Transport::Udp => self.address,
            _ => self.connection(self.proxy).stream.local_addr().unwrap(),
        }
    }

    /// A request outside any dialog.
    pub(crate) fn new_request(&self, method: &str, uri: &str, from: &str) -> Sip {
        Sip::request(method, uri)
            .with("Via", self.via())
            .with("Max-Forwards", 70)
            .with("From", format!("<{from}>;tag=from{}", unique()))
            .with("To", format!("<{uri}>"))
            .with("Call-ID", format!("call-{}@lab.invalid", unique()))
            .with("CSeq", format!("1 {method}"))
            .with("Contact", format!("<{}>", self.uri()))
    }

    /// The response that a user agent would give, not yet sent.
    pub(crate) fn response(&self, request: &Sip, status: u16) -> Sip {
        let response = request.response(status, &format!("to-{}", self.name));
        match (request.method(), status) {
            ("INVITE" | "UPDATE" | "SUBSCRIBE" | "NOTIFY" | "REFER", 101..300) => response
                .copying(request, &["Record-Route"])
                .with("Contact", format!("<{}>", self.uri())),
            _ => response,
        }
    }

    pub(crate) fn answer(&self, request: &Sip, status: u16) -> Sip {
        self.send(self.response(request, status))
    }

    /// Sends a request to the proxy, or a response back the way its request came.
    pub(crate) fn send(&self, message: Sip) -> Sip {
        let way = message
            .status()
            .and(message.origin)
            .unwrap_or((self.transport, self.proxy));
        self.transmit(way, &message.to_bytes());
        message
    }

    pub(crate) fn send_bytes(&self, bytes: &[u8]) {
        self.transmit((self.transport, self.proxy), bytes);
    }

    pub(crate) fn transmit(&self, (transport, remote): (Transport, SocketAddr), bytes: &[u8]) {
        self.trace("sends to", (transport, remote), bytes);
        let outcome = match transport {
            Transport::Udp => self
                .state
                .borrow()
                .udp
                .as_ref()
                .unwrap()
                .send_to(bytes, remote)
                .map(drop),
            _ => self.connection(remote).write(bytes),
        };
        // The proxy may close a connection before it has read all; what follows then shows.
        if let Err(error) = outcome {
            println!("--- {} could not send: {error}", self.name);
        }
    }

    /// The request `sent`, as the proxy passed it on.
    #[track_caller]
    pub(crate) fn expect(&self, sent: &Sip) -> Sip {
        Self::first_to_receive(std::slice::from_ref(self), sent).1
    }

    /// Which of `parties` gets the request `sent`, and in what form.
    #[track_caller]
    pub(crate) fn first_to_receive(parties: &[Self], sent: &Sip) -> (usize, Sip) {
        let what = format!("{} of {}", sent.header("CSeq"), sent.call_id());
        Self::wait(parties, &what, |state| {
            state.take(|m| m.status().is_none() && same_exchange(m, sent))
        })
    }

    /// A request that the proxy made itself within the call of `sent`.
    #[track_caller]
    pub(crate) fn expect_in_call(&self, sent: &Sip, method: &str) -> Sip {
        self.receive(&format!("{method} of {}", sent.call_id()), |m| {
            m.status().is_none() && m.call_id() == sent.call_id() && m.method() == method
        })
    }

    /// The next response to `request`, which must have this status. A 100 counts only if asked for.
    #[track_caller]
    pub(crate) fn expect_status(&self, request: &Sip, status: u16) -> Sip {
        let what = format!(
            "{status} to {} of {}",
            request.header("CSeq"),
            request.call_id()
        );
        let response = self.receive(&what, |m| {
            m.status().is_some_and(|got| got != 100 || status == 100) && same_exchange(m, request)
        });
        assert_eq!(
            response.status(),
            Some(status),
            "{} got\n{response}",
            self.name
        );
        response
    }

    /// Sends `request`, and expects the proxy to answer it so.
    #[track_caller]
    pub(crate) fn expect_refusal(&self, request: Sip, status: u16) -> Sip {
        let request = self.send(request);
        let response = self.expect_status(&request, status);
        if request.method() == "INVITE" {
            self.send(request.ack(&response));
        }
        response
    }

    /// One more copy of a message that was received before.
    #[track_caller]
    pub(crate) fn expect_repeat(&self, message: &Sip) {
        let bytes = message.to_bytes();
        self.wait_for("a retransmission", |state| {
            let index = state.repeats.iter().position(|repeat| *repeat == bytes)?;
            Some(state.repeats.remove(index))
        });
    }

    /// How many more copies of `message` have come since the last call.
    pub(crate) fn take_repeats(&self, message: &Sip) -> usize {
        self.read();
        let bytes = message.to_bytes();
        self.state
            .borrow_mut()
            .repeats
            .extract_if(.., |repeat| *repeat == bytes)
            .count()
    }

    #[track_caller]
    pub(crate) fn expect_pong(&self) {
        self.wait_for("a CRLF", |state| {
            (state.pongs > 0).then(|| state.pongs -= 1)
        });
    }

    #[track_caller]
    pub(crate) fn expect_disconnection(&self) {
        self.wait_for("the end of the connection", |state| {
            state.connections.is_empty().then_some(())
        });
    }

    #[track_caller]
    pub(crate) fn receive(&self, what: &str, wanted: impl Fn(&Sip) -> bool) -> Sip {
        self.wait_for(what, |state| state.take(&wanted))
    }

    /// A message that has come already.
    pub(crate) fn try_receive(&self, wanted: impl Fn(&Sip) -> bool) -> Option<Sip> {
        self.read();
        self.state.borrow_mut().take(wanted)
    }

    /// No unread message belongs to the call of `sent`, apart from a 100. Meaningful only after
    /// something that would have come later has come: see [`super::Lab::settle`].
    #[track_caller]
    pub(crate) fn assert_no_more_of(&self, sent: &Sip) {
        if let Some(message) =
            self.try_receive(|m| m.call_id() == sent.call_id() && m.status() != Some(100))
        {
            panic!("{} must not get\n{message}", self.name);
        }
    }

    /// Closes every connection, and does not wait for the proxy to notice.
    pub(crate) fn close(&self) {
        for connection in self.state.borrow_mut().connections.drain(..) {
            // Dropping is not enough while another test's new process has the descriptor too.
            connection.stream.shutdown(Shutdown::Both).unwrap();
        }
    }

    /// Resets every connection.
    pub(crate) fn abort(&self) {
        // Some may not have been accepted yet.
        self.read();
        for connection in self.state.borrow_mut().connections.drain(..) {
            Socket::from(connection.stream)
                .set_linger(Some(Duration::ZERO))
                .unwrap();
        }
    }

    /// Closes every connection, and waits until the proxy has closed its end too.
    pub(crate) fn disconnect(&self) {
        for connection in &self.state.borrow().connections {
            connection.stream.shutdown(Shutdown::Write).unwrap();
        }
        self.expect_disconnection();
    }

    #[track_caller]
    fn wait_for<T>(&self, what: &str, found: impl FnMut(&mut State) -> Option<T>) -> T {
        Self::wait(std::slice::from_ref(self), what, found).1
    }

    #[track_caller]
    fn wait<T>(
        parties: &[Self],
        what: &str,
        mut found: impl FnMut(&mut State) -> Option<T>,
    ) -> (usize, T) {
        let start = Instant::now();
        loop {
            for (index, party) in parties.iter().enumerate() {
                party.read();
                if let Some(found) = found(&mut party.state.borrow_mut()) {
                    return (index, found);
                }
            }
            assert!(
                start.elapsed() < PATIENCE,
                "{} waited in vain for {what}",
                parties[0].name
            );
            let states: Vec<_> = parties.iter().map(|party| party.state.borrow()).collect();
            let mut sockets: Vec<_> = states.iter().flat_map(|state| state.sockets()).collect();
            // An interrupted wait is as good as a finished one.
            let _ = poll(&mut sockets, 1000_u16);
        }
    }

    /// Takes in all that has arrived.
    fn read(&self) {
        let state = &mut *self.state.borrow_mut();
        let mut buffer = vec![0; 1 << 16];
        let mut arrived = Vec::new();
        while let Some(Ok((length, remote))) =
            state.udp.as_ref().map(|udp| udp.recv_from(&mut buffer))
        {
            let (message, used) =
                Sip::parse(&buffer[..length]).expect("a whole message in a datagram");
            assert_eq!(used, length, "bytes after the body of\n{message}");
            arrived.push((message, (Transport::Udp, remote)));
        }
        while let Some(Ok((stream, remote))) = state.listener.as_ref().map(TcpListener::accept) {
            let tls = self.tls_identity().map(|identity| identity.server());
            state.connections.push(Connection::new(stream, remote, tls));
        }
        state.connections.retain_mut(|connection| {
            let open = connection.fill(&mut buffer);
            loop {
                if connection.buffer.starts_with(b"\r\n") {
                    connection.buffer.drain(..2);
                    state.pongs += 1;
                } else if let Some((message, used)) = Sip::parse(&connection.buffer) {
                    assert!(
                        message.has("Content-Length"),
                        "no Content-Length on a stream in\n{message}"
                    );
                    connection.buffer.drain(..used);
                    let transport = connection
                        .tls
                        .as_ref()
                        .map_or(Transport::Tcp, |_| Transport::Tls);
                    arrived.push((message, (transport, connection.remote)));
                } else {
                    return open;
                }
            }
        });
        for (mut message, origin) in arrived {
            let bytes = message.to_bytes();
            if state.seen.contains(&bytes) {
                state.repeats.push(bytes);
                continue;
            }
            self.trace("receives from", origin, &bytes);
            message.origin = Some(origin);
            state.seen.insert(bytes);
            state.unread.push(message);
        }
    }

    /// The connection to `remote`, opened if there is none.
    fn connection(&self, remote: SocketAddr) -> RefMut<'_, Connection> {
        RefMut::map(self.state.borrow_mut(), |State { connections, .. }| {
            let known = connections.iter().position(|known| known.remote == remote);
            let index = known.unwrap_or_else(|| {
                connections.push(self.connect(remote));
                connections.len() - 1
            });
            &mut connections[index]
        })
    }

    fn tls_identity(&self) -> Option<Identity> {
        let good = || AUTHORITY.issue(&[self.address.ip()]);
        (self.transport == Transport::Tls)
            .then(|| self.identity.borrow_mut().get_or_insert_with(good).clone())
    }

    fn connect(&self, remote: SocketAddr) -> Connection {
        let socket = Socket::new(Domain::for_address(remote), Type::STREAM, None).unwrap();
        socket
            .bind(&SocketAddr::new(self.address.ip(), 0).into())
            .unwrap();
        socket.connect_timeout(&remote.into(), PATIENCE).unwrap();
        let tls = self
            .tls_identity()
            .map(|identity| identity.client(remote.ip()));
        Connection::new(socket.into(), remote, tls)
    }

    fn trace(&self, verb: &str, (transport, remote): (Transport, SocketAddr), bytes: &[u8]) {
        let text = String::from_utf8_lossy(&bytes[..bytes.len().min(2500)]);
        println!(
            "--- {} {verb} {transport}:{remote}\n{}",
            self.name,
            text.trim_end()
        );
    }
}

impl State {
    fn take(&mut self, wanted: impl Fn(&Sip) -> bool) -> Option<Sip> {
        let index = self.unread.iter().position(wanted)?;
        Some(self.unread.remove(index))
    }

    fn sockets(&self) -> impl Iterator<Item = PollFd<'_>> {
        let udp = self.udp.iter().map(readable);
        let listener = self.listener.iter().map(readable);
        udp.chain(listener)
            .chain(self.connections.iter().map(|c| readable(&c.stream)))
    }
}

impl Connection {
    fn new(stream: TcpStream, remote: SocketAddr, tls: Option<rustls::Connection>) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self {
            stream,
            tls,
            remote,
            buffer: Vec::new(),
        }
    }

    fn write(&mut self, bytes: &[u8]) -> std::io::Result<()> {
        let Some(tls) = &mut self.tls else {
            return self.stream.write_all(bytes);
        };
        tls.set_buffer_limit(None);
        tls.writer().write_all(bytes)?;
        while tls.is_handshaking() || tls.wants_write() {
            tls.complete_io(&mut self.stream)?;
        }
        Ok(())
    }

    /// Reads what is there, and tells whether the connection is still open.
    fn fill(&mut self, scratch: &mut [u8]) -> bool {
        while poll(&mut [readable(&self.stream)], PollTimeout::ZERO) != Ok(0) {
            if let Some(tls) = &mut self.tls {
                let open = tls
                    .read_tls(&mut self.stream)
                    .is_ok_and(|length| length > 0)
                    && tls.process_new_packets().is_ok();
                // It ends by saying that there is no more for now.
                let _ = tls.reader().read_to_end(&mut self.buffer);
                while tls.wants_write() && tls.write_tls(&mut self.stream).is_ok() {}
                match open {
                    true => continue,
                    false => return false,
                }
            }
            match self.stream.read(scratch) {
                Ok(length @ 1..) => self.buffer.extend_from_slice(&scratch[..length]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                _ => return false,
            }
        }
        true
    }
}

fn same_exchange(a: &Sip, b: &Sip) -> bool {
    a.call_id() == b.call_id() && a.sequence() == b.sequence() && a.method() == b.method()
}

fn readable(socket: &impl AsFd) -> PollFd<'_> {
    PollFd::new(socket.as_fd(), PollFlags::POLLIN)
}
