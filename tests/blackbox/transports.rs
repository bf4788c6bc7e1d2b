//! UDP and TCP, IPv4 and IPv6 (RFC 3261 18, RFC 5626).

use crate::harness::Transport::{Tcp, Udp};
use crate::harness::*;

/// A normal, an incoming and an emergency call, each ended by the callee.
pub(crate) fn carry_calls(lab: &Lab) {
    let handset = lab.registered();
    let calls = [
        connect(&handset, &lab.scscf, handset.invite(CALLEE)),
        connect(&lab.scscf, &handset, lab.terminating(&handset, "INVITE")),
        connect(&handset, &lab.ecscf[0], handset.invite("tel:112")),
    ];
    for call in calls {
        for (message, party) in [
            (&call.invite, call.callee.party),
            (&call.ok, call.caller.party),
        ] {
            let own = uri_of(message.header("Record-Route"));
            assert_eq!(host_port(own), party.proxy.to_string());
            let transport = parameter(own, "transport").unwrap_or("udp").to_lowercase();
            assert_eq!(transport, party.transport.to_string(), "in {own}");
        }
        call.callee.exchange(&call.caller, "BYE");
    }
}

#[test]
fn calls_cross_between_any_transports_and_address_families() {
    for (access, core) in [(Udp, Udp), (Udp, Tcp), (Tcp, Udp), (Tcp, Tcp)] {
        for (access_ipv6, core_ipv6) in [(false, false), (false, true), (true, false), (true, true)]
        {
            carry_calls(
                &Setup {
                    access_ipv6,
                    core_ipv6,
                    ..Setup::over(access, core)
                }
                .start(),
            );
        }
    }
}

#[test]
fn a_stream_may_be_cut_anywhere() {
    let lab = Setup {
        access: Tcp,
        ..Setup::default()
    }
    .start();
    let handset = lab.registered();
    for piece_length in [1, 7, 1000, usize::MAX] {
        let messages = [b"\r\n\r\nBYE".as_slice(), b"", b"\0\xff\r\n"].map(|body| {
            handset
                .message(CALLEE)
                .with_body("application/octet-stream", body)
                .compact()
        });
        let stream = messages
            .iter()
            .map(Sip::to_bytes)
            .collect::<Vec<_>>()
            .join(b"\r\n".as_slice());
        for piece in stream.chunks(piece_length) {
            handset.send_bytes(piece);
        }
        for sent in &messages {
            assert_eq!(lab.scscf.expect(sent).body, sent.body);
        }
    }
}

#[test]
fn a_keep_alive_is_answered_on_a_stream() {
    let lab = Setup {
        access: Tcp,
        ..Setup::default()
    }
    .start();
    let handset = lab.registered();
    for _ in 0..2 {
        handset.send_bytes(b"\r\n\r\n");
        handset.expect_pong();
        lab.assert_registered(&handset);
    }
}

#[test]
fn datagrams_that_are_not_sip_do_no_harm() {
    let lab = Setup::over(Udp, Udp).start();
    let handset = lab.registered();
    let invite = handset.invite(CALLEE);
    let bytes = invite.to_bytes();
    let cut = |length: usize| &bytes[..length];
    for datagram in [
        b"",
        b"\r\n\r\n".as_slice(),
        &[0xff; 20_000],
        cut(3),
        cut(100),
        cut(bytes.len() - 1),
    ] {
        handset.send_bytes(datagram);
        lab.scscf.send_bytes(datagram);
        lab.assert_registered(&handset);
    }
    assert!(lab.scscf.try_receive(|m| m.status().is_none()).is_none());
}

/// RFC 3261 18.3 and 16.6 step 9.
#[test]
fn a_datagram_is_framed_before_it_goes_into_a_stream() {
    let lab = Setup::over(Udp, Tcp).start();
    let handset = lab.registered();
    let (message, _) = exchange(
        &handset,
        &lab.scscf,
        handset.message(CALLEE).without("Content-Length"),
    );
    assert_eq!(message.body, b"hello");

    let (first, smuggled) = (handset.message(CALLEE), handset.message(CALLEE));
    handset.send_bytes(&[first.to_bytes(), smuggled.to_bytes()].concat());
    assert_eq!(lab.scscf.expect(&first).body, b"hello");
    lab.assert_registered(&handset);
    lab.scscf.assert_no_more_of(&smuggled);
}

#[test]
fn large_messages_pass_whole_in_both_directions() {
    let lab = Lab::start();
    let handset = lab.registered();
    for length in [1400, 4000, 20_000, 63_000] {
        let body: Vec<_> = (0..length).map(|index| (index % 251) as u8).collect();
        let large = |message: Sip| message.with_body("application/octet-stream", &body);
        let message = lab
            .scscf
            .expect(&handset.send(large(handset.message(CALLEE))));
        assert!(message.body == body);
        lab.scscf.send(large(lab.scscf.response(&message, 200)));
        assert!(handset.expect_status(&message, 200).body == body);
    }
}

#[test]
fn a_stream_that_cannot_be_framed_is_closed_and_harms_no_other() {
    let lab = Setup {
        access: Tcp,
        ..Setup::default()
    }
    .start();
    let bystander = lab.registered();
    let faults: [fn(Sip) -> Sip; 4] = [
        |message| message.with_body("text/plain", [b'x'; 65_536]),
        |message| message.with("X-Long", "x".repeat(70_000)),
        |message| message.set("Content-Length", "99999999999999999999"),
        |message| message.with("Content-Length", 1),
    ];
    for fault in faults {
        let handset = lab.registered();
        let message = handset.send(fault(handset.message(CALLEE)));
        handset.expect_disconnection();
        lab.assert_registered(&bystander);
        lab.scscf.assert_no_more_of(&message);
    }
}

/// RFC 3261 16.9: a transport error counts as 503, which goes upstream as 500.
#[test]
fn a_next_hop_that_refuses_the_connection_gives_500() {
    let lab = Setup {
        core: Tcp,
        ..Setup::default()
    }
    .start();
    let handset = lab.handset();
    let closed = format!("<sip:{};transport=tcp;lr>", lab.network.address(28, false));
    lab.register_with(&handset, handset.register(), |ok| {
        ok.set("Service-Route", closed)
    });
    handset.expect_refusal(handset.invite(CALLEE), 500);
    handset.expect_refusal(handset.message(CALLEE), 500);
}

#[test]
fn a_call_outlives_the_connections_on_both_sides() {
    let lab = Setup::over(Tcp, Tcp).start();
    let handset = lab.registered();
    let call = connect(&handset, &lab.scscf, handset.invite(CALLEE));
    handset.disconnect();
    lab.scscf.disconnect();

    call.caller.exchange(&call.callee, "INFO");
    call.callee.exchange(&call.caller, "BYE");
    lab.assert_registered(&handset);
    exchange(&lab.scscf, &handset, lab.terminating(&handset, "MESSAGE"));
}

#[test]
fn a_handset_whose_via_has_the_port_of_its_connection_is_reached_at_its_contact() {
    let lab = Setup::over(Tcp, Udp).start();
    let handset = lab.handset();
    let [listening, source] = [handset.address, handset.source()].map(|it| it.to_string());
    let own = |request: Sip| request.set("Via", handset.via().replace(&listening, &source));
    lab.register_with(&handset, own(handset.register()), |ok| ok);
    let invite = lab.scscf.expect(&handset.send(own(handset.invite(CALLEE))));
    lab.scscf.answer(&invite, 200);
    handset.expect_status(&invite, 200);
    handset.disconnect();
    lab.proxy.await_size("connections", 0);

    let bye = Dialog::of_callee(&lab.scscf, &invite).request("BYE");
    exchange(&lab.scscf, &handset, bye);
    exchange(&lab.scscf, &handset, lab.terminating(&handset, "MESSAGE"));
}

/// The proxy keeps the old connection for the response that it owes, since a peer that has closed
/// looks like one that has only finished sending.
#[test]
fn a_handset_that_closed_with_a_request_unanswered_is_known_on_its_next_connection() {
    let lab = Setup {
        access: Tcp,
        ..Setup::default()
    }
    .start();
    let handset = lab.registered();
    let invite = handset.send(handset.invite(CALLEE));
    lab.scscf.answer(&lab.scscf.expect(&invite), 180);
    handset.expect_status(&invite, 180);
    handset.close();

    // The end of one connection may be read after the start of the next.
    eventually("the caller to be asserted", || {
        let (message, _) = exchange(&handset, &lab.ecscf[0], handset.message("tel:112"));
        message.has("P-Asserted-Identity").then_some(())
    });
    lab.assert_registered(&handset);
}

#[test]
fn a_connection_needs_more_than_the_handsets_via_to_speak_for_it() {
    for access in [Udp, Tcp] {
        let lab = Setup::over(access, Udp).start();
        let handset = lab.registered();
        let second = lab.handset_at((handset.address.ip(), 5062).into(), Tcp);
        lab.assert_dropped(&second, second.invite(CALLEE).set("Via", handset.via()));
        let (message, _) = exchange(&second, &lab.scscf, handset.message(CALLEE));
        assert_eq!(message.uris("P-Asserted-Identity"), [handset.sip()]);
        lab.assert_registered(&handset);
    }
}

#[test]
fn a_handset_that_registered_over_tcp_may_call_over_udp() {
    let lab = Setup {
        access: Tcp,
        ..Setup::default()
    }
    .start();
    let over_tcp = lab.registered();
    let over_udp = lab.handset_at(over_tcp.address, Udp);
    let call = connect(&over_udp, &lab.scscf, over_udp.invite(CALLEE));
    assert_eq!(call.invite.uris("P-Asserted-Identity"), [over_tcp.sip()]);
    call.hang_up();
}

#[test]
fn an_idle_connection_is_closed_unless_a_registration_or_an_emergency_call_uses_it() {
    let lab = Setup::over(Tcp, Udp)
        .config("limits.connection_idle = '2s'")
        .start();
    let (registered, caller, idle) = (lab.registered(), lab.handset(), lab.handset());
    let call = connect(&caller, &lab.ecscf[0], caller.invite("tel:112"));
    lab.settle(&idle);
    idle.expect_disconnection();

    let (message, _) = exchange(
        &lab.scscf,
        &registered,
        lab.terminating(&registered, "MESSAGE"),
    );
    let bye = call.callee.exchange(&call.caller, "BYE");
    // A connection that the proxy had to open would come from another port.
    assert_eq!([message.origin().1, bye.origin().1], [lab.access; 2]);
    lab.proxy.await_size("connections", 1);
}

#[test]
fn a_handset_that_lost_its_connection_before_the_200_is_known_on_the_next() {
    let lab = Setup::over(Tcp, Udp).start();
    let (handset, registrar) = (lab.handset(), &lab.registrars[0]);
    let register = registrar.expect(&handset.send(handset.register()));
    handset.abort();
    lab.proxy.await_size("connections", 0);
    registrar.send(lab.registration_ok(&handset, &register));
    handset.expect_status(&register, 200);
    handset.close();
    lab.proxy.await_size("connections", 0);
    let preferred = format!("<{}>", handset.sip());
    let message = handset
        .message(CALLEE)
        .with("P-Preferred-Identity", preferred);
    exchange(&handset, &lab.scscf, message);
}

#[test]
fn a_call_whose_connection_has_closed_goes_on_over_the_registered_flow() {
    let lab = Setup::over(Udp, Udp).start();
    let (handset, ecscf) = (lab.registered(), &lab.ecscf[0]);
    let invite = handset.invite("tel:112");
    handset.transmit((Tcp, lab.access), &invite.to_bytes());
    let invite = ecscf.expect(&invite);
    ecscf.answer(&invite, 200);
    handset.expect_status(&invite, 200);
    handset.disconnect();
    let bye = handset.expect(&ecscf.send(Dialog::of_callee(ecscf, &invite).request("BYE")));
    assert_eq!(bye.origin().0, Udp);
}

#[test]
fn the_port_of_a_closed_connection_does_not_pass_its_identity_to_another_via() {
    use std::io::Write;

    use socket2::{Domain, Socket, Type};

    let lab = Setup::over(Tcp, Udp).start();
    let handset = lab.registered();
    let source = handset.source();
    handset.abort();
    lab.proxy.await_size("connections", 0);

    let mut socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&source.into()).unwrap();
    socket.connect(&lab.access.into()).unwrap();
    let invite = handset
        .invite("tel:112")
        .set("Via", "SIP/2.0/TCP 127.9.9.9;branch=z9hG4bK1");
    socket.write_all(&invite.to_bytes()).unwrap();
    assert!(!lab.ecscf[0].expect(&invite).has("P-Asserted-Identity"));
}
