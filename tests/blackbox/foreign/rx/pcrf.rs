//! A PCRF that does as the test says. It shares no code with Mayday's Diameter.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;

use crate::harness::*;

pub(super) const REALM: &str = "epc.test";
pub(super) const IMSI: &str = "001017777700000";
pub(super) const MSISDN: &str = "15555550199";

pub(super) const CER: u32 = 257;
pub(super) const RAR: u32 = 258;
pub(super) const AAR: u32 = 265;
pub(super) const ASR: u32 = 274;
pub(super) const STR: u32 = 275;
pub(super) const DWR: u32 = 280;
pub(super) const DPR: u32 = 282;
const RX: u32 = 16_777_236;

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Mode {
    #[default]
    Serve,
    Refuse,
    /// No AAR is ever answered.
    Ignore,
    /// What comes is served only afterwards.
    Stall,
    /// It has lost its sessions, and drops each connection.
    Dead,
}

#[derive(Clone)]
pub(super) struct Diameter(Vec<u8>);

impl Diameter {
    fn new(flags: u8, command: u32, rest_of_header: &[u8], avps: &[Vec<u8>]) -> Self {
        let avps = avps.concat();
        let words = [
            1 << 24 | (20 + avps.len() as u32),
            u32::from(flags) << 24 | command,
        ];
        Self(
            [
                words.map(u32::to_be_bytes).as_flattened(),
                rest_of_header,
                &avps,
            ]
            .concat(),
        )
    }

    fn read(mut stream: &TcpStream) -> io::Result<Self> {
        let mut bytes = vec![0; 4];
        stream.read_exact(&mut bytes)?;
        bytes.resize(word(&bytes) as usize & 0xff_ffff, 0);
        stream.read_exact(&mut bytes[4..])?;
        Ok(Self(bytes))
    }

    pub(super) fn flags(&self) -> u8 {
        self.0[4]
    }

    pub(super) fn command(&self) -> u32 {
        word(&self.0[4..]) & 0xff_ffff
    }

    pub(super) fn end_to_end(&self) -> u32 {
        word(&self.0[16..])
    }

    pub(super) fn avp(&self, code: u32) -> Option<&[u8]> {
        let mut rest = &self.0[20..];
        while !rest.is_empty() {
            let length = word(&rest[4..]) as usize & 0xff_ffff;
            if word(rest) == code {
                return Some(&rest[if rest[4] & 0x80 == 0 { 8 } else { 12 }..length]);
            }
            rest = &rest[length.next_multiple_of(4)..];
        }
        None
    }

    pub(super) fn number(&self, code: u32) -> Option<u32> {
        self.avp(code).map(word)
    }

    pub(super) fn session(&self) -> &[u8] {
        self.avp(263).unwrap_or_default()
    }
}

fn word(bytes: &[u8]) -> u32 {
    u32::from_be_bytes(*bytes.first_chunk().unwrap())
}

/// Those from 500 on are 3GPP's.
fn avp(code: u32, data: impl AsRef<[u8]>) -> Vec<u8> {
    let length = data.as_ref().len() as u32;
    let header = match code {
        ..500 => vec![code, 0x40 << 24 | (8 + length)],
        _ => vec![code, 0xc0 << 24 | (12 + length), 10415],
    };
    let mut bytes: Vec<_> = header.into_iter().flat_map(u32::to_be_bytes).collect();
    bytes.extend(data.as_ref());
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

pub(super) fn number(code: u32, value: u32) -> Vec<u8> {
    avp(code, value.to_be_bytes())
}

#[derive(Default)]
struct State {
    host: String,
    mode: Mode,
    connection: Option<Arc<TcpStream>>,
    received: Vec<Diameter>,
    postponed: Vec<(Arc<TcpStream>, Diameter)>,
    open: BTreeSet<Vec<u8>>,
}

pub(super) struct Pcrf {
    pub(super) address: SocketAddr,
    state: Arc<Mutex<State>>,
    _network: Network,
}

impl Pcrf {
    pub(super) fn start(name: &str) -> Self {
        let network = Network::claim();
        // Its thread keeps the port for good, while another test may get the address.
        let listener = TcpListener::bind((network.ip(40), 0)).unwrap();
        let host = format!("{name}.{REALM}");
        let state = Arc::new(Mutex::new(State {
            host,
            ..State::default()
        }));
        let (address, shared) = (listener.local_addr().unwrap(), Arc::clone(&state));
        thread::spawn(move || {
            for stream in listener.incoming().flatten().map(Arc::new) {
                stream.set_nodelay(true).unwrap();
                shared.lock().unwrap().connection = Some(Arc::clone(&stream));
                while let Ok(message) = Diameter::read(&stream) {
                    let mut state = shared.lock().unwrap();
                    state.received.push(message.clone());
                    state.handle(&stream, message);
                }
                let _ = stream.shutdown(Shutdown::Both);
            }
        });
        Self {
            address,
            state,
            _network: network,
        }
    }

    pub(super) fn set(&self, mode: Mode) {
        let mut state = self.lock();
        state.mode = mode;
        for (stream, message) in std::mem::take(&mut state.postponed) {
            state.handle(&stream, message);
        }
        if mode == Mode::Dead {
            state.open.clear();
            drop(state);
            self.cut();
        }
    }

    pub(super) fn cut(&self) {
        let _ = self
            .lock()
            .connection
            .as_ref()
            .unwrap()
            .shutdown(Shutdown::Both);
    }

    /// Takes the first request of that kind that has come, or will.
    #[track_caller]
    pub(super) fn expect(&self, command: u32) -> Diameter {
        self.take(&format!("request {command}"), |it| {
            it.flags() & 0x80 != 0 && it.command() == command
        })
    }

    /// Sends a request in the session of `aar`, and returns its result.
    #[track_caller]
    pub(super) fn ask(&self, command: u32, aar: &Diameter, more: Vec<u8>) -> u32 {
        let (state, id) = (self.lock(), unique());
        let avps = [
            avp(263, aar.session()),
            avp(264, &state.host),
            avp(296, REALM),
            avp(283, aar.avp(296).unwrap()),
            avp(293, aar.avp(264).unwrap()),
            number(258, RX),
            more,
        ];
        let request = Diameter::new(
            0xc0,
            command,
            [RX, id, id].map(u32::to_be_bytes).as_flattened(),
            &avps,
        );
        (&**state.connection.as_ref().unwrap())
            .write_all(&request.0)
            .unwrap();
        drop(state);
        let answer = self.take("an answer", |it| {
            it.flags() & 0x80 == 0 && it.end_to_end() == id
        });
        answer.number(268).unwrap()
    }

    pub(super) fn sessions(&self) -> usize {
        self.lock().open.len()
    }

    #[track_caller]
    pub(super) fn await_sessions(&self, count: usize) {
        eventually(&format!("{count} Rx sessions"), || {
            (self.sessions() == count).then_some(())
        });
    }

    #[track_caller]
    pub(super) fn take(&self, what: &str, wanted: impl Fn(&Diameter) -> bool) -> Diameter {
        eventually(what, || {
            let received = &mut self.lock().received;
            Some(received.remove(received.iter().position(&wanted)?))
        })
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

impl State {
    fn handle(&mut self, stream: &Arc<TcpStream>, request: Diameter) {
        let mut more = Vec::new();
        let result = match (self.mode, request.command()) {
            (Mode::Dead, _) => return drop(stream.shutdown(Shutdown::Both)),
            (Mode::Stall, _) => return self.postponed.push((Arc::clone(stream), request)),
            _ if request.flags() & 0x80 == 0 => return,
            (_, CER) => {
                let application = avp(260, [number(266, 10415), number(258, RX)].concat());
                let mut product = avp(269, "test");
                product[4] = 0;
                more = vec![
                    avp(257, [0, 1, 127, 0, 0, 1]),
                    number(266, 0),
                    product,
                    application,
                ];
                2001
            }
            (Mode::Ignore, AAR) => return,
            (Mode::Refuse, AAR) => 5003,
            (_, AAR) => {
                self.open.insert(request.session().into());
                if request.number(551) == Some(1) {
                    let group = |code, kind, value| avp(code, [kind, value].concat());
                    more = vec![
                        group(443, number(450, 1), avp(444, IMSI)),
                        group(443, number(450, 0), avp(444, MSISDN)),
                        group(458, number(459, 0), avp(460, "0010010000000001")),
                    ];
                }
                2001
            }
            (_, STR) if !self.open.remove(request.session()) => 5002,
            _ => 2001,
        };
        let mut avps = Vec::from_iter(request.avp(263).map(|session| avp(263, session)));
        avps.extend([number(268, result), avp(264, &self.host), avp(296, REALM)]);
        avps.extend(more);
        let answer = Diameter::new(
            request.flags() & 0x40,
            request.command(),
            &request.0[8..20],
            &avps,
        );
        // The proxy may have given the connection up.
        let _ = (&**stream).write_all(&answer.0);
    }
}
