//! The log: its format, its level, and a reader that fails.

use std::fs;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use super::service::Manager;
use crate::harness::*;

fn reload(lab: &Lab, config: &str) {
    fs::write(lab.proxy.process.path("mayday.toml"), config).unwrap();
    lab.proxy.process.signal(Signal::SIGHUP);
}

fn await_line(lab: &Lab, words: &str) -> String {
    eventually(words, || {
        let log = lab.proxy.process.log();
        let mut lines = log.split_inclusive('\n');
        lines
            .find(|line| line.contains(words) && line.ends_with('\n'))
            .map(str::to_owned)
    })
}

#[test]
fn a_reload_changes_format_and_level_and_identities_are_masked() {
    let lab = Lab::start();
    reload(
        &lab,
        &format!("{}\n[log]\nformat = 'json'\nlevel = 'debug'", lab.config),
    );
    let line: Value = serde_json::from_str(&await_line(&lab, "reloaded")).unwrap();
    assert_eq!(line["level"], "info");
    assert_eq!(line["message"], "reloaded the configuration");
    assert!(!lab.proxy.process.log().contains("got signal"));

    reload(
        &lab,
        &format!("{}\n[log]\nlevel = 'sip:alice@ims.test'", lab.config),
    );
    let line = await_line(&lab, "reload failed");
    assert!(line.contains("sip:***@ims.test"), "{line}");
    await_line(&lab, "got signal");
}

/// Ends the process if the test fails.
struct Child(std::process::Child);

impl Drop for Child {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn a_blocked_or_closed_standard_error_holds_up_nothing() {
    for is_closed in [false, true] {
        let (reader, mut stderr) = UnixStream::pair().unwrap();
        stderr.set_nonblocking(true).unwrap();
        while stderr.write(&[b'.'; 512]).is_ok() {}
        stderr.set_nonblocking(false).unwrap();
        let _unread = (!is_closed).then_some(reader);

        // The lab's own proxy gives way to one with that standard error.
        let lab = Lab::start();
        let handset = lab.handset_at(lab.network.address(100, false), Transport::Udp);
        drop(lab.proxy);
        let (folder, manager) = (tempfile::tempdir().unwrap(), Manager::new());
        fs::write(folder.path().join("mayday.toml"), &lab.config).unwrap();
        let mut command = manager.mayday();
        command
            .arg("run")
            .current_dir(&folder)
            .stderr(OwnedFd::from(stderr));
        let mut proxy = Child(command.spawn().unwrap());
        let id = Pid::from_raw(proxy.0.id().cast_signed());

        manager.expect("READY=1");
        kill(id, Signal::SIGHUP).unwrap();
        manager.expect("READY=1");
        connect(&handset, &lab.ecscf[0], handset.invite("tel:112")).hang_up();
        kill(id, Signal::SIGTERM).unwrap();
        assert!(eventually("the exit", || proxy.0.try_wait().unwrap()).success());
    }
}
