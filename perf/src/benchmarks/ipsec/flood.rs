//! Emergency calls under a flood of normal calls, all inside ESP.

use anyhow::{Result, ensure};

use super::Options;
use crate::load::open::{Caller, Plan, Rate, Scenario};
use crate::report::{Check, Figure, Part, Run, View};
use crate::rig::bench::Bench;
use crate::rig::cap;
use crate::rig::proxies::{Proxy, Variant};

/// The kernel can tell these calls by their SPI, so no flood may cost one.
pub(super) fn on_emergency_sas(
    options: &Options,
    bench: &Bench,
    checks: &mut Vec<Check>,
) -> Result<Part> {
    let plan = Plan {
        duration: options.flood_duration,
        ..plan(options, bench, Caller::SosRegistered, options.flood_rate)
    };
    let runs = options
        .cpu_shares
        .iter()
        .map(|&share| measure(options, bench, share, &plan));
    let runs = runs.collect::<Result<Vec<_>>>()?;
    let lost = |count: fn(&Run) -> u64| Some(runs.iter().map(count).sum::<u64>() as f64);
    checks.extend([
        Check::at_most(
            "emergency calls and registrations lost",
            lost(Run::emergency_lost),
            0.0,
        ),
        Check::at_most(
            "emergency calls and registrations lost at the first try",
            lost(Run::emergency_lost_first_try),
            0.0,
        ),
    ]);
    Ok(Part::of_runs(
        "emergency SA",
        describe(
            options,
            "Emergency calls are made within emergency registrations.",
        ),
        View::List,
        runs,
    ))
}

/// The proxy finds these calls only by opening every packet, so some flood must cost one.
pub(super) fn inside_normal_sas(
    options: &Options,
    bench: &Bench,
    checks: &mut Vec<Check>,
) -> Result<Part> {
    let (mut runs, mut figures) = (Vec::new(), Vec::new());
    for &share in &options.cpu_shares {
        let mut own = Vec::new();
        for &rate in &options.rates {
            let plan = Plan {
                emergency_registration_rate: 0,
                ..plan(options, bench, Caller::Registered, rate)
            };
            let run = measure(options, bench, share, &plan)?;
            let beyond_the_limit = run.emergency_lost() > 0;
            own.push(run);
            if beyond_the_limit {
                break;
            }
        }
        let first_try = highest_without_loss(&own, Run::emergency_lost_first_try);
        let for_good = highest_without_loss(&own, Run::emergency_lost);
        let name = format!("{share}% of a CPU: normal calls a second with no emergency call lost");
        figures.push(Figure::new(format!("{name} at the first try"), first_try));
        figures.push(Figure::new(format!("{name} for good"), for_good));
        checks.push(Check::at_least(&name, Some(for_good), 1.0));
        runs.append(&mut own);
    }
    Ok(Part {
        figures,
        ..Part::of_runs(
            "normal SA",
            describe(
                options,
                "Emergency calls are made within normal registrations.",
            ),
            View::Sweep,
            runs,
        )
    })
}

fn plan(options: &Options, bench: &Bench, caller: Caller, rate: Rate) -> Plan {
    Plan {
        emergency_rate: options.emergency_rate,
        emergency_callers: vec![caller],
        ipsec: Some(options.suite),
        ..bench.plan(Scenario::CallFlood, rate)
    }
}

fn measure(options: &Options, bench: &Bench, share: u32, plan: &Plan) -> Result<Run> {
    let name = format!("Mayday, {share}% of a CPU");
    let run = bench.measure(
        name,
        Proxy::Mayday,
        Variant::Ipsec(options.suite),
        share,
        plan,
    )?;
    let unregistered = run.unregistered_handsets;
    ensure!(
        unregistered == 0,
        "{unregistered} handsets could not register beforehand"
    );
    Ok(run)
}

/// The highest load that was offered, of those below the lowest that cost a call.
fn highest_without_loss(runs: &[Run], lost: fn(&Run) -> u64) -> f64 {
    let offered = |run: &Run| run.offered_per_second.round();
    let lossy = runs.iter().filter(|run| lost(run) > 0).map(offered);
    let limit = lossy.fold(f64::INFINITY, f64::min);
    runs.iter()
        .map(offered)
        .filter(|&rate| rate < limit)
        .fold(0.0, f64::max)
}

fn describe(options: &Options, callers: &str) -> String {
    let capped = options.cpu_shares.iter().filter(|&&share| share < 100);
    capped.fold(callers.to_owned(), |text, &share| {
        format!("{text} In some runs: {}", cap::describe(share))
    })
}
