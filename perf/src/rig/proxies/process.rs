//! A server as a group of processes on CPUs of its own.

use std::ffi::OsString;
use std::fs::{self, File};
use std::net::SocketAddrV4;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::{Pid, getpgid};

use crate::rig::cpu;

const START_TIMEOUT: Duration = Duration::from_secs(30);
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Stops the whole group when dropped.
pub(super) struct ProcessGroup {
    leader: Child,
}

impl ProcessGroup {
    /// Runs `command` by way of [`exec`], with its output in the file `log`.
    pub(super) fn spawn(command: &[OsString], cpus: &[usize], log: &Path) -> Result<Self> {
        let log = File::create(log)?;
        let leader = Command::new(std::env::current_exe()?)
            .arg("exec")
            .args(cpus.iter().map(|cpu| format!("--cpu={cpu}")))
            .arg("--")
            .args(command)
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn()?;
        Ok(Self { leader })
    }

    pub(super) fn id(&self) -> Pid {
        Pid::from_raw(self.leader.id().cast_signed())
    }

    /// Returns once UDP sockets are bound to all of `addresses`.
    pub(super) fn wait_for(&self, addresses: &[SocketAddrV4]) -> Result<()> {
        let deadline = Instant::now() + START_TIMEOUT;
        loop {
            let Some(missing) = unbound(addresses)?.pop() else {
                return Ok(());
            };
            ensure!(self.is_running(), "it exited during start-up");
            if Instant::now() > deadline {
                bail!("it did not listen on {missing} within {START_TIMEOUT:?}");
            }
            sleep(POLL_INTERVAL);
        }
    }

    /// Returns once it has ended and let go of `addresses`, which a ring does a little later.
    pub(super) fn kill(&self, addresses: &[SocketAddrV4]) -> Result<()> {
        killpg(self.id(), Signal::SIGKILL)?;
        let deadline = Instant::now() + START_TIMEOUT;
        while self.is_running() || unbound(addresses)? != addresses {
            ensure!(Instant::now() < deadline, "it did not end");
            sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    /// Leaves the leader unreaped, so that its id cannot pass to a stranger before `drop`.
    pub(super) fn is_running(&self) -> bool {
        let flags = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        waitid(Id::Pid(self.id()), flags) == Ok(WaitStatus::StillAlive)
    }

    pub(super) fn members(&self) -> Result<Vec<Pid>> {
        Ok(fs::read_dir("/proc")?
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
            .map(Pid::from_raw)
            .filter(|&process| getpgid(Some(process)) == Ok(self.id()))
            .collect())
    }
}

/// Those to which no UDP socket is bound.
fn unbound(addresses: &[SocketAddrV4]) -> Result<Vec<SocketAddrV4>> {
    let sockets = fs::read_to_string("/proc/thread-self/net/udp")?;
    let is_unbound = |address: &SocketAddrV4| {
        let ip = u32::from_ne_bytes(address.ip().octets());
        !sockets.contains(&format!(": {ip:08X}:{:04X} ", address.port()))
    };
    Ok(addresses.iter().copied().filter(is_unbound).collect())
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        // These fail only when nothing is left to stop.
        let _ = killpg(self.id(), Signal::SIGINT);
        let deadline = Instant::now() + STOP_TIMEOUT;
        while self.is_running() && Instant::now() < deadline {
            sleep(POLL_INTERVAL);
        }
        let _ = killpg(self.id(), Signal::SIGKILL);
        let _ = self.leader.wait();
    }
}

/// Becomes `program`: confined to `cpus` from its first instruction, and told to stop if the
/// generator dies.
pub(crate) fn exec(cpus: &[usize], program: &OsString, arguments: &[OsString]) -> Result<()> {
    cpu::pin(cpus)?;
    set_pdeathsig(Signal::SIGTERM)?;
    Err(Command::new(program).args(arguments).exec())
        .with_context(|| format!("cannot run {}", program.display()))
}
