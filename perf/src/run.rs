//! One scenario against a P-CSCF that is already running.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::value_parser;
use mayday_esp::Suite;

use crate::load::Names;
use crate::load::open::{self, Caller, Network, Plan, Rate, Scenario, Transport};
use crate::report::{Check, Files, Part, Report, Run, View};
use crate::{USUAL_SUITE, seconds, suite};

const SWEEP_RATES: [u32; 7] = [1000, 2000, 5000, 10_000, 20_000, 50_000, 100_000];

#[derive(clap::Args)]
pub(crate) struct Options {
    scenario: Scenario,
    /// The scenario's own requests a second, or `max`; a list for a sweep [default: by scenario]
    #[arg(long, value_name = "N", value_delimiter = ',')]
    rate: Vec<Rate>,
    /// The handsets that send them [default: by scenario]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=10_000_000))]
    handsets: Option<u32>,
    /// The transport of all but the emergency handsets
    #[arg(long, default_value = "udp")]
    transport: Transport,
    /// Requests that a handset sends at once, with UDP GSO [default: 1 to 32, by rate]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=64))]
    burst: Option<u32>,
    /// Normal calls a second, beside a storm or flood of something else
    #[arg(long, value_name = "N", default_value_t = 200)]
    background_rate: u32,
    /// Answer each first REGISTER with 401
    #[arg(long)]
    challenge: bool,
    /// Register by IMS-AKA, and carry UDP inside ESP with these algorithms [default: hmac-sha-1-96+aes-cbc]
    #[arg(long, value_name = "ALG+EALG", value_parser = suite)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = USUAL_SUITE)]
    ipsec: Option<Suite>,
    /// Load before rates are measured; emergency calls count from the start
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    warm_up: Duration,
    /// The length of the measurement, at each rate
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = seconds)]
    duration: Duration,
    /// How long a call or registration may take before it is lost
    #[arg(long, value_name = "SECONDS", default_value = "32", value_parser = seconds)]
    patience: Duration,
    /// Show no progress
    #[arg(long)]
    quiet: bool,

    /// Emergency calls a second
    #[arg(
        long,
        value_name = "N",
        default_value_t = 200,
        help_heading = "Emergency traffic"
    )]
    #[arg(value_parser = value_parser!(u32).range(1..=20_000))]
    emergency_rate: u32,
    /// The handsets that make them, in equal parts
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        help_heading = "Emergency traffic"
    )]
    #[arg(default_value = "registered,sos-registered,unregistered")]
    emergency_callers: Vec<Caller>,
    /// Emergency registrations a second
    #[arg(
        long,
        value_name = "N",
        default_value_t = 50,
        help_heading = "Emergency traffic"
    )]
    #[arg(value_parser = value_parser!(u32).range(0..=20_000))]
    emergency_registration_rate: u32,
    /// Handsets of each sort: registered, sos-registered, unregistered, and registering
    #[arg(
        long,
        value_name = "N",
        default_value_t = 1000,
        help_heading = "Emergency traffic"
    )]
    #[arg(value_parser = value_parser!(u32).range(1..=1_000_000))]
    emergency_handsets: u32,
    /// [default: both in a reconnect storm, else as --transport]
    #[arg(long, value_name = "TRANSPORT", help_heading = "Emergency traffic")]
    emergency_transport: Option<Transport>,

    #[command(flatten, next_help_heading = "Network")]
    network: Network,
    #[command(flatten)]
    names: Names,
    #[command(flatten, next_help_heading = "Thresholds")]
    thresholds: Thresholds,
    #[command(flatten, next_help_heading = "Reports")]
    files: Files,
}

/// Each holds for every rate of a sweep.
#[derive(clap::Args)]
struct Thresholds {
    /// Emergency calls and registrations that may fail in spite of retransmission
    #[arg(long, value_name = "N", default_value_t = 0)]
    max_lost: u64,
    /// Emergency calls and registrations that may fail at the first try
    #[arg(long, value_name = "N", default_value_t = 0)]
    max_lost_first_try: u64,
    /// The 99th percentile from an emergency INVITE to its 200
    #[arg(long, value_name = "MS")]
    max_p99: Option<f64>,
    /// Normal calls completed a second
    #[arg(long, value_name = "N")]
    min_goodput: Option<f64>,
    /// The share of --rate that the generator must have offered
    #[arg(long, value_name = "PERCENT", default_value_t = 90.0)]
    min_offered: f64,
}

impl Thresholds {
    fn check(&self, run: &Run) -> Vec<Check> {
        let mut checks = vec![
            Check::at_most(
                "emergency calls and registrations lost",
                Some(run.emergency_lost() as f64),
                self.max_lost as f64,
            ),
            Check::at_most(
                "emergency calls and registrations lost at the first try",
                Some(run.emergency_lost_first_try() as f64),
                self.max_lost_first_try as f64,
            ),
            Check::at_most(
                "handsets that could not register beforehand",
                Some(run.unregistered_handsets as f64),
                0.0,
            ),
        ];
        checks.extend(
            self.max_p99
                .map(|limit| Check::at_most("emergency p99, ms", run.emergency_p99_ms(), limit)),
        );
        let goodput = Some(run.normal_calls.goodput_per_second);
        checks.extend(
            self.min_goodput
                .map(|limit| Check::at_least("normal calls a second", goodput, limit)),
        );
        checks.extend(run.offered_percent().map(|percent| {
            Check::at_least(
                "load offered, % of that asked",
                Some(percent),
                self.min_offered,
            )
        }));
        checks
    }
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let scenario = options.scenario;
    let sweep = scenario == Scenario::Sweep;
    let rates = match &options.rate[..] {
        [] if sweep => SWEEP_RATES.map(|rate| Rate::PerSecond(rate.into())).into(),
        [] => vec![scenario.default_rate()],
        rates => rates.to_vec(),
    };
    ensure!(
        sweep || rates.len() == 1,
        "only a sweep takes several rates"
    );
    options.files.check()?;
    options.names.adopt();

    let (mut runs, mut checks) = (Vec::new(), Vec::new());
    for rate in rates {
        let name = rate
            .per_second()
            .map_or("flat out".into(), |rate| format!("at {rate}/s"));
        if !options.quiet {
            eprintln!("{scenario} {name} against {}", options.network.access);
        }
        let run = open::measure(&plan(options, rate), !options.quiet)?;
        let named = |check: Check| if sweep { check.of(&name) } else { check };
        checks.extend(options.thresholds.check(&run).into_iter().map(named));
        runs.push(run);
    }
    let view = if sweep { View::Sweep } else { View::Detail };
    let part = Part::of_runs(&scenario.to_string(), String::new(), view, runs);
    let title = format!("{scenario} against {}", options.network.access);
    Report::new(title, vec![part], checks).deliver(&options.files)
}

fn plan(options: &Options, rate: Rate) -> Plan {
    let scenario = options.scenario;
    let usual_transport = match scenario {
        Scenario::ReconnectStorm => Transport::Both,
        _ => options.transport,
    };
    Plan {
        network: options.network.clone(),
        scenario,
        rate,
        handsets: options.handsets.unwrap_or(scenario.default_handsets()),
        transport: options.transport,
        burst: options.burst,
        background_rate: options.background_rate,
        emergency_rate: options.emergency_rate,
        emergency_callers: options.emergency_callers.clone(),
        emergency_registration_rate: options.emergency_registration_rate,
        emergency_handsets: options.emergency_handsets,
        emergency_transport: options.emergency_transport.unwrap_or(usual_transport),
        challenge: options.challenge,
        ipsec: options.ipsec,
        warm_up: options.warm_up,
        duration: options.duration,
        patience: options.patience,
        drain: true,
    }
}
