//! When each attempt is meant to start. Nothing that the proxy does moves these moments.

use std::ops::Range;

use super::Micros;
use super::plan::{Caller, Group, Plan, Rate, Scenario};
use crate::load::{Kind, scramble};

#[derive(Clone)]
enum Traffic {
    Attempts(Kind),
    /// From each kind of caller in turn, by number and by URN.
    EmergencyCalls(Vec<Caller>),
    Junk,
}

/// One kind of traffic at one rate.
pub(super) struct Schedule {
    traffic: Traffic,
    /// Whether it is the scenario's own traffic.
    pub(super) main: bool,
    /// Between bursts; `None` for flat out.
    interval: Option<f64>,
    burst: u64,
    handsets: Range<u32>,
    started: u64,
}

pub(super) struct Start {
    /// `None` for junk.
    pub(super) kind: Option<Kind>,
    pub(super) handset: u32,
    pub(super) intended: Micros,
    /// The number of its burst.
    pub(super) turn: u64,
}

impl Schedule {
    pub(super) fn emergency(plan: &Plan) -> Vec<Self> {
        let registrations = Traffic::Attempts(Kind::EmergencyRegistration);
        let schedules = [
            (
                Traffic::EmergencyCalls(plan.emergency_callers.clone()),
                plan.emergency_rate,
                Group::Registered,
            ),
            (
                registrations,
                plan.emergency_registration_rate,
                Group::SosRegistering,
            ),
        ];
        (schedules.into_iter())
            .filter_map(|(traffic, rate, group)| {
                Self::new(
                    traffic,
                    Rate::PerSecond(rate.into()),
                    plan.members(group),
                    1,
                )
            })
            .collect()
    }

    pub(super) fn load(plan: &Plan) -> Vec<Self> {
        use Scenario::*;
        let calls = Traffic::Attempts(Kind::NormalCall);
        let registrations = Traffic::Attempts(Kind::Registration);
        let traffic = match plan.scenario {
            Steady | CallFlood | EcscfFailure | Mixed | Sweep => calls.clone(),
            RegistrationStorm | ReconnectStorm => registrations.clone(),
            JunkFlood => Traffic::Junk,
            FalseEmergencyFlood => Traffic::Attempts(Kind::FalseEmergencyCall),
        };
        let crowd = plan.members(Group::Crowd);
        let main = Self::new(traffic, plan.rate, crowd.clone(), plan.burst());
        let side =
            |traffic, handsets| Self::new(traffic, Rate::PerSecond(plan.side_rate()), handsets, 1);
        let beside = match plan.scenario {
            CallFlood | Sweep => vec![],
            Steady | EcscfFailure => vec![side(registrations, crowd)],
            Mixed => {
                let [junk_senders, visitors] = plan.junk_senders_and_visitors();
                vec![
                    side(registrations.clone(), crowd),
                    side(registrations, visitors),
                    side(Traffic::Junk, junk_senders),
                ]
            }
            _ => {
                let rate = Rate::PerSecond(plan.background_rate.into());
                vec![Self::new(calls, rate, plan.members(Group::Bystanders), 1)]
            }
        };
        let main = main.map(|main| Self { main: true, ..main });
        beside.into_iter().flatten().chain(main).collect()
    }

    fn new(traffic: Traffic, rate: Rate, handsets: Range<u32>, burst: u32) -> Option<Self> {
        (rate != Rate::PerSecond(0.0)).then(|| Self {
            traffic,
            main: false,
            interval: rate.per_second().map(|rate| 1e6 * f64::from(burst) / rate),
            burst: burst.into(),
            handsets,
            started: 0,
        })
    }

    pub(super) fn is_paced(&self) -> bool {
        self.interval.is_some()
    }

    /// The moment of the next start, counted from the start of the run. It lies anywhere within
    /// its interval, so that the load cannot fall into step with a timer of the proxy.
    pub(super) fn due(&self, now: Micros) -> Micros {
        let turn = self.started / self.burst;
        let jitter = (scramble(turn) >> 40) as f64 / f64::from(1 << 24);
        self.interval.map_or(now, |interval| {
            ((turn as f64 + jitter) * interval) as Micros
        })
    }

    /// Every emergency attempt that is due before `end` is made, and none after. The load goes on
    /// until it is stopped, so that the last of them also meet it.
    pub(super) fn runs_at(&self, now: Micros, end: Micros) -> bool {
        let emergency = matches!(
            self.traffic,
            Traffic::EmergencyCalls(_) | Traffic::Attempts(Kind::EmergencyRegistration)
        );
        !emergency || self.due(now) < end
    }

    pub(super) fn take(&mut self, now: Micros) -> Start {
        let (intended, turn) = (self.due(now), self.started / self.burst);
        self.started += 1;
        let size = self.handsets.len() as u64;
        let (kind, index) = match self.traffic {
            Traffic::Attempts(kind) => (Some(kind), turn % size),
            Traffic::Junk => (None, turn % size),
            // The three groups of callers lie side by side, and each handset dials both ways.
            Traffic::EmergencyCalls(ref callers) => {
                let (round, caller) = (
                    turn / callers.len() as u64,
                    callers[turn as usize % callers.len()],
                );
                let kind = [Kind::EmergencyCall, Kind::EmergencyUrnCall][(round % 2) as usize];
                (
                    Some(kind),
                    caller as u64 * size + (round / 2 + round % 2 * (size / 2)) % size,
                )
            }
        };
        Start {
            kind,
            handset: self.handsets.start + index as u32,
            intended,
            turn,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_generator_keeps_the_intended_moments() {
        let mut schedule = Schedule::new(Traffic::Junk, Rate::PerSecond(1000.0), 0..1, 1).unwrap();
        for turn in 0..5000 {
            assert_eq!(schedule.take(60_000_000).intended / 1000, turn);
        }
    }
}
