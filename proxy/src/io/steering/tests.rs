//! The programs, run by the real kernel.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use super::*;
use crate::flow::{BRANCH_PREFIX, EMERGENCY_MARK, TOKEN_PREFIX, owner, steering_hash};
use crate::io::Lane;
use crate::io::sockets::{connect, tests::listen_anywhere};

/// Not a power of two, so that every bit of the hash counts.
const WORKERS: usize = 7;
const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// The index of the socket at which a datagram or connection has arrived.
fn recipient(group: &[ListenerSocket]) -> usize {
    let start = Instant::now();
    loop {
        let found = group.iter().position(|member| match member.transport {
            Transport::Udp => (&member.socket).read(&mut [0]).is_ok(),
            Transport::Tcp | Transport::Tls => member.socket.accept().is_ok(),
        });
        if let Some(index) = found {
            return index;
        }
        assert!(start.elapsed() < Duration::from_secs(10), "nothing arrived");
        std::thread::yield_now();
    }
}

fn owner_of(hash: u16) -> usize {
    owner(hash, WORKERS).0.into()
}

fn letters(hash: u16) -> String {
    [12, 8, 4, 0]
        .map(|shift| char::from(b'a' + (hash >> shift & 15) as u8))
        .iter()
        .collect()
}

/// `start`, filler with near misses, `prefix` at `offset`, `hash`, and the rest of a message.
fn message(start: &str, offset: usize, prefix: &[u8], hash: &str) -> Vec<u8> {
    let filler = b"<sip:mt@scscf>;z9=md, ".iter().cycle();
    let mut bytes: Vec<u8> = start
        .as_bytes()
        .iter()
        .chain(filler)
        .take(offset)
        .copied()
        .collect();
    bytes.extend([prefix, hash.as_bytes(), &[b'0'; 80]].concat());
    bytes
}

fn handsets_reach_their_owner(dialect: Dialect) {
    for transport in [Transport::Udp, Transport::Tcp] {
        let (listener, group) = steered(dialect, 10_000_000, Side::Access, transport, LOOPBACK);
        for host in 1..=40 {
            let source = SocketAddr::from(([127, 81, host / 3, host], 0));
            let _connection = match transport {
                Transport::Udp => {
                    UdpSocket::bind(source)
                        .unwrap()
                        .send_to(b"\n", listener.address)
                        .unwrap();
                    None
                }
                Transport::Tcp | Transport::Tls => Some(connect(source, listener.address).unwrap()),
            };
            assert_eq!(
                recipient(&group) % WORKERS,
                owner_of(steering_hash(source.ip())),
                "{transport:?} {source}"
            );
        }
    }
}

fn ipv6_handsets_reach_the_owner_of_their_prefix(dialect: Dialect) {
    let (listener, group) = steered(
        dialect,
        10_000_000,
        Side::Access,
        Transport::Udp,
        Ipv6Addr::LOCALHOST.into(),
    );
    for network in 1..=40 {
        let source =
            SocketAddr::from(([0x2001, 0xdb8, network * 77, network, 1, 2, 3, network], 0));
        let socket = socket_at(source);
        socket.send_to(b"\n", &listener.address.into()).unwrap();
        assert_eq!(
            recipient(&group) % WORKERS,
            owner_of(steering_hash(source.ip())),
            "{source}"
        );
    }
}

/// Hundreds of numbers, as an operator with many partners has.
fn steered(
    dialect: Dialect,
    source_rate: u32,
    side: Side,
    transport: Transport,
    ip: IpAddr,
) -> (Listener, Vec<ListenerSocket>) {
    let numbers: String = (7000..7400)
        .map(|number| format!("{number} = 'sos', "))
        .collect();
    let text = format!(
        "node = {{ domain = 'ims.example', workers = {WORKERS} }}
            access = {{ listen = ['udp:127.0.0.1:5060'] }}
            core = {{ listen = ['udp:127.0.0.1:5062'], registrars = ['sip:127.0.0.1:5080'] }}
            roaming = [{{ domains = ['far.example'], numbers = {{ {numbers} 000 = 'sos' }} }}]
            limits = {{ source_rate = {source_rate} }}
            [emergency]
            ecscf = [{{ uri = 'sip:127.81.9.31' }}, {{ uri = 'sip:127.0.0.1:5082' }}]
            address_pools = ['127.81.10.0/24', '2001:db8:5::/48']"
    );
    let (listener, group) = listen_anywhere(side, transport, ip, WORKERS);
    let config = Config::parse(&text, "test").unwrap();
    attach(&group[0].socket, &config, &listener, dialect)
        .expect("too small a net.core.optmem_max?");
    (listener, group)
}

/// Sends each message from `source`, and checks the lane that it arrives in.
fn assert_lanes(
    dialect: Dialect,
    side: Side,
    source: [u8; 4],
    messages: impl IntoIterator<Item = (String, Lane)>,
) {
    let (listener, group) = steered(dialect, 10_000_000, side, Transport::Udp, LOOPBACK);
    let socket = UdpSocket::bind(SocketAddr::from((source, 0))).unwrap();
    for (message, lane) in messages {
        socket
            .send_to(message.as_bytes(), listener.address)
            .unwrap();
        assert_eq!(group[recipient(&group)].lane, lane, "{message}");
    }
}

fn starting(line: &str) -> String {
    format!("{line} SIP/2.0\r\n{}", "Subject: filler\r\n".repeat(8))
}

fn core_messages_reach_the_owner_named_anywhere_within_reach(dialect: Dialect) {
    let (listener, group) = steered(dialect, 10_000_000, Side::Core, Transport::Udp, LOOPBACK);
    let core = UdpSocket::bind((LOOPBACK, 0)).unwrap();
    let token = [b"sip:", TOKEN_PREFIX].concat();
    for (start, prefix, reach) in [
        ("SIP/2.0 200 OK\r\n", BRANCH_PREFIX, owner::RESPONSE_REACH),
        ("BYE ", &token, owner::REQUEST_REACH),
    ] {
        for offset in 16..reach as usize - prefix.len() {
            let hash = (offset as u16).wrapping_mul(40_503);
            core.send_to(
                &message(start, offset, prefix, &letters(hash)),
                listener.address,
            )
            .unwrap();
            assert_eq!(
                recipient(&group),
                WORKERS + owner_of(hash),
                "{start} at {offset}"
            );
        }
    }
}

fn other_core_messages_follow_their_source(dialect: Dialect) {
    let (listener, group) = steered(dialect, 10_000_000, Side::Core, Transport::Udp, LOOPBACK);
    let response = "SIP/2.0 200 OK\r\n";
    let mut messages = vec![
        message(response, 50, b"z9hG4bKxx", "aaab"),
        message(response, 50, BRANCH_PREFIX, "aaaq"),
        message(response, 50, BRANCH_PREFIX, "aAab"),
        message(response, 2_000, BRANCH_PREFIX, "aaab"),
        // In a request our branch is from an earlier pass, for some other handset.
        message("BYE ", 50, BRANCH_PREFIX, "aaab"),
    ];
    for start in [response, "BYE ", "INVITE "] {
        messages
            .extend((0..1_000).map(|length| message(start, length, b"", "")[..length].to_vec()));
    }
    let core = UdpSocket::bind((LOOPBACK, 0)).unwrap();
    for message in messages {
        core.send_to(&message, listener.address).unwrap();
        let index = recipient(&group);
        // A read past the end would choose socket 0.
        assert_ne!(
            group[index].lane,
            Lane::Emergency,
            "{}",
            message.escape_ascii()
        );
        assert_eq!(index % WORKERS, owner_of(steering_hash(LOOPBACK)));
    }
}

fn a_request_line_decides_the_lane(dialect: Dialect) {
    let emergency = [
        "INVITE urn:service:sos",
        "MESSAGE URN:Service:SOS.police",
        "INVITE <urn:service:sos>",
        "INVITE urn:services:sos",
        "INVITE urn:sos",
        "INVITE sip:SOS@h",
        "INVITE sip:urn:service:sos@h",
        "SUBSCRIBE sip:urn%3aservice%3Asos@h",
        "CANCEL tel:112",
        "ACK sip:911@h",
        "SUBSCRIBE sips:000;phone-context=x@h",
        "INVITE TEL:(1)-1.2;phone-context=+49",
        "INVITE sip:%31%31%32@h",
        "INVITE tel:7399",
    ];
    let in_progress = [
        "ACK sip:1120@h",
        "BYE sip:h",
        "PRACK sip:h",
        "UPDATE sip:h",
        "SIP/2.0 200",
    ];
    let new = [
        "INVITE tel:1120",
        "INVITE tel:0112",
        "INVITE tel:00",
        "INVITE urn:service:counseling",
        "INVITE urn:service:test.sos",
        "INVITE sip:urn:service:test.sos@h",
        "INVITE sip:sosa@h",
        "x",
    ];
    let cases = [
        (&emergency[..], Lane::Emergency),
        (&in_progress, Lane::InProgress),
        (&new, Lane::New),
        (&["REGISTER sip:h", "CANCEL sip:h"], Lane::Register),
    ];
    let messages = cases
        .into_iter()
        .flat_map(|(lines, lane)| lines.iter().map(move |line| (starting(line), lane)));
    assert_lanes(dialect, Side::Access, [127, 81, 9, 1], messages);
}

fn marks_are_found_anywhere_within_reach(dialect: Dialect) {
    let mark = str::from_utf8(EMERGENCY_MARK).unwrap();
    for (side, line, text, reach) in [
        (Side::Access, "BYE sip:h", mark, lane::MARK_REACH),
        (Side::Core, "SIP/2.0 200", mark, lane::MARK_REACH),
        (Side::Access, "REGISTER sip:h", ";sos>", lane::SOS_REACH),
        (Side::Access, "REGISTER sip:h", ";sos;", lane::SOS_REACH),
        (
            Side::Core,
            "INVITE sip:h",
            "psap-callback",
            lane::CALLBACK_REACH,
        ),
    ] {
        let start = starting(line);
        let places =
            (0..reach as usize - start.len() - text.len()).flat_map(|at| [(at, 4), (at, 300)]);
        let messages = places
            .map(|(at, after)| format!("{start}{}{text}{}", "x".repeat(at), "x".repeat(after)));
        assert_lanes(
            dialect,
            side,
            [127, 81, 9, 2],
            messages.map(|message| (message, Lane::Emergency)),
        );
    }
}

fn nothing_else_strays_into_the_emergency_lane_at_any_length(dialect: Dialect) {
    for start in [
        "INVITE sip:",
        "INVITE sip:%%%",
        "REGISTER sip:",
        "INVITE urn:",
    ] {
        let filled = start.to_owned() + &"%-".repeat(900);
        let lane = |length| match start.starts_with("REGISTER") && length >= 96 {
            true => Lane::Register,
            false => Lane::New,
        };
        let messages = (0..filled.len()).map(|length| (filled[..length].to_owned(), lane(length)));
        assert_lanes(dialect, Side::Access, [127, 81, 9, 3], messages);
    }
}

fn some_sources_always_get_the_emergency_lane(dialect: Dialect) {
    let invite = |lane| [(starting("INVITE sip:h"), lane)];
    assert_lanes(
        dialect,
        Side::Access,
        [127, 81, 10, 200],
        invite(Lane::Emergency),
    );
    assert_lanes(dialect, Side::Access, [127, 81, 11, 200], invite(Lane::New));
    assert_lanes(
        dialect,
        Side::Core,
        [127, 81, 9, 31],
        invite(Lane::Emergency),
    );
    // That E-CSCF shares its address with the registrar.
    assert_lanes(dialect, Side::Core, [127, 0, 0, 1], invite(Lane::New));
}

#[test]
fn a_flooding_source_leaves_the_emergency_lane_to_others() {
    if !may_load_ebpf() {
        return;
    }
    let sources: [(IpAddr, IpAddr); 2] = [
        ([127, 81, 12, 1].into(), [127, 81, 12, 2].into()),
        (
            [0x2001, 0xdb8, 1, 1, 0, 0, 0, 1].into(),
            [0x2001, 0xdb8, 1, 2, 0, 0, 0, 1].into(),
        ),
    ];
    for ((flooder, other), ours) in sources
        .into_iter()
        .zip([LOOPBACK, Ipv6Addr::LOCALHOST.into()])
    {
        let (listener, group) = steered(Dialect::Extended, 1, Side::Access, Transport::Udp, ours);
        // How many of `count` from a new port reach the emergency lane.
        let passed = |ip, count| {
            let socket = socket_at(SocketAddr::new(ip, 0));
            let lanes = (0..count).map(|_| {
                let invite = starting("INVITE tel:112");
                socket
                    .send_to(invite.as_bytes(), &listener.address.into())
                    .unwrap();
                group[recipient(&group)].lane
            });
            lanes.filter(|&lane| lane == Lane::Emergency).count()
        };
        assert!((10..500).contains(&passed(flooder, 1_000)));
        assert_eq!(passed(flooder, 5), 5);
        assert!((0..2_000).map(|_| passed(flooder, 1)).sum::<usize>() < 1_000);
        assert_eq!(passed(other, 5), 5);
    }
}

/// Loopback has one IPv6 address, but a socket may send from any without owning it.
fn socket_at(source: SocketAddr) -> Socket {
    let domain = socket2::Domain::for_address(source);
    let socket = Socket::new(domain, socket2::Type::DGRAM, None).unwrap();
    if source.is_ipv6() {
        socket.set_freebind_v6(true).unwrap();
    }
    socket.bind(&source.into()).unwrap();
    socket
}

/// Without the privilege the proxy uses classic BPF alone, and so do these tests.
fn may_load_ebpf() -> bool {
    let mut asm = Assembler::default();
    asm.load(Load::Value(0));
    asm.return_a();
    match ebpf::load(&asm) {
        Err(error) if error.raw_os_error() == Some(libc::EPERM) => {
            writeln!(io::stderr(), "eBPF is not tested: that takes CAP_BPF").unwrap();
            false
        }
        loaded => loaded.map(|_| true).unwrap(),
    }
}

macro_rules! in_both_dialects {
    ($($test:ident,)*) => {
        mod both {
            use super::*;
            $(#[test]
            fn $test() {
                super::$test(Dialect::Classic(Reach::FULL));
                if may_load_ebpf() {
                    super::$test(Dialect::Extended);
                }
            })*
        }
    };
}

in_both_dialects! {
    handsets_reach_their_owner,
    ipv6_handsets_reach_the_owner_of_their_prefix,
    core_messages_reach_the_owner_named_anywhere_within_reach,
    other_core_messages_follow_their_source,
    a_request_line_decides_the_lane,
    marks_are_found_anywhere_within_reach,
    nothing_else_strays_into_the_emergency_lane_at_any_length,
    some_sources_always_get_the_emergency_lane,
}
