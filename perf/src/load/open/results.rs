//! Turns the counts of both threads into the record of a run.

use anyhow::Result;

use super::lane::Lane;
use super::tally::{self, EMERGENCY_CALLERS, Row, percentiles};
use crate::report::{GeneratorThread, Moment, Run};

/// The lag at the 99th percentile beyond which a thread was the limit.
const EMERGENCY_LAG_MS: f64 = 1.0;
const LOAD_LAG_MS: f64 = 100.0;

pub(super) fn collect(emergency: &Lane, load: &Lane, unregistered_handsets: u64) -> Result<Run> {
    let plan = load.plan;
    let seconds = plan.duration.as_secs_f64();
    let row = |lane: &Lane, row: usize| Row::outcomes(&lane.tally.rows[row..=row], seconds);
    let mut generator_limits = Vec::new();
    let emergency_thread = examine(
        emergency,
        "emergency",
        EMERGENCY_LAG_MS,
        &mut generator_limits,
    )?;
    let load_thread = examine(load, "load", LOAD_LAG_MS, &mut generator_limits)?;

    let asked_per_second = plan.rate.per_second();
    let offered_per_second = load.tally.offered as f64 / seconds;
    // A start may fall either side of each end of the measurement.
    let slack = 2.0 * f64::from(plan.burst()) / seconds;
    if let Some(asked) = asked_per_second.filter(|asked| offered_per_second + slack < 0.97 * asked)
    {
        generator_limits.push(format!(
            "it offered {offered_per_second:.0} of {asked:.0} requests a second"
        ));
    }

    let callers = EMERGENCY_CALLERS.iter().enumerate();
    Ok(Run {
        proxy: plan.network.access.to_string(),
        scenario: plan.scenario.to_string(),
        seconds,
        asked_per_second,
        offered_per_second,
        sent_per_second: (load.tally.offered + load.tally.repeated) as f64 / seconds,
        burst: plan.burst(),
        unregistered_handsets,
        emergency_calls: Row::outcomes(&emergency.tally.rows[..EMERGENCY_CALLERS.len()], seconds),
        emergency_callers: callers
            .map(|(index, &name)| (name, row(emergency, index)))
            .collect(),
        emergency_registrations: row(emergency, tally::EMERGENCY_REGISTRATIONS),
        normal_calls: row(load, tally::NORMAL_CALLS),
        registrations: row(load, tally::REGISTRATIONS),
        false_emergency_calls: row(load, tally::FALSE_CALLS),
        emergency_thread,
        load_thread,
        generator_limits,
        capacity_per_second: None,
        peak_rss_bytes: None,
        timeline: timeline(emergency, load),
    })
}

/// Adds to `limits` each way in which the thread fell short.
fn examine(
    lane: &Lane,
    name: &str,
    allowed_lag_ms: f64,
    limits: &mut Vec<String>,
) -> Result<GeneratorThread> {
    let (lag_ms, socket_drops) = (percentiles(&lane.tally.lag), lane.drops()?);
    if let Some(lag) = lag_ms.filter(|lag| lag.p99 > allowed_lag_ms) {
        limits.push(format!(
            "its {name} thread sent {:.1} ms late at the 99th percentile",
            lag.p99
        ));
    }
    for (count, what) in [
        (socket_drops, "datagrams were dropped at the sockets of"),
        (lane.streams.failures, "connections could not be opened by"),
        (
            lane.tally.evicted,
            "attempts were given up early, to bound memory, by",
        ),
    ] {
        if count > 0 {
            limits.push(format!("{count} {what} its {name} thread"));
        }
    }
    Ok(GeneratorThread {
        lag_ms,
        socket_drops,
    })
}

fn timeline(emergency: &Lane, load: &Lane) -> Vec<Moment> {
    let seconds = load.tally.slice_length as f64 / 1e6;
    let slices = emergency.tally.slices.iter().zip(&load.tally.slices);
    (slices.enumerate())
        .map(|(index, (emergency, load))| Moment {
            second: (index as f64 + 0.5) * seconds,
            offered_per_second: load.offered as f64 / seconds,
            goodput_per_second: load.normal_completed as f64 / seconds,
            emergency_calls: emergency.emergency_calls,
            emergency_first_try: emergency.emergency_first_try,
            emergency_completed: emergency.emergency_completed,
            emergency_max_latency_ms: emergency.worst_latency.map(|micros| micros as f64 / 1e3),
        })
        .collect()
}
