//! What was measured, as text, JSON, HTML and SVG. The names of the fields are those of the JSON.

mod charts;
mod html;
mod plot;
mod tables;

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde::Serialize;

#[derive(Serialize)]
pub(crate) struct Report {
    title: String,
    version: &'static str,
    passed: bool,
    checks: Vec<Check>,
    parts: Vec<Part>,
}

/// Runs that belong in one table.
#[derive(Serialize)]
pub(crate) struct Part {
    pub(crate) name: String,
    pub(crate) method: String,
    #[serde(skip)]
    pub(crate) view: View,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) figures: Vec<Figure>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) charts: Vec<Chart>,
    pub(crate) runs: Vec<Run>,
}

impl Part {
    pub(crate) fn new(name: &str, method: String, figures: Vec<Figure>) -> Self {
        Self {
            name: name.into(),
            method,
            view: View::List,
            figures,
            charts: Vec::new(),
            runs: Vec::new(),
        }
    }

    pub(crate) fn of_runs(name: &str, method: String, view: View, runs: Vec<Run>) -> Self {
        Self {
            view,
            runs,
            ..Self::new(name, method, Vec::new())
        }
    }
}

/// A plot that belongs to no single run.
#[derive(Serialize)]
pub(crate) struct Chart {
    pub(crate) title: String,
    pub(crate) across: &'static str,
    pub(crate) series: Vec<Series>,
}

#[derive(Serialize)]
pub(crate) struct Series {
    pub(crate) name: String,
    pub(crate) points: Vec<(f64, f64)>,
}

/// A result that belongs to no single run.
#[derive(Serialize)]
pub(crate) struct Figure {
    pub(crate) name: String,
    pub(crate) value: f64,
    /// The lowest and the highest of several rounds.
    pub(crate) range: Option<[f64; 2]>,
}

impl Figure {
    pub(crate) fn new(name: impl Into<String>, value: f64) -> Self {
        Self {
            name: name.into(),
            value,
            range: None,
        }
    }

    pub(crate) fn at_most(&self, limit: f64) -> Check {
        Check::at_most(&self.name, Some(self.value), limit)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum View {
    /// One run, against time.
    Detail,
    /// Runs against offered load.
    Sweep,
    /// Runs that have no common axis.
    List,
}

#[derive(Serialize)]
pub(crate) struct Run {
    pub(crate) proxy: String,
    pub(crate) scenario: String,
    pub(crate) seconds: f64,
    /// `None` for flat out.
    pub(crate) asked_per_second: Option<f64>,
    /// The scenario's own requests: new ones, and those with their retransmissions.
    pub(crate) offered_per_second: f64,
    pub(crate) sent_per_second: f64,
    pub(crate) burst: u32,
    /// Those that could not register before the run.
    pub(crate) unregistered_handsets: u64,
    pub(crate) emergency_calls: Outcomes,
    pub(crate) emergency_callers: BTreeMap<&'static str, Outcomes>,
    pub(crate) emergency_registrations: Outcomes,
    pub(crate) normal_calls: Outcomes,
    pub(crate) registrations: Outcomes,
    pub(crate) false_emergency_calls: Outcomes,
    pub(crate) emergency_thread: GeneratorThread,
    pub(crate) load_thread: GeneratorThread,
    /// Each way in which the generator, not the proxy, was the limit.
    pub(crate) generator_limits: Vec<String>,
    /// These two are known only of a proxy that this program started.
    pub(crate) capacity_per_second: Option<f64>,
    pub(crate) peak_rss_bytes: Option<u64>,
    pub(crate) timeline: Vec<Moment>,
}

/// `attempted` is the sum of `completed`, `refused`, `lost` and `unfinished`.
#[derive(Serialize)]
pub(crate) struct Outcomes {
    pub(crate) attempted: u64,
    /// Completed with no message sent twice.
    pub(crate) first_try: u64,
    pub(crate) completed: u64,
    pub(crate) refused: u64,
    pub(crate) lost: u64,
    pub(crate) unfinished: u64,
    pub(crate) goodput_per_second: f64,
    /// From the intended start to the 200, of those that got one.
    pub(crate) latency_ms: Option<Latency>,
    /// The keys hold text from the network.
    pub(crate) failures: BTreeMap<String, u64>,
}

#[derive(Clone, Copy, Serialize)]
pub(crate) struct Latency {
    pub(crate) p50: f64,
    pub(crate) p99: f64,
    pub(crate) p999: f64,
    pub(crate) max: f64,
}

#[derive(Serialize)]
pub(crate) struct GeneratorThread {
    pub(crate) lag_ms: Option<Latency>,
    pub(crate) socket_drops: u64,
}

#[derive(Serialize)]
pub(crate) struct Moment {
    pub(crate) second: f64,
    pub(crate) offered_per_second: f64,
    pub(crate) goodput_per_second: f64,
    pub(crate) emergency_calls: u64,
    pub(crate) emergency_first_try: u64,
    pub(crate) emergency_completed: u64,
    pub(crate) emergency_max_latency_ms: Option<f64>,
}

impl Run {
    /// Calls and registrations together.
    pub(crate) fn emergency_lost(&self) -> u64 {
        let both = [&self.emergency_calls, &self.emergency_registrations];
        both.iter()
            .map(|kind| kind.attempted - kind.completed)
            .sum()
    }

    pub(crate) fn emergency_lost_first_try(&self) -> u64 {
        let both = [&self.emergency_calls, &self.emergency_registrations];
        both.iter()
            .map(|kind| kind.attempted - kind.first_try)
            .sum()
    }

    pub(crate) fn emergency_p99_ms(&self) -> Option<f64> {
        self.emergency_calls.latency_ms.map(|latency| latency.p99)
    }

    pub(crate) fn multiple_of_capacity(&self) -> Option<f64> {
        Some(self.offered_per_second / self.capacity_per_second?)
    }

    pub(crate) fn offered_percent(&self) -> Option<f64> {
        let asked = self.asked_per_second.filter(|&asked| asked > 0.0)?;
        Some(100.0 * self.offered_per_second / asked)
    }
}

/// A figure against its threshold. One that could not be measured fails.
#[derive(Serialize)]
pub(crate) struct Check {
    name: String,
    value: Option<f64>,
    bound: &'static str,
    limit: f64,
    passed: bool,
}

impl Check {
    pub(crate) fn at_most(name: &str, value: Option<f64>, limit: f64) -> Self {
        let passed = value.is_some_and(|value| value <= limit);
        Self {
            name: name.into(),
            value,
            bound: "at most",
            limit,
            passed,
        }
    }

    pub(crate) fn at_least(name: &str, value: Option<f64>, limit: f64) -> Self {
        let passed = value.is_some_and(|value| value >= limit);
        Self {
            name: name.into(),
            value,
            bound: "at least",
            limit,
            passed,
        }
    }

    /// Says which run it is about.
    pub(crate) fn of(self, run: &str) -> Self {
        Self {
            name: format!("{run}: {}", self.name),
            ..self
        }
    }
}

#[derive(clap::Args)]
pub(crate) struct Files {
    /// Write all results as JSON
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,
    /// Write a report with plots that needs no other file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write the plots alone
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

impl Files {
    /// Fails before the run if the results could not be written after it.
    pub(crate) fn check(&self) -> Result<()> {
        for file in [&self.json, &self.html, &self.svg].into_iter().flatten() {
            let opened = OpenOptions::new().create(true).append(true).open(file);
            opened.with_context(|| file.display().to_string())?;
        }
        Ok(())
    }
}

impl Report {
    pub(crate) fn new(title: String, parts: Vec<Part>, checks: Vec<Check>) -> Self {
        Self {
            title,
            version: env!("CARGO_PKG_VERSION"),
            passed: checks.iter().all(|check| check.passed),
            checks,
            parts,
        }
    }

    /// A part for each of `stages`. One that fails becomes a failed check, since what the others
    /// measure is still worth having.
    pub(crate) fn gather<S>(
        title: String,
        stages: &[S],
        mut measure: impl FnMut(&S, &mut Vec<Check>) -> Result<Part>,
    ) -> Self {
        let (mut parts, mut checks) = (Vec::new(), Vec::new());
        for stage in stages {
            let mut found = Vec::new();
            match measure(stage, &mut found) {
                Ok(part) => {
                    checks.extend(found.into_iter().map(|check| check.of(&part.name)));
                    parts.push(part);
                }
                Err(error) => {
                    eprintln!("mayday-load: {error:#}");
                    checks.push(Check::at_most(&format!("{error}: errors"), Some(1.0), 0.0));
                }
            }
        }
        Self::new(title, parts, checks)
    }

    /// Writes `files` and the summary, and fails if a check has.
    pub(crate) fn deliver(&self, files: &Files) -> Result<()> {
        for (file, text) in [
            (&files.json, serde_json::to_string_pretty(self)? + "\n"),
            (&files.html, html::render(self)),
            (&files.svg, charts::render(&self.parts)),
        ] {
            if let Some(file) = file {
                fs::write(file, text).with_context(|| file.display().to_string())?;
            }
        }
        io::stdout().write_all(tables::render(self).as_bytes())?;
        let failed = self.checks.iter().filter(|check| !check.passed).count();
        ensure!(
            self.passed,
            "{failed} of {} checks failed",
            self.checks.len()
        );
        Ok(())
    }
}

/// For HTML and SVG, in text and in quoted attributes.
fn escape(text: &str) -> String {
    let entities = [
        ('&', "&amp;"),
        ('<', "&lt;"),
        ('>', "&gt;"),
        ('"', "&quot;"),
        ('\'', "&#39;"),
    ];
    entities
        .iter()
        .fold(text.to_owned(), |text, (plain, entity)| {
            text.replace(*plain, entity)
        })
}

/// With commas between thousands; a small fraction keeps two or three digits.
pub(crate) fn number(value: f64) -> String {
    if value.fract() != 0.0 && value < 100.0 {
        return format!(
            "{value:.*}",
            1 + usize::from(value < 10.0) + usize::from(value < 1.0)
        );
    }
    let mut digits = format!("{value:.0}");
    for position in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(position, ',');
    }
    digits
}
