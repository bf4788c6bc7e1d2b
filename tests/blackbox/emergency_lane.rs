//! The emergency lane, without timing: the proxy is stopped while the kernel fills its sockets.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream, UdpSocket};
use std::time::Duration;

use nix::sys::signal::Signal;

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
    let table = fs::read_to_string("/proc/thread-self/net/udp").unwrap();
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
    if uses_af_xdp() {
        // More than any lane holds. Only the proxy can tell of the drops, and it is stopped.
        return (0..3000).for_each(|_| send());
    }
    let before = (0..3).map(|_| drops(listener)).max().unwrap();
    let overflowed = (0..100).any(|_| {
        (0..1000).for_each(|_| send());
        drops(listener) > before
    });
    assert!(overflowed, "the kernel never dropped");
}

fn while_stopped<T>(lab: &Lab, action: impl FnOnce() -> T) -> T {
    let process = &lab.proxy.process;
    process.signal(Signal::SIGSTOP);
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
    process.signal(Signal::SIGCONT);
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

fn tcp_lab(config: &str) -> Lab {
    Setup::over(Transport::Tcp, Transport::Udp)
        .config("node.workers = 1\ntimers.t1 = '4s'")
        .config(config)
        .start()
}

/// A connection that has sent a first REGISTER.
fn newcomer(lab: &Lab, template: &Handset) -> TcpStream {
    let mut stream = TcpStream::connect(lab.access).unwrap();
    stream.write_all(&template.register().to_bytes()).unwrap();
    stream
}

#[test]
fn an_emergency_registration_overtakes_a_reconnect_storm() {
    let lab = tcp_lab("");
    let (template, mut caller) = (lab.handset(), lab.handset());
    caller.sos = true;
    let (_storm, emergency) = while_stopped(&lab, || {
        let storm: Vec<_> = (0..200).map(|_| newcomer(&lab, &template)).collect();
        (storm, caller.send(caller.register()))
    });
    let first = lab.registrars[0].receive("the first REGISTER", |_| true);
    assert_eq!(first.call_id(), emergency.call_id());
    // The others have only waited.
    lab.registrars[0].receive("another REGISTER", |_| true);
}

#[test]
fn an_emergency_request_overtakes_others_on_its_connection_and_a_cancel_does_not() {
    let lab = tcp_lab("");
    let handset = lab.registered();
    let invites = [(); 25].map(|()| handset.invite(CALLEE));
    let (cancel, emergency) = (invites[24].cancel(), handset.invite("tel:112"));
    let messages = invites.iter().chain([&cancel, &emergency]);
    let stream: Vec<_> = messages.flat_map(Sip::to_bytes).collect();
    while_stopped(&lab, || handset.send_bytes(&stream));
    let first = handset.receive("the first 100", |message| message.status() == Some(100));
    assert_eq!(first.call_id(), emergency.call_id());
    handset.expect_status(&cancel, 200);
}

#[test]
fn an_emergency_connection_is_read_before_all_others() {
    let lab = tcp_lab("");
    let (template, caller) = (lab.handset(), lab.handset());
    let call = connect(&caller, &lab.ecscf[0], caller.invite("tel:112"));
    let mut others: Vec<_> = (0..100)
        .map(|_| TcpStream::connect(lab.access).unwrap())
        .collect();
    lab.proxy.await_size("connections", 101);
    // Emergency requests, so that only the order of reading can put the call ahead of them.
    let bye = while_stopped(&lab, || {
        for other in &mut others {
            let message = template.message("urn:service:sos");
            other.write_all(&message.to_bytes()).unwrap();
        }
        caller.send(call.caller.request("BYE"))
    });
    let first = lab.ecscf[0].receive("the first request", |_| true);
    assert_eq!(first.call_id(), bye.call_id());
}

#[test]
fn only_emergency_callers_get_a_connection_beyond_the_limit() {
    let lab = tcp_lab("limits.connections = 2");
    let (_first, _second, third) = (lab.registered(), lab.registered(), lab.handset());
    third.expect_refusal(third.register(), 503);
    third.expect_disconnection();

    let caller = lab.handset();
    let call = connect(&caller, &lab.ecscf[0], caller.invite("tel:112"));
    // Silent connections take one another's places, and never that of the call.
    raise_descriptor_limit();
    let silent: Vec<_> = (0..1_100)
        .map(|_| TcpStream::connect(lab.access).unwrap())
        .collect();
    assert_eq!((&silent[0]).read(&mut [0]).unwrap(), 0);
    let late = lab.emergency_registered();
    connect(&late, &lab.ecscf[0], late.invite("tel:112")).hang_up();
    call.callee.exchange(&call.caller, "BYE");
}

#[test]
fn a_handset_gains_little_by_flooding_from_many_ports() {
    let lab = udp_lab("limits.source_rate = 2");
    let (flooder, caller) = (lab.handset(), lab.handset());
    let sockets = [(); 100].map(|()| UdpSocket::bind((flooder.source().ip(), 0)).unwrap());
    while_stopped(&lab, || {
        for socket in &sockets {
            let message = flooder.message("urn:service:sos").to_bytes();
            socket.send_to(&message, lab.access).unwrap();
        }
    });
    connect(&caller, &lab.ecscf[0], caller.invite("tel:112")).hang_up();
    lab.settle(&flooder);
    let passed = std::iter::from_fn(|| lab.ecscf[0].try_receive(|m| m.method() == "MESSAGE"));
    let passed: BTreeSet<_> = passed.map(|message| message.call_id().to_owned()).collect();
    assert!((16..50).contains(&passed.len()), "{} passed", passed.len());
}

/// The traffic class of the next datagram.
fn traffic_class(socket: &UdpSocket) -> u8 {
    use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
    let (mut bytes, mut control) = ([0; 4096], nix::cmsg_space!(u32));
    let mut parts = [std::io::IoSliceMut::new(&mut bytes)];
    let fd = std::os::fd::AsRawFd::as_raw_fd(socket);
    let received = recvmsg::<()>(fd, &mut parts, Some(&mut control), MsgFlags::empty()).unwrap();
    match received.cmsgs().unwrap().next() {
        Some(ControlMessageOwned::Ipv4Tos(class)) => class,
        other => panic!("{other:?}"),
    }
}

#[test]
fn emergency_traffic_has_its_own_dscp() {
    let lab = udp_lab("node.dscp = 40\nemergency.dscp = 46\ntimers.t1 = '4s'");
    let handset = lab.handset();
    for (request, dscp) in [
        (handset.register().set("Max-Forwards", 0), 40),
        (handset.invite("tel:112"), 46),
    ] {
        let socket = UdpSocket::bind((handset.source().ip(), 0)).unwrap();
        socket
            .set_read_timeout(Some(Duration::from_secs(20)))
            .unwrap();
        nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::IpRecvTos, &true).unwrap();
        socket.send_to(&request.to_bytes(), lab.access).unwrap();
        assert_eq!(traffic_class(&socket) >> 2, dscp);
    }
}
