//! The capacity of each proxy, and floods that are measured against it.

use std::collections::HashMap;
use std::fmt;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::Options;
use crate::load::open::Plan;
use crate::load::{Generator, Kind, Size};
use crate::report::{Run, number};
use crate::rig::bench::Bench;
use crate::rig::block::Block;
use crate::rig::proxies::{Proxy, Variant};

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
    pub(super) bench: Bench<'a>,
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
            bench: Bench {
                programs: &options.programs,
                block,
                cpu,
                handsets: options.handsets,
                warm_up: options.warm_up,
                duration: options.duration,
            },
            capacities: HashMap::new(),
        })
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
        let block = self.bench.block;
        let mut generator = Generator::new(block, proxy.target(block), size)?;
        let capacity = self.bench.with_proxy(proxy, Variant::AsGiven, share, |_| {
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
        let run = self.bench.measure(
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
}
