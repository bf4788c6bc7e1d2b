//! Programs that make the kernel pass a packet to the worker that owns it.
//!
//! They return an index into the listener's `SO_REUSEPORT` group. That is only a hint: the protocol
//! core hands over whatever lands elsewhere.

use std::io;

use libc::sock_filter;
use socket2::Socket;

use super::bpf::{Assembler, Label, Load, Operation, Test};
use super::sockets::set_option;
use crate::config::Listener;
use crate::flow::{BRANCH_PREFIX, STEERING_MULTIPLIER, Side, TOKEN_PREFIX, Transport};

/// An index outside the group leaves the choice to the kernel's hash of addresses and ports.
const KERNEL_HASH: u32 = u32::MAX;

/// Probes that share one test of the packet's length.
const PROBES_PER_TEST: usize = 8;

/// How many bytes of a message from the core are searched.
#[derive(Clone, Copy)]
struct Reach {
    response: u32,
    request: u32,
}

/// Longest first. A program has at most 4,096 instructions and must, once translated, fit in
/// `net.core.optmem_max`; the last fits the 20 KiB that was the default before Linux 6.9.
const REACHES: [Reach; 3] = [
    Reach {
        response: 320,
        request: 896,
    },
    Reach {
        response: 192,
        request: 512,
    },
    Reach {
        response: 128,
        request: 184,
    },
];

/// Steers the group of `socket`, which has one socket for each worker, bound in order.
pub(super) fn steer(socket: &Socket, listener: &Listener, workers: u32) -> io::Result<()> {
    match (listener.side, listener.transport) {
        (Side::Access, _) => attach(socket, &by_source(listener.address.is_ipv4(), workers)),
        (Side::Core, Transport::Udp) => {
            let mut result = Ok(());
            for reach in REACHES {
                result = attach(socket, &by_content(reach, workers));
                if result.is_ok() {
                    break;
                }
            }
            result
        }
        // Only the SYN is visible, and a core connection carries every worker's messages.
        (Side::Core, Transport::Tcp) => Ok(()),
    }
}

fn attach(socket: &Socket, program: &[sock_filter]) -> io::Result<()> {
    let program = libc::sock_fprog {
        len: program.len() as u16,
        filter: program.as_ptr().cast_mut(),
    };
    // SAFETY: the option takes a `sock_fprog`, whose instructions the kernel only copies.
    unsafe {
        set_option(
            socket,
            libc::SOL_SOCKET,
            libc::SO_ATTACH_REUSEPORT_CBPF,
            &program,
        )
    }
}

/// Computes the owner of [`steering_hash`](crate::flow::steering_hash) of the source address.
fn by_source(ipv4: bool, workers: u32) -> Vec<sock_filter> {
    let mut asm = Assembler::default();
    asm.load(Load::IpHeader(12));
    if !ipv4 {
        asm.copy_a_to_x();
        asm.load(Load::IpHeader(8));
        asm.apply_x(Operation::Xor);
    }
    asm.apply(Operation::Multiply, STEERING_MULTIPLIER);
    asm.apply(Operation::ShiftRight, 16);
    asm.apply(Operation::Remainder, workers);
    asm.return_a();
    asm.finish()
}

/// Computes the owner of the steering hash in a response's branch or a request's flow token.
fn by_content(reach: Reach, workers: u32) -> Vec<sock_filter> {
    let mut asm = Assembler::default();
    let (request, found, unknown) = (asm.label(), asm.label(), asm.label());
    asm.load(Load::Length);
    asm.jump_if(Test::Less(4), unknown);
    asm.load(Load::Payload(0));
    asm.jump_if(Test::NotEqual(word(b"SIP/")), request);
    // The topmost branch of a response is ours, so any part of the prefix marks the place.
    search(&mut asm, BRANCH_PREFIX, 0, reach.response, found, unknown);
    asm.place(request);
    // `sip:` and `ip:m` are in many a URI that comes before the token.
    search(
        &mut asm,
        &[b"sip:", TOKEN_PREFIX].concat(),
        2,
        reach.request,
        found,
        unknown,
    );

    asm.place(found);
    asm.apply(Operation::Subtract, word(b"aaaa"));
    asm.jump_if(Test::AnyBitOf(0xF0F0_F0F0), unknown);
    // Packs four bytes of one nibble each into 16 bits.
    for (shift, mask) in [(4, 0x00FF_00FF), (8, 0xFFFF)] {
        asm.copy_a_to_x();
        asm.apply(Operation::ShiftRight, shift);
        asm.apply_x(Operation::Or);
        asm.apply(Operation::And, mask);
    }
    asm.apply(Operation::Remainder, workers);
    asm.return_a();

    asm.place(unknown);
    asm.return_value(KERNEL_HASH);
    asm.finish()
}

/// Goes to `found` with the word that follows `prefix` in A, or else to `missing`.
///
/// The search is unrolled, as there are no loops. A prefix that holds n different words, from
/// offset `first_word` on, needs a probe only at every n-th byte. The first probe to match decides.
fn search(
    asm: &mut Assembler,
    prefix: &[u8],
    first_word: usize,
    reach: u32,
    found: Label,
    missing: Label,
) {
    let words: Vec<_> = (0..)
        .zip(prefix.windows(4))
        .skip(first_word)
        .map(|(offset, bytes)| (offset, word(bytes), asm.label()))
        .collect();
    let length = prefix.len() as u32;
    let probes: Vec<u32> = (length..reach).step_by(words.len()).collect();
    for group in probes.chunks(PROBES_PER_TEST) {
        // Reading past the end would send the packet to worker 0.
        asm.load(Load::Length);
        asm.jump_if(Test::Less(group[group.len() - 1] + length + 4), missing);
        for &probe in group {
            asm.set_x(probe);
            asm.load(Load::Payload(probe));
            for &(_, value, matched) in &words {
                asm.jump_if(Test::Equal(value), matched);
            }
        }
    }
    asm.jump(missing);

    let verify = asm.label();
    for &(offset, _, matched) in &words {
        asm.place(matched);
        asm.copy_x_to_a();
        asm.apply(Operation::Subtract, offset);
        asm.jump(verify);
    }
    asm.place(verify);
    asm.copy_a_to_x();
    for offset in (0..length).step_by(4).map(|offset| offset.min(length - 4)) {
        asm.load(Load::AfterX(offset));
        asm.jump_if(Test::NotEqual(word(&prefix[offset as usize..])), missing);
    }
    asm.load(Load::AfterX(length));
    asm.jump(found);
}

fn word(bytes: &[u8]) -> u32 {
    u32::from_be_bytes([bytes[0], bytes[1], bytes[2], bytes[3]])
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
    use std::time::{Duration, Instant};

    use super::*;
    use crate::flow::{owner, steering_hash};
    use crate::io::ListenerSocket;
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
                Transport::Tcp => member.socket.accept().is_ok(),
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
        bytes.extend([prefix, hash.as_bytes(), &[b'0'; 60]].concat());
        bytes
    }

    #[test]
    fn handsets_reach_their_owner() {
        for transport in [Transport::Udp, Transport::Tcp] {
            let (listener, group) = listen_anywhere(Side::Access, transport, LOOPBACK, WORKERS);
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
                    Transport::Tcp => Some(connect(source, listener.address).unwrap()),
                };
                assert_eq!(
                    recipient(&group),
                    owner_of(steering_hash(source.ip())),
                    "{transport:?} {source}"
                );
            }
        }
    }

    #[test]
    fn ipv6_handsets_reach_the_owner_of_their_prefix() {
        let (listener, group) = listen_anywhere(
            Side::Access,
            Transport::Udp,
            Ipv6Addr::LOCALHOST.into(),
            WORKERS,
        );
        for network in 1..=40 {
            // Loopback has one IPv6 address, but a socket may send from any without owning it.
            let source =
                SocketAddr::from(([0x2001, 0xdb8, network * 77, network, 1, 2, 3, network], 0));
            let socket = Socket::new(socket2::Domain::IPV6, socket2::Type::DGRAM, None).unwrap();
            socket.set_freebind_v6(true).unwrap();
            socket.bind(&source.into()).unwrap();
            socket.send_to(b"\n", &listener.address.into()).unwrap();
            assert_eq!(
                recipient(&group),
                owner_of(steering_hash(source.ip())),
                "{source}"
            );
        }
    }

    #[test]
    fn core_messages_reach_the_owner_named_anywhere_within_reach() {
        let (listener, group) = listen_anywhere(Side::Core, Transport::Udp, LOOPBACK, WORKERS);
        let core = UdpSocket::bind((LOOPBACK, 0)).unwrap();
        let token = [b"sip:", TOKEN_PREFIX].concat();
        let mut tried = 0;
        for reach in REACHES {
            match attach(&group[0].socket, &by_content(reach, WORKERS as u32)) {
                Err(error) if error.raw_os_error() == Some(libc::ENOMEM) => continue,
                attached => attached.unwrap(),
            }
            tried += 1;
            for (start, prefix, reach) in [
                ("SIP/2.0 200 OK\r\n", BRANCH_PREFIX, reach.response),
                ("BYE ", &token, reach.request),
            ] {
                for offset in 16..reach as usize - prefix.len() {
                    let hash = (offset as u16).wrapping_mul(40_503);
                    core.send_to(
                        &message(start, offset, prefix, &letters(hash)),
                        listener.address,
                    )
                    .unwrap();
                    assert_eq!(recipient(&group), owner_of(hash), "{start} at {offset}");
                }
            }
        }
        assert_ne!(tried, 0, "no program fits");
    }

    #[test]
    fn other_core_messages_follow_the_kernels_hash() {
        let (listener, group) = listen_anywhere(Side::Core, Transport::Udp, LOOPBACK, WORKERS);
        let response = "SIP/2.0 200 OK\r\n";
        let mut messages = vec![
            message(response, 50, b"z9hG4bKxx", "aaab"),
            message(response, 50, BRANCH_PREFIX, "aaaq"),
            message(response, 50, BRANCH_PREFIX, "aAab"),
            message(response, 2_000, BRANCH_PREFIX, "aaab"),
            // In a request our branch is from an earlier pass, for some other handset.
            message("BYE ", 50, BRANCH_PREFIX, "aaab"),
        ];
        for start in [response, "BYE "] {
            messages.extend(
                (0..1_000).map(|length| message(start, length, b"", "")[..length].to_vec()),
            );
        }
        // A sender that hashes to socket 0 would hide a read past the end.
        let (core, hashed) = std::iter::repeat_with(|| {
            let core = UdpSocket::bind((LOOPBACK, 0)).unwrap();
            core.send_to(&[b'x'; 2_000], listener.address).unwrap();
            (core, recipient(&group))
        })
        .take(200)
        .find(|&(_, hashed)| hashed > 1)
        .expect("senders are spread over the sockets");
        for message in messages {
            core.send_to(&message, listener.address).unwrap();
            assert_eq!(recipient(&group), hashed, "{}", message.escape_ascii());
        }
    }
}
