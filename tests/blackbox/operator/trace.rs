//! Traces, as tshark and sngrep read them.

use std::net::UdpSocket;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::harness::*;

const KEY: &str = "00112233445566778899aabbccddeeff";

/// What the command prints.
fn run(lab: &Lab, program: &str, arguments: &str) -> String {
    let mut command = Command::new(program);
    command
        .args(arguments.split(' '))
        .current_dir(lab.proxy.process.path(""));
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn stop(lab: &mut Lab) {
    lab.proxy.process.signal(Signal::SIGTERM);
    lab.proxy.process.wait(PATIENCE);
}

#[test]
fn one_handset_is_traced_on_both_sides_without_its_keys() {
    let collector = UdpSocket::bind("127.0.0.1:0").unwrap();
    collector.set_read_timeout(Some(PATIENCE)).unwrap();
    let hep = collector.local_addr().unwrap();
    // Over TCP nothing is retransmitted. The first handset has this IMSI.
    let mut lab = Setup::over(Transport::Tcp, Transport::Tcp)
        .config(&format!(
            "trace = {{ pcap = 't.pcap', hep = '{hep}', select = '001017777700000' }}"
        ))
        .config("core.reg_event = false\nnode.drain = '0s'")
        .start();
    let (handset, other) = (lab.handset(), lab.registered());
    let register = handset
        .register()
        .with("Authorization", handset.authorization(KEY));
    let register = lab.registrars[0].expect(&handset.send(register));
    let challenge = format!("Digest realm=\"{HOME}\",nonce=\"bm9uY2U=\",CK = \"{KEY}\",ik={KEY}");
    lab.registrars[0].send(
        lab.registrars[0]
            .response(&register, 401)
            .with("WWW-Authenticate", challenge),
    );
    handset.expect_status(&register, 401);
    lab.register(&handset);
    exchange(&other, &lab.scscf, other.message(CALLEE));
    let sdp = format!("{SDP}a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{KEY}\r\n");
    let invite = handset.send(handset.invite(CALLEE).with_body("application/sdp", sdp));
    lab.scscf.answer(&lab.scscf.expect(&invite), 180);
    handset.expect_status(&invite, 180);
    stop(&mut lab);

    let checks = "-o ip.check_checksum:TRUE -o udp.check_checksum:TRUE";
    let fields =
        "-e ip.src -e sip.Method -e sip.Status-Code -e ip.checksum.status -e udp.checksum.status";
    let listing = run(
        &lab,
        "tshark",
        &format!("-n -r t.pcap {checks} -T fields {fields}"),
    );
    let listing: Vec<_> = (listing
        .lines()
        .map(|it| it.split_whitespace().collect::<Vec<_>>().join(" ")))
    .collect();
    let [ue, access, core, registrar, scscf] = [
        handset.address,
        lab.access,
        lab.core,
        lab.registrars[0].address,
        lab.scscf.address,
    ]
    .map(|it| it.ip());
    let registration = |status| {
        [
            (ue, "REGISTER"),
            (core, "REGISTER"),
            (registrar, status),
            (access, status),
        ]
    };
    let call = [
        (ue, "INVITE"),
        (core, "INVITE"),
        (access, "100"),
        (scscf, "180"),
        (access, "180"),
    ];
    let expected = [&registration("401")[..], &registration("200"), &call].concat();
    let expected: Vec<_> = expected
        .iter()
        .map(|(from, what)| format!("{from} {what} 1 1"))
        .collect();
    assert_eq!(listing, expected);

    let file = lab.proxy.process.file("t.pcap");
    let blank = "X".repeat(KEY.len());
    assert!(!file.contains(KEY) && file.contains(&format!("CK = \"{blank}\",ik={blank}")));

    // tshark has no dissector for HEP, so sngrep takes it from a capture of the datagrams.
    let mut capture = std::fs::read(lab.proxy.process.path("t.pcap")).unwrap()[..24].to_vec();
    for _ in &expected {
        let mut buffer = [0; 4096];
        let length = collector.recv(&mut buffer).unwrap();
        let datagram = &buffer[..length];
        assert_eq!(
            datagram[..6],
            [*b"HE", *b"P3", (length as u16).to_be_bytes()].concat()
        );
        assert!(!String::from_utf8_lossy(datagram).contains(KEY));
        capture.extend(
            [0, 0, 28 + length as u32, 28 + length as u32]
                .map(u32::to_le_bytes)
                .concat(),
        );
        let ip = [
            0x4500,
            28 + length as u16,
            0,
            0,
            0x4011,
            0,
            0x7F00,
            1,
            0x7F00,
            1,
        ];
        capture.extend(ip.map(u16::to_be_bytes).concat());
        capture.extend(
            [9060, 9060, 8 + length as u16, 0]
                .map(u16::to_be_bytes)
                .concat(),
        );
        capture.extend(datagram);
    }
    std::fs::write(lab.proxy.process.path("hep.pcap"), capture).unwrap();
    for input in ["-I t.pcap", "-E -I hep.pcap"] {
        for (pattern, dialogs) in [("CSeq", 2), (&format!("inline:{blank}"), 1)] {
            let text = run(&lab, "sngrep", &format!("-F -N {input} {pattern}"));
            let last = text.rsplit(':').next().unwrap().trim();
            assert_eq!(last.parse(), Ok(dialogs), "{input}: {text}");
        }
    }
}

#[test]
fn emergency_calls_are_traced_outside_tls_from_the_reload_that_asks_for_it() {
    let setup = Setup::over(Transport::Tls, Transport::Udp);
    let mut lab = setup
        .config("trace = { pcap = 't.pcap', select = [] }\nnode.drain = '0s'")
        .start();
    let (process, handset) = (&lab.proxy.process, lab.registered());
    let (early, _) = exchange(&handset, &lab.ecscf[0], handset.message("tel:112"));
    let config = lab.config.replace("select = []", "select = ['emergency']");
    std::fs::write(process.path("mayday.toml"), config).unwrap();
    process.signal(Signal::SIGHUP);
    eventually("the reload", || {
        process.log().contains("reloaded").then_some(())
    });
    let (normal, _) = exchange(&handset, &lab.scscf, handset.message(CALLEE));
    connect(&handset, &lab.ecscf[0], handset.invite("tel:112")).hang_up();
    stop(&mut lab);

    let file = lab.proxy.process.file("t.pcap");
    for text in [
        "INVITE tel:112 ",
        "INVITE urn:service:sos ",
        "SIP/2.0 200",
        "ACK sip:",
        "BYE sip:",
    ] {
        assert!(file.contains(text), "{text}");
    }
    assert!(!file.contains(early.call_id()) && !file.contains(normal.call_id()));

    let mut explain = mayday();
    explain.args(["explain", "--config", "mayday.toml", "t.pcap"]);
    let output = explain
        .current_dir(lab.proxy.process.path(""))
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert_eq!(
        text.matches("Emergency, for urn:service:sos").count(),
        1,
        "{output:?}"
    );
}
