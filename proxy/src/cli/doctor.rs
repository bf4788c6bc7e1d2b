//! `mayday doctor`.

use std::fmt::Display;
use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::{LOCAL_CONFIG, Result};
use crate::Config;
use crate::config::Backend;
use crate::io::{DATAGRAM_BUFFER, Xdp, raise_descriptor_limit};
use crate::server::{try_listeners, try_uring};

/// Bits of a capability set, from capabilities(7).
const NET_ADMIN: u32 = 12;
const NET_RAW: u32 = 13;
const IPC_LOCK: u32 = 14;
const SYS_ADMIN: u32 = 21;
const BPF: u32 = 39;

/// The least with which classic BPF steers by the whole of a message.
const OPTMEM: u64 = 131_072;

/// Allows for a worker's rings, and for those of its listeners' buffers.
const LOCKED_PER_WORKER: u64 = 256 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Good,
    /// Mayday runs, but not at its best.
    Weak,
    Fatal,
}

#[derive(Default)]
struct Report {
    text: String,
    weak: usize,
    fatal: usize,
}

impl Report {
    fn add(&mut self, verdict: Verdict, subject: &str, finding: impl Display) {
        self.weak += usize::from(verdict == Verdict::Weak);
        self.fatal += usize::from(verdict == Verdict::Fatal);
        let mark = match verdict {
            Verdict::Good => "ok",
            Verdict::Weak => "warn",
            Verdict::Fatal => "FAIL",
        };
        self.text += &format!("{mark:<5} {subject:<14} {finding}\n");
    }

    /// The remedy is shown unless all `is_well`.
    fn advise(&mut self, is_well: bool, subject: &str, finding: impl Display, remedy: &str) {
        match is_well {
            true => self.add(Verdict::Good, subject, finding),
            false => self.add(
                Verdict::Weak,
                subject,
                format!("{finding}\n{:21}{remedy}", ""),
            ),
        }
    }
}

pub(super) fn run(path: &Path) -> Result {
    let mut report = Report::default();
    let config = configuration(path, &mut report);
    let config = config.as_ref();
    let cpus = || std::thread::available_parallelism().map_or(1, usize::from);
    let workers = config.map_or_else(cpus, |config| config.node.workers);
    kernel(&mut report);
    uring(config, workers, &mut report);
    capabilities(config, &mut report);
    buffers(&mut report);
    limits(config, workers, &mut report);
    if let Some(config) = config {
        listeners(config, &mut report);
        af_xdp(config, &mut report);
        records(config, &mut report);
    }
    write!(io::stdout(), "{}", report.text)?;
    let summary = match (report.fatal, report.weak) {
        (0, 0) => "Mayday can run here.",
        (0, _) => "Mayday can run here. See to the warnings before it carries real calls.",
        _ => return Err("Mayday cannot run until each FAIL is put right".into()),
    };
    Ok(writeln!(io::stdout(), "\n{summary}")?)
}

/// A host can be examined before it has a configuration.
fn configuration(path: &Path, report: &mut Report) -> Option<Config> {
    if path == Path::new(LOCAL_CONFIG) && !path.exists() {
        let finding = "there is none, so no address is tried";
        report.advise(
            false,
            "configuration",
            finding,
            "Write one with `mayday init`",
        );
        return None;
    }
    let config = Config::load(path);
    match &config {
        Ok(_) => report.add(Verdict::Good, "configuration", path.display()),
        Err(error) => report.add(Verdict::Fatal, "configuration", error),
    }
    config.ok()
}

fn kernel(report: &mut Report) {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or("unknown".into());
    let numbers = release.split(|c: char| !c.is_ascii_digit());
    let version: Vec<u32> = numbers.map_while(|it| it.parse().ok()).collect();
    let remedy = "Upgrade to Linux 6.1 or later";
    report.advise(version >= vec![6, 1], "kernel", release.trim(), remedy);
}

fn uring(config: Option<&Config>, workers: usize, report: &mut Report) {
    let backend = config.map_or(Backend::Auto, |config| config.node.backend);
    if backend == Backend::Epoll {
        return report.add(Verdict::Good, "io_uring", "not needed with epoll");
    }
    match try_uring(config, workers) {
        Ok(()) => report.add(Verdict::Good, "io_uring", "available"),
        Err(cause) if backend != Backend::Auto => {
            let finding = format!("{cause}. Or set node.backend = \"auto\"");
            report.add(Verdict::Fatal, "io_uring", finding);
        }
        Err(cause) => report.advise(false, "io_uring", cause, "Until then Mayday uses epoll"),
    }
}

fn capabilities(config: Option<&Config>, report: &mut Report) {
    let is_open = sysctl("kernel/unprivileged_bpf_disabled") == Some(0);
    let (is_well, finding) = match (has(BPF) || has(SYS_ADMIN), is_open) {
        (true, _) => (true, "held"),
        (false, true) => (true, "not needed: the kernel lets anyone use eBPF"),
        (false, false) => (
            false,
            "missing, so the kernel cannot limit a flood of the emergency lane",
        ),
    };
    let remedy = "Use the systemd unit, or: sudo setcap cap_bpf,cap_net_raw,cap_net_admin+ep \"$(command -v mayday)\"";
    report.advise(is_well, "CAP_BPF", finding, remedy);

    // Whether they are missed shows when the listeners are tried.
    let has_ipsec = config.is_some_and(|config| config.ipsec.is_some());
    let has_xdp = config.is_some_and(|config| config.node.backend == Backend::AfXdp);
    for (name, bit) in [("CAP_NET_RAW", NET_RAW), ("CAP_NET_ADMIN", NET_ADMIN)] {
        match (has(bit), has_ipsec || has_xdp) {
            (true, _) => report.add(Verdict::Good, name, "held"),
            (false, false) => report.add(Verdict::Good, name, "not needed without IPsec"),
            (false, true) => report.advise(false, name, "missing", remedy),
        }
    }
    if !has_ipsec {
        report.add(Verdict::Good, "TUN", "not needed without IPsec");
    }
}

fn buffers(report: &mut Report) {
    for (name, least, is_exempt) in [
        ("rmem_max", DATAGRAM_BUFFER as u64, has(NET_ADMIN)),
        ("optmem_max", OPTMEM, has(BPF) || has(SYS_ADMIN)),
    ] {
        let remedy = format!("On the host: sudo sysctl -w net.core.{name}={least}");
        match sysctl(&format!("net/core/{name}")) {
            Some(bytes) if bytes >= least => report.add(Verdict::Good, name, bytes),
            _ if is_exempt => report.add(Verdict::Good, name, "lifted by a capability"),
            Some(bytes) => report.advise(false, name, format!("{bytes}, below {least}"), &remedy),
            None => report.advise(false, name, "cannot be read from here", &remedy),
        }
    }
}

fn limits(config: Option<&Config>, workers: usize, report: &mut Report) {
    let files = raise_descriptor_limit().unwrap_or(0);
    let has_streams = |it: &&Config| it.listeners.iter().any(|own| own.transport.is_reliable());
    let connections = config
        .filter(has_streams)
        .map_or(0, |it| it.limits.connections);
    let wanted = connections + 1024;
    let remedy = format!(
        "Raise it to {wanted} with `ulimit -Hn` or LimitNOFILE, or lower limits.connections"
    );
    report.advise(files >= wanted, "open files", files, &remedy);

    let locked = field("/proc/self/limits", "Max locked memory").and_then(|it| it.parse().ok());
    let is_unused = config.is_some_and(|config| config.node.backend == Backend::Epoll);
    let wanted = workers as u64 * LOCKED_PER_WORKER;
    let is_well = is_unused || has(IPC_LOCK) || locked.is_none_or(|bytes: u64| bytes >= wanted);
    let finding = locked.map_or("unlimited".into(), |bytes| format!("{} KiB", bytes >> 10));
    let remedy = format!(
        "io_uring needs about {} KiB; raise it with `ulimit -l` or LimitMEMLOCK",
        wanted >> 10
    );
    report.advise(is_well, "locked memory", finding, &remedy);
}

fn listeners(config: &Config, report: &mut Report) {
    for (what, outcome) in try_listeners(config) {
        match outcome {
            Ok(()) => report.add(Verdict::Good, "listener", what),
            Err(error) => report.add(Verdict::Fatal, "listener", error),
        }
    }
}

fn af_xdp(config: &Config, report: &mut Report) {
    for name in &config.xdp_interfaces {
        match Xdp::probe(config, name) {
            Ok(false) => report.add(Verdict::Good, "AF_XDP", name),
            Ok(true) => {
                let finding =
                    format!("{name} has an XDP program already, perhaps another Mayday's");
                report.add(Verdict::Fatal, "AF_XDP", finding);
            }
            Err(error) => report.add(Verdict::Fatal, "AF_XDP", error),
        }
    }
}

fn records(config: &Config, report: &mut Report) {
    let Some(path) = &config.records else {
        return;
    };
    // A file left behind by root would be closed to the service.
    let opened = match path.exists() {
        true => fs::File::options()
            .append(true)
            .custom_flags(libc::O_NONBLOCK)
            .open(path)
            .map(drop),
        false => fs::File::create_new(path).and_then(|_| fs::remove_file(path)),
    };
    let remedy = "Let this user write there, or change records.path; until then records are lost";
    match opened {
        Ok(()) => report.add(Verdict::Good, "records", path.display()),
        Err(error) => report.advise(
            false,
            "records",
            format!("{}: {error}", path.display()),
            remedy,
        ),
    }
}

fn has(capability: u32) -> bool {
    let set = field("/proc/self/status", "CapEff:");
    set.and_then(|set| u64::from_str_radix(&set, 16).ok())
        .is_some_and(|set| set >> capability & 1 == 1)
}

/// The first word after `label`.
fn field(file: &str, label: &str) -> Option<String> {
    let text = fs::read_to_string(file).ok()?;
    let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
    rest.split_whitespace().next().map(str::to_owned)
}

fn sysctl(name: &str) -> Option<u64> {
    field(&format!("/proc/sys/{name}"), "")?.parse().ok()
}
