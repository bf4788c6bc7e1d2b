//! A proxy together with the closed-loop generator that loads it.

use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::load::{Generator, Kind, Size, Target};
use crate::rig::block::Block;
use crate::rig::proxies::{Programs, Proxy, Server, Setup, Variant};
use crate::rig::rounds::Turns;
use crate::rig::veth::Link;

/// Twice as long as a transaction lingers under the radio timers.
const PATIENCE: Duration = Duration::from_secs(256);
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// Health probes keep a few transactions alive at all times.
const PROBES: u64 = 32;

/// What sets one proxy of a comparison apart, and where it runs.
#[derive(Clone)]
pub(crate) struct Entry<'a> {
    pub(crate) name: String,
    pub(crate) programs: &'a Programs,
    pub(crate) proxy: Proxy,
    pub(crate) setup: Setup,
    pub(crate) handsets: u32,
    pub(crate) block: Block,
    pub(crate) cpus: Vec<usize>,
}

pub(crate) struct Contender {
    pub(crate) name: String,
    pub(crate) generator: Generator,
    pub(crate) server: Server,
    /// Before any handset registered.
    pub(crate) empty_rss_bytes: u64,
    proxy: Proxy,
    stretch: u32,
    _link: Option<Link>,
}

impl Contender {
    /// With its handsets registered.
    pub(crate) fn start(options: &Turns, entry: Entry) -> Result<Self> {
        let mut contender = Self::launch(options, entry)?;
        contender.register()?;
        Ok(contender)
    }

    /// With none registered.
    pub(crate) fn launch(options: &Turns, entry: Entry) -> Result<Self> {
        let Entry {
            name,
            programs,
            proxy,
            setup,
            handsets,
            block,
            cpus,
        } = entry;
        let (ipsec, workers) = match setup.variant {
            Variant::Ipsec(suite) => (Some(suite), 1),
            Variant::Kept(ipsec) => (ipsec, 1),
            Variant::Workers(workers, _) => (None, workers),
            _ => (None, 1),
        };
        let target = Target {
            ipsec,
            tcp: setup.tcp,
            ..proxy.target(block)
        };
        let size = Size {
            handsets,
            in_flight: options.in_flight * u64::from(workers),
        };
        // The core listens before the proxy starts, so that its first health probe is answered.
        let load = || Generator::new(block, target, size);
        let serve = || {
            programs
                .start(proxy, setup, block, &cpus)
                .with_context(|| name.clone())
        };
        let link = (!block.is_loopback())
            .then(|| Link::new(block))
            .transpose()?;
        let (mut generator, server) = match &link {
            Some(link) => (link.load.enter(load)?, link.proxy.enter(serve)?),
            None => (load()?, serve()?),
        };
        if let Variant::Trial { .. } = setup.variant {
            generator.excuse_ringing();
        }
        eprintln!("{name} (process {})", server.id());
        let mut contender = Self {
            name,
            generator,
            server,
            empty_rss_bytes: 0,
            proxy,
            stretch: setup.stretch,
            _link: link,
        };
        contender.empty_rss_bytes = contender.with(|generator, server| {
            // It listens a moment before it has set everything up.
            generator.idle(options.pause())?;
            let start = Instant::now();
            while setup.tcp && TcpStream::connect(target.access).is_err() {
                ensure!(start.elapsed() < PATIENCE, "it does not listen on TCP");
                generator.idle(POLL_INTERVAL)?;
            }
            server.rss_bytes()
        })?;
        Ok(contender)
    }

    /// How long it keeps state after a call has ended.
    pub(crate) fn linger(&self, kind: Kind) -> Duration {
        self.proxy.linger(kind) * self.stretch
    }

    /// Registers every handset as fast as the proxy can, and says how long that took.
    pub(crate) fn register(&mut self) -> Result<Duration> {
        let start = Instant::now();
        self.with(|generator, _| generator.register())?;
        self.generator.scatter();
        eprintln!("{}: registered in {:.0?}", self.name, start.elapsed());
        Ok(start.elapsed())
    }

    /// Adds the proxy's name and log to a failure of `work`.
    pub(crate) fn with<T>(
        &mut self,
        work: impl FnOnce(&mut Generator, &Server) -> Result<T>,
    ) -> Result<T> {
        work(&mut self.generator, &self.server)
            .map_err(|error| self.server.with_log(&error))
            .with_context(|| self.name.clone())
    }

    /// Waits until Mayday's transactions have expired, or for `at_most`, and says whether they have.
    pub(crate) fn drain(&mut self, at_most: Option<Duration>) -> Result<bool> {
        let start = Instant::now();
        self.with(|generator, server| {
            loop {
                server.request_table_sizes()?;
                generator.idle(POLL_INTERVAL)?;
                match server.table_size("transactions") {
                    Some(..=PROBES) => return Ok(true),
                    Some(_) if at_most.is_some_and(|limit| start.elapsed() > limit) => {
                        return Ok(false);
                    }
                    _ => ensure!(start.elapsed() < PATIENCE, "transactions did not expire"),
                }
            }
        })
    }
}
