//! The real proxy with the lab's nodes around it, each on a UDP socket of its own.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use mayday::{Config, Server};
use mayday_sip::{MAX_MESSAGE_BYTES, Method};

use super::ladder::{Arrow, Ladder};
use crate::Result;
use crate::account::Subscriber;
use crate::ecscf::Ecscf;
use crate::handset::Handset;
use crate::node::{Node, Outgoing};
use crate::scscf::Scscf;
use crate::sip::Sip;

pub(super) const MAYDAY: &str = "Mayday";
pub(super) const ALICE: &str = "Alice";
pub(super) const BOB: &str = "Bob";
pub(super) const SCSCF: &str = "S-CSCF";
pub(super) const FIRST_ECSCF: &str = "E-CSCF 1";
pub(super) const SECOND_ECSCF: &str = "E-CSCF 2";

const DOMAIN: &str = "ims.example.net";
/// Well below Timer B, so that a proxy which waits for that timer fails the demo.
const PATIENCE: Duration = Duration::from_secs(15);
const POLL_INTERVAL: Duration = Duration::from_micros(200);

pub(super) struct Lab {
    pub(super) alice: Station<Handset>,
    pub(super) bob: Station<Handset>,
    scscf: Station<Scscf>,
    pub(super) first_ecscf: Station<Ecscf>,
    second_ecscf: Station<Ecscf>,
    pub(super) access: SocketAddr,
    pub(super) core: SocketAddr,
    /// What has passed the sockets since it was last taken.
    pub(super) ladder: Ladder,
}

impl Lab {
    pub(super) fn start() -> Result<(Self, Server)> {
        // These sockets only find free ports, and close before the proxy binds them.
        let access = bind(10)?.local_addr()?;
        let core = bind(11)?.local_addr()?;
        let subscribers =
            [("alice", "+12025550101"), ("bob", "+12025550102")].map(|(user, number)| Subscriber {
                user: user.to_owned(),
                domain: DOMAIN.to_owned(),
                number: number.to_owned(),
                password: format!("{user}'s lab password"),
            });
        let [alice, bob] = subscribers.clone();
        let lab = Self {
            alice: Station::new(ALICE, 1, access, |at| Handset::new(alice, at, access))?,
            bob: Station::new(BOB, 2, access, |at| Handset::new(bob, at, access))?,
            scscf: Station::new(SCSCF, 20, core, |at| Scscf::new(at, &subscribers))?,
            first_ecscf: Station::new(FIRST_ECSCF, 31, core, Ecscf::new)?,
            second_ecscf: Station::new(SECOND_ECSCF, 32, core, Ecscf::new)?,
            access,
            core,
            ladder: Ladder::default(),
        };
        let config = format!(
            r#"
            node = {{ domain = "{DOMAIN}", workers = 1, backend = "auto" }}
            access = {{ listen = ["udp:{access}"] }}
            core = {{ listen = ["udp:{core}"], registrars = ["sip:{}"] }}
            emergency.ecscf = [{{ uri = "sip:{}", priority = 1 }}, {{ uri = "sip:{}", priority = 2 }}]
            "#,
            lab.scscf.socket.local_addr()?,
            lab.first_ecscf.socket.local_addr()?,
            lab.second_ecscf.socket.local_addr()?,
        );
        Ok((lab, Server::start(Config::parse(&config, "demo")?)?))
    }

    /// Delivers messages until `done` holds.
    pub(super) fn wait_for(&mut self, what: &str, done: impl Fn(&Self) -> bool) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        while !done(self) {
            if Instant::now() > deadline {
                return Err(format!("waited {PATIENCE:?} in vain for {what}").into());
            }
            std::thread::sleep(POLL_INTERVAL);
            let stations: [&mut Station<dyn Node>; _] = [
                &mut self.alice,
                &mut self.scscf,
                &mut self.bob,
                &mut self.first_ecscf,
                &mut self.second_ecscf,
            ];
            // All read before any answers, so that what the proxy sent together is shown together.
            let mut inboxes = Vec::new();
            for station in &stations {
                inboxes.push(
                    station
                        .receive(&mut self.ladder)
                        .map_err(|error| station.blame(&*error))?,
                );
            }
            for (station, inbox) in stations.into_iter().zip(inboxes) {
                station
                    .react(inbox, &mut self.ladder)
                    .map_err(|error| station.blame(&*error))?;
            }
        }
        Ok(())
    }
}

/// A node on its socket. It talks to one listener of the proxy, and to nobody else.
pub(super) struct Station<N: ?Sized> {
    name: &'static str,
    socket: UdpSocket,
    proxy: SocketAddr,
    pub(super) node: N,
}

impl<N> Station<N> {
    fn new(
        name: &'static str,
        host: u8,
        proxy: SocketAddr,
        node: impl FnOnce(SocketAddr) -> N,
    ) -> Result<Self> {
        let socket = bind(host)?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            name,
            proxy,
            node: node(socket.local_addr()?),
            socket,
        })
    }
}

impl<N: Node + ?Sized> Station<N> {
    /// Has the node do something of its own accord, such as dialling.
    pub(super) fn act(
        &mut self,
        ladder: &mut Ladder,
        action: impl FnOnce(&mut N) -> Result<Outgoing>,
    ) -> Result<()> {
        let sent = action(&mut self.node).and_then(|outgoing| self.send(outgoing, ladder));
        Ok(sent.map_err(|error| self.blame(&*error))?)
    }

    fn send(&self, outgoing: Outgoing, ladder: &mut Ladder) -> Result<()> {
        let Outgoing {
            message,
            destination,
        } = outgoing;
        if destination != self.proxy {
            return Err(format!(
                "{} is routed to {destination}, not to {}",
                message.summary(),
                self.proxy
            )
            .into());
        }
        self.socket.send_to(&message.to_bytes(), destination)?;
        record(ladder, self.name, MAYDAY, message)
    }

    fn receive(&self, ladder: &mut Ladder) -> Result<Vec<Sip>> {
        let mut buffer = [0; MAX_MESSAGE_BYTES];
        let mut inbox = Vec::new();
        loop {
            let (length, source) = match self.socket.recv_from(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(inbox),
                received => received?,
            };
            if source != self.proxy {
                return Err(
                    format!("a message came from {source}, not from {}", self.proxy).into(),
                );
            }
            let message = Sip::parse(&buffer[..length])?;
            record(ladder, MAYDAY, self.name, message.clone())?;
            inbox.push(message);
        }
    }

    fn react(&mut self, inbox: Vec<Sip>, ladder: &mut Ladder) -> Result<()> {
        for message in inbox {
            if let Some(outgoing) = self.node.handle(message, self.proxy)? {
                self.send(outgoing, ladder)?;
            }
        }
        Ok(())
    }

    fn blame(&self, error: &dyn std::error::Error) -> String {
        format!("{}: {error}", self.name)
    }
}

/// The proxy's health probes and subscriptions run beside the calls, and would clutter the picture.
fn record(ladder: &mut Ladder, from: &'static str, to: &'static str, message: Sip) -> Result<()> {
    if !matches!(message.method()?, Method::Options | Method::Subscribe) {
        ladder.arrows.push(Arrow {
            at: Instant::now(),
            from,
            to,
            message,
            notes: Vec::new(),
        });
    }
    Ok(())
}

/// A free port. Each party has its own address, since the proxy knows a handset by it.
fn bind(host: u8) -> Result<UdpSocket> {
    let ip = Ipv4Addr::new(127, 0, 112, host);
    Ok(UdpSocket::bind((ip, 0)).map_err(|error| format!("cannot bind {ip}: {error}"))?)
}
