//! SIPp as handsets, registrar, S-CSCF and E-CSCF. The scenarios are in `tests/sipp`.

use std::process::Command;
use std::time::Duration;

use crate::harness::*;

const CALLS_PER_HANDSET: u32 = 2000;
const LIMIT: Duration = Duration::from_secs(240);

pub(crate) const ACCESS: u8 = 10;
pub(crate) const CORE: u8 = 11;
pub(crate) const REGISTRAR: u8 = 20;
const SCSCF: u8 = 22;
pub(crate) const ECSCF: u8 = 31;

/// Host, parameters of the registered contact (if it registers), dialled URI.
const HANDSETS: [(u8, Option<&str>, &str); 5] = [
    (101, Some(";ob"), "tel:+15555559999"),
    (102, Some(";ob"), "sip:+15555559999@lab.invalid;user=phone"),
    (103, Some(";ob"), "sip:112@lab.invalid;user=phone"),
    (104, Some(";sos"), "urn:service:sos"),
    (105, None, "tel:911"),
];

pub(crate) struct Bench {
    pub(crate) network: Network,
    pub(crate) transport: Transport,
}

/// A SIPp that must complete so many calls.
pub(crate) struct Sipp {
    process: Process,
    calls: u32,
}

impl Bench {
    pub(crate) fn uri(&self, host: u8) -> String {
        format!(
            "sip:{}{}",
            self.network.address(host, false),
            self.transport.parameter()
        )
    }

    fn config(&self) -> String {
        let (node, transport) = (Setup::node(), self.transport);
        let [access, core] = [ACCESS, CORE].map(|host| self.network.address(host, false));
        let (scscf, registrar, ecscf) =
            (self.network.ip(SCSCF), self.uri(REGISTRAR), self.uri(ECSCF));
        format!(
            r#"
            [node]
            domain = "{HOME}"
            {node}
            [access]
            listen = ["{transport}:{access}"]
            [core]
            listen = ["{transport}:{core}"]
            trusted = ["{scscf}"]
            registrars = ["{registrar}"]
            [emergency]
            ecscf = ["{ecscf}"]
            failover_after = "5s"
            probe_interval = "off"
            [limits]
            source_rate = 0
            [timers]
            t1 = "100ms"
            t4 = "1s"
            "#
        )
    }

    fn sipp(&self, scenario: &str, host: u8, calls: u32, keys: &[(&str, &str)]) -> Command {
        let ip = self.network.ip(host).to_string();
        let mut command = Command::new("sipp");
        command.args([
            "-sf",
            &format!("{}/sipp/{scenario}.xml", env!("CARGO_MANIFEST_DIR")),
        ]);
        command.args([
            "-i",
            &ip,
            "-mi",
            &ip,
            "-ci",
            &ip,
            "-p",
            "5060",
            "-bind_local",
        ]);
        command.args([
            "-t",
            if self.transport == Transport::Udp {
                "u1"
            } else {
                "t1"
            },
            "-max_socket",
            "100",
        ]);
        command.args([
            "-m",
            &calls.to_string(),
            "-buff_size",
            "2000000",
            "-nostdin",
        ]);
        // It ends by itself even if this test is killed.
        command.args([
            "-timeout",
            &LIMIT.as_secs().to_string(),
            "-timeout_error",
            "-recv_timeout",
            "20000",
        ]);
        command.args([
            "-trace_err",
            "-error_file",
            "errors",
            "-trace_stat",
            "-stf",
            "statistics",
        ]);
        for (key, value) in keys {
            command.args(["-key", key, value]);
        }
        command
    }

    /// Returns once it listens.
    pub(crate) fn server(
        &self,
        scenario: &str,
        host: u8,
        calls: u32,
        keys: &[(&str, &str)],
    ) -> Sipp {
        let mut process = Process::spawn(self.sipp(scenario, host, calls, keys), &[]);
        self.await_listener(&mut process, host);
        Sipp { process, calls }
    }

    pub(crate) fn await_listener(&self, process: &mut Process, host: u8) {
        // Port 5060 with no peer, which leaves out the old connections of an earlier run.
        let socket = format!(
            "{:08X}:13C4 00000000:0000",
            u32::from_ne_bytes(self.network.ip(host).octets())
        );
        eventually("a peer to listen", || {
            assert_eq!(process.exit_status(), None, "it did not start");
            let sockets = std::fs::read_to_string(format!("/proc/net/{}", self.transport)).unwrap();
            sockets.contains(&socket).then_some(())
        });
    }

    fn handset(&self, scenario: &str, host: u8, calls: u32, keys: &[(&str, &str)]) -> Sipp {
        let mut command = self.sipp(scenario, host, calls, keys);
        command.args([
            "-s",
            &format!("+15555550{host}"),
            "-key",
            "domain",
            HOME,
            "-r",
            "1000",
            "-l",
            "20",
        ]);
        command.arg(self.network.address(ACCESS, false).to_string());
        Sipp {
            process: Process::spawn(command, &[]),
            calls,
        }
    }

    fn register_all(&self, expires: &str) {
        let scscf = self.uri(SCSCF);
        // Each of the three normal registrations brings a SUBSCRIBE.
        let subscriptions = if expires == "0" { 0 } else { 3 };
        let registrar = self.server(
            "registrar",
            REGISTRAR,
            4 + subscriptions,
            &[("scscf", &scscf), ("expires", expires)],
        );
        let handsets = HANDSETS.map(|(host, contact, _)| {
            Some(self.handset(
                "register",
                host,
                1,
                &[("contact", contact?), ("expires", expires)],
            ))
        });
        handsets
            .into_iter()
            .flatten()
            .chain([registrar])
            .for_each(Sipp::finish);
    }
}

impl Sipp {
    pub(crate) fn finish(mut self) {
        let status = self.process.wait(LIMIT);
        let statistics = self.process.file("statistics");
        let (names, last) = (
            statistics.lines().next().unwrap(),
            statistics.lines().last().unwrap(),
        );
        let count = |name| {
            names
                .split(';')
                .zip(last.split(';'))
                .find(|(key, _)| *key == name)
                .unwrap()
                .1
        };
        assert_eq!(
            (count("SuccessfulCall(C)"), count("FailedCall(C)")),
            (&*self.calls.to_string(), "0")
        );
        assert!(status.success());
    }
}

fn ten_thousand_calls(transport: Transport) {
    let bench = Bench {
        network: Network::claim(),
        transport,
    };
    let proxy = Proxy::ready(Proxy::spawn(mayday(), &bench.config()));
    bench.register_all("600");
    proxy.await_size("registrations", 4);

    let callees = [
        bench.server("callee", SCSCF, 2 * CALLS_PER_HANDSET, &[]),
        bench.server("callee", ECSCF, 3 * CALLS_PER_HANDSET, &[]),
    ];
    let callers = HANDSETS.map(|(host, _, uri)| {
        bench.handset("caller", host, CALLS_PER_HANDSET, &[("dialled", uri)])
    });
    callers.into_iter().chain(callees).for_each(Sipp::finish);

    bench.register_all("0");
    proxy.await_empty_tables();
}

#[test]
fn ten_thousand_calls_over_udp() {
    ten_thousand_calls(Transport::Udp);
}

#[test]
fn ten_thousand_calls_over_tcp() {
    ten_thousand_calls(Transport::Tcp);
}
