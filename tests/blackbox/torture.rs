//! RFC 4475 and RFC 5118. The messages name foreign addresses, so the test runs itself again in a
//! network namespace that has only a loopback interface.

#[path = "../../proxy/tests/core/torture/cases.rs"]
mod cases;
#[path = "../../proxy/tests/core/torture/trial.rs"]
mod trial;

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::time::Duration;

use crate::harness::*;
use trial::{Delivery, Rig, SCSCF, is_of_note};

const ACCESS: &str = "127.0.0.10:5060";
const CORE: &str = "127.0.0.11:5060";

/// No timer gives up on a request while the test runs.
const CONFIG: &str = r#"
    node = { domain = "ims.example", workers = 2 }
    access.listen = ["udp:127.0.0.10:5060", "tcp:127.0.0.10:5060"]
    core.listen = "udp:127.0.0.11:5060"
    core.registrars = "sip:127.0.0.20:5080"
    core.trusted = "127.0.0.0/24"
    core.failover_after = "5m"
    emergency = { ecscf = "sip:127.0.0.31", probe_interval = "off" }
    dns.servers = "127.0.0.1"
    limits.connection_idle = "2s"
    timers = { t1 = "10s", t2 = "10s", c = "1h" }
"#;

#[test]
fn every_torture_message_has_its_outcome() {
    let Some(cases) = cases::load(concat!(env!("CARGO_MANIFEST_DIR"), "/..").as_ref()) else {
        return;
    };
    isolated(|| try_all(cases));
}

fn try_all(cases: Vec<cases::Case>) {
    let _proxy = Proxy::ready(Proxy::spawn(mayday(), CONFIG));
    let mut sockets = Sockets::default();
    sockets.bind(SCSCF);
    trial::run(&mut sockets, &cases);

    // With no usable length a stream is beyond use; with too great a one, the rest never comes.
    for (name, answer) in [
        ("ncl", "SIP/2.0 400"),
        ("mcl01", "SIP/2.0 400"),
        ("clerr", ""),
    ] {
        let case = cases.iter().find(|case| case.name == name).unwrap();
        let (mut stream, mut received) = (TcpStream::connect(ACCESS).unwrap(), String::new());
        stream.set_read_timeout(Some(3 * PATIENCE)).unwrap();
        stream.write_all(&case.bytes).unwrap();
        stream.read_to_string(&mut received).unwrap();
        assert_eq!(&received[..received.len().min(11)], answer, "{name}");
    }
    assert_eq!(sockets.exchange(SCSCF, b"\r\n", 0), []);
    assert_eq!(packets_without_route(), 0);
    UdpSocket::bind("0.0.0.0:0")
        .unwrap()
        .send_to(b"", "192.0.2.1:9")
        .unwrap_err();
    assert_eq!(packets_without_route(), 1, "the counter does not count");
}

/// Whatever was sent toward a foreign IPv4 address. The proxy has no IPv6 socket.
fn packets_without_route() -> u64 {
    let counters = fs::read_to_string("/proc/thread-self/net/snmp").unwrap();
    let mut rows = counters.lines().map(str::split_whitespace);
    let mut columns = rows.next().unwrap().zip(rows.next().unwrap());
    let (_, count) = columns.find(|&(name, _)| name == "OutNoRoutes").unwrap();
    count.parse().unwrap()
}

#[derive(Default)]
struct Sockets {
    bound: BTreeMap<String, UdpSocket>,
    /// Tells a retransmission.
    seen: HashSet<Delivery>,
}

impl Sockets {
    fn bind(&mut self, address: &str) -> &UdpSocket {
        self.bound.entry(address.into()).or_insert_with(|| {
            let socket = UdpSocket::bind(address).unwrap();
            socket.set_nonblocking(true).unwrap();
            socket
        })
    }
}

impl Rig for Sockets {
    /// A message that should not have been sent and comes late fails a later exchange.
    fn exchange(&mut self, from: &str, bytes: &[u8], awaited: usize) -> Vec<Delivery> {
        let is_core = from.starts_with("127.0.0.");
        if is_core {
            self.bind(&from.replace(":5060", ":5050"));
        }
        let to = if is_core { CORE } else { ACCESS };
        self.bind(from).send_to(bytes, to).unwrap();
        std::thread::sleep(Duration::from_millis(2));
        let (mut sent, mut buffer) = (Vec::new(), vec![0; 65_536]);
        eventually("the proxy to send", || {
            for (address, socket) in &self.bound {
                while let Ok(length) = socket.recv(&mut buffer) {
                    let delivery = (address.clone(), buffer[..length].to_vec());
                    if is_of_note(&delivery.1) && self.seen.insert(delivery.clone()) {
                        sent.push(delivery);
                    }
                }
            }
            (sent.len() >= awaited).then_some(())
        });
        sent
    }
}
