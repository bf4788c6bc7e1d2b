//! A baresip, driven through its `ctrl_tcp` module.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;

use crate::harness::*;

const CONTROL_PORT: u16 = 4444;

pub(super) struct Baresip {
    control: TcpStream,
    /// The events that have not been awaited yet.
    events: String,
    _process: Process,
}

impl Baresip {
    /// `account` is a line of its accounts file.
    pub(super) fn start(ip: Ipv4Addr, account: &str) -> Self {
        let modules = "g711 amr aubridge uuid".split(' ');
        let modules: String = modules.map(|name| format!("module {name}.so\n")).collect();
        let identity = AUTHORITY.issue(&[ip]);
        let config = format!(
            "module_path /usr/lib/baresip/modules\n{modules}\
             module_app menu.so\nmodule_app ctrl_tcp.so\nctrl_tcp_listen {ip}:{CONTROL_PORT}\n\
             net_interface {ip}\ndns_server 127.0.0.1:53\nsip_listen {ip}:5060\n\
             sip_certificate own.pem\nsip_cafile ca.pem\n\
             audio_player aubridge,voice\naudio_source aubridge,voice\naudio_alert aubridge,bell\n"
        );
        let mut command = Command::new("baresip");
        command.args(["-4", "-s", "-f", "."]);
        let files = [
            ("config", &*config),
            ("own.pem", &(identity.certificate + &identity.key)),
            ("ca.pem", &AUTHORITY.certificate()),
        ];
        let mut process = Process::spawn(command, &files);
        let control = eventually("baresip to be ready", || {
            assert_eq!(process.exit_status(), None, "baresip did not start");
            TcpStream::connect((ip, CONTROL_PORT)).ok()
        });
        control.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut baresip = Self {
            control,
            events: String::new(),
            _process: process,
        };
        baresip.command("uanew", account);
        baresip
    }

    pub(super) fn command(&mut self, name: &str, params: &str) {
        let params = params.replace('"', "\\\"");
        let json = format!(r#"{{"command":"{name}","params":"{params}"}}"#);
        let netstring = format!("{}:{json},", json.len());
        self.control.write_all(netstring.as_bytes()).unwrap();
    }

    /// Waits for the next event of this type, and returns the rest of it.
    #[track_caller]
    pub(super) fn expect(&mut self, event: &str) -> String {
        loop {
            if let Some((_, rest)) = self.events.split_once(&format!(r#""type":"{event}""#))
                && let Some((details, later)) = rest.split_once("},")
            {
                let details = details.into();
                self.events = later.into();
                return details;
            }
            let mut bytes = [0; 4096];
            let length = match self.control.read(&mut bytes) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                read => read.unwrap_or(0),
            };
            assert!(length > 0, "no {event} in {}", self.events);
            self.events += &String::from_utf8_lossy(&bytes[..length]);
        }
    }
}
