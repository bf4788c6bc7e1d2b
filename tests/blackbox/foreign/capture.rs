//! A capture of the loopback interface, and what tshark makes of it.

use std::net::{Ipv4Addr, UdpSocket};
use std::process::Command;

use nix::sys::signal::Signal;

use crate::harness::*;

/// Remarks on TCP's sequence numbers and resets are of another group.
pub(super) const FAULTY: &str = r#"_ws.malformed || _ws.expert.group == "Malformed"
    || _ws.expert.group == "Protocol" && !tcp.connection.syn || sip.unrecognized_header
    || udp && !sip"#;

pub(super) struct Capture(Process);

impl Capture {
    /// Returns once packets are being kept.
    pub(super) fn start() -> Self {
        let mut command = Command::new("dumpcap");
        command.args(["-q", "-i", "lo", "-B", "16", "-w", "capture"]);
        let capture = Self(Process::spawn(command, &[]));
        capture.await_mark("the capture starts here");
        capture
    }

    pub(super) fn stop(&mut self) {
        self.await_mark("the capture ends here");
        self.0.signal(Signal::SIGINT);
        assert!(self.0.wait(PATIENCE).success());
    }

    /// These fields of each packet that passes the display filter, a line for each.
    pub(super) fn read(&self, filter: &str, fields: &[&str]) -> String {
        let fields = fields.iter().flat_map(|field| ["-e", field]);
        self.tshark(filter, ["-T", "fields"].into_iter().chain(fields))
    }

    /// All that tshark says of `protocol` in those packets.
    pub(super) fn dissect(&self, filter: &str, protocol: &str) -> String {
        self.tshark(filter, ["-O", protocol])
    }

    /// Returns once a packet that was kept holds `bytes`.
    pub(super) fn await_bytes(&self, what: &str, bytes: &[u8]) {
        eventually(what, || {
            let kept = std::fs::read(self.0.path("capture")).unwrap();
            kept.windows(bytes.len())
                .any(|it| it == bytes)
                .then_some(())
        });
    }

    fn tshark<'a>(&self, filter: &str, options: impl IntoIterator<Item = &'a str>) -> String {
        let output = Command::new("tshark")
            .args(["-n", "-Y", filter, "-r"])
            .arg(self.0.path("capture"))
            .args(options)
            .output()
            .expect("cannot start tshark");
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{errors}");
        String::from_utf8_lossy(&output.stdout).into()
    }

    fn await_mark(&self, mark: &str) {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        socket.connect(socket.local_addr().unwrap()).unwrap();
        eventually(mark, || {
            socket.send(mark.as_bytes()).unwrap();
            self.0.file("capture").contains(mark).then_some(())
        });
    }
}
