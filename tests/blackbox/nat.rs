//! Handsets behind NAT, and keep-alives (RFC 5626, RFC 6223).

use std::net::{IpAddr, SocketAddr, UdpSocket};

use crate::harness::Transport::{Tcp, Tls, Udp};
use crate::harness::*;

/// As it would come from a private address, with a port that the NAT does not forward.
fn behind_nat(handset: &Handset, request: Sip) -> Sip {
    let (protocol, branch) = (handset.transport.protocol(), unique());
    request.set(
        "Via",
        format!("{protocol} 127.0.99.1:5999;keep;branch=z9hG4bK-{branch}"),
    )
}

#[test]
fn a_stun_binding_request_is_told_its_source() {
    for access_ipv6 in [false, true] {
        let lab = Setup {
            access_ipv6,
            ..Setup::default()
        }
        .start();
        let socket = UdpSocket::bind(lab.network.address(100, access_ipv6)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let request = |head: [u8; 4], id: u8, rest: &[u8]| {
            [&head[..], b"\x21\x12\xA4\x42", &[id; 12], rest].concat()
        };
        let software = b"\x80\x22\0\x04test";
        let unanswered = [
            b"\r\n\r\n".to_vec(),
            vec![0; 4],
            request([0, 1, 0, 0], 1, b"")[..19].to_vec(),
            request([0, 1, 0, 4], 2, software),
            request([1, 1, 0, 0], 3, b""),
            request([0, 0x11, 0, 0], 4, b""),
        ];
        for datagram in unanswered {
            socket.send_to(&datagram, lab.access).unwrap();
        }
        for request in [
            request([0, 1, 0, 0], 5, b""),
            request([0, 1, 0, 8], 6, software),
        ] {
            socket.send_to(&request, lab.access).unwrap();
            let mut buffer = [0; 100];
            let (length, from) = socket.recv_from(&mut buffer).unwrap();
            let (family, size) = if access_ipv6 { (2, 20) } else { (1, 8) };
            assert_eq!((from, length), (lab.access, 24 + usize::from(size)));
            let head = [
                &[1, 1, 0, 4 + size],
                &request[4..20],
                &[0, 0x20, 0, size, 0, family],
            ]
            .concat();
            assert_eq!(buffer[..26], head);
            let unmasked = |at: usize, index: usize| buffer[at + index] ^ request[4 + index];
            let ip = match access_ipv6 {
                true => IpAddr::from(std::array::from_fn::<u8, 16, _>(|index| {
                    unmasked(28, index)
                })),
                false => IpAddr::from(std::array::from_fn::<u8, 4, _>(|index| unmasked(28, index))),
            };
            let port = u16::from_be_bytes([unmasked(26, 0), unmasked(26, 1)]);
            assert_eq!(SocketAddr::new(ip, port), socket.local_addr().unwrap());
        }
    }
}

#[test]
fn keep_alives_are_asked_for_where_they_are_needed() {
    let lab = Setup::over(Tls, Udp)
        .config("access.keep_alive_tcp = '90s'")
        .start();
    let outbound = ("Require", "outbound");
    for (host, (transport, nat, fields, keep, flow_timer)) in (200..).zip([
        (Udp, false, &[][..], "", None),
        (Udp, true, &[], "25", None),
        (Tcp, true, &[], "90", None),
        (Tls, false, &[], "90", None),
        (Tcp, false, &[outbound], "90", Some("90")),
        (
            Udp,
            true,
            &[outbound, ("flow-timer", "40")],
            "40",
            Some("40"),
        ),
    ]) {
        let handset = lab.handset_at(lab.network.address(host, false), transport);
        let register = match nat {
            true => behind_nat(&handset, handset.register()),
            false => handset.register().set("Via", handset.via() + ";keep"),
        };
        let register = lab.registrars[0].expect(&handset.send(register));
        assert!(register.header("Path").contains(";ob"));
        let ok = lab.registration_ok(&handset, &register);
        lab.registrars[0].send(
            fields
                .iter()
                .fold(ok, |ok, (name, value)| ok.with(name, value)),
        );
        let ok = handset.expect_status(&register, 200);
        assert_eq!(parameter(ok.header("Via"), "keep"), Some(keep));
        assert_eq!(ok.values("Flow-Timer"), Vec::from_iter(flow_timer));
    }
}

#[test]
fn behind_nat_a_new_connection_takes_over_once_it_has_registered() {
    for access in [Tcp, Tls] {
        let lab = Setup::over(access, Udp).start();
        let handset = lab.handset();
        let natted = |request| behind_nat(&handset, request);
        let register = || {
            lab.register_with(&handset, natted(handset.register()), |ok| {
                ok.with("Require", "outbound")
            })
        };
        register();
        exchange(&lab.scscf, &handset, lab.terminating(&handset, "MESSAGE"));
        let invite = lab
            .scscf
            .expect(&handset.send(natted(handset.invite(CALLEE))));
        handset.abort();
        lab.proxy.await_size("connections", 0);
        lab.scscf
            .expect_refusal(lab.terminating(&handset, "MESSAGE"), 430);
        lab.assert_dropped(&handset, natted(handset.message(CALLEE)));

        register();
        lab.scscf.answer(&invite, 200);
        handset.expect_status(&invite, 200);
        handset.expect(
            &lab.scscf
                .send(Dialog::of_callee(&lab.scscf, &invite).request("BYE")),
        );
        exchange(&lab.scscf, &handset, lab.terminating(&handset, "MESSAGE"));
    }
}

#[test]
fn behind_nat_an_emergency_call_goes_on_over_a_new_connection() {
    for access in [Tcp, Tls] {
        let lab = Setup::over(access, Udp).start();
        let (handset, ecscf) = (lab.handset(), &lab.ecscf[0]);
        let invite = ecscf.expect(&handset.send(behind_nat(&handset, handset.invite("tel:112"))));
        ecscf.answer(&invite, 200);
        let caller = Dialog::of_caller(&handset, &handset.expect_status(&invite, 200));
        handset.disconnect();
        exchange(
            &handset,
            ecscf,
            behind_nat(&handset, caller.request("UPDATE")),
        );
        handset.expect(&ecscf.send(Dialog::of_callee(ecscf, &invite).request("BYE")));
    }
}

#[test]
fn a_handset_that_does_not_listen_gets_its_response_over_its_next_connection() {
    let lab = Setup::over(Tcp, Udp).start();
    let handset = lab.handset();
    let deaf = |request: Sip| request.set("Via", handset.via().replace(":5060", ":5999"));
    lab.register_with(&handset, deaf(handset.register()), |ok| ok);
    for _ in 0..2 {
        let message = lab
            .scscf
            .expect(&handset.send(deaf(handset.message(CALLEE))));
        handset.abort();
        lab.proxy.await_size("connections", 0);
        exchange(&handset, &lab.scscf, deaf(handset.message(CALLEE)));
        lab.scscf.answer(&message, 200);
        handset.expect_status(&message, 200);
    }
}
