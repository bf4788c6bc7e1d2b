//! The I/O back ends, and the process as the system sees it.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::harness::*;
use crate::transports::carry_calls;

fn rings(lab: &Lab) -> usize {
    let descriptors = fs::read_dir(lab.proxy.process.proc().join("fd")).unwrap();
    let targets = descriptors.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
    targets
        .filter(|target| target.ends_with("anon_inode:[io_uring]"))
        .count()
}

fn status_field(status: &str, name: &str) -> String {
    status
        .lines()
        .find_map(|line| line.strip_prefix(name))
        .unwrap()
        .trim()
        .into()
}

/// Starts the proxy with io_uring's system calls failing, as Docker (EPERM) and old kernels (ENOSYS) have it.
fn spawn_without_io_uring(config: &str, errno: i32) -> Process {
    let calls = [
        libc::SYS_io_uring_setup,
        libc::SYS_io_uring_enter,
        libc::SYS_io_uring_register,
    ];
    let rules = BTreeMap::from(calls.map(|call| (call, Vec::new())));
    let architecture = std::env::consts::ARCH.try_into().unwrap();
    let filter = SeccompFilter::new(
        rules,
        SeccompAction::Allow,
        SeccompAction::Errno(errno as u32),
        architecture,
    );
    let program = BpfProgram::try_from(filter.unwrap()).unwrap();
    let command = mayday();
    // A filter binds the thread that installs it, and that thread's children.
    std::thread::scope(|scope| {
        let spawner = scope.spawn(|| {
            seccompiler::apply_filter(&program).unwrap();
            Proxy::spawn(command, config)
        });
        spawner.join().unwrap()
    })
}

#[test]
fn each_worker_is_pinned_and_has_the_back_end_that_was_asked_for() {
    let lab = Lab::with("node.workers = 3");
    carry_calls(&lab);
    let uses_epoll = lab.config.contains("\"epoll\"")
        || lab.config.contains("\"auto\"") && lab.proxy.process.log().contains("epoll");
    assert_eq!(rings(&lab), if uses_epoll { 0 } else { 3 });

    let threads = fs::read_dir(lab.proxy.process.proc().join("task")).unwrap();
    let statuses =
        threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("status")).ok());
    let pinned = statuses.filter(|status| {
        status_field(status, "Cpus_allowed_list:")
            .parse::<u32>()
            .is_ok()
    });
    assert!(pinned.count() >= 3);
}

#[test]
fn frames_go_through_xdp_both_ways_with_that_back_end_alone() {
    let lab = Lab::with_admin("");
    carry_calls(&lab);
    let metrics = lab.http("GET /metrics", &[]).2;
    let counts = (metrics.lines()).filter(|line| line.starts_with("mayday_xdp_frames_total"));
    let used = counts.filter(|line| !line.ends_with(" 0"));
    assert_eq!(used.count(), if uses_af_xdp() { 2 } else { 0 });
}

#[test]
fn auto_falls_back_to_epoll_and_says_why() {
    for errno in [libc::EPERM, libc::ENOSYS] {
        let setup = Setup::default().config("node.backend = 'auto'");
        let lab = setup.start_with(|config| spawn_without_io_uring(config, errno));
        carry_calls(&lab);
        assert_eq!(rings(&lab), 0);
        let cause = std::io::Error::from_raw_os_error(errno).to_string();
        let log = lab.proxy.process.log();
        assert!(log.lines().any(|line| {
            ["io_uring", "epoll", &cause]
                .iter()
                .all(|word| line.contains(word))
        }));
    }
}

#[test]
fn io_uring_by_name_does_not_fall_back() {
    let lab = Lab::with("node.backend = 'epoll'");
    drop(lab.proxy);
    let config = lab.config.replace("epoll", "io_uring");
    let mut process = spawn_without_io_uring(&config, libc::EPERM);
    assert_eq!(process.wait(PATIENCE).code(), Some(1));
    assert!(process.log().contains("io_uring") && process.log().contains("not permitted"));
}

/// Root is exempt from the limit on locked memory, which rings count against.
#[test]
fn an_ordinary_user_can_run_eight_workers() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = mayday();
    if nix::unistd::geteuid().is_root() {
        // The build folder may be closed to others.
        let binary = folder.path().join("mayday");
        assert!(
            Command::new("cp")
                .arg(command.get_program())
                .arg(&binary)
                .status()
                .unwrap()
                .success()
        );
        assert!(
            Command::new("chmod")
                .args(["-R", "a+rX"])
                .arg(folder.path())
                .status()
                .unwrap()
                .success()
        );
        command = Command::new("prlimit");
        command.args([
            "--memlock=8388608",
            "--nofile=1024",
            "setpriv",
            "--reuid=65534",
            "--regid=65534",
            "--clear-groups",
        ]);
        command.arg(binary);
    }
    let lab = Setup::default()
        .config("node.workers = 8")
        .config(if uses_af_xdp() {
            "node.backend = 'io_uring'"
        } else {
            ""
        })
        .start_with(|config| Proxy::spawn(command, config));
    let status = fs::read_to_string(lab.proxy.process.proc().join("status")).unwrap();
    assert_eq!(status_field(&status, "CapEff:"), "0000000000000000");
    let barred = fs::read_to_string("/proc/sys/kernel/unprivileged_bpf_disabled").unwrap() != "0\n";
    assert_eq!(lab.proxy.process.log().contains("CAP_BPF"), barred);
    for _ in 0..16 {
        carry_calls(&lab);
    }
}
