//! The open-loop generator: attempts start on a schedule, whatever became of the earlier ones.
//!
//! One thread plays all that is a genuine emergency, and another the load. Each has both ends of
//! its calls and sockets of its own, so the load cannot make the generator lose an emergency call.

mod attempts;
mod core;
mod handsets;
mod junk;
mod lane;
mod outage;
mod plan;
mod progress;
mod results;
mod schedule;
mod tally;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};

use self::lane::Lane;
use self::plan::Group;
pub(crate) use self::plan::{Caller, Network, Plan, Rate, Scenario, Transport};
use self::progress::Progress;
use self::schedule::Schedule;
use super::Kind;
use crate::report::Run;
use crate::rig::cpu;
use crate::socket::{Inbox, Socket};

/// Time since the start of the run.
type Micros = u64;

/// Registrations in flight before the run, for each thread.
const WINDOW: u64 = 32;
/// How many of those may fail and be tried again, once any has succeeded.
const SECOND_CHANCES: u64 = 200;
/// Time for both threads to learn when the run begins.
const NOTICE: Duration = Duration::from_millis(30);
const LOAD_SPIN: Micros = 500;

/// How the threads keep in step.
#[derive(Default)]
struct Shared {
    prepared: AtomicU8,
    epoch: OnceLock<Instant>,
    emergency_done: AtomicBool,
    /// Set by whichever thread leaves first, for any reason.
    over: AtomicBool,
    progress: Progress,
}

/// Ends the run when dropped.
struct Leaving<'a>(&'a Shared);

impl Drop for Leaving<'_> {
    fn drop(&mut self) {
        self.0.over.store(true, Relaxed);
    }
}

/// Carries out `plan`, with a line of progress each second on standard error if `live`.
pub(crate) fn measure(plan: &Plan, live: bool) -> Result<Run> {
    plan.check()?;
    let (emergency_core, load_core) = bind_core(plan)?;
    let (first, end) = (
        plan.members(Group::Bystanders).start,
        plan.members(Group::Crowd).end,
    );
    let (mut emergency, mut load) = (
        Lane::new(plan, emergency_core, 0..first)?,
        Lane::new(plan, load_core, first..end)?,
    );
    let shared = &Shared::default();
    let one_cpu = cpu::allowed()?.len() == 1;
    let privileged = &OnceLock::new();

    let unregistered = thread::scope(|scope| {
        let emergency = scope.spawn(|| {
            let _leaving = Leaving(shared);
            privileged.get_or_init(cpu::run_first);
            nix::sys::prctl::set_timerslack(1)?;
            play_emergency(&mut emergency, shared)
        });
        let load = scope.spawn(|| {
            let _leaving = Leaving(shared);
            if !privileged.wait() && one_cpu {
                cpu::run_last();
            }
            play_load(&mut load, shared)
        });
        if live {
            shared.progress.show(&shared.epoch, &shared.over);
        }
        let outcomes = [emergency.join(), load.join()].into_iter();
        outcomes
            .map(|outcome| outcome.map_err(|_| anyhow!("a thread of the generator failed"))?)
            .sum::<Result<u64>>()
    })?;
    results::collect(&emergency, &load, unregistered)
}

/// The sockets of the emergency thread, and those of the load.
fn bind_core(plan: &Plan) -> Result<(Vec<Socket>, Vec<Socket>)> {
    let registrar = plan.network.registrar;
    let [normal, sos] = Socket::bind_sorted(registrar, Some(*b"REGI"))
        .with_context(|| format!("binding the registrar's address {registrar}"))?;
    let (mut emergency, mut load) = (vec![sos], vec![normal]);
    for &ecscf in &plan.network.ecscfs {
        let context = || format!("binding the E-CSCF's address {ecscf}");
        if plan.scenario == Scenario::FalseEmergencyFlood {
            let [genuine, flood] = Socket::bind_sorted(ecscf, None).with_context(context)?;
            emergency.push(genuine);
            load.push(flood);
        } else {
            emergency.push(Socket::bind(ecscf).with_context(context)?);
        }
    }
    Ok((emergency, load))
}

/// This and [`play_load`] return the number of handsets that could not register beforehand.
fn play_emergency(lane: &mut Lane, shared: &Shared) -> Result<u64> {
    let (plan, inbox) = (lane.plan, &mut Inbox::new());
    let handsets = plan
        .members(Group::Registered)
        .chain(plan.members(Group::SosRegistered));
    let unregistered = prepare(lane, inbox, shared, handsets, Schedule::emergency(plan))?;
    while !shared.over.load(Relaxed) {
        lane.serve(inbox)?;
        shared.progress.publish_emergency(&lane.tally);
        if lane.now >= lane.tally.measured.end
            && lane.schedules.is_empty()
            && lane.tally.open_attempts() == 0
        {
            shared.emergency_done.store(true, Relaxed);
        }
    }
    Ok(unregistered)
}

fn play_load(lane: &mut Lane, shared: &Shared) -> Result<u64> {
    let (plan, inbox) = (lane.plan, &mut Inbox::new());
    let callers = plan.members(if plan.scenario.crowd_calls() {
        Group::Crowd
    } else {
        Group::Bystanders
    });
    let unregistered = prepare(lane, inbox, shared, callers, Schedule::load(plan))?;
    (lane.joins, lane.spin) = (plan.burst() > 1, LOAD_SPIN);
    while !shared.over.load(Relaxed) {
        lane.serve(inbox)?;
        shared.progress.publish_load(&lane.tally);
        if shared.emergency_done.load(Relaxed) {
            lane.schedules.clear();
            if !plan.drain || lane.tally.open_attempts() == 0 {
                break;
            }
        }
    }
    Ok(unregistered)
}

/// Registers `handsets`, waits for the other thread to do the same, and begins the run.
fn prepare(
    lane: &mut Lane,
    inbox: &mut Inbox,
    shared: &Shared,
    mut handsets: impl Iterator<Item = u32>,
    schedules: Vec<Schedule>,
) -> Result<u64> {
    while !shared.over.load(Relaxed) {
        let rows = &lane.tally.rows;
        let chances = if rows.iter().any(|row| row.completed > 0) {
            SECOND_CHANCES
        } else {
            0
        };
        let hopeless = rows.iter().map(|row| row.failed()).sum::<u64>() > chances;
        while !hopeless
            && lane.tally.open_attempts() < WINDOW
            && let Some(handset) = lane.unregistered.pop().or_else(|| handsets.next())
        {
            let kind = match lane.plan.group(handset) {
                Group::SosRegistered => Kind::EmergencyRegistration,
                _ => Kind::Registration,
            };
            lane.start(kind, handset, lane.now);
        }
        if lane.tally.open_attempts() == 0 {
            break;
        }
        lane.serve(inbox)?;
    }

    if shared.prepared.fetch_add(1, Relaxed) == 1 {
        shared.epoch.get_or_init(|| Instant::now() + NOTICE);
    }
    // This thread's part of the core serves the other's handsets too.
    while shared.epoch.get().is_none() && !shared.over.load(Relaxed) {
        lane.serve(inbox)?;
    }
    lane.begin(*shared.epoch.get_or_init(Instant::now), schedules);
    Ok((lane.unregistered.len() + handsets.count()) as u64)
}
