//! `mayday explain`.

use std::fs::{self, File};

use crate::harness::mayday;

const CONFIG: &str = r#"
    node.domain = "ims.example"
    access.listen = ["udp:127.0.0.10:5060", "tcp:127.0.0.10:5060", "udp:[::1]:5060"]
    core.listen = ["udp:127.0.0.11:5060"]
    core.registrars = ["sip:icscf.ims.invalid"]
    emergency.ecscf = ["sip:127.0.0.31:5080", { uri = "sip:ecscf.ims.invalid", priority = 2 }]
    emergency.numbers = { 112 = "sos", 110 = "sos.police" }
    emergency.reject.services = ["sos.gas"]
    roaming = [{ domains = ["partner.example"], numbers = { 999 = "sos" } }]
"#;

const INVITE: &str = "INVITE tel:110 SIP/2.0\r\nVia: SIP/2.0/UDP 10.0.0.1:5060;branch=z9hG4bK1\r\n\
    Max-Forwards: 70\r\nFrom: \"Zoë\" <sip:zoe@ims.example>;tag=1\r\nTo: <tel:110>\r\nCall-ID: a\r\n\
    CSeq: 1 INVITE\r\nContact: <sip:10.0.0.1:5060>\r\nContent-Type: application/sdp\r\n\
    Content-Length: 21\r\n\r\nv=0\r\nk=clear:secret\r\n";

/// Standard output, or standard error if it fails. The file `input` is standard input too.
fn explain(arguments: &str, input: impl AsRef<[u8]>) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("mayday.toml"), CONFIG).unwrap();
    fs::write(folder.path().join("input"), input).unwrap();
    let output = (mayday().args(["explain", "--config", "mayday.toml"]))
        .args(arguments.split(' '))
        .stdin(File::open(folder.path().join("input")).unwrap())
        .current_dir(&folder)
        .output()
        .unwrap();
    match output.status.code() {
        Some(0) => Ok(String::from_utf8(output.stdout).unwrap()),
        Some(1) => Err(String::from_utf8(output.stderr).unwrap()),
        _ => panic!("{output:?}"),
    }
}

#[test]
fn it_tells_the_class_the_entry_the_route_and_the_reason() {
    for (arguments, expected) in [
        (
            "input",
            "Emergency, for urn:service:sos.police|110 in the local list|E-CSCF sip:127.0.0.31:5080|\
            goes to the E-CSCF sip:ecscf.ims.invalid (not looked up|gets 380|\n- INVITE tel:110|\
            \n+ INVITE urn:service:sos.police|\n+ P-Asserted-Identity: <sip:zoe@ims.example>|\n  k=XXXX",
        ),
        ("--sender sos 112", "Emergency, for urn:service:sos\n"),
        (
            "999",
            "does not count for this sender|S-CSCF sip:icscf.ims.invalid",
        ),
        (
            "999 --home partner.example",
            "Emergency|roaming partner partner.example",
        ),
        ("urn:service:sos.gas", "Refused with 380|not served here"),
        (
            "--sender sos tel:+15555550123",
            "Refused with 403|emergency requests only",
        ),
        (
            "--sender unregistered sip:bob@ims.example",
            "Dropped|not registered",
        ),
        (
            "--sender core sip:10.0.0.1:5062",
            "Forwarded to the handset at 10.0.0.1:5062",
        ),
    ] {
        let text = explain(arguments, INVITE).unwrap();
        for part in expected.split('|') {
            assert!(text.contains(part), "{arguments}: no `{part}` in\n{text}");
        }
    }
}

#[test]
fn a_message_reads_the_same_however_it_was_saved() {
    let expected = explain("input", INVITE);
    let marked = format!("\u{feff}{INVITE}");
    for saved in [
        INVITE.replace('\r', "").into_bytes(),
        marked.clone().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        format!("\n \nFrom the ticket:\n{INVITE}\n\n").into(),
        format!("  {}", INVITE.replace("\r\n", "\n  ")).into(),
        INVITE.trim_end().into(),
        INVITE.replace(": 21", ": 500").into(),
        INVITE.replace(": 21", ": 5").into(),
    ] {
        assert_eq!(explain("-", &saved), expected, "{}", saved.escape_ascii());
    }
    let text = explain(
        "-",
        INVITE
            .replace("Zoë", "\u{9b}2J\u{202e}")
            .replace("v=0", "\x1b]0"),
    )
    .unwrap();
    assert!(
        text.is_ascii() && !text.contains('\x1b') && !text.contains("secret"),
        "{text}"
    );
}

fn shorts(values: &[usize]) -> Vec<u8> {
    values
        .iter()
        .flat_map(|&it| (it as u16).to_be_bytes())
        .collect()
}

fn words(values: &[usize]) -> Vec<u8> {
    values
        .iter()
        .flat_map(|&it| (it as u32).to_be_bytes())
        .collect()
}

fn ipv4(protocol: usize, fragmentation: usize, payload: &[u8]) -> Vec<u8> {
    let head = [
        0x4500,
        20 + payload.len(),
        7,
        fragmentation,
        protocol,
        0,
        0xA00,
        1,
        0x7F00,
        10,
    ];
    [&shorts(&head), payload].concat()
}

fn ipv6_fragment(fragmentation: usize, payload: &[u8]) -> Vec<u8> {
    let head = shorts(&[0x6000, 0, 8 + payload.len(), 44 << 8]);
    [
        &head,
        &words(&[0xFD << 24, 0, 0, 2, 0, 0, 0, 1, 17 << 24 | fragmentation, 7]),
        payload,
    ]
    .concat()
}

fn pcap(link: usize, header: &[u8], packets: &[Vec<u8>]) -> Vec<u8> {
    let mut file = words(&[0xA1B2_C3D4, 0x2_0004, 0, 0, 65_535, link]);
    for packet in packets {
        let length = header.len() + packet.len();
        file.extend([&words(&[0, 0, length, length]), header, packet].concat());
    }
    file
}

#[test]
fn captures_are_put_together_and_bad_ones_are_named() {
    let udp = [
        &shorts(&[5060, 5060, 8 + INVITE.len(), 0]),
        INVITE.as_bytes(),
    ]
    .concat();
    let tcp = |from: usize, to| {
        let head = words(&[5060 << 16 | 5060, 0xFFFF_FFF0 + from, 0, 0x5010 << 16, 0]);
        ipv4(6, 0, &[&head, &INVITE.as_bytes()[from..to]].concat())
    };
    let whole = [ipv4(17, 0, &udp)];
    let fragments = [ipv4(17, 10, &udp[80..]), ipv4(17, 0x2000, &udp[..80])];
    let padded = [&whole[0][..], &[0; 3][..whole[0].len().wrapping_neg() % 4]].concat();
    let pcapng = [
        words(&[
            0x0A0D_0D0A,
            28,
            0x1A2B_3C4D,
            1 << 16,
            0,
            0,
            28,
            1,
            20,
            101 << 16,
            0,
            20,
        ]),
        words(&[
            6,
            32 + padded.len(),
            0,
            0,
            0,
            whole[0].len(),
            whole[0].len(),
        ]),
        padded.clone(),
        words(&[32 + padded.len()]),
    ];
    for capture in [
        pcap(
            1,
            &shorts(&[0, 0, 0, 0, 0, 0, 0x8100, 5, 0x800]),
            &fragments,
        ),
        pcap(
            113,
            &shorts(&[0, 0, 0, 0, 0, 0, 0, 0x800]),
            &[tcp(90, INVITE.len()), tcp(0, 50), tcp(40, 100)],
        ),
        pcap(
            276,
            &words(&[0x86DD << 16, 0, 0, 0, 0]),
            &[ipv6_fragment(1, &udp[..80]), ipv6_fragment(80, &udp[80..])],
        ),
        pcap(0, &words(&[2]), &whole),
        [pcap(101, b"", &whole), vec![0; 5]].concat(),
        pcapng.concat(),
    ] {
        let text = explain("input", capture).unwrap();
        assert_eq!(
            text.matches("+ INVITE urn:service:sos.police").count(),
            1,
            "{text}"
        );
        assert!(text.contains("\n  Content-Length: 21\n"), "{text}");
    }
    for (input, problem) in [
        (pcap(101, b"", &whole)[..60].to_vec(), "cut short"),
        (
            pcap(101, b"", &[whole[0][..96].into()]),
            "captured only in part",
        ),
        (pcap(101, b"", &fragments[1..]), "lack fragments"),
        (pcap(105, b"", &whole), "link type 105"),
        (pcap(101, b"", &[ipv4(50, 0, &udp)]), "within ESP"),
        (
            b"\x89PNG\r\n\x1a\n".into(),
            "neither a SIP message nor a pcap",
        ),
        (Vec::new(), "empty"),
    ] {
        let error = explain("input", input).unwrap_err();
        assert!(error.contains(problem), "{error}");
    }
}
