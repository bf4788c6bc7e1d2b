//! What one thread counts.

use std::collections::BTreeMap;
use std::ops::Range;

use hdrhistogram::Histogram;

use super::Micros;
use super::attempts::Phase;
use super::plan::{Group, Plan};
use crate::load::Kind;
use crate::load::ledger::Attempt;
use crate::report::{Latency, Outcomes};

const MAX_LATENCY: Micros = 3_600_000_000;
/// The proxy chooses the reason phrases, so both their number and their length are bounded.
const MAX_REASONS: usize = 16;
const MAX_REASON_BYTES: usize = 80;
const SLICES: u64 = 50;
const MIN_SLICE: Micros = 200_000;

/// The rows of a tally: six sorts of emergency call, then the rest.
pub(super) const EMERGENCY_CALLERS: [&str; 6] = [
    "registered, by number",
    "registered, by URN",
    "sos-registered, by number",
    "sos-registered, by URN",
    "unregistered, by number",
    "unregistered, by URN",
];
pub(super) const EMERGENCY_REGISTRATIONS: usize = 6;
pub(super) const NORMAL_CALLS: usize = 7;
pub(super) const REGISTRATIONS: usize = 8;
pub(super) const FALSE_CALLS: usize = 9;

#[derive(Clone, Copy)]
pub(super) enum End<'a> {
    Completed,
    Refused(u16, &'a [u8]),
    Lost,
}

#[derive(Clone)]
pub(super) struct Row {
    pub(super) attempted: u64,
    pub(super) first_try: u64,
    pub(super) completed: u64,
    refused: u64,
    lost: u64,
    /// Completed within the measurement.
    good: u64,
    latency: Histogram<u64>,
    refusals: BTreeMap<(u16, Vec<u8>), u64>,
    losses: BTreeMap<&'static str, u64>,
}

/// One stretch of the run. Emergency calls belong to that in which they were meant to start.
#[derive(Clone, Copy, Default)]
pub(super) struct Slice {
    pub(super) offered: u64,
    pub(super) normal_completed: u64,
    pub(super) emergency_calls: u64,
    pub(super) emergency_first_try: u64,
    pub(super) emergency_completed: u64,
    pub(super) worst_latency: Option<Micros>,
}

pub(super) struct Tally {
    pub(super) rows: Vec<Row>,
    pub(super) slices: Vec<Slice>,
    pub(super) slice_length: Micros,
    /// From the intended start to the real one, of traffic that has a rate.
    pub(super) lag: Histogram<u64>,
    /// Of every kind, junk too.
    pub(super) started: u64,
    /// The scenario's own requests within the measurement: new ones, and repeats.
    pub(super) offered: u64,
    pub(super) repeated: u64,
    /// Attempts that were given up early, to bound memory.
    pub(super) evicted: u64,
    pub(super) measured: Range<Micros>,
}

impl Tally {
    pub(super) fn new(plan: &Plan) -> Self {
        let length = plan.length().as_micros() as Micros;
        let slice_length = MIN_SLICE.max(length / SLICES);
        Self {
            rows: vec![Row::new(); FALSE_CALLS + 1],
            slices: vec![Slice::default(); (length / slice_length) as usize],
            slice_length,
            lag: histogram(),
            started: 0,
            offered: 0,
            repeated: 0,
            evicted: 0,
            measured: plan.warm_up.as_micros() as Micros..length,
        }
    }

    pub(super) fn open_attempts(&self) -> u64 {
        self.rows.iter().map(Row::unfinished).sum()
    }

    pub(super) fn note_offer(&mut self, now: Micros) {
        self.offered += u64::from(self.measured.contains(&now));
        self.in_slice(now, |slice| slice.offered += 1);
    }

    pub(super) fn note_start(&mut self, row: usize, intended: Micros) {
        self.rows[row].attempted += 1;
        if row < EMERGENCY_REGISTRATIONS {
            self.in_slice(intended, |slice| slice.emergency_calls += 1);
        }
    }

    /// The 200 to the INVITE or REGISTER has reached the handset.
    pub(super) fn note_answer(&mut self, row: usize, intended: Micros, now: Micros) {
        let latency = now.saturating_sub(intended);
        self.rows[row].latency.saturating_record(latency);
        if row < EMERGENCY_REGISTRATIONS {
            self.in_slice(intended, |slice| {
                slice.worst_latency = slice.worst_latency.max(Some(latency))
            });
        }
    }

    pub(super) fn note_completion(
        &mut self,
        row: usize,
        intended: Micros,
        now: Micros,
        retried: bool,
    ) {
        let counts = &mut self.rows[row];
        counts.completed += 1;
        counts.first_try += u64::from(!retried);
        counts.good += u64::from(self.measured.contains(&now));
        match row {
            _ if row < EMERGENCY_REGISTRATIONS => self.in_slice(intended, |slice| {
                slice.emergency_completed += 1;
                slice.emergency_first_try += u64::from(!retried);
            }),
            NORMAL_CALLS => self.in_slice(now, |slice| slice.normal_completed += 1),
            _ => {}
        }
    }

    fn in_slice(&mut self, moment: Micros, change: impl FnOnce(&mut Slice)) {
        if let Some(slice) = self.slices.get_mut((moment / self.slice_length) as usize) {
            change(slice);
        }
    }
}

pub(super) fn row_of(plan: &Plan, attempt: Attempt) -> usize {
    let caller = || 2 * (plan.group(attempt.handset) as usize).min(Group::Unregistered as usize);
    match attempt.kind {
        Kind::EmergencyCall => caller(),
        Kind::EmergencyUrnCall => caller() + 1,
        Kind::EmergencyRegistration => EMERGENCY_REGISTRATIONS,
        Kind::NormalCall => NORMAL_CALLS,
        Kind::Registration => REGISTRATIONS,
        Kind::FalseEmergencyCall => FALSE_CALLS,
    }
}

impl Row {
    fn new() -> Self {
        Self {
            attempted: 0,
            first_try: 0,
            completed: 0,
            refused: 0,
            lost: 0,
            good: 0,
            latency: histogram(),
            refusals: BTreeMap::new(),
            losses: BTreeMap::new(),
        }
    }

    pub(super) fn failed(&self) -> u64 {
        self.refused + self.lost
    }

    fn unfinished(&self) -> u64 {
        self.attempted - self.completed - self.failed()
    }

    pub(super) fn note_refusal(&mut self, status: u16, reason: &[u8]) {
        self.refused += 1;
        let mut key = (
            status,
            reason[..reason.len().min(MAX_REASON_BYTES)].to_vec(),
        );
        if self.refusals.len() >= MAX_REASONS && !self.refusals.contains_key(&key) {
            key.1.clear();
        }
        *self.refusals.entry(key).or_default() += 1;
    }

    pub(super) fn note_loss(&mut self, phase: Phase) {
        self.lost += 1;
        let absence = match phase {
            Phase::Requesting => "no response",
            Phase::Challenged => "no response to the credentials",
            Phase::Proceeding => "no final response",
            Phase::Answered => "the ACK never reached the core",
            Phase::HangingUp | Phase::Ended => "no response to the BYE",
        };
        *self.losses.entry(absence).or_default() += 1;
    }

    /// The sum of `rows`, measured over `seconds`.
    pub(super) fn outcomes(rows: &[Self], seconds: f64) -> Outcomes {
        let sum = |count: fn(&Self) -> u64| rows.iter().map(count).sum::<u64>();
        let (mut latency, mut failures) = (histogram(), BTreeMap::new());
        for row in rows {
            latency += &row.latency;
            let refusals = row.refusals.iter().map(|((status, reason), count)| {
                let reason = String::from_utf8_lossy(reason).replace(char::is_control, "?");
                (format!("{status} {reason}"), count)
            });
            let losses = row
                .losses
                .iter()
                .map(|(absence, count)| (absence.to_string(), count));
            for (failure, count) in refusals.chain(losses) {
                *failures.entry(failure).or_default() += count;
            }
        }
        Outcomes {
            attempted: sum(|row| row.attempted),
            first_try: sum(|row| row.first_try),
            completed: sum(|row| row.completed),
            refused: sum(|row| row.refused),
            lost: sum(|row| row.lost),
            unfinished: sum(Self::unfinished),
            goodput_per_second: sum(|row| row.good) as f64 / seconds,
            latency_ms: percentiles(&latency),
            failures,
        }
    }
}

fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(MAX_LATENCY, 3).expect("the bounds are constant and valid")
}

pub(super) fn percentiles(histogram: &Histogram<u64>) -> Option<Latency> {
    let ms = |quantile| histogram.value_at_quantile(quantile) as f64 / 1e3;
    (!histogram.is_empty()).then(|| Latency {
        p50: ms(0.5),
        p99: ms(0.99),
        p999: ms(0.999),
        max: ms(1.0),
    })
}
