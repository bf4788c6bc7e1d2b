//! The proxies under test: how each is configured, started and timed.

pub(crate) mod admin;
pub(crate) mod process;
pub(crate) mod relay;

use std::ffi::OsString;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::SocketAddrV4;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, fmt, fs};

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use mayday_esp::Suite;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use self::process::ProcessGroup;
use crate::block::Block;
use crate::load::Target;
use crate::{cpu, suite_name};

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
    pub(crate) fn linger(self) -> Duration {
        Duration::from_secs(match self {
            // Timers J, L and M (RFC 3261 17.2.2, RFC 6026). Kamailio lets go sooner, but is given
            // as long to settle.
            Self::Mayday | Self::Kamailio => 32,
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

/// How a proxy's configuration is varied.
#[derive(Clone, Copy)]
pub(crate) enum Variant {
    AsGiven,
    /// Mayday with this many workers on this back end.
    Workers(u8, &'static str),
    /// Mayday demanding IPsec, over UDP alone, and able to agree on this suite.
    Ipsec(Suite),
    /// Mayday with its admin port and a file of emergency records.
    Monitored,
    /// Mayday with its admin port and a state file, and perhaps as [`Self::Ipsec`].
    Kept(Option<Suite>),
    /// Kamailio, refusing without state the normal calls beyond this many a second.
    Shedding(u32),
}

/// The addresses and CPUs of a run.
#[derive(clap::Args)]
pub(crate) struct Placement {
    /// Use the addresses 127.N.x.x [default: the first free block from 200]
    #[arg(long, value_name = "N")]
    pub(crate) block: Option<u8>,
    /// The CPU of the proxy [default: the last that this process may use]
    #[arg(long, value_name = "N")]
    proxy_cpu: Option<usize>,
    /// The CPU of the load [default: the first other one]
    #[arg(long, value_name = "N")]
    load_cpu: Option<usize>,
}

impl Placement {
    /// Moves this thread to the load's CPU. Returns the proxy's CPU, and that one.
    pub(crate) fn pin_load(&self) -> Result<(usize, usize)> {
        let allowed = cpu::allowed()?;
        let other_than = |taken: Option<usize>| {
            allowed
                .iter()
                .copied()
                .filter(move |&cpu| Some(cpu) != taken)
        };
        let proxy = self
            .proxy_cpu
            .or(other_than(self.load_cpu).next_back())
            .unwrap_or(allowed[0]);
        let load = self
            .load_cpu
            .or(other_than(Some(proxy)).next())
            .unwrap_or(proxy);
        cpu::pin(load)?;
        Ok((proxy, load))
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
        variant: Variant,
        block: Block,
        cpu: usize,
    ) -> Result<Server> {
        let folder = TempDir::with_prefix("mayday-load-")?;
        let command = self.command(proxy, variant, block, folder.path())?;
        let group = ProcessGroup::spawn(&command, cpu, &folder.path().join(LOG))?;
        let Target { access, core, .. } = proxy.target(block);
        let server = Server {
            group,
            folder,
            command,
            cpu,
            listeners: [access, core],
        };
        server.await_listeners()?;
        Ok(server)
    }

    fn command(
        &self,
        proxy: Proxy,
        variant: Variant,
        block: Block,
        folder: &Path,
    ) -> Result<Vec<OsString>> {
        let configure = |given: &Option<PathBuf>, built_in: &str| -> Result<OsString> {
            let text = match given {
                Some(file) => {
                    fs::read_to_string(file).with_context(|| file.display().to_string())?
                }
                None => built_in.to_owned(),
            };
            let text = match variant {
                Variant::Workers(workers, backend) => with_workers(&text, workers, backend)?,
                Variant::Ipsec(suite) => with_ipsec(&text, suite)?,
                Variant::Monitored => with_monitoring(&text, block)?,
                Variant::Kept(None) => with_state(&text, block)?,
                Variant::Kept(Some(suite)) => with_state(&with_ipsec(&text, suite)?, block)?,
                Variant::Shedding(_) if !text.contains("SHED") => {
                    bail!("Kamailio's configuration makes no use of SHED")
                }
                _ => text,
            };
            let file = folder.join("config");
            fs::write(&file, block.relocate(&text))?;
            Ok(file.into())
        };
        let mut command = vec![self.locate(proxy)?.into_os_string()];
        match proxy {
            Proxy::Mayday => {
                let config = configure(&self.mayday_config, include_str!("../../mayday.toml"))?;
                command.extend(["run".into(), "--config".into(), config]);
            }
            Proxy::Kamailio => {
                let config = configure(&self.kamailio_config, include_str!("../../kamailio.cfg"))?;
                command.extend(["-f".into(), config, "-Y".into(), folder.into()]);
                // In the foreground, with one receiver and its fastest allocator.
                command.extend(
                    ["-DD", "-E", "-n", "1", "-x", "tlsf", "-M", "32", "-m"].map(OsString::from),
                );
                command.push(kamailio_memory_mib()?.to_string().into());
                if let Variant::Shedding(limit) = variant {
                    command.extend(["-A".into(), format!("SHED={limit}").into()]);
                }
            }
            Proxy::Relay => command.extend(["relay".into(), block.0.to_string().into()]),
        }
        Ok(command)
    }
}

fn with_workers(config: &str, workers: u8, backend: &str) -> Result<String> {
    let mut config: toml::Table = config.parse()?;
    let node = section(&mut config, "node")?;
    node.insert("workers".into(), i64::from(workers).into());
    node.insert("backend".into(), backend.into());
    Ok(config.to_string())
}

fn with_ipsec(config: &str, suite: Suite) -> Result<String> {
    let mut config: toml::Table = config.parse()?;
    let access = section(&mut config, "access")?;
    access.insert("security".into(), vec!["ipsec"].into());
    // TCP inside ESP would take a TUN device, and the privilege to make one.
    if let Some(toml::Value::Array(listeners)) = access.get_mut("listen") {
        listeners.retain(|listener| {
            listener
                .as_str()
                .is_some_and(|text| text.starts_with("udp:"))
        });
    }
    // The default list is left alone where it will do, since each request echoes it.
    if suite.alg() == "hmac-md5-96" || suite.ealg() == "des-ede3-cbc" {
        section(&mut config, "ipsec")?.insert("algorithms".into(), vec![suite_name(suite)].into());
    }
    Ok(config.to_string())
}

fn with_monitoring(config: &str, block: Block) -> Result<String> {
    let mut config: toml::Table = config.parse()?;
    section(&mut config, "admin")?.insert("listen".into(), block.admin().to_string().into());
    section(&mut config, "records")?.insert("path".into(), RECORDS.into());
    Ok(config.to_string())
}

fn with_state(config: &str, block: Block) -> Result<String> {
    let mut config: toml::Table = config.parse()?;
    section(&mut config, "admin")?.insert("listen".into(), block.admin().to_string().into());
    section(&mut config, "state")?.insert("path".into(), STATE.into());
    Ok(config.to_string())
}

fn section<'a>(config: &'a mut toml::Table, name: &str) -> Result<&'a mut toml::Table> {
    let section = config.entry(name).or_insert(toml::Table::new().into());
    section
        .as_table_mut()
        .with_context(|| format!("{name} is no table in Mayday's configuration"))
}

/// Kamailio maps all of its shared memory at start-up, which a small machine may refuse.
fn kamailio_memory_mib() -> Result<u64> {
    Ok((nix::sys::sysinfo::sysinfo()?.ram_total() >> 21).min(8192))
}

/// A running proxy, which stops when dropped.
pub(crate) struct Server {
    group: ProcessGroup,
    folder: TempDir,
    command: Vec<OsString>,
    cpu: usize,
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
        self.group = ProcessGroup::spawn(&self.command, self.cpu, &log)?;
        self.await_listeners()?;
        Ok(start)
    }

    pub(crate) fn id(&self) -> Pid {
        self.group.id()
    }

    /// A clock that runs while any thread of any of the proxy's present processes does.
    pub(crate) fn cpu_clock(&self) -> Result<impl Fn() -> Result<Duration>> {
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

    /// The size of a table as Mayday last logged it.
    pub(crate) fn table_size(&self, table: &str) -> Option<u64> {
        let log = self.log();
        let mut lines = log.split_inclusive('\n');
        let line = lines.rfind(|line| line.contains("tables ") && line.ends_with('\n'))?;
        line.split_whitespace()
            .find_map(|word| word.strip_prefix(table)?.strip_prefix('=')?.parse().ok())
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
