//! The admin port, over HTTP and through `mayday ctl`.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use serde_json::Value;

use super::{Lab, PATIENCE, eventually, mayday};

/// At the address of the core listener.
pub(super) const PORT: u16 = 9060;

impl Lab {
    /// A lab with an admin port.
    pub(crate) fn with_admin(config: &str) -> Self {
        let setup = super::Setup::over(super::Transport::Udp, super::Transport::Udp);
        setup
            .config("admin.listen = '$ADMIN'")
            .config(config)
            .start()
    }

    pub(crate) fn admin(&self) -> SocketAddr {
        SocketAddr::new(self.core.ip(), PORT)
    }

    /// `target` is a method and a path. Returns the status, the head and the body.
    pub(crate) fn http(&self, target: &str, headers: &[&str]) -> (u16, String, String) {
        let mut request = format!("{target} HTTP/1.1\r\n");
        if !headers.iter().any(|line| line.starts_with("Host:")) {
            request += &format!("Host: {}\r\n", self.admin());
        }
        request.extend(headers.iter().map(|line| format!("{line}\r\n")));
        let (mut stream, mut text) = (TcpStream::connect(self.admin()).unwrap(), String::new());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all((request + "\r\n").as_bytes()).unwrap();
        stream.read_to_string(&mut text).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").expect("a response");
        (head[9..12].parse().unwrap(), head.into(), body.into())
    }

    /// `series` is as it stands in `/metrics`, less `mayday_`.
    #[track_caller]
    pub(crate) fn metric(&self, series: &str) -> f64 {
        let (text, start) = (
            self.http("GET /metrics", &[]).2,
            format!("mayday_{series} "),
        );
        let value = text.lines().find_map(|line| line.strip_prefix(&start));
        value
            .unwrap_or_else(|| panic!("no {series} in {text}"))
            .parse()
            .unwrap()
    }

    #[track_caller]
    pub(crate) fn await_metric(&self, series: &str, value: u32) {
        eventually(&format!("{series} = {value}"), || {
            (self.metric(series) == f64::from(value)).then_some(())
        });
    }

    /// The output of a `mayday ctl` that succeeds, or else its errors.
    pub(crate) fn try_ctl(&self, arguments: &[&str]) -> Result<String, String> {
        let config = self.proxy.process.path("mayday.toml");
        outcome(
            mayday()
                .args(["ctl", "--config"])
                .arg(config)
                .args(arguments),
        )
    }

    #[track_caller]
    pub(crate) fn ctl(&self, arguments: &[&str]) -> String {
        self.try_ctl(arguments).unwrap()
    }

    #[track_caller]
    pub(crate) fn ctl_json(&self, arguments: &[&str]) -> Value {
        self.ctl(&[arguments, &["--json"]].concat())
            .parse()
            .unwrap()
    }
}

/// The output of a program that succeeds, or else all that it said.
pub(crate) fn outcome(command: &mut Command) -> Result<String, String> {
    let run =
        (command.output()).unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
    let [text, errors] =
        [&run.stdout, &run.stderr].map(|it| String::from_utf8_lossy(it).into_owned());
    if run.status.success() {
        Ok(text)
    } else {
        Err(errors + &text)
    }
}

#[track_caller]
pub(crate) fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no `{part}` in:\n{text}");
    }
}
