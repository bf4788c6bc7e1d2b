//! Two network namespaces joined by veth, which end with this process.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::process::{self, Command};

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns, unshare};

use crate::rig::block::Block;

/// The proxy's end.
pub(crate) const INTERFACE: &str = "proxy0";

pub(crate) struct Link {
    pub(crate) proxy: Namespace,
    pub(crate) load: Namespace,
}

impl Link {
    /// The proxy has its two addresses of `block`, and the load all the others.
    pub(crate) fn new(block: Block) -> Result<Self> {
        let (proxy, load) = (Namespace::new()?, Namespace::new()?);
        let (access, core, router) = (*block.access().ip(), *block.core().ip(), block.router());
        let far = format!("/proc/{}/fd/{}", process::id(), proxy.0.as_raw_fd());
        load.run(&[
            format!("ip link add load0 type veth peer name {INTERFACE} netns {far}"),
            format!("ip address add {router} dev load0"),
            "ip link set load0 up".into(),
            "ip link set lo up".into(),
            format!("ip route add local {block} dev lo"),
            format!("ip route add {access} dev load0"),
            format!("ip route add {core} dev load0"),
            // Frames from a wire have their checksums, and veth would leave them unfinished.
            "ethtool --offload load0 tx off".into(),
        ])?;
        proxy.run(&[
            format!("ip address add {access}/24 dev {INTERFACE}"),
            format!("ip address add {core}/24 dev {INTERFACE}"),
            format!("ip link set {INTERFACE} up"),
            "ip link set lo up".into(),
            format!("ip route add default via {router}"),
        ])?;
        Ok(Self { proxy, load })
    }
}

pub(crate) struct Namespace(File);

impl Namespace {
    fn current() -> Result<Self> {
        Ok(Self(File::open("/proc/thread-self/ns/net")?))
    }

    fn new() -> Result<Self> {
        let home = Self::current()?;
        unshare(CloneFlags::CLONE_NEWNET)
            .context("making a network namespace, which takes root")?;
        let new = Self::current();
        home.join()?;
        new
    }

    fn join(&self) -> Result<()> {
        setns(&self.0, CloneFlags::CLONE_NEWNET).context("entering a network namespace")
    }

    /// The sockets that `work` opens and the processes that it starts stay in this namespace.
    pub(crate) fn enter<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let home = Self::current()?;
        self.join()?;
        let outcome = work();
        home.join()?;
        outcome
    }

    fn run(&self, commands: &[String]) -> Result<()> {
        commands.iter().try_for_each(|command| {
            let mut words = command.split(' ');
            let program = words.next().unwrap_or_default();
            let output = self.enter(|| {
                (Command::new(program).args(words).output())
                    .with_context(|| format!("cannot run {program}"))
            })?;
            let complaint = String::from_utf8_lossy(&output.stderr);
            ensure!(output.status.success(), "`{command}`: {}", complaint.trim());
            Ok(())
        })
    }
}
