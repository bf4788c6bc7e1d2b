//! The emergency lane, without timing: the proxy is stopped while the kernel fills its sockets.

use std::fs;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use rustix::process::Signal;

use crate::harness::*;

fn udp_lab(config: &str) -> Lab {
    Setup::over(Transport::Udp, Transport::Udp)
        .config(config)
        .start()
}

/// Datagrams that the kernel has dropped at the sockets of `listener`.
fn drops(listener: SocketAddr) -> u64 {
    let IpAddr::V4(ip) = listener.ip() else {
        panic!("{listener}")
    };
    let local = format!(
        "{:08X}:{:04X}",
        u32::from_ne_bytes(ip.octets()),
        listener.port()
    );
    let table = fs::read_to_string("/proc/net/udp").unwrap();
    let rows = table
        .lines()
        .map(|row| row.split_whitespace().collect::<Vec<_>>());
    // Sockets that other tests open meanwhile can make a row come twice.
    let by_inode: std::collections::BTreeMap<_, _> = rows
        .filter(|row| row[1] == local)
        .map(|row| (row[9], row[12]))
        .collect();
    by_inode
        .values()
        .map(|drops| drops.parse::<u64>().unwrap())
        .sum()
}

/// Calls `send` until the kernel drops at `listener`.
fn overflow(listener: SocketAddr, mut send: impl FnMut()) {
    let before = (0..3).map(|_| drops(listener)).max().unwrap();
    let overflowed = (0..100).any(|_| {
        (0..1000).for_each(|_| send());
        drops(listener) > before
    });
    assert!(overflowed, "the kernel never dropped");
}

fn while_stopped<T>(lab: &Lab, action: impl FnOnce() -> T) -> T {
    let process = &lab.proxy.process;
    process.signal(Signal::STOP);
    eventually("every thread stopped", || {
        let mut threads = fs::read_dir(process.proc().join("task")).unwrap();
        threads
            .all(|thread| {
                fs::read_to_string(thread.unwrap().path().join("stat"))
                    .unwrap()
                    .contains(") T ")
            })
            .then_some(())
    });
    let result = action();
    process.signal(Signal::CONT);
    result
}

/// Sends `message` once, when both normal lanes of `listener` have no room for anything.
fn through_flood(lab: &Lab, listener: SocketAddr, sender: &Party, message: Sip) -> Sip {
    // With several workers, the sender's address picks the one whose lanes are filled.
    let flooder = UdpSocket::bind((sender.source().ip(), 0)).unwrap();
    while_stopped(lab, || {
        for start in ["INVITE sip:h SIP/2.0", "BYE sip:h SIP/2.0"] {
            let junk = format!("{start}\r\nSubject: {:100}\r\n\r\n", "x");
            overflow(listener, || {
                _ = flooder.send_to(junk.as_bytes(), listener).unwrap()
            });
        }
        sender.send(message)
    })
}

#[test]
fn every_message_of_an_emergency_call_passes_full_sockets() {
    let lab = udp_lab("timers.t1 = '4s'");
    let ecscf = &lab.ecscf[0];
    let callers = lab.emergency_callers();
    for (caller, uri) in
        callers
            .iter()
            .zip(["tel:999", "urn:service:sos.fire", "sip:1-1-2@h;user=phone"])
    {
        let invite = ecscf.expect(&through_flood(&lab, lab.access, caller, caller.invite(uri)));
        ecscf.answer(&invite, 200);
        let ours = Dialog::of_caller(caller, &caller.expect_status(&invite, 200));
        ecscf.expect(&through_flood(
            &lab,
            lab.access,
            caller,
            ours.request("ACK"),
        ));
        let bye = caller.expect(&ecscf.send(Dialog::of_callee(ecscf, &invite).request("BYE")));
        through_flood(&lab, lab.access, caller, caller.response(&bye, 200));
        ecscf.expect_status(&bye, 200);
    }
}

#[test]
fn an_emergency_registration_and_a_callback_pass_full_sockets() {
    let lab = udp_lab("node.workers = 1\ntimers.t1 = '4s'");
    let (normal, registrar) = (lab.registered(), &lab.registrars[0]);
    let mut handset = lab.handset();
    handset.sos = true;
    let register = registrar.expect(&through_flood(
        &lab,
        lab.access,
        &handset,
        handset.register(),
    ));
    through_flood(
        &lab,
        lab.core,
        registrar,
        lab.registration_ok(&handset, &register),
    );
    handset.expect_status(&register, 200);

    let callback = lab
        .terminating(&normal, "INVITE")
        .with("Priority", "psap-callback");
    normal.expect(&through_flood(&lab, lab.core, &lab.scscf, callback));
}

#[test]
fn an_emergency_request_is_served_before_all_that_waited() {
    let lab = udp_lab("");
    let handset = lab.registered();
    let emergency = while_stopped(&lab, || {
        overflow(lab.access, || _ = handset.send(handset.invite(CALLEE)));
        handset.send(handset.invite("tel:112"))
    });
    let first = handset.receive("the first 100", |message| message.status() == Some(100));
    assert_eq!(first.call_id(), emergency.call_id());
}
