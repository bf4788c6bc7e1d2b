//! Other people's programs around the proxy: baresip as the handsets, Kamailio as the registrar
//! and SIPp as the E-CSCF, with tshark reading over their shoulders.

mod baresip;
mod capture;
mod rx;

use std::net::UdpSocket;
use std::process::Command;

use self::baresip::Baresip;
use self::capture::{Capture, FAULTY};
use crate::harness::Transport::{Tcp, Tls, Udp};
use crate::harness::*;
use crate::sipp::{ACCESS, Bench, CORE, ECSCF, REGISTRAR};

fn kamailio(core: &Bench) -> Process {
    let address = core.network.address(REGISTRAR, false);
    let route = core.uri(REGISTRAR).replace("sip:", "sip:orig@");
    let mut command = Command::new("kamailio");
    command.args(["-DD", "-f", "kamailio.cfg", "-Y", ".", "-w", "."]);
    command.args(["-l", &format!("{}:{address}", core.transport), "-A"]);
    command.arg(format!(
        r#"SERVICE_ROUTE="Service-Route: <{route};lr>\r\n""#
    ));
    let mut process = Process::spawn(command, &[("kamailio.cfg", include_str!("kamailio.cfg"))]);
    core.await_listener(&mut process, REGISTRAR);
    process
}

/// The core is never behind TLS, so that tshark can read at least that side.
fn calls_over(transport: Transport) {
    let core = Bench {
        network: Network::claim(),
        transport: if transport == Udp { Udp } else { Tcp },
    };
    let [access, core_side] = [ACCESS, CORE].map(|host| core.network.ip(host));
    let port = if transport == Tls { 5061 } else { 5060 };
    let Identity { certificate, key } = AUTHORITY.issue(&[access]);
    let config = format!(
        r#"
        access.listen = "{transport}:{access}:{port}"
        core = {{ listen = "{}:{core_side}:5060", registrars = "{}", failover_after = "25s" }}
        tls = {{ certificate = "own.pem", key = "own.key" }}
        [node]
        domain = "{HOME}"
        {}
        [emergency]
        ecscf = "{}"
        failover_after = "25s"
        probe_interval = "off"
        numbers = {{ 112 = "sos", 110 = "sos.police" }}
        reject.services = "sos.police"
        "#,
        core.transport,
        core.uri(REGISTRAR),
        Setup::node(),
        core.uri(ECSCF),
    );
    let mut capture = Capture::start();
    let _registrar = kamailio(&core);
    let ecscf = core.server("callee", ECSCF, 1, &[]);
    let mut command = mayday();
    command.args(["run", "--config", "mayday.toml"]);
    let files = [
        ("mayday.toml", &*config),
        ("own.pem", &certificate),
        ("own.key", &key),
    ];
    let proxy = Proxy::ready(Process::spawn(command, &files));

    let phone = |host, user, password, more| {
        let account = format!(
            r#"<sip:{user}@{HOME};transport={transport}>;auth_pass={password};regint=600;outbound="sip:{access}:{port};transport={transport}"{more}"#
        );
        Baresip::start(core.network.ip(host), &account)
    };
    assert!(
        phone(103, "eve", "wrong", "")
            .expect("REGISTER_FAIL")
            .contains("401")
    );
    let mut alice = phone(101, "alice", "secret", "");
    let mut bob = phone(102, "bob", "secret", ";sipnat=outbound");
    alice.expect("REGISTER_OK");
    bob.expect("REGISTER_OK");
    proxy.await_size("registrations", 2);

    for (is_answered, caller_ends) in [(true, true), (true, false), (false, true), (false, false)] {
        alice.command("dial", &format!("sip:bob@{HOME}"));
        assert!(bob.expect("CALL_INCOMING").contains("sip:alice@"));
        alice.expect("CALL_RINGING");
        if is_answered {
            bob.command("accept", "");
            alice.expect("CALL_ESTABLISHED");
            bob.expect("CALL_ESTABLISHED");
        }
        let (ends, other) = match caller_ends {
            true => (&mut alice, &mut bob),
            false => (&mut bob, &mut alice),
        };
        ends.command("hangup", "");
        ends.expect("CALL_CLOSED");
        other.expect("CALL_CLOSED");
        proxy.await_size("dialogs", 0);
    }

    alice.command("dial", "112");
    alice.expect("CALL_ESTABLISHED");
    alice.command("hangup", "");
    ecscf.finish();
    bob.command("dial", "110");
    bob.expect("CALL_CLOSED");
    for phone in [&mut alice, &mut bob] {
        phone.command("quit", "");
    }
    proxy.await_size("registrations", 0);
    capture.stop();

    let ours = format!("(ip.src == {access} || ip.src == {core_side}) && !icmp");
    let faults = capture.read(
        &format!("{ours} && ({FAULTY})"),
        &["_ws.col.Info", "_ws.expert"],
    );
    assert_eq!(faults, "");
    let read = capture.read(
        &format!("{ours} && sip"),
        &["sip.Request-Line", "sip.Status-Line"],
    );
    let expected = [
        "REGISTER ",
        "INVITE urn:service:sos ",
        "CANCEL ",
        "ACK ",
        "BYE ",
        " 180 ",
    ];
    let toward_handsets = [" 401 ", " 380 "].into_iter().filter(|_| transport != Tls);
    for start in expected.into_iter().chain(toward_handsets) {
        assert!(read.contains(start), "tshark saw no {start} in {read}");
    }
}

#[test]
fn baresip_registers_and_calls_over_udp() {
    isolated(|| calls_over(Udp));
}

#[test]
fn baresip_registers_and_calls_over_tcp() {
    isolated(|| calls_over(Tcp));
}

#[test]
fn baresip_registers_and_calls_over_tls() {
    isolated(|| calls_over(Tls));
}

#[test]
fn tshark_tells_faulty_messages_from_a_sound_one() {
    isolated(|| {
        let sound = format!(
            "INVITE tel:112 SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.2;branch=z9hG4bK1\r\n\
             From: <sip:a@b>;tag=1\r\nTo: <tel:112>\r\nCall-ID: 1\r\nCSeq: 1 INVITE\r\n\
             Content-Type: application/sdp\r\nContent-Length: {}\r\n\r\n{SDP}",
            SDP.len()
        );
        let faults = [
            ("", ""),
            (" SIP/2.0\r\n", "\r\n"),
            ("Call-ID: 1", "Call-ID 1"),
            ("Call-ID", "Call-IT"),
            ("Length: ", "Length: x"),
            ("\r\n\r\n", "\r\n"),
            ("s=-", "s -"),
        ];
        let mut capture = Capture::start();
        let socket = UdpSocket::bind("127.0.0.2:5060").unwrap();
        socket.connect("127.0.0.2:5060").unwrap();
        for (ttl, (old, new)) in (61..).zip(faults) {
            socket.set_ttl(ttl).unwrap();
            socket.send(sound.replacen(old, new, 1).as_bytes()).unwrap();
        }
        capture.stop();
        let found = capture.read(&format!("ip.src == 127.0.0.2 && ({FAULTY})"), &["ip.ttl"]);
        assert_eq!(found, "62\n63\n64\n65\n66\n67\n");
    });
}
