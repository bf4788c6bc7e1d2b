//! The real proxy with the lab's functions around it, each on sockets and a thread of its own.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use clap::Parser;
use mayday::{Config, Server};

use super::record::{Record, Recorder};
use crate::Result;
use crate::ecscf::{self, Ecscf};
use crate::node::Running;
use crate::pcrf::Pcrf;
use crate::scscf::{self, Scscf};
use crate::sip::random;
use crate::subscriber::{Source, Subscriber};
use crate::ue::{Settings, Ue};

pub(crate) const MAYDAY: &str = "Mayday";
pub(crate) const ALICE: &str = "Alice";
pub(crate) const BOB: &str = "Bob";
pub(crate) const REMY: &str = "Remy";
pub(crate) const SCSCF: &str = "S-CSCF";
pub(crate) const ECSCF: &str = "E-CSCF 1";
pub(crate) const SECOND_ECSCF: &str = "E-CSCF 2";

pub(crate) const PATIENCE: Duration = Duration::from_secs(20);

/// How a lab differs from the plain one.
#[derive(Clone, Copy)]
pub(crate) struct Setup {
    /// Lines of the proxy's configuration, with dotted keys.
    pub(crate) config: &'static str,
    /// Options of the S-CSCF.
    pub(crate) scscf: &'static [&'static str],
    /// Long unless failover is the subject, so that a busy machine does not cause one.
    pub(crate) failover_after: &'static str,
    pub(crate) pcrf: bool,
    pub(crate) ipsec: bool,
    /// "udp" or "tcp", on both sides.
    pub(crate) transport: &'static str,
    /// The one address of every party. Without it, each has its own on IPv4 loopback.
    pub(crate) address: Option<IpAddr>,
    pub(crate) admin: Option<SocketAddr>,
}

impl Setup {
    pub(crate) const PLAIN: Self = Self {
        config: "",
        scscf: &[],
        failover_after: "10s",
        pcrf: false,
        ipsec: false,
        transport: "udp",
        address: None,
        admin: None,
    };
}

pub(crate) struct Lab {
    server: Server,
    #[cfg_attr(
        not(test),
        expect(dead_code, reason = "the demo only keeps it running")
    )]
    pub(crate) scscf: Running,
    pub(crate) ecscfs: [Running; 2],
    _pcrf: Option<Pcrf>,
    /// What the next handset is made from.
    pub(crate) subscribers: Vec<Subscriber>,
    /// As the handsets' option.
    access: String,
    pub(crate) core: SocketAddr,
    pub(crate) recorder: Recorder,
}

impl Lab {
    pub(crate) fn start(setup: Setup) -> Result<Self> {
        // A network of its own, so that labs which run at once keep out of each other's way.
        let [network] = random();
        let ip = |host| (setup.address).unwrap_or(Ipv4Addr::new(127, 112, network, host).into());
        let at = |host| SocketAddr::new(ip(host), 0);
        let (subscribers, recorder) = (Source::default().load()?, Recorder::default());
        let policy = scscf::Options::try_parse_from([&["scscf"], setup.scscf].concat())?.policy;
        let scscf = Running::start(at(20), recorder.trace(SCSCF), |address| {
            Scscf::new(address, policy, &subscribers)
        })?;
        let transport = setup.transport;
        let ecscf = |host, name| {
            let next = format!("--scscf={transport}:{}", scscf.address);
            let policy = ecscf::Options::try_parse_from(["ecscf", &next])?.policy;
            Running::start(at(host), recorder.trace(name), |at| Ecscf::new(at, policy))
        };
        let ecscfs = [ecscf(31, ECSCF)?, ecscf(32, SECOND_ECSCF)?];
        let start_pcrf = || {
            let recorder = recorder.clone();
            let log = move |line: &str| recorder.note(MAYDAY, &format!("PCRF: {line}"));
            Pcrf::start(at(40), Pcrf::HOST, subscribers.clone(), log)
        };
        let pcrf = setup.pcrf.then(start_pcrf).transpose()?;

        let uri = |node: &Running| format!("sip:{};transport={transport}", node.address);
        let mut common = format!(
            r#"{}
            node = {{ domain = "ims.mnc001.mcc001.3gppnetwork.org", workers = 1 }}
            core.registrars = ["{}"]
            core.failover_after = "10s"
            emergency.failover_after = "{}"
            emergency.ecscf = [{{ uri = "{}", priority = 1 }}, {{ uri = "{}", priority = 2 }}]
            "#,
            setup.config,
            uri(&scscf),
            setup.failover_after,
            uri(&ecscfs[0]),
            uri(&ecscfs[1]),
        );
        if let Some(Pcrf { address, .. }) = &pcrf {
            common += &format!(
                "pcrf = {{ peers = ['{address}'], timeout = '10s', emergency_wait = '10s' }}\n"
            );
        }
        if let Some(address) = setup.admin {
            common += &format!("admin.listen = '{address}'\n");
        }
        let start_proxy = || -> Result<_> {
            let [access, core, client, server] = free_ports([at(10), at(11), at(10), at(10)])?;
            let mut config = format!(
                "{common}access.listen = ['{transport}:{access}']\n\
                 core.listen = ['{transport}:{core}']\n"
            );
            if setup.ipsec {
                let (client, server) = (client.port(), server.port());
                config += &format!(
                    "access.security = ['ipsec']\n\
                     ipsec = {{ client_port = {client}, server_port = {server}, nat_traversal = false }}"
                );
            }
            Ok((
                Server::start(Config::parse(&config, "demo")?)?,
                access,
                core,
            ))
        };
        // Another program may take a port between our finding it and the proxy's binding it.
        let (server, access, core) =
            (start_proxy().or_else(|_| start_proxy())).or_else(|_| start_proxy())?;
        let lab = Self {
            server,
            scscf,
            ecscfs,
            _pcrf: pcrf,
            subscribers,
            access: format!("--pcscf={transport}:{access}"),
            core,
            recorder,
        };
        lab.wait_for("the PCRF", |_| !setup.pcrf || lab.server.has_pcrf())?;
        Ok(lab)
    }

    /// The handset of the example subscriber of this name, with options of `mayday-lab ue`.
    pub(crate) fn handset(&self, name: &'static str, options: &[&str]) -> Result<Ue> {
        let settings = Settings::try_parse_from([&["ue", &self.access], options].concat())?;
        Ue::new(settings, self.subscriber(name)?, self.recorder.trace(name))
    }

    pub(crate) fn subscriber(&self, name: &str) -> Result<&Subscriber> {
        let mut subscribers = self.subscribers.iter();
        Ok((subscribers.find(|it| it.is(&name.to_lowercase()))).ok_or("no such subscriber")?)
    }

    pub(crate) fn wait_for(&self, what: &str, done: impl Fn(&mut Record) -> bool) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        while !done(&mut self.recorder.lock()) {
            if Instant::now() > deadline {
                return Err(format!("waited {PATIENCE:?} in vain for {what}").into());
            }
            thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }

    /// Waits for a message whose summary starts with `start`.
    pub(crate) fn expect(&self, from: &str, start: &str, to: &str) -> Result<()> {
        let what = format!("{start} from {from} to {to}");
        self.wait_for(&what, |record| record.find(from, start, to).is_ok())
    }
}

/// Has `ue` take calls while `work` is done.
pub(crate) fn while_standing_by<T>(ue: &mut Ue, work: impl FnOnce() -> T) -> T {
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| ue.stand_by(3 * PATIENCE, |_| is_done.load(Relaxed)));
        let outcome = work();
        is_done.store(true, Relaxed);
        outcome
    })
}

/// The sockets only find the ports, and close before the proxy binds them.
fn free_ports<const N: usize>(mut addresses: [SocketAddr; N]) -> Result<[SocketAddr; N]> {
    let mut held = Vec::new();
    for address in &mut addresses {
        let socket = UdpSocket::bind(*address)?;
        *address = socket.local_addr()?;
        held.push(socket);
    }
    Ok(addresses)
}
