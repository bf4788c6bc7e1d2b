//! Child processes that end with their test.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::handset::IDENTITY_PREFIXES;
use super::{PATIENCE, eventually, within};

/// A command for the binary under test.
pub(crate) fn mayday() -> Command {
    static BINARY: LazyLock<PathBuf> = LazyLock::new(|| {
        std::env::var_os("MAYDAY_BIN").map_or_else(build, |path| std::path::absolute(path).unwrap())
    });
    Command::new(&*BINARY)
}

/// Cargo does not build another package's binary for a test, so it may be missing or stale.
fn build() -> PathBuf {
    let test = std::env::current_exe().unwrap();
    let folder = test.ancestors().nth(2).unwrap();
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--quiet", "--workspace", "--bin", "mayday"]);
    cargo.args(folder.ends_with("release").then_some("--release"));
    assert!(cargo.status().unwrap().success(), "mayday does not build");
    folder.join("mayday")
}

/// A program in a temporary folder of its own, with its output in a file there.
pub(crate) struct Process {
    child: Child,
    folder: TempDir,
}

impl Process {
    /// Writes `files` into the folder first.
    pub(crate) fn spawn(mut command: Command, files: &[(&str, &str)]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        // The program may run as another user.
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
        for (name, content) in files {
            let path = folder.path().join(name);
            fs::write(&path, content).unwrap();
            fs::set_permissions(&path, fs::Permissions::from_mode(0o644)).unwrap();
        }
        let log = File::create(folder.path().join("log")).unwrap();
        command
            .current_dir(&folder)
            .stdin(Stdio::null())
            .stdout(log.try_clone().unwrap())
            .stderr(log);
        let child = command
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        Self { child, folder }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Empty if there is no such file.
    pub(crate) fn file(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into()
    }

    pub(crate) fn log(&self) -> String {
        self.file("log")
    }

    /// Its folder in /proc.
    pub(crate) fn proc(&self) -> PathBuf {
        Path::new("/proc").join(self.child.id().to_string())
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().cast_signed()), signal).unwrap();
    }

    #[track_caller]
    pub(crate) fn wait(&mut self, limit: Duration) -> ExitStatus {
        within(limit, "a process to end", || self.exit_status())
    }

    pub(crate) fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Fails only if it has ended already.
        let _ = self.child.kill().and_then(|()| self.child.wait());
        if std::thread::panicking() {
            println!(
                "--- log of process {}\n{}{}",
                self.child.id(),
                self.log(),
                self.file("errors")
            );
        }
    }
}

/// `mayday run`, once it serves.
pub(crate) struct Proxy {
    pub(crate) process: Process,
    /// The signal that ends it when the test is over.
    pub(crate) stop_with: Signal,
}

impl Proxy {
    /// Starts `command run` with this configuration, without waiting for it.
    pub(crate) fn spawn(mut command: Command, config: &str) -> Process {
        command.args(["run", "--config", "mayday.toml"]);
        Process::spawn(command, &[("mayday.toml", config)])
    }

    /// Waits for a process from [`Self::spawn`].
    pub(crate) fn ready(mut process: Process) -> Self {
        Self::await_ready(&mut process);
        Self {
            process,
            stop_with: Signal::SIGINT,
        }
    }

    fn await_ready(process: &mut Process) {
        eventually("mayday to be ready", || {
            assert_eq!(process.exit_status(), None, "mayday did not start");
            process
                .log()
                .split(|c: char| !c.is_alphabetic())
                .any(|word| word == "ready")
                .then_some(())
        });
    }

    /// It must be started again before the test ends.
    pub(crate) fn kill(&mut self) {
        assert_eq!(self.process.exit_status(), None, "mayday ended by itself");
        self.process.signal(Signal::SIGKILL);
        self.process.wait(PATIENCE);
        self.check_log();
    }

    /// After [`Self::kill`].
    pub(crate) fn start_again(&mut self, config: &str) {
        self.process = Self::spawn(mayday(), config);
        Self::await_ready(&mut self.process);
    }

    fn check_log(&self) {
        let log = self.process.log();
        for forbidden in IDENTITY_PREFIXES.into_iter().chain(["panicked"]) {
            assert!(!log.contains(forbidden), "the log has {forbidden}");
        }
    }

    /// The size of each table, by name.
    pub(crate) fn tables(&self) -> BTreeMap<String, u64> {
        let start = self.process.log().len();
        self.process.signal(Signal::SIGUSR1);
        eventually("the table sizes", || {
            let log = self.process.log();
            let (line, _) = log[start..].split_once("tables ")?.1.split_once('\n')?;
            let sizes = line
                .split_whitespace()
                .filter_map(|pair| pair.split_once('='));
            Some(
                sizes
                    .map(|(name, size)| (name.into(), size.parse().unwrap()))
                    .collect(),
            )
        })
    }

    #[track_caller]
    pub(crate) fn await_size(&self, table: &str, size: u64) {
        eventually(&format!("{table}={size}"), || {
            (self.tables()[table] == size).then_some(())
        });
    }

    #[track_caller]
    pub(crate) fn await_empty_tables(&self) {
        for table in [
            "transactions",
            "dialogs",
            "registrations",
            "associations",
            "subscriptions",
            "gruus",
            "connections",
        ] {
            self.await_size(table, 0);
        }
        assert!(self.tables().values().all(|size| *size == 0));
    }
}

/// Whatever a test did, the proxy has survived it, stops cleanly, and has logged no subscriber.
impl Drop for Proxy {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return;
        }
        if !self.process.log().contains("draining: stopping") {
            assert_eq!(self.process.exit_status(), None, "mayday ended by itself");
            self.process.signal(self.stop_with);
        }
        assert_eq!(self.process.wait(PATIENCE).code(), Some(0));
        self.check_log();
    }
}

/// Lets this process open as many files as it may.
pub(crate) fn raise_descriptor_limit() {
    let (_, limit) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, limit, limit).unwrap();
}
