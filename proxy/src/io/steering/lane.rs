//! The part of a steering program that finds the lane of a datagram.
//!
//! A load past the end of the packet would choose socket 0, which is an emergency one, so every
//! load comes after a test of the length.

use std::collections::BTreeSet;
use std::time::Duration;

use ipnet::IpNet;

use super::Dialect;
use super::bpf::{Assembler, Label, Load, Operation, Rate, Test, word};
use crate::config::{Config, Listener};
use crate::flow::{EMERGENCY_MARK, Side};
use crate::io::Lane;
use crate::overload::PORTS_OF_A_HOST;

/// How many bytes are searched, at most, for our mark, for `sos` in a REGISTER, and for
/// `Priority: psap-callback`.
pub(super) const MARK_REACH: u32 = 1280;
pub(super) const SOS_REACH: u32 = 1024;
pub(super) const CALLBACK_REACH: u32 = 1024;

/// No SIP message is shorter. It covers every load of the Request-URI and the end of a search.
const LEAST_LENGTH: u32 = 96;

/// The most characters of a number that are read, separators included. Each may be an escape.
const NUMBER_STEPS: u32 = 24;
const NUMBER_MULTIPLIER: u32 = 31;

/// How a Request-URI that asks for sos starts. The protocol core knows more, and rarer, ways.
const SOS_SPELLINGS: [&[u8]; 7] = [
    b"urn:service:sos",
    b"<urn:service:sos",
    b"urn:services:sos",
    b"urn:sos",
    b"sip:sos@",
    b"sip:urn:service:sos",
    b"sip:urn%3Aservice%3Asos",
];

/// Sets the case bit of four letters.
const LOWER: u32 = 0x2020_2020;

/// A datagram costs its source one unit, and another for each whole KiB. These many make a call: an
/// INVITE with a location, ACK and BYE, and perhaps PRACK and UPDATE.
const UNITS_PER_REQUEST: u32 = 8;

/// What a port may send at once, as time at its full rate: as many INVITEs as the protocol core
/// admits at once. A host's burst must leave most of the lane's buffer to others.
const PORT_BURST: Duration = Duration::from_millis(400);
const HOST_BURST: Duration = Duration::from_millis(100);
const LEAST_BURST_UNITS: u32 = 32;

/// Leaves the [`Lane`] in A.
pub(super) fn find(asm: &mut Assembler, config: &Config, listener: &Listener, dialect: Dialect) {
    let reach = dialect.reach();
    let [emergency, in_progress, new, register, by_method, done] = [(); 6].map(|()| asm.label());
    for network in config.emergency_sources(listener.side) {
        if network.addr().is_ipv4() == listener.address.is_ipv4() {
            jump_if_from(asm, network, emergency);
        }
    }
    asm.load(Load::Length);
    asm.jump_if(Test::Less(LEAST_LENGTH), new);
    search(
        asm,
        &[word(EMERGENCY_MARK)],
        8,
        reach.of(MARK_REACH),
        emergency,
    );

    asm.load(Load::Payload(0));
    asm.jump_if(Test::Equal(word(b"SIP/")), in_progress);
    match listener.side {
        Side::Access => {
            let other = asm.label();
            asm.jump_if(Test::NotEqual(word(b"REGI")), other);
            let words = [b";sos", b"sos>", b"sos;"].map(|text| word(text));
            search(asm, &words, 2, reach.of(SOS_REACH), emergency);
            asm.jump(register);
            asm.place(other);
            test_request_uri(asm, config, emergency, by_method);
        }
        Side::Core => {
            asm.jump_if(Test::NotEqual(word(b"INVI")), by_method);
            let words: Vec<_> = b"psap-ca".windows(4).map(word).collect();
            search(asm, &words, 4, reach.of(CALLBACK_REACH), emergency);
        }
    }

    asm.place(by_method);
    asm.load(Load::Payload(0));
    for method in [b"ACK ", b"BYE ", b"PRAC", b"UPDA", b"INFO", b"NOTI"] {
        asm.jump_if(Test::Equal(word(method)), in_progress);
    }
    asm.jump_if(Test::Equal(word(b"CANC")), register);
    asm.jump(new);
    for (label, lane) in [
        (emergency, Lane::Emergency),
        (in_progress, Lane::InProgress),
        (new, Lane::New),
        (register, Lane::Register),
    ] {
        asm.place(label);
        if let (Lane::Emergency, Dialect::Extended, Side::Access, Some(rate)) =
            (lane, dialect, listener.side, config.limits.source_rate)
        {
            jump_if_flooding(asm, listener.address.is_ipv4(), rate, new);
        }
        asm.load(Load::Value(lane as u32));
        asm.jump(done);
    }
    asm.place(done);
}

/// Goes to `flooding` for what a port, or all ports of a host, send beyond `source_rate` requests a
/// second. That is not dropped, but takes no room from other callers.
pub(super) fn jump_if_flooding(asm: &mut Assembler, ipv4: bool, source_rate: u32, flooding: Label) {
    const ANY_PORT: u32 = 1 << 16;
    let rate = |shares: u32, burst: Duration| {
        let interval = Duration::from_secs(1) / source_rate / (UNITS_PER_REQUEST * shares);
        let nanos = |duration: Duration| duration.as_nanos().try_into().unwrap_or(i32::MAX);
        Rate {
            interval_ns: nanos(interval),
            tolerance_ns: nanos(burst.max(interval * LEAST_BURST_UNITS * shares)),
        }
    };
    for (place, offset) in (Rate::KEY..).zip(if ipv4 { [12, 12] } else { [8, 12] }) {
        asm.load(Load::IpHeader(offset));
        asm.store(place);
    }
    set_x_past_ip_header(asm, ipv4);
    asm.load(Load::IpHeaderAtX);
    asm.apply(Operation::ShiftRight, 16);
    asm.store(Rate::KEY + 2);
    asm.jump_if_exceeds(rate(1, PORT_BURST), flooding);
    asm.load(Load::Value(ANY_PORT));
    asm.store(Rate::KEY + 2);
    asm.jump_if_exceeds(rate(PORTS_OF_A_HOST, HOST_BURST), flooding);
}

pub(super) fn set_x_past_ip_header(asm: &mut Assembler, ipv4: bool) {
    if ipv4 {
        // The header's length is in words, in the second nibble.
        asm.load(Load::IpHeader(0));
        asm.apply(Operation::ShiftRight, 22);
        asm.apply(Operation::And, 0x3C);
        asm.copy_a_to_x();
    } else {
        asm.set_x(40);
    }
}

fn jump_if_from(asm: &mut Assembler, network: IpNet, to: Label) {
    let (source_offset, prefix, mask) = match network {
        IpNet::V4(network) => (
            12,
            network.network().octets().to_vec(),
            network.netmask().octets().to_vec(),
        ),
        IpNet::V6(network) => (
            8,
            network.network().octets().to_vec(),
            network.netmask().octets().to_vec(),
        ),
    };
    let other = asm.label();
    for at in (0..prefix.len()).step_by(4) {
        asm.load(Load::IpHeader(source_offset + at as u32));
        asm.apply(Operation::And, word(&mask[at..]));
        asm.jump_if(Test::NotEqual(word(&prefix[at..])), other);
    }
    asm.jump(to);
    asm.place(other);
}

/// Goes to `found` if a probe at every `stride` bytes meets one of `words`, and else goes on.
///
/// There are no loops, so it is unrolled in groups that share a test of the length. What is left
/// of a packet after its last whole group is probed from the end.
fn search(asm: &mut Assembler, words: &[u32], stride: usize, reach: u32, found: Label) {
    const GROUP_BYTES: u32 = 64;
    let probe_group = |asm: &mut Assembler, load: &dyn Fn(u32) -> Load| {
        // A near jump takes one instruction, and a far one two.
        let (near, next) = (asm.label(), asm.label());
        for offset in (0..GROUP_BYTES).step_by(stride) {
            asm.load(load(offset));
            words
                .iter()
                .for_each(|&word| asm.jump_if(Test::Equal(word), near));
        }
        asm.jump(next);
        asm.place(near);
        asm.jump(found);
        asm.place(next);
    };
    let (tail, missing) = (asm.label(), asm.label());
    for start in (0..reach).step_by(GROUP_BYTES as usize) {
        asm.load(Load::Length);
        asm.jump_if(Test::Less(start + GROUP_BYTES + 4), tail);
        probe_group(asm, &|offset| Load::Payload(start + offset));
    }
    asm.jump(missing);
    asm.place(tail);
    asm.apply(Operation::Subtract, GROUP_BYTES + 4 - stride as u32);
    // On the same grid as before, so that no stretch falls between the two.
    asm.apply(Operation::And, !(stride as u32 - 1));
    asm.copy_a_to_x();
    asm.fetch(GROUP_BYTES + 4 - stride as u32);
    probe_group(asm, &Load::AfterX);
    asm.place(missing);
}

/// Goes to `emergency` for an sos URN or a number in any list, and else to `other`.
fn test_request_uri(asm: &mut Assembler, config: &Config, emergency: Label, other: Label) {
    let [uri, four, number] = [(); 3].map(|()| asm.label());
    // From ACK to SUBSCRIBE.
    for space in 3..=9 {
        asm.set_x(space);
        asm.load(Load::ByteAfterX(0));
        asm.jump_if(Test::Equal(b' '.into()), uri);
    }
    asm.jump(other);

    asm.place(uri);
    asm.fetch(1 + SOS_SPELLINGS.iter().fold(0, |most, it| it.len().max(most)) as u32);
    for spelling in SOS_SPELLINGS {
        let next = asm.label();
        // The last word first, since that tells nearly every other URI.
        let last = spelling.len() - 4;
        for at in [last].into_iter().chain((0..last).step_by(4)) {
            asm.load(Load::AfterX(1 + at as u32));
            asm.apply(Operation::Or, LOWER);
            asm.jump_if(Test::NotEqual(word(&spelling[at..]) | LOWER), next);
        }
        asm.jump(emergency);
        asm.place(next);
    }
    asm.load(Load::AfterX(1));
    asm.apply(Operation::Or, LOWER);
    asm.jump_if(Test::Equal(word(b"sip:")), four);
    asm.jump_if(Test::Equal(word(b"tel:")), four);
    asm.jump_if(Test::NotEqual(word(b"sips")), other);
    asm.load(Load::Value(" sips:".len() as u32));
    asm.jump(number);
    asm.place(four);
    asm.load(Load::Value(" sip:".len() as u32));
    asm.place(number);
    asm.apply_x(Operation::Add);
    test_number(asm, config, emergency, other);
}

/// Hashes the number that starts at offset A, and compares that with the hash of each listed one.
fn test_number(asm: &mut Assembler, config: &Config, emergency: Label, other: Label) {
    const START: u32 = 1;
    const HASH: u32 = 2;
    const SKIPPED: &[u8] = b"+-.()";
    let partners = config.roaming.iter().flat_map(|partner| &partner.numbers);
    let listed = config
        .emergency
        .numbers
        .iter()
        .chain(partners)
        .map(|number| number.digits.as_bytes());
    let longest = listed.clone().map(<[u8]>::len).max().unwrap_or(0) as u32;

    let (end, steps) = (asm.label(), NUMBER_STEPS.min(2 * longest + 3));
    let start_at_a = |asm: &mut Assembler| {
        asm.store(START);
        asm.copy_a_to_x();
        asm.fetch(steps);
    };
    start_at_a(asm);
    asm.load(Load::Value(0));
    asm.store(HASH);
    for step in 0..steps {
        let (plain, next) = (asm.label(), asm.label());
        asm.load(Load::Stored(START));
        asm.copy_a_to_x();
        asm.load(Load::ByteAfterX(step));
        b";@ :"
            .iter()
            .for_each(|&byte| asm.jump_if(Test::Equal(byte.into()), end));
        SKIPPED
            .iter()
            .for_each(|&byte| asm.jump_if(Test::Equal(byte.into()), next));
        asm.jump_if(Test::NotEqual(b'%'.into()), plain);
        // An escaped digit ends in that digit.
        asm.copy_x_to_a();
        asm.apply(Operation::Add, 2);
        start_at_a(asm);
        asm.load(Load::ByteAfterX(step));
        asm.place(plain);
        asm.copy_a_to_x();
        asm.load(Load::Stored(HASH));
        asm.apply(Operation::Multiply, NUMBER_MULTIPLIER);
        asm.apply_x(Operation::Add);
        asm.store(HASH);
        asm.place(next);
    }
    asm.jump(other);

    asm.place(end);
    asm.load(Load::Stored(HASH));
    let hash = |digits: &[u8]| {
        let kept = digits.iter().filter(|byte| !SKIPPED.contains(byte));
        kept.fold(0u32, |hash, &byte| {
            hash.wrapping_mul(NUMBER_MULTIPLIER)
                .wrapping_add(byte.into())
        })
    };
    for hash in listed.map(hash).collect::<BTreeSet<_>>() {
        asm.jump_if(Test::Equal(hash), emergency);
    }
    asm.jump(other);
}
