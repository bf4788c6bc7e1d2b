//! A long run of mixed load with failures, in which memory must stay flat.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use super::Rig;
use crate::load::open::{self, Plan, Rate, Scenario, Transport};
use crate::report::{Chart, Check, Figure, Outcomes, Part, Run, Series, View};
use crate::rig::bench::Bench;
use crate::rig::proxies::{Proxy, Server, Variant, admin};

const MAX_GROWTH: f64 = 1.05;
/// Flat memory means little if the proxy refused the load.
const MIN_NORMAL_PERCENT: f64 = 99.0;
/// Half of them have a connection.
const MAX_CALLERS: u32 = 10_000;
const SAMPLES: u32 = 600;
/// Out of step with the failures, so that a reload meets each of them.
const SAMPLES_A_RELOAD: usize = 11;
/// Timer B (RFC 3261 17.1.1.2).
const PATIENCE: Duration = Duration::from_secs(32);
const RELOADS: &str = "mayday_config_reloads_total{outcome=\"succeeded\"}";

impl Rig<'_> {
    pub(super) fn soak(&self, checks: &mut Vec<Check>) -> Result<Part> {
        let options = self.options;
        let bench = Bench {
            programs: &options.programs,
            block: self.site.block(),
            cpu: self.site.proxy_cpu,
            handsets: options.handsets.min(MAX_CALLERS),
            warm_up: Duration::ZERO,
            duration: options.soak,
        };
        let plan = Plan {
            transport: Transport::Both,
            emergency_transport: Transport::Both,
            emergency_rate: options.soak_rate.div_ceil(5),
            emergency_registration_rate: options.soak_rate.div_ceil(20),
            challenge: true,
            patience: PATIENCE,
            ..bench.plan(Scenario::Mixed, Rate::PerSecond(options.soak_rate.into()))
        };
        let (run, samples, reloads) =
            bench.with_proxy(Proxy::Mayday, Variant::Kept(None), 100, |server| {
                let (run, samples) = thread::scope(|scope| {
                    let load = scope.spawn(|| open::measure(&plan, false));
                    let samples = tend(server, options.soak, || load.is_finished());
                    (
                        load.join().map_err(|_| anyhow!("the generator failed")),
                        samples,
                    )
                });
                Ok((
                    run??,
                    samples?,
                    admin::metric(bench.block.admin(), RELOADS)?,
                ))
            })?;

        // The tables fill in the first third.
        let third = |second: f64| (3.0 * second / options.soak.as_secs_f64()).min(2.0) as u8;
        let [middle, last] = [1, 2].map(|wanted| {
            let within = samples
                .iter()
                .filter(|&&(second, _)| third(second) == wanted);
            within.map(|&(_, megabytes)| megabytes).fold(0.0, f64::max)
        });
        let (sos, normal) = (&run.emergency_calls, &run.normal_calls);
        let ended = |Outcomes {
                         attempted,
                         unfinished,
                         ..
                     }: &Outcomes| (attempted - unfinished) as f64;
        checks.extend([
            Check::at_most(
                "most memory in the last third, over that in the second",
                Some(last / middle),
                MAX_GROWTH,
            ),
            Check::at_most(
                "emergency calls lost",
                Some((sos.attempted - sos.completed) as f64),
                0.0,
            ),
            Check::at_least(
                "normal calls completed, %",
                Some(100.0 * normal.completed as f64 / ended(normal)),
                MIN_NORMAL_PERCENT,
            ),
        ]);
        let method = format!(
            "{:?} of the mixed scenario, with a state file and reloads.",
            options.soak
        );
        let run = Run {
            proxy: Proxy::Mayday.to_string(),
            ..run
        };
        Ok(Part {
            figures: vec![
                Figure::new("Most MB resident in the second third", middle),
                Figure::new("Most MB resident in the last third", last),
                Figure::new("Reloads", reloads),
            ],
            charts: vec![Chart {
                title: "Resident memory, MB".into(),
                across: "Seconds",
                series: vec![Series {
                    name: run.proxy.clone(),
                    points: samples,
                }],
            }],
            ..Part::of_runs("soak", method, View::Detail, vec![run])
        })
    }
}

/// Reloads the proxy now and then until the load is `over`. Gives its resident MB by the second.
fn tend(server: &Server, length: Duration, over: impl Fn() -> bool) -> Result<Vec<(f64, f64)>> {
    let (start, mut samples) = (Instant::now(), Vec::new());
    while !over() {
        thread::sleep((length / SAMPLES).max(Duration::from_millis(50)));
        samples.push((
            start.elapsed().as_secs_f64(),
            server.rss_bytes()? as f64 / 1e6,
        ));
        if samples.len() % SAMPLES_A_RELOAD == 0 {
            server.reload()?;
        }
    }
    Ok(samples)
}
