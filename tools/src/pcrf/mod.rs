//! A PCRF for labs: the Rx side only (TS 29.214), with the subscriber file in place of a gateway.

mod sessions;

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use mayday_diameter::{Message, frame};

use self::sessions::Sessions;
pub(crate) use self::sessions::{Mode, Notice};
use crate::Result;
use crate::subscriber::{Source, Subscriber};

const MAX_CONNECTIONS: usize = 64;

/// How long a peer may leave our messages unread.
const WRITE_TIMEOUT: Duration = Duration::from_secs(2);

const USAGE: &str = "commands: serve, refuse, stall, list, abort [N], lose [N], recover [N]";

#[derive(clap::Args)]
#[command(
    after_help = "Standard input takes commands: serve, refuse, stall, list; and abort, \
    lose or recover, with a session's number or for all sessions."
)]
pub(crate) struct Options {
    /// Where to listen for Diameter over TCP
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.40:3868")]
    listen: SocketAddr,
    /// Origin-Host; what follows its first dot is the realm
    #[arg(long, value_name = "NAME", default_value = Pcrf::HOST)]
    host: String,
    /// How to treat requests at first
    #[arg(long, value_enum, default_value_t = Mode::Serve)]
    mode: Mode,
    /// Print no line for each request
    #[arg(long)]
    quiet: bool,
    #[command(flatten)]
    source: Source,
}

/// Serves until the process is ended.
pub(crate) fn run(options: &Options) -> Result<()> {
    let print = |line: &str| drop(writeln!(io::stdout(), "{line}"));
    let (subscribers, quiet) = (options.source.load()?, options.quiet);
    let log = move |line: &str| {
        if !quiet {
            print(line);
        }
    };
    let pcrf = Pcrf::start(options.listen, &options.host, subscribers, log)
        .map_err(|error| format!("cannot listen at {}: {error}", options.listen))?;
    pcrf.set_mode(options.mode);
    print(&format!("pcrf ready at {}", pcrf.address));
    for line in io::stdin().lines().map_while(io::Result::ok) {
        print(&obey(&pcrf, &line).unwrap_or_else(|| USAGE.into()));
    }
    loop {
        thread::park();
    }
}

/// Returns the reply, if `line` is a command.
fn obey(pcrf: &Pcrf, line: &str) -> Option<String> {
    let mut words = line.split_whitespace();
    let (verb, number) = (
        words.next()?,
        words.next().map(str::parse).transpose().ok()?,
    );
    let notice = match verb {
        "abort" => Notice::Abort,
        "lose" => Notice::Loss,
        "recover" => Notice::Recovery,
        "list" => {
            let mut lines = pcrf.sessions();
            lines.push(format!("sessions: {}", lines.len()));
            return Some(lines.join("\n"));
        }
        _ => {
            pcrf.set_mode(clap::ValueEnum::from_str(verb, true).ok()?);
            return Some(format!("mode: {verb}"));
        }
    };
    Some(format!("sent: {}", pcrf.notify(notice, number)))
}

/// A running PCRF. Dropping it cuts its connections, as a crash would.
pub(crate) struct Pcrf {
    pub(crate) address: SocketAddr,
    shared: Arc<Shared>,
    listener: Option<JoinHandle<()>>,
}

struct Shared {
    state: Mutex<State>,
    /// Signalled when a stall may be over.
    resumed: Condvar,
}

struct State {
    sessions: Sessions,
    /// Oldest first, each with the address of its peer.
    connections: Vec<(SocketAddr, Arc<TcpStream>)>,
    is_stopping: bool,
}

impl Pcrf {
    pub(crate) const HOST: &str = "pcrf.epc.mnc001.mcc001.3gppnetwork.org";

    /// `log` gets a line for each message of Rx, before that is answered.
    pub(crate) fn start(
        address: SocketAddr,
        host: &str,
        subscribers: Vec<Subscriber>,
        log: impl Fn(&str) + Send + 'static,
    ) -> io::Result<Self> {
        let listener = TcpListener::bind(address)?;
        let shared = Arc::new(Shared {
            state: Mutex::new(State {
                sessions: Sessions::new(host, subscribers, Box::new(log)),
                connections: Vec::new(),
                is_stopping: false,
            }),
            resumed: Condvar::new(),
        });
        Ok(Self {
            address: listener.local_addr()?,
            shared: Arc::clone(&shared),
            listener: Some(thread::spawn(move || shared.accept(&listener))),
        })
    }

    pub(crate) fn set_mode(&self, mode: Mode) {
        self.shared.lock().sessions.mode = mode;
        self.shared.resumed.notify_all();
    }

    /// A line for each open session.
    pub(crate) fn sessions(&self) -> Vec<String> {
        self.shared.lock().sessions.list()
    }

    /// Sends `notice` for the session of that number, or for all. Returns how many were sent.
    pub(crate) fn notify(&self, notice: Notice, number: Option<u64>) -> usize {
        let mut state = self.shared.lock();
        let requests = state.sessions.requests(notice, number);
        let send = |(peer, request): &&(SocketAddr, Vec<u8>)| {
            // A peer that has connected again has another port.
            (state.connections.iter())
                .filter(|(other, _)| other.ip() == peer.ip())
                .max_by_key(|(other, _)| other == peer)
                .is_some_and(|(_, stream)| (&**stream).write_all(request).is_ok())
        };
        requests.iter().filter(send).count()
    }
}

impl Drop for Pcrf {
    fn drop(&mut self) {
        let mut state = self.shared.lock();
        state.is_stopping = true;
        for (_, stream) in &state.connections {
            // Fails only if the peer was first.
            let _ = stream.shutdown(Shutdown::Both);
        }
        drop(state);
        self.shared.resumed.notify_all();
        // Only a connection wakes the listener.
        if let (Ok(_), Some(listener)) = (TcpStream::connect(self.address), self.listener.take()) {
            let _ = listener.join();
        }
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no thread of the PCRF panics")
    }

    fn accept(self: Arc<Self>, listener: &TcpListener) {
        loop {
            let accepted = listener.accept();
            let mut state = self.lock();
            if state.is_stopping {
                return;
            }
            if let (Ok((stream, peer)), true) =
                (accepted, state.connections.len() < MAX_CONNECTIONS)
            {
                let (shared, stream) = (Arc::clone(&self), Arc::new(stream));
                state.connections.push((peer, Arc::clone(&stream)));
                thread::spawn(move || {
                    let outcome = shared.serve(&stream, peer);
                    let mut state = shared.lock();
                    state.connections.retain(|(other, _)| *other != peer);
                    if let Err(error) = outcome {
                        (state.sessions.log)(&format!("peer {peer}: {error}"));
                    }
                });
            }
        }
    }

    fn serve(&self, mut stream: &TcpStream, peer: SocketAddr) -> Result<()> {
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
        let local = stream.local_addr()?.ip();
        let (mut input, mut buffer) = (Vec::new(), vec![0; 1 << 16]);
        loop {
            let count = stream.read(&mut buffer)?;
            let is_stalled =
                |state: &mut State| state.sessions.mode == Mode::Stall && !state.is_stopping;
            let mut state = (self.resumed.wait_while(self.lock(), is_stalled))
                .expect("no thread of the PCRF panics");
            if count == 0 || state.is_stopping {
                return Ok(());
            }
            input.extend_from_slice(&buffer[..count]);
            let (mut used, mut out) = (0, Vec::new());
            while let Some(bytes) = frame(&input[used..])? {
                (state.sessions).handle(&Message::parse(bytes)?, local, peer, &mut out);
                used += bytes.len();
            }
            input.drain(..used);
            // Under the lock, so that a request of ours cannot come between its bytes.
            stream.write_all(&out)?;
        }
    }
}

#[cfg(test)]
mod tests {
    use mayday_diameter::{Header, Node, application, avp, command, encode};

    use super::*;

    fn receive(mut stream: &TcpStream) -> Vec<u8> {
        let mut bytes = vec![0; 4];
        stream.read_exact(&mut bytes).unwrap();
        bytes.resize(usize::from(u16::from_be_bytes([bytes[2], bytes[3]])), 0);
        stream.read_exact(&mut bytes[4..]).unwrap();
        bytes
    }

    #[test]
    fn it_serves_identities_by_address_and_obeys_commands() {
        let file = "[[subscriber]]\nimsi = '001011'\nmsisdn = '+15'\nimei = '12345678901234'\n\
                    address = '10.0.0.0/24'";
        let subscribers = crate::subscriber::parse(file).unwrap();
        let pcrf =
            Pcrf::start(([127, 0, 0, 1], 0).into(), Pcrf::HOST, subscribers, |_| {}).unwrap();
        let stream = TcpStream::connect(pcrf.address).unwrap();
        stream
            .set_read_timeout(Some(Duration::from_secs(20)))
            .unwrap();
        let node = Node {
            host: "pcscf.test".into(),
            realm: "test".into(),
            state: 1,
        };
        let ask = |command, session: &str, address: [u8; 4]| {
            let mut out = Vec::new();
            encode(
                &mut out,
                Header::request(application::RX, command, 1),
                |avps| {
                    avps.bytes(avp::SESSION_ID, session);
                    node.write_origin(avps);
                    avps.framed_address(address.into());
                    avps.unsigned(avp::AF_REQUESTED_DATA, 1);
                },
            );
            (&stream).write_all(&out).unwrap();
            receive(&stream)
        };
        let result = |answer: Vec<u8>| Message::parse(&answer).unwrap().result().unwrap();

        let known = ask(command::AA, "a", [10, 0, 0, 7]);
        let avps = Message::parse(&known).unwrap().avps;
        let ids = avps
            .all(avp::SUBSCRIPTION_ID)
            .map(|id| id.group().bytes(avp::SUBSCRIPTION_ID_DATA).unwrap());
        assert_eq!(ids.collect::<Vec<_>>(), [&b"001011"[..], b"15"]);
        let equipment = avps.get(avp::USER_EQUIPMENT_INFO).unwrap().group();
        assert_eq!(
            equipment.bytes(avp::USER_EQUIPMENT_INFO_VALUE).unwrap(),
            b"1234567890123400"
        );
        let unknown = ask(command::AA, "b", [10, 0, 1, 7]);
        assert_eq!(
            Message::parse(&unknown)
                .unwrap()
                .avps
                .get(avp::SUBSCRIPTION_ID),
            None
        );

        for (line, command) in [
            ("abort 2", command::ABORT_SESSION),
            ("lose 2", command::RE_AUTH),
        ] {
            assert_eq!(obey(&pcrf, line).unwrap(), "sent: 1");
            let request = receive(&stream);
            let request = Message::parse(&request).unwrap();
            assert_eq!(request.header.command, command);
            assert_eq!(request.avps.bytes(avp::SESSION_ID).unwrap(), b"b");
        }
        assert_eq!(obey(&pcrf, "abort all of them"), None);
        obey(&pcrf, "refuse").unwrap();
        assert_eq!(result(ask(command::AA, "c", [10, 0, 0, 7])), 5063);
        assert_eq!(result(ask(command::SESSION_TERMINATION, "c", [0; 4])), 5002);
        assert_eq!(result(ask(command::SESSION_TERMINATION, "b", [0; 4])), 2001);
        assert_eq!(obey(&pcrf, "list").unwrap(), "#1 10.0.0.7\nsessions: 1");
        drop(pcrf);
        assert_eq!((&stream).read(&mut [0]).unwrap(), 0);
    }
}
