//! The part of the XDP program that finds the listener and the lane of a frame.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::bpf::{Assembler, Label, Load, Operation, Step, Test, word};
use super::{Dialect, esp, lane};
use crate::config::Config;
use crate::flow::{ListenerId, Side};
use crate::io::Lane;
use crate::io::xdp::frame::{
    ESP, ETHERNET, IPV4, IPV6, LONGEST, TAGGED, UDP, UDP_HEADER, ip_header,
};

/// The result for a frame that is the kernel's. Any other is a [`Lane`].
pub(super) const NOT_OURS: u32 = Lane::ALL.len() as u32;

/// Scratch memory: the index of the first socket of the frame's [`Target`], and the first lane whose
/// excess is dropped.
pub(super) const FIRST_SOCKET: u32 = 8;
pub(super) const FIRST_SHED: u32 = 9;

/// An interface or one of its VLANs, with what is served at its addresses.
#[derive(Clone, PartialEq, Eq)]
pub(in crate::io) struct Entrance {
    pub(in crate::io) mac: [u8; 6],
    pub(in crate::io) vlan: Option<u16>,
    pub(in crate::io) targets: Vec<Target>,
    /// This host's addresses, on any interface.
    pub(in crate::io) local: Vec<Ipv4Addr>,
}

/// The sockets of one address, one for each lane, whose traffic the program takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::io) struct Target {
    pub(in crate::io) listener: ListenerId,
    /// The port is 0 for raw ESP.
    pub(in crate::io) address: SocketAddr,
    pub(in crate::io) first_socket: usize,
}

pub(super) fn program(config: &Config, entrances: &[Entrance]) -> Assembler {
    let mut asm = Assembler::default();
    let [fits, pass] = [(); 2].map(|()| asm.label());
    // Targets of one kind share the search for the lane.
    let mut searches: Vec<(_, _, Label)> = Vec::new();
    asm.load(Load::Length);
    asm.jump_if(Test::Less(LONGEST as u32 + 1), fits);
    asm.jump(pass);
    asm.place(fits);
    for entrance in entrances {
        let next = asm.label();
        enter(&mut asm, entrance, next);
        for target in &entrance.targets {
            let (listener, other) = (config.listener(target.listener), asm.label());
            test_destination(&mut asm, target.address, other);
            test_source(&mut asm, target.address.ip(), &entrance.local, pass);
            asm.load(Load::Value(target.first_socket as u32));
            asm.store(FIRST_SOCKET);
            let udp_header = usize::from(target.address.port() != 0) * UDP_HEADER;
            let payload = ETHERNET + ip_header(target.address.ip()) + udp_header;
            let kind = (listener.side, listener.protected, payload);
            if searches.iter().all(|(known, ..)| *known != kind) {
                searches.push((kind, listener, asm.label()));
            }
            for (.., search) in searches.iter().filter(|(known, ..)| *known == kind) {
                asm.jump(*search);
            }
            asm.place(other);
        }
        asm.jump(pass);
        asm.place(next);
    }
    asm.place(pass);
    asm.load(Load::Value(NOT_OURS));
    asm.return_a();

    for ((side, protected, payload), listener, search) in searches {
        asm.place(search);
        asm.steps.push(Step::PayloadAt(payload as u32));
        // What the core sends has sockets to wait in, so a flood from handsets costs it nothing.
        asm.load(Load::Value(match side {
            Side::Access => Lane::New as u32,
            Side::Core => NOT_OURS,
        }));
        asm.store(FIRST_SHED);
        match protected {
            true => esp::find_lane(&mut asm, config, listener),
            false => lane::find(&mut asm, config, listener, Dialect::Extended),
        }
        asm.return_a();
    }
    asm
}

/// Goes on with an untagged frame, if it is for `entrance`.
fn enter(asm: &mut Assembler, entrance: &Entrance, other: Label) {
    for at in [0, 2] {
        asm.load(Load::Payload(at));
        asm.jump_if(Test::NotEqual(word(&entrance.mac[at as usize..])), other);
    }
    // A tag with VLAN 0 gives only a priority (IEEE 802.1Q 9.6).
    let (untagged, vlan) = (asm.label(), entrance.vlan.unwrap_or(0));
    asm.load(Load::Payload(12));
    asm.apply(Operation::And, 0xFFFF_0FFF);
    let tag = u32::from(TAGGED) << 16 | u32::from(vlan);
    asm.jump_if(
        Test::NotEqual(tag),
        entrance.vlan.map_or(untagged, |_| other),
    );
    asm.steps.push(Step::Untag);
    asm.place(untagged);
}

/// Goes on for a whole packet to `address`, with no options or extension headers.
fn test_destination(asm: &mut Assembler, address: SocketAddr, other: Label) {
    let protocol = u32::from(if address.port() == 0 { ESP } else { UDP });
    let mut expect = |at: usize, mask: u32, value: u32| {
        asm.load(Load::Payload(at as u32));
        asm.apply(Operation::And, mask);
        asm.jump_if(Test::NotEqual(value), other);
    };
    match address.ip() {
        IpAddr::V4(ip) => {
            expect(12, 0xFFFF_FF00, u32::from(IPV4) << 16 | 0x4500);
            expect(ETHERNET + 6, 0x3FFF_00FF, protocol);
            expect(ETHERNET + 16, u32::MAX, ip.to_bits());
        }
        IpAddr::V6(ip) => {
            expect(12, 0xFFFF_F000, u32::from(IPV6) << 16 | 0x6000);
            expect(ETHERNET + 4, 0xFF00, protocol << 8);
            for at in [0, 4, 8, 12] {
                expect(ETHERNET + 24 + at, u32::MAX, word(&ip.octets()[at..]));
            }
        }
    }
    if address.port() != 0 {
        let ports = ETHERNET + ip_header(address.ip());
        expect(ports, 0xFFFF, address.port().into());
        // Without a whole header, the payload's length would wrap and use up its source's rate.
        asm.load(Load::Length);
        asm.jump_if(Test::Less((ports + UDP_HEADER) as u32), other);
    }
}

/// Leaves it to the kernel to judge a source that is unspecified, loopback, multicast, link-local
/// (RFC 1122 3.2.1.3, RFC 4291 2.5), `own` itself or `local`. A peer on this host may be trusted.
fn test_source(asm: &mut Assembler, own: IpAddr, local: &[Ipv4Addr], odd: Label) {
    let usual = asm.label();
    asm.load(Load::IpHeader(if own.is_ipv4() { 12 } else { 8 }));
    if let IpAddr::V4(own) = own {
        for address in local.iter().filter(|&&it| it != own).chain([&own]) {
            asm.jump_if(Test::Equal(address.to_bits()), odd);
        }
    }
    asm.apply(Operation::ShiftRight, 24);
    asm.jump_if(Test::Equal(0), odd);
    if own.is_ipv4() && !own.is_loopback() {
        asm.jump_if(Test::Equal(127), odd);
    }
    asm.jump_if(Test::Less(if own.is_ipv4() { 224 } else { 0xFE }), usual);
    asm.jump(odd);
    asm.place(usual);
}
