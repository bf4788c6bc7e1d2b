//! The proxies under test: how each is configured, started and timed.

pub(crate) mod admin;
pub(crate) mod process;
pub(crate) mod relay;
mod setup;

use std::ffi::OsString;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::SocketAddrV4;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, fmt, fs};

use anyhow::{Context, Error, Result, anyhow, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use self::process::ProcessGroup;
pub(crate) use self::setup::{Setup, Variant};
use crate::load::{Kind, Target};
use crate::rig::block::Block;
use crate::rig::cpu;

const LOG: &str = "log";
const RECORDS: &str = "records.jsonl";
const STATE: &str = "state.redb";
const LOG_LINES_SHOWN: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, clap::ValueEnum)]
pub(crate) enum Proxy {
    Mayday,
    Kamailio,
    Relay,
}

impl Proxy {
    /// How long the proxy keeps state after a call has ended. Until the load has run that long,
    /// the proxy is not yet paying for clearing it away.
    pub(crate) fn linger(self, kind: Kind) -> Duration {
        Duration::from_secs(match self {
            // With the T1 of the radio (TS 24.229 7.7).
            Self::Mayday if kind == Kind::EmergencyCall => 128,
            // Timers J, L and M (RFC 3261 17.2.2, RFC 6026).
            Self::Mayday => 32,
            // Its wait timer, and as long again for its heap to settle.
            Self::Kamailio => 10,
            Self::Relay => 0,
        })
    }

    pub(crate) fn target(self, block: Block) -> Target {
        Target {
            access: block.access(),
            core: if self == Self::Mayday {
                block.core()
            } else {
                block.access()
            },
            rewrites: self != Self::Relay,
            ipsec: None,
            tcp: false,
        }
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Mayday => "Mayday",
            Self::Kamailio => "Kamailio",
            Self::Relay => "relay",
        })
    }
}

/// Where the proxies and their configurations are.
#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Proxies")]
pub(crate) struct Programs {
    /// The Mayday binary [default: the one beside this program]
    #[arg(long, value_name = "FILE")]
    mayday: Option<PathBuf>,
    /// Replaces perf/mayday.toml; it must use the same addresses
    #[arg(long, value_name = "FILE")]
    mayday_config: Option<PathBuf>,
    /// The Kamailio binary [default: from PATH or /usr/sbin]
    #[arg(long, value_name = "FILE")]
    kamailio: Option<PathBuf>,
    /// Replaces perf/kamailio.cfg; it must use the same addresses
    #[arg(long, value_name = "FILE")]
    kamailio_config: Option<PathBuf>,
}

impl Programs {
    /// The same with another build of Mayday, if one is given.
    pub(crate) fn with_mayday(&self, binary: Option<PathBuf>) -> Self {
        Self {
            mayday: binary.or(self.mayday.clone()),
            ..self.clone()
        }
    }

    /// The binary of `proxy`, or what to do about its absence.
    pub(crate) fn locate(&self, proxy: Proxy) -> Result<PathBuf> {
        let this = env::current_exe()?;
        let (given, usual, advice) = match proxy {
            Proxy::Mayday => (
                &self.mayday,
                vec![this.with_file_name("mayday")],
                "build it or use --mayday",
            ),
            Proxy::Kamailio => {
                let path = env::var_os("PATH").unwrap_or_default();
                let folders = env::split_paths(&path).chain(["/usr/sbin".into()]);
                let usual = folders.map(|folder| folder.join("kamailio")).collect();
                (
                    &self.kamailio,
                    usual,
                    "install the package kamailio or use --kamailio",
                )
            }
            Proxy::Relay => return Ok(this),
        };
        match given {
            Some(file) => fs::canonicalize(file).with_context(|| file.display().to_string()),
            None => (usual.into_iter().find(|file| file.is_file()))
                .with_context(|| format!("{proxy} was not found: {advice}")),
        }
    }

    /// Starts `proxy` afresh and waits until it listens.
    pub(crate) fn start(
        &self,
        proxy: Proxy,
        setup: Setup,
        block: Block,
        cpus: &[usize],
    ) -> Result<Server> {
        let folder = TempDir::with_prefix("mayday-load-")?;
        let command = self.command(proxy, setup, block, folder.path())?;
        let group = ProcessGroup::spawn(&command, cpus, &folder.path().join(LOG))?;
        let Target { access, core, .. } = proxy.target(block);
        let server = Server {
            group,
            folder,
            command,
            cpus: cpus.into(),
            listeners: [access, core],
        };
        server.await_listeners()?;
        Ok(server)
    }

    fn command(
        &self,
        proxy: Proxy,
        setup: Setup,
        block: Block,
        folder: &Path,
    ) -> Result<Vec<OsString>> {
        let read = |given: &Option<PathBuf>, built_in: &str| match given {
            Some(file) => fs::read_to_string(file).with_context(|| file.display().to_string()),
            None => Ok(built_in.to_owned()),
        };
        let write = |text: String| -> Result<OsString> {
            let file = folder.join("config");
            fs::write(&file, block.relocate(&text))?;
            Ok(file.into())
        };
        let mut command = vec![self.locate(proxy)?.into_os_string()];
        match proxy {
            Proxy::Mayday => {
                let config = read(&self.mayday_config, include_str!("../../../mayday.toml"))?;
                command.extend([
                    "run".into(),
                    "--config".into(),
                    write(setup.mayday(&config, block)?)?,
                ]);
            }
            Proxy::Kamailio => {
                let config = read(&self.kamailio_config, include_str!("../../../kamailio.cfg"))?;
                let (config, flags) = setup.kamailio(config)?;
                command.extend(["-f".into(), write(config)?, "-Y".into(), folder.into()]);
                command.extend(flags.into_iter().map(OsString::from));
            }
            Proxy::Relay => command.extend(["relay".into(), block.number.to_string().into()]),
        }
        Ok(command)
    }
}

/// A running proxy, which stops when dropped.
pub(crate) struct Server {
    group: ProcessGroup,
    folder: TempDir,
    command: Vec<OsString>,
    cpus: Vec<usize>,
    listeners: [SocketAddrV4; 2],
}

impl Server {
    fn await_listeners(&self) -> Result<()> {
        (self.group.wait_for(&self.listeners)).map_err(|error| self.with_log(&error))
    }

    /// Returns when the new process was started, once it listens.
    pub(crate) fn kill_and_restart(&mut self) -> Result<Instant> {
        self.group.kill(&self.listeners)?;
        let (start, log) = (Instant::now(), self.folder.path().join(LOG));
        self.group = ProcessGroup::spawn(&self.command, &self.cpus, &log)?;
        self.await_listeners()?;
        Ok(start)
    }

    pub(crate) fn id(&self) -> Pid {
        self.group.id()
    }

    /// A clock that runs while any thread of any of the proxy's present processes does.
    pub(crate) fn cpu_clock(&self) -> Result<impl Fn() -> Result<Duration> + use<>> {
        let members = self.group.members()?;
        Ok(move || members.iter().map(|&process| cpu::time_used(process)).sum())
    }

    /// The most memory that any one of its processes has had resident, shared pages included.
    pub(crate) fn peak_rss_bytes(&self) -> Result<u64> {
        self.memory("VmHWM:")
    }

    /// The same, at this moment.
    pub(crate) fn rss_bytes(&self) -> Result<u64> {
        self.memory("VmRSS:")
    }

    /// Asks Mayday to log the sizes of its tables.
    pub(crate) fn request_table_sizes(&self) -> Result<()> {
        ensure!(self.group.is_running(), "the proxy did not last the run");
        Ok(kill(self.id(), Signal::SIGUSR1)?)
    }

    /// Has Mayday read its configuration again.
    pub(crate) fn reload(&self) -> Result<()> {
        Ok(kill(self.id(), Signal::SIGHUP)?)
    }

    /// The size of a table as Mayday last logged it.
    pub(crate) fn table_size(&self, table: &str) -> Option<u64> {
        let log = self.log();
        let mut lines = log.split_inclusive('\n');
        let line = lines.rfind(|line| line.contains("tables ") && line.ends_with('\n'))?;
        line.split_whitespace()
            .find_map(|word| word.strip_prefix(table)?.strip_prefix('=')?.parse().ok())
    }

    /// What Mayday has said, if the limit on open files is below its own.
    pub(crate) fn connections_allowed(&self) -> Option<u32> {
        let log = self.log();
        let (_, rest) = log.split_once(" open files allows ")?;
        rest.split(' ').next()?.parse().ok()
    }

    /// The lines that a monitored Mayday has written to its file of records.
    pub(crate) fn records(&self) -> Result<usize> {
        let file = File::open(self.folder.path().join(RECORDS)).context("the file of records")?;
        Ok(BufReader::new(file).split(b'\n').count())
    }

    pub(crate) fn state_file(&self) -> Result<fs::Metadata> {
        fs::metadata(self.folder.path().join(STATE)).context("the state file")
    }

    pub(crate) fn has_logged(&self, text: &str) -> bool {
        self.log().contains(text)
    }

    fn log(&self) -> String {
        let log = fs::read(self.folder.path().join(LOG)).unwrap_or_default();
        String::from_utf8_lossy(&log).into_owned()
    }

    /// The largest value of a field of `/proc/PID/status` among its processes.
    fn memory(&self, name: &str) -> Result<u64> {
        ensure!(self.group.is_running(), "the proxy did not last the run");
        let size = |process: Pid| {
            let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
            let field = status.lines().find_map(|line| line.strip_prefix(name))?;
            Some(field.split_whitespace().next()?.parse::<u64>().ok()? << 10)
        };
        let sizes = self.group.members()?.into_iter().filter_map(size);
        sizes.max().context("reading the proxy's memory")
    }

    /// Adds what the proxy had to say to an error that concerns it.
    pub(crate) fn with_log(&self, error: &Error) -> Error {
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        let tail = lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n");
        let state = if self.group.is_running() {
            "is running"
        } else {
            "has exited"
        };
        let heading = if tail.is_empty() {
            "is empty."
        } else {
            "ends:\n"
        };
        anyhow!("{error:#}\nThe proxy {state}, and its log {heading}{tail}")
    }
}
