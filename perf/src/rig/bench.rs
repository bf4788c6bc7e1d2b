//! Runs of the open-loop generator, each against a proxy that is started afresh.

use std::time::Duration;

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::load::open::{self, Caller, Network, Plan, Rate, Scenario, Transport};
use crate::report::{Run, number};
use crate::rig::block::Block;
use crate::rig::cap::Cap;
use crate::rig::proxies::{Programs, Proxy, Server, Variant};

/// Long enough for three retransmissions, at 0.5, 1.5 and 3.5 s.
const PATIENCE: Duration = Duration::from_secs(4);
pub(crate) const USUAL_EMERGENCY_RATE: u32 = 200;

/// Where a benchmark's proxies run, and how long and wide its load is.
pub(crate) struct Bench<'a> {
    pub(crate) programs: &'a Programs,
    pub(crate) block: Block,
    pub(crate) cpu: usize,
    /// Those that make normal calls.
    pub(crate) handsets: u32,
    pub(crate) warm_up: Duration,
    pub(crate) duration: Duration,
}

impl Bench<'_> {
    /// What all runs have in common.
    pub(crate) fn plan(&self, scenario: Scenario, rate: Rate) -> Plan {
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
                self.handsets
            } else {
                scenario.default_handsets()
            },
            transport: Transport::Udp,
            burst: None,
            background_rate: 200,
            emergency_rate: USUAL_EMERGENCY_RATE,
            emergency_callers: Caller::value_variants().into(),
            emergency_registration_rate: 50,
            emergency_handsets: self.handsets.min(1000),
            emergency_transport: Transport::Udp,
            challenge: false,
            ipsec: None,
            warm_up: self.warm_up,
            duration: self.duration,
            patience: PATIENCE,
            drain: false,
        }
    }

    pub(crate) fn measure(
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

    /// Does `work` while the proxy runs with `share` percent of its CPU.
    pub(crate) fn with_proxy<T>(
        &self,
        proxy: Proxy,
        variant: Variant,
        share: u32,
        work: impl FnOnce(&Server) -> Result<T>,
    ) -> Result<T> {
        let server = self
            .programs
            .start(proxy, variant.into(), self.block, &[self.cpu])?;
        let _cap = Cap::start(self.cpu, share)?;
        work(&server).map_err(|error| server.with_log(&error))
    }
}
