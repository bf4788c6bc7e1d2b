//! Which CPU a process runs on, and how much of it the process has used.
#![allow(unsafe_code)]

use std::time::Duration;

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The CPUs that this process may use, in ascending order.
pub(crate) fn allowed() -> Result<Vec<usize>> {
    let set = sched_getaffinity(THIS_THREAD).context("reading the CPU affinity")?;
    Ok((0..CpuSet::count())
        .filter(|&cpu| set.is_set(cpu) == Ok(true))
        .collect())
}

/// Confines this thread, and all that it starts from now on, to one CPU.
pub(crate) fn pin(cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)
        .and_then(|()| sched_setaffinity(THIS_THREAD, &set))
        .with_context(|| format!("CPU {cpu} cannot be used"))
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
