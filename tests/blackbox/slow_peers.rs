//! Peers that hold a connection and misuse it cost bounded memory, and nobody else a call. The
//! limits of 32 s are tested beside the connection table, under a clock that jumps.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::harness::Transport::{Tcp, Tls, Udp};
use crate::harness::*;
use crate::tls::await_reason;
use crate::transports::carry_calls;

/// The most that the proxy has had in memory, in MiB.
fn peak_memory(lab: &Lab) -> usize {
    let status = std::fs::read_to_string(lab.proxy.process.proc().join("status")).unwrap();
    let (_, peak) = status.split_once("VmHWM:").unwrap();
    peak.split_whitespace()
        .next()
        .unwrap()
        .parse::<usize>()
        .unwrap()
        >> 10
}

/// Whether the kernel still holds bytes or connections for the proxy's listeners for handsets.
fn has_unread_input(lab: &Lab) -> bool {
    let ours = [10, 12].map(|host| {
        let ip = u32::from_ne_bytes(lab.network.ip(host).octets());
        format!("{ip:08X}:")
    });
    let table = std::fs::read_to_string("/proc/thread-self/net/tcp").unwrap();
    table.lines().any(|row| {
        let row: Vec<_> = row.split_whitespace().collect();
        ours.iter().any(|ip| row[1].starts_with(ip)) && !row[4].ends_with(":00000000")
    })
}

#[test]
fn unfinished_input_is_held_to_the_workers_limit() {
    raise_descriptor_limit();
    let lab = Setup::over(Tls, Udp).config("node.workers = 1").start();
    let before = peak_memory(&lab);
    let message = [b"MESSAGE sip:a SIP/2.0\r\nX: ".as_slice(), &[b'x'; 60_000]].concat();
    // A record of 16 KiB that has the start of a longer ClientHello.
    let hello = [
        b"\x16\x03\x01\x40\x00\x01\x00\xf0\x00".as_slice(),
        &[0; 16_380],
    ]
    .concat();
    // 218 MiB in all.
    let peers: Vec<_> = (0..4_200)
        .map(|index| {
            let (address, bytes) = if index % 8 == 7 {
                (lab.secure, &hello)
            } else {
                (lab.access, &message)
            };
            let mut peer = TcpStream::connect(address).unwrap();
            peer.write_all(bytes).unwrap();
            peer
        })
        .collect();
    // Or a handset's own handshake could become the oldest while the proxy catches up.
    within(3 * PATIENCE, "the proxy to read it all", || {
        (!has_unread_input(&lab)).then_some(())
    });
    carry_calls(&lab);
    await_reason(&lab, "connection_stalled");
    assert_closed(&peers[0]);
    let growth = peak_memory(&lab) - before;
    assert!(growth < 128, "{growth} MiB");
}

#[track_caller]
fn assert_closed(mut peer: &TcpStream) {
    peer.set_read_timeout(Some(PATIENCE)).unwrap();
    let end = peer
        .read_to_end(&mut Vec::new())
        .map_err(|error| error.kind());
    assert!(
        matches!(end, Ok(_) | Err(std::io::ErrorKind::ConnectionReset)),
        "{end:?}"
    );
}

#[test]
fn a_handset_that_never_reads_is_cut_off_while_calls_go_on() {
    for access in [Tcp, Tls] {
        let lab = Setup::over(access, Tcp).start();
        let (deaf, before) = (lab.registered(), peak_memory(&lab));
        let is_reported = (0..600).any(|round| {
            let message = lab.terminating(&deaf, "MESSAGE");
            lab.scscf
                .send(message.with_body("text/plain", [b'x'; 60_000]));
            if round == 50 {
                carry_calls(&lab);
            } else if round % 10 == 0 {
                let ping = lab
                    .scscf
                    .new_request("OPTIONS", &format!("sip:{}", lab.core), CALLEE);
                lab.scscf.expect_status(&lab.scscf.send(ping), 200);
            }
            lab.scscf.try_receive(|m| m.status() == Some(430)).is_some()
        });
        if !is_reported {
            // The worker that answers the pings need not be the handset's.
            lab.scscf.receive("430", |m| m.status() == Some(430));
        }
        await_reason(&lab, "connection_stalled");
        carry_calls(&lab);
        let growth = peak_memory(&lab) - before;
        // If the handset's worker lags, two hand-over queues and the transactions each hold some 32 MiB.
        assert!(growth < 160, "{growth} MiB");
    }
}

#[test]
fn pings_whose_answers_are_never_read_cost_no_memory() {
    let lab = Setup::over(Tcp, Udp).start();
    let (handset, before) = (lab.registered(), peak_memory(&lab));
    let mut peer = TcpStream::connect(lab.access).unwrap();
    peer.write_all(&b"\r\n".repeat(8 << 20)).unwrap();
    lab.assert_registered(&handset);
    let growth = peak_memory(&lab) - before;
    assert!(growth < 16, "{growth} MiB");
}

#[test]
fn silent_peers_are_closed_while_calls_go_on() {
    let lab = Setup::over(Tls, Udp)
        .config("limits.connection_idle = '3s'")
        .start();
    let handset = lab.registered();
    let silent = [lab.access, lab.secure].map(|address| TcpStream::connect(address).unwrap());
    let call = connect(&handset, &lab.scscf, handset.invite(CALLEE));
    silent.iter().for_each(assert_closed);
    call.callee.exchange(&call.caller, "BYE");
}

#[test]
fn an_oversized_message_under_tls_is_refused_and_its_connection_closed() {
    let lab = Setup::over(Tls, Udp).start();
    let (handset, bystander) = (lab.registered(), lab.registered());
    handset.expect_refusal(
        handset
            .message(CALLEE)
            .with_body("text/plain", [b'x'; 65_536]),
        513,
    );
    handset.expect_disconnection();
    lab.assert_registered(&bystander);
}
