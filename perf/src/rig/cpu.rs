//! Which CPU a process runs on, and how much of it the process has used.
#![allow(unsafe_code)]

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);
/// USER_HZ, the unit of `/proc/stat`.
const TICKS_A_SECOND: f64 = 100.0;

/// The CPUs that this process may use, in ascending order.
pub(crate) fn allowed() -> Result<Vec<usize>> {
    let set = sched_getaffinity(THIS_THREAD).context("reading the CPU affinity")?;
    Ok((0..CpuSet::count())
        .filter(|&cpu| set.is_set(cpu) == Ok(true))
        .collect())
}

/// Confines this thread, and all that it starts from now on.
pub(crate) fn pin(cpus: &[usize]) -> Result<()> {
    let mut set = CpuSet::new();
    (cpus.iter().try_for_each(|&cpu| set.set(cpu)))
        .and_then(|()| sched_setaffinity(THIS_THREAD, &set))
        .with_context(|| format!("CPUs {cpus:?} cannot be used"))
}

/// Lets this thread run ahead of all ordinary ones. False without the privilege.
pub(crate) fn run_first() -> bool {
    set_policy(libc::SCHED_FIFO, 1)
}

/// Lets every ordinary thread run ahead of this one, which takes no privilege.
pub(crate) fn run_last() {
    set_policy(libc::SCHED_IDLE, 0);
}

fn set_policy(policy: libc::c_int, sched_priority: libc::c_int) -> bool {
    // SAFETY: the call only reads the parameter, which outlives it.
    unsafe { libc::sched_setscheduler(0, policy, &libc::sched_param { sched_priority }) == 0 }
}

/// The scheduler's count of user and kernel time, over all threads that the process ever had.
pub(crate) fn time_used(process: Pid) -> Result<Duration> {
    let time = clock_getcpuclockid(process).and_then(|clock| clock.now());
    Ok(time
        .with_context(|| format!("reading the CPU clock of process {process}"))?
        .into())
}

/// Seconds for which CPUs have worked, as the kernel samples them.
#[derive(Clone, Copy, Default)]
pub(crate) struct MachineTime {
    /// User, system and interrupt time of all CPUs.
    pub(crate) all: f64,
    /// User and system time of this thread's CPU.
    pub(crate) load: f64,
}

impl MachineTime {
    pub(crate) fn since(self, earlier: Self) -> Self {
        Self {
            all: self.all - earlier.all,
            load: self.load - earlier.load,
        }
    }
}

pub(crate) fn machine_time() -> Result<MachineTime> {
    let stat = fs::read_to_string("/proc/stat")?;
    let sum = |name: &str, columns: &[usize]| {
        let line = stat.lines().find_map(|line| line.strip_prefix(name))?;
        let ticks: Vec<_> = line.split_whitespace().collect();
        let seconds =
            |&column: &usize| Some(ticks.get(column)?.parse::<f64>().ok()? / TICKS_A_SECOND);
        columns.iter().map(seconds).sum::<Option<f64>>()
    };
    // The columns are user, nice, system, idle, iowait, irq and softirq.
    let all = sum("cpu ", &[0, 1, 2, 5, 6]);
    let load = sum(&format!("cpu{} ", sched_getcpu()?), &[0, 1, 2]);
    let (all, load) = all.zip(load).context("reading /proc/stat")?;
    Ok(MachineTime { all, load })
}
