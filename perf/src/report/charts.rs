//! Which figures are plotted against which.

use super::plot::{self, Axis, Line, Panel, Scale};
use super::{Moment, Part, Run, Series, View};

const SUCCESS: &str = "Emergency calls completed, %";
const GOODPUT: &str = "Normal calls completed a second";
const SUCCESS_KEY: &str = "solid: at the first try; dashed: with retransmission";

/// The plots of a sweep, or else all charts, or else the plots of the first runs.
pub(super) fn render(parts: &[Part]) -> String {
    if let Some(sweep) = parts.iter().find(|part| part.view == View::Sweep) {
        return against_load(&sweep.runs);
    }
    let charts: Vec<_> = parts.iter().flat_map(of_part).collect();
    match parts.iter().find(|part| !part.runs.is_empty()) {
        Some(part) if charts.is_empty() && part.view == View::Detail => against_time(&part.runs[0]),
        Some(part) if charts.is_empty() => against_load(&part.runs),
        _ => plot::grid(&charts),
    }
}

pub(super) fn of_part(part: &Part) -> impl Iterator<Item = String> {
    part.charts.iter().map(|chart| {
        let line = |(colour, series): (usize, &Series)| Line {
            colour,
            dashed: false,
            points: series.points.clone(),
        };
        let panel = Panel {
            title: &chart.title,
            key: &part.name,
            scale: Scale::Linear,
            lines: chart.series.iter().enumerate().map(line).collect(),
        };
        let across = Axis {
            title: chart.across,
            scale: Scale::Linear,
        };
        let legend: Vec<_> = chart.series.iter().map(|series| &*series.name).collect();
        plot::render(&[panel], across, &legend)
    })
}

/// A line for each proxy.
pub(super) fn against_load(runs: &[Run]) -> String {
    let mut proxies: Vec<&str> = Vec::new();
    for run in runs {
        if !proxies.contains(&&*run.proxy) {
            proxies.push(&run.proxy);
        }
    }
    let lines = |dashed, figure: fn(&Run) -> Option<f64>| -> Vec<Line> {
        let line = |(colour, proxy): (usize, &&str)| {
            let runs = runs.iter().filter(|run| run.proxy == *proxy);
            let mut points: Vec<_> = runs
                .filter_map(|run| Some((run.offered_per_second, figure(run)?)))
                .collect();
            points.sort_by(|a, b| a.0.total_cmp(&b.0));
            Line {
                colour,
                dashed,
                points,
            }
        };
        proxies.iter().enumerate().map(line).collect()
    };
    let mut success = lines(true, |run| {
        percent(run.emergency_calls.completed, run.emergency_calls.attempted)
    });
    success.extend(lines(false, |run| {
        percent(run.emergency_calls.first_try, run.emergency_calls.attempted)
    }));
    let panels = [
        Panel {
            title: SUCCESS,
            key: SUCCESS_KEY,
            scale: Scale::Percent,
            lines: success,
        },
        Panel {
            title: "Emergency INVITE to 200, ms",
            key: "99th percentile of those answered",
            scale: Scale::Log,
            lines: lines(false, Run::emergency_p99_ms),
        },
        Panel {
            title: GOODPUT,
            key: "INVITE through BYE",
            scale: Scale::Linear,
            lines: lines(false, |run| Some(run.normal_calls.goodput_per_second)),
        },
    ];
    plot::render(
        &panels,
        Axis {
            title: "Normal calls offered a second",
            scale: Scale::Log,
        },
        &proxies,
    )
}

pub(super) fn against_time(run: &Run) -> String {
    let line = |dashed, figure: fn(&Moment) -> Option<f64>| Line {
        colour: 0,
        dashed,
        points: run
            .timeline
            .iter()
            .filter_map(|moment| Some((moment.second, figure(moment)?)))
            .collect(),
    };
    let success = vec![
        line(true, |moment| {
            percent(moment.emergency_completed, moment.emergency_calls)
        }),
        line(false, |moment| {
            percent(moment.emergency_first_try, moment.emergency_calls)
        }),
    ];
    let latency = vec![line(false, |moment| moment.emergency_max_latency_ms)];
    let rates = vec![
        line(true, |moment| Some(moment.offered_per_second)),
        line(false, |moment| Some(moment.goodput_per_second)),
    ];
    let panels = [
        Panel {
            title: SUCCESS,
            key: SUCCESS_KEY,
            scale: Scale::Percent,
            lines: success,
        },
        Panel {
            title: "Emergency INVITE to 200, ms",
            key: "the slowest in each interval",
            scale: Scale::Log,
            lines: latency,
        },
        Panel {
            title: GOODPUT,
            key: "dashed: the scenario's requests offered",
            scale: Scale::Log,
            lines: rates,
        },
    ];
    plot::render(
        &panels,
        Axis {
            title: "Seconds",
            scale: Scale::Linear,
        },
        &[],
    )
}

fn percent(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| 100.0 * part as f64 / whole as f64)
}
