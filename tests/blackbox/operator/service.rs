//! What Mayday tells systemd, here a socket of the test's own.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Command;

use nix::sys::signal::Signal;

use crate::harness::*;

pub(super) struct Manager {
    socket: UnixDatagram,
    name: String,
}

impl Manager {
    pub(super) fn new() -> Self {
        let name = format!("mayday-test-{}-{}", std::process::id(), unique());
        let address = SocketAddr::from_abstract_name(&name).unwrap();
        let socket = UnixDatagram::bind_addr(&address).unwrap();
        socket.set_nonblocking(true).unwrap();
        Self { socket, name }
    }

    pub(super) fn mayday(&self) -> Command {
        let mut command = mayday();
        command.env("NOTIFY_SOCKET", format!("@{}", self.name));
        command
    }

    /// The next message that starts so.
    #[track_caller]
    pub(super) fn expect(&self, start: &str) -> String {
        let receive = || {
            let mut buffer = [0; 512];
            let length = self.socket.recv(&mut buffer).ok()?;
            Some(String::from_utf8_lossy(&buffer[..length]).into_owned())
        };
        eventually(start, || {
            std::iter::from_fn(receive).find(|it| it.starts_with(start))
        })
    }
}

#[test]
fn start_reload_and_stop_are_announced() {
    let manager = Manager::new();
    let setup = Setup::default().config("node.drain = '1m'");
    let lab = setup.start_with(|config| Proxy::spawn(manager.mayday(), config));
    let process = &lab.proxy.process;
    assert_eq!(manager.expect(""), "READY=1\nSTATUS=Serving");

    for (config, status) in [(&*lab.config, "Serving"), ("[", "the log says why")] {
        std::fs::write(process.path("mayday.toml"), config).unwrap();
        process.signal(Signal::SIGHUP);
        assert_eq!(manager.expect(""), "RELOADING=1");
        assert!(manager.expect("READY=1").ends_with(status));
    }

    process.signal(Signal::SIGTERM);
    assert_eq!(manager.expect(""), "STOPPING=1\nSTATUS=Draining");
    assert_eq!(manager.expect(""), "EXTEND_TIMEOUT_USEC=70000000");
    eventually("the end", || {
        process.log().contains("stopped").then_some(())
    });
}

#[test]
fn the_watchdog_is_fed() {
    let manager = Manager::new();
    let mut command = manager.mayday();
    command
        .env("WATCHDOG_USEC", "500000")
        .env_remove("WATCHDOG_PID");
    let _lab = Setup::default().start_with(|config| Proxy::spawn(command, config));
    for _ in 0..3 {
        manager.expect("WATCHDOG=1");
    }
}
