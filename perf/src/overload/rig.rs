//! Single measurements, each of a proxy that is started afresh.

use std::collections::HashMap;
use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::Options;
use super::cap::Cap;
use crate::block::Block;
use crate::load::open::{self, Network, Plan, Rate, Scenario, Transport};
use crate::load::{Generator, Kind, Size};
use crate::proxies::{Proxy, Server, Variant};
use crate::report::{Run, number};

/// Long enough for three retransmissions, at 0.5, 1.5 and 3.5 s.
const PATIENCE: Duration = Duration::from_secs(4);
pub(super) const USUAL_EMERGENCY_RATE: u32 = 200;
const IN_FLIGHT: u64 = 64;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum Contender {
    Mayday,
    Kamailio,
    KamailioShedding,
}

impl Contender {
    fn proxy(self) -> Proxy {
        match self {
            Self::Mayday => Proxy::Mayday,
            Self::Kamailio | Self::KamailioShedding => Proxy::Kamailio,
        }
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shedding = if *self == Self::KamailioShedding {
            " with shedding"
        } else {
            ""
        };
        write!(formatter, "{}{shedding}", self.proxy())
    }
}

pub(super) struct Rig<'a> {
    pub(super) options: &'a Options,
    block: Block,
    cpu: usize,
    /// By proxy and share of the CPU.
    capacities: HashMap<(Proxy, u32), f64>,
}

impl<'a> Rig<'a> {
    pub(super) fn new(options: &'a Options, block: Block, cpu: usize) -> Result<Self> {
        for contender in &options.proxies {
            options.programs.locate(contender.proxy())?;
        }
        Ok(Self {
            options,
            block,
            cpu,
            capacities: HashMap::new(),
        })
    }

    /// What all parts of the benchmark have in common.
    pub(super) fn plan(&self, scenario: Scenario, rate: Rate) -> Plan {
        let options = self.options;
        Plan {
            network: Network {
                access: self.block.access(),
                registrar: self.block.scscf(),
                ecscfs: self.block.ecscfs().into(),
                handset_range: Network::LOOPBACK_RANGE,
            },
            scenario,
            rate,
            handsets: if scenario.crowd_calls() {
                options.handsets
            } else {
                scenario.default_handsets()
            },
            transport: Transport::Udp,
            burst: None,
            background_rate: 200,
            emergency_rate: USUAL_EMERGENCY_RATE,
            emergency_registration_rate: 50,
            emergency_handsets: options.handsets.min(1000),
            emergency_transport: Transport::Udp,
            challenge: false,
            warm_up: options.warm_up,
            duration: options.duration,
            patience: PATIENCE,
            drain: false,
        }
    }

    /// Normal calls a second in a closed loop, which never overloads the proxy.
    pub(super) fn capacity(&mut self, contender: Contender, share: u32) -> Result<f64> {
        let (options, proxy) = (self.options, contender.proxy());
        if let Some(&known) = self.capacities.get(&(proxy, share)) {
            return Ok(known);
        }
        let size = Size {
            handsets: options.handsets,
            in_flight: IN_FLIGHT,
        };
        let mut generator = Generator::new(self.block, proxy.target(self.block), size)?;
        let capacity = self.with_proxy(proxy, Variant::AsGiven, share, |_| {
            generator.register()?;
            generator.call(Kind::NormalCall, options.warm_up / 2)?;
            let (start, before) = (Instant::now(), generator.counts().completed);
            generator.call(Kind::NormalCall, options.duration)?;
            let calls = generator.counts().completed - before;
            ensure!(calls > 0, "no call ended; raise --duration");
            Ok((calls as f64 / start.elapsed().as_secs_f64()).round())
        });
        let capacity = capacity.with_context(|| format!("finding the capacity of {proxy}"))?;
        eprintln!(
            "{proxy} on {share}% of a CPU: a capacity of {} calls/s",
            number(capacity)
        );
        self.capacities.insert((proxy, share), capacity);
        Ok(capacity)
    }

    /// Normal calls against a contender with `share` percent of its CPU.
    pub(super) fn flood(&mut self, contender: Contender, share: u32, plan: &Plan) -> Result<Run> {
        let capacity = self.capacity(contender, share)?;
        let variant = match contender {
            Contender::KamailioShedding => {
                Variant::Shedding((capacity as u32 * self.options.shed_above).div_ceil(100))
            }
            _ => Variant::AsGiven,
        };
        let run = self.measure(
            contender.to_string(),
            contender.proxy(),
            variant,
            share,
            plan,
        )?;
        Ok(Run {
            capacity_per_second: Some(capacity),
            ..run
        })
    }

    pub(super) fn measure(
        &self,
        name: String,
        proxy: Proxy,
        variant: Variant,
        share: u32,
        plan: &Plan,
    ) -> Result<Run> {
        let context = format!("{name}, {}", plan.scenario);
        let run = self.with_proxy(proxy, variant, share, |server| {
            let run = open::measure(plan, false)?;
            Ok(Run {
                proxy: name,
                peak_rss_bytes: Some(server.peak_rss_bytes()?),
                ..run
            })
        });
        let run = run.with_context(|| context.clone())?;
        eprintln!(
            "{context}: offered {}/s, goodput {}/s; emergency: {} lost at the first try, {} for good",
            number(run.offered_per_second.round()),
            number(run.normal_calls.goodput_per_second.round()),
            run.emergency_lost_first_try(),
            run.emergency_lost(),
        );
        Ok(run)
    }

    fn with_proxy<T>(
        &self,
        proxy: Proxy,
        variant: Variant,
        share: u32,
        work: impl FnOnce(&Server) -> Result<T>,
    ) -> Result<T> {
        let server = self
            .options
            .programs
            .start(proxy, variant, self.block, self.cpu)?;
        let _cap = (share < 100)
            .then(|| Cap::start(self.cpu, share))
            .transpose()?;
        work(&server).map_err(|error| server.with_log(&error))
    }
}
