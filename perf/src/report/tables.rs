//! The tables of a report, which the terminal and the HTML page share.

use super::{Check, Outcomes, Part, Report, Run, View, number};

const NONE: &str = "-";

pub(super) struct Table {
    /// The first is the heading.
    pub(super) rows: Vec<Vec<String>>,
    /// How many columns, from the left, hold words and not figures.
    pub(super) labels: usize,
}

impl Table {
    fn new(labels: usize, heading: &[&str], rows: impl Iterator<Item = Vec<String>>) -> Self {
        let heading = heading.iter().map(|&cell| cell.to_owned()).collect();
        let mut rows: Vec<Vec<String>> = std::iter::once(heading).chain(rows).collect();
        for column in (labels..rows[0].len()).rev() {
            if rows[1..].iter().all(|row| row[column] == NONE) {
                rows.iter_mut().for_each(|row| drop(row.remove(column)));
            }
        }
        Self { rows, labels }
    }

    fn text(&self) -> String {
        let width = |column: usize| {
            self.rows
                .iter()
                .map(|row| row[column].chars().count())
                .max()
                .unwrap_or(0)
        };
        let mut text = String::new();
        for row in &self.rows {
            let cells = row
                .iter()
                .enumerate()
                .map(|(column, cell)| match column < self.labels {
                    true => format!("{cell:<0$}", width(column)),
                    false => format!("{cell:>0$}", width(column)),
                });
            text += cells.collect::<Vec<_>>().join("  ").trim_end();
            text += "\n";
        }
        text
    }
}

/// The summary for the terminal.
pub(super) fn render(report: &Report) -> String {
    let mut text = String::new();
    for part in &report.parts {
        text += &format!(
            "\n{}\n",
            format!("{}. {}", part.name, part.method).trim_end()
        );
        text.extend(figures(part).map(|table| format!("\n{}", table.text())));
        if let (View::Detail, [run]) = (part.view, &part.runs[..]) {
            text += &format!("{}\n\n{}", load(run), outcomes(run).text());
            text.extend(failures(run).map(|table| format!("\n{}", table.text())));
        } else if !part.runs.is_empty() {
            text += &format!("\n{}", overview(part).text());
        }
        text.extend(warnings(part).map(|warning| warning + "\n"));
    }
    text + "\n" + &checks(&report.checks).text()
}

pub(super) fn load(run: &Run) -> String {
    let lag =
        |lag: Option<super::Latency>| lag.map_or("none".into(), |lag| number(lag.p99) + " ms");
    format!(
        "Offered {} new requests a second, {} with retransmissions, in bursts of {}. \
         The generator's p99 lag: {} for emergency traffic, {} for the load.",
        whole(run.offered_per_second),
        whole(run.sent_per_second),
        run.burst,
        lag(run.emergency_thread.lag_ms),
        lag(run.load_thread.lag_ms),
    )
}

pub(super) fn label(run: &Run) -> String {
    format!(
        "{}, {} at {}/s",
        run.proxy,
        run.scenario,
        whole(run.asked_per_second.unwrap_or(run.offered_per_second))
    )
}

pub(super) fn warnings(part: &Part) -> impl Iterator<Item = String> {
    let limited = part
        .runs
        .iter()
        .filter(|run| !run.generator_limits.is_empty());
    limited.map(|run| {
        format!(
            "The generator was the limit ({}): {}.",
            label(run),
            run.generator_limits.join("; ")
        )
    })
}

pub(super) fn figures(part: &Part) -> Option<Table> {
    let rows = part.figures.iter().map(|figure| {
        let [lowest, highest] = [0, 1].map(|end| optional(figure.range.map(|range| range[end])));
        vec![figure.name.clone(), number(figure.value), lowest, highest]
    });
    Some(Table::new(1, &["", "Measured", "Lowest", "Highest"], rows))
        .filter(|table| table.rows.len() > 1)
}

/// A line for each run.
pub(super) fn overview(part: &Part) -> Table {
    let heading = [
        "Proxy",
        "Scenario",
        "Offered/s",
        "× capacity",
        "Sent/s",
        "Goodput/s",
        "SOS calls",
        "Lost 1st try",
        "Lost",
        "p99 ms",
        "SOS regs",
        "Lost 1st try",
        "Lost",
        "RSS MiB",
    ];
    let lost = |kind: &Outcomes| {
        [
            kind.attempted,
            kind.attempted - kind.first_try,
            kind.attempted - kind.completed,
        ]
        .map(count)
    };
    let rows = part.runs.iter().map(|run| {
        let multiple = run.multiple_of_capacity();
        let mut row = vec![
            run.proxy.clone(),
            run.scenario.clone(),
            whole(run.offered_per_second),
            multiple.map_or(NONE.into(), |multiple| format!("{multiple:.1}")),
            whole(run.sent_per_second),
            whole(run.normal_calls.goodput_per_second),
        ];
        row.extend(lost(&run.emergency_calls));
        row.push(optional(run.emergency_p99_ms()));
        row.extend(lost(&run.emergency_registrations));
        row.push(optional(
            run.peak_rss_bytes.map(|bytes| (bytes >> 20) as f64),
        ));
        row
    });
    Table::new(2, &heading, rows)
}

fn kinds(run: &Run) -> impl Iterator<Item = (&str, &Outcomes)> {
    let kinds = [
        ("Emergency calls", &run.emergency_calls),
        ("Emergency registrations", &run.emergency_registrations),
        ("Normal calls", &run.normal_calls),
        ("Registrations", &run.registrations),
        ("False emergency calls", &run.false_emergency_calls),
    ];
    kinds.into_iter().filter(|(_, kind)| kind.attempted > 0)
}

/// A line for each kind of attempt.
pub(super) fn outcomes(run: &Run) -> Table {
    let heading = [
        "",
        "Attempted",
        "First try",
        "Completed",
        "Refused",
        "Lost",
        "Unfinished",
        "Good/s",
        "p50 ms",
        "p99 ms",
        "Max ms",
    ];
    let mut kinds: Vec<_> = kinds(run)
        .map(|(name, kind)| (name.to_owned(), kind))
        .collect();
    let callers = run
        .emergency_callers
        .iter()
        .filter(|(_, kind)| kind.attempted > 0);
    let after_first = kinds.len().min(1);
    kinds.splice(
        after_first..after_first,
        callers.map(|(name, kind)| (format!("  {name}"), kind)),
    );
    let rows = kinds.into_iter().map(|(name, kind)| {
        let mut row = vec![name];
        row.extend(
            [
                kind.attempted,
                kind.first_try,
                kind.completed,
                kind.refused,
                kind.lost,
            ]
            .map(count),
        );
        row.push(optional(
            (kind.unfinished > 0).then_some(kind.unfinished as f64),
        ));
        row.push(whole(kind.goodput_per_second));
        let latency = kind
            .latency_ms
            .map(|latency| [latency.p50, latency.p99, latency.max]);
        row.extend([0, 1, 2].map(|index| optional(latency.map(|latency| latency[index]))));
        row
    });
    Table::new(1, &heading, rows)
}

pub(super) fn failures(run: &Run) -> Option<Table> {
    let rows = kinds(run).flat_map(|(name, kind)| {
        (kind.failures.iter())
            .map(move |(failure, &times)| vec![name.to_owned(), failure.clone(), count(times)])
    });
    Some(Table::new(2, &["Failed", "Why", "Times"], rows)).filter(|table| table.rows.len() > 1)
}

pub(super) fn checks(checks: &[Check]) -> Table {
    let rows = checks.iter().map(|check| {
        vec![
            if check.passed { "pass" } else { "FAIL" }.to_owned(),
            check.name.clone(),
            check.value.map_or("none".into(), number),
            format!("{} {}", check.bound, number(check.limit)),
        ]
    });
    Table::new(2, &["", "Check", "Measured", "Threshold"], rows)
}

fn count(value: u64) -> String {
    number(value as f64)
}

fn whole(value: f64) -> String {
    number(value.round())
}

fn optional(value: Option<f64>) -> String {
    value.map_or(NONE.into(), number)
}
