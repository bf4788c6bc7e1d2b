//! Rx through freeDiameter as a relay agent, with tshark reading what Mayday sends.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::process::Command;

use super::pcrf::*;
use super::{expect_release, lab_with, serve_roamers, start};
use crate::foreign::capture::{Capture, FAULTY};
use crate::harness::*;

const AGENT: &str = "192.0.2.41:3868";
const OURS: &str = "127.0.0.42";

/// Each AVP that Mayday sends, with values that it must have had. `*` stands for any ending.
const EXPECTED: &str = include_str!("avps.txt");

const OFFER: &str = "v=0\r\no=- 1 1 IN IP4 10.0.0.1\r\ns=-\r\nc=IN IP4 10.0.0.1\r\nt=0 0\r\n\
    m=audio 4000 RTP/SAVP 104\r\nb=AS:41\r\nb=RS:600\r\nb=RR:2000\r\na=rtpmap:104 AMR-WB/16000\r\n\
    a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:c2VjcmV0\r\nm=video 4002 RTP/AVP 99\r\n";
const ANSWER: &str = "v=0\r\no=- 1 1 IN IP4 10.9.9.9\r\ns=-\r\nc=IN IP4 10.9.9.9\r\nt=0 0\r\n\
    m=audio 6000 RTP/SAVP 104\r\nb=AS:30\r\na=recvonly\r\nm=video 0 RTP/AVP 99\r\n";

/// Returns once it has a connection with `pcrf`.
fn free_diameter(pcrf: &Pcrf) -> Process {
    // It takes no address of 127/8 as its own.
    let added = Command::new("ip")
        .args(["address", "add", "192.0.2.41/32", "dev", "lo"])
        .status();
    assert!(added.unwrap().success());
    // It wants a certificate in its name, even when no peer uses TLS.
    let mut subject = rcgen::CertificateParams::new(["agent.test".into()]).unwrap();
    (subject.distinguished_name).push(rcgen::DnType::CommonName, "agent.test");
    let key = rcgen::KeyPair::generate().unwrap();
    let certificate = subject.self_signed(&key).unwrap().pem();
    let config = format!(
        r#"Identity = "agent.test"; Realm = "test"; SecPort = 0; No_SCTP; No_IPv6; ListenOn = "192.0.2.41";
        TLS_Cred = "own.pem", "own.key"; TLS_CA = "own.pem"; TLS_DH_Bits = 768;
        LoadExtension = "/usr/lib/freeDiameter/acl_wl.fdx" : "peers";
        ConnectPeer = "pcrf.{REALM}" {{ ConnectTo = "{}"; Port = {}; No_TLS; }};
        "#,
        pcrf.address.ip(),
        pcrf.address.port()
    );
    let mut command = Command::new("freeDiameterd");
    command.args(["-c", "agent.conf"]);
    let files = [
        ("agent.conf", &*config),
        ("peers", &format!("ALLOW_IPSEC *.{HOME}\n")),
        ("own.pem", &certificate),
        ("own.key", &key.serialize_pem()),
    ];
    let mut agent = Process::spawn(command, &files);
    eventually("freeDiameter to reach the PCRF", || {
        assert_eq!(agent.exit_status(), None);
        agent.log().contains("-> 'STATE_OPEN'").then_some(())
    });
    agent
}

fn relay_and_dissect() {
    let mut capture = Capture::start();
    let pcrf = Pcrf::start("pcrf");
    let _agent = free_diameter(&pcrf);
    let peer: SocketAddr = AGENT.parse().unwrap();
    let config = format!(
        "pcrf = {{ destination_realm = '{REALM}', source = '{OURS}', watchdog = '200ms' }}"
    );
    let lab = lab_with(&[peer], &config);
    serve_roamers(&lab, &pcrf);

    let handset = lab.registered();
    let invite = handset.invite(CALLEE).with_body("application/sdp", OFFER);
    let invite = lab.scscf.expect(&handset.send(invite));
    pcrf.await_sessions(1);
    lab.scscf
        .send((lab.scscf.response(&invite, 200)).with_body("application/sdp", ANSWER));
    let caller = Dialog::of_caller(&handset, &handset.expect_status(&invite, 200));
    lab.scscf.expect(&handset.send(caller.request("ACK")));
    let update = pcrf.take("the update", |it| it.number(533) == Some(1));
    assert_eq!(
        update.avp(282),
        Some(format!("pcscf.{HOME}").as_bytes()),
        "Route-Record"
    );
    assert_eq!(pcrf.ask(RAR, &update, number(513, 3)), 2001);
    assert_eq!(pcrf.ask(ASR, &update, number(500, 0)), 2001);
    expect_release(&lab.scscf, &invite, "BYE");
    pcrf.await_sessions(0);
    capture.await_bytes("a DWA", &[0, 0, 1, 0x18, 0, 0, 0, 0]);
    let (address, user) = (handset.address.ip(), handset.sip());
    drop(lab);

    let setup = Setup {
        access_ipv6: true,
        ..Setup::default()
    };
    let lab = start(
        setup.config(&format!("pcrf.origin_host = 'six.{HOME}'")),
        &[peer],
        &config,
    );
    let handset = lab.handset();
    connect(&handset, &lab.ecscf[0], handset.invite("urn:service:sos")).hang_up();
    pcrf.await_sessions(0);
    drop(lab);
    capture.stop();

    let ours = format!("ip.src == {OURS} && tcp.len > 0");
    let faults = format!("{ours} && ({FAULTY} || diameter.avp.unknown)");
    assert_eq!(capture.read(&faults, &["_ws.col.Info", "_ws.expert"]), "");
    let text = capture.dissect(&ours, "diameter");
    let seen: BTreeSet<_> = text.lines().filter_map(summary).collect();
    let expected = (EXPECTED.replace("$HOME", HOME))
        .replace("$ADDRESS", &address.to_string())
        .replace("$USER", &user)
        .replace(
            "$ICID",
            parameter(invite.header("P-Charging-Vector"), "icid-value").unwrap(),
        );
    for line in expected.lines() {
        let is_met = |seen: &String| {
            line.strip_suffix('*')
                .map_or(seen == line, |start| seen.starts_with(start))
        };
        assert!(seen.iter().any(is_met), "no {line} in {seen:#?}");
    }
    let names = |line: &str| line.split(' ').next().map(String::from);
    let listed: BTreeSet<_> = expected.lines().filter_map(names).collect();
    assert_eq!(
        seen.iter()
            .filter_map(|line| names(line))
            .collect::<BTreeSet<_>>(),
        listed
    );
    assert!(!text.contains("inline:"));
}

/// The name, flags and value in tshark's line for an AVP.
fn summary(line: &str) -> Option<String> {
    let (name, rest) = line.trim().strip_prefix("AVP: ")?.split_once('(')?;
    let flags = rest.split_once(" f=")?.1.get(..2)?;
    let value = rest.split_once(" val=").map_or("", |(_, value)| value);
    Some(
        format!("{name} {flags} {}", value.trim_matches('"'))
            .trim_end()
            .into(),
    )
}

#[test]
fn rx_passes_through_freediameter_and_tshark_reads_every_avp() {
    isolated(relay_and_dissect);
}
