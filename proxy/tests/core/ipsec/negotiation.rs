//! What is agreed, and what may then come over the SAs (RFC 3329, TS 33.203 7.1, 7.2).

use super::phone::{IPSEC_ONLY, Phone, SUITE, accept, granted};
use super::{lab, registered, sa_count, send_from_core};
use crate::lab::{CALLEE, ECSCF, Lab, SCSCF, field, request, response};

#[test]
fn a_handset_is_challenged_in_clear_text_and_registered_within_esp() {
    let (mut lab, mut phone) = lab();
    phone.renew_offer();
    lab.receive(
        &phone.at(5060),
        phone.register(&lab, "", "").replace(";rport", ""),
    );
    let first = lab.last(SCSCF, "REGISTER");
    assert!(first.contains(";received=127.0.1.1") && first.contains("protected=\"no\""));
    lab.receive(SCSCF, phone.challenge(&first));
    let challenge = lab.last(&phone.at(5060), "401");
    assert_eq!(field(&challenge, "WWW-Authenticate"), "Digest nonce=\"n\"");
    let sas = phone.take_challenge(&challenge);
    let entries: Vec<_> = sas.server.split(',').collect();
    assert!(entries[0].contains("q=0.8;") && entries[0].ends_with("ealg=aes-gcm-us"));
    assert!(entries[3].ends_with(&format!(";port-c=5100;port-s=6100;{SUITE}")));
    assert!(!sas.server.contains("md5") && !sas.server.contains("des"));

    sas.send(&phone.answer(&lab, &sas), &mut lab);
    let second = lab.last(SCSCF, "REGISTER");
    assert!(second.contains(";rport=7100") && second.contains("protected=\"yes\""));
    for text in [first, second] {
        assert!(
            !text.contains("Security-") && !text.contains("sec-agree"),
            "{text}"
        );
    }
    accept(&mut lab, 600);
    sas.last(&lab, "200");

    sas.send(&phone.request("INVITE", CALLEE, ""), &mut lab);
    let invite = lab.last(SCSCF, "INVITE");
    assert_eq!(
        field(&invite, "P-Asserted-Identity"),
        "<sip:user@ims.example>"
    );
    lab.receive(SCSCF, response(&invite, 200, ""));
    assert!(field(&sas.last(&lab, "200"), "Record-Route").ends_with("@127.0.0.10:6100;lr>"));
    lab.assert_drains();
}

#[test]
fn our_preference_decides_among_the_entries_that_are_usable() {
    let (mut lab, mut phone) = lab();
    phone.suite = "alg=hmac-sha2-256-128;ealg=aes-cbc";
    let ports = "spi-c=1000;spi-s=1001;port-c=1;port-s=2";
    let better = "ipsec-3gpp;alg=null;ealg=aes-gcm-us";
    let others = [
        format!("ipsec-3gpp;q=1;{SUITE};{ports}"),
        format!("{better};prot=ah;{ports}"),
        format!("{better};mod=tun;{ports}"),
        format!("{better};mod=UDP-enc-tun;{ports}"),
        format!("{better};{}", ports.replace("1000", "255")),
        format!("{better};{}", ports.replace("1000", "4294967296")),
        format!("{better};{}", ports.replace("=2", "=65536")),
        format!("{better};spi-c=1000;spi-s=1001"),
    ];
    let with_others = |register: String| {
        register.replace(
            "Security-Client: ",
            &format!("Security-Client: {},", others.join(",")),
        )
    };
    lab.receive(&phone.at(5060), with_others(phone.register(&lab, "", "")));
    lab.receive(SCSCF, phone.challenge(&lab.last(SCSCF, "REGISTER")));
    let sas = phone.take_challenge(&lab.last(&phone.at(5060), "401"));
    sas.send(&with_others(phone.answer(&lab, &sas)), &mut lab);
    accept(&mut lab, 600);
    sas.last(&lab, "200");
}

#[test]
fn the_lists_may_come_back_in_another_spelling() {
    let (mut lab, mut phone) = lab();
    let sas = phone.challenged(&mut lab, None);
    let respelt = (phone.answer(&lab, &sas))
        .replace(";prot=esp;mod=trans", "")
        .replace(SUITE, "EALG=aes-cbc; alg=HMAC-SHA-1-96")
        .replace(",ipsec", "\r\nSecurity-Verify: ipsec");
    sas.send(&respelt, &mut lab);
    assert_eq!(lab.all(SCSCF, "REGISTER").count(), 2);
}

#[test]
fn tampering_gets_494_and_ends_the_attempt() {
    for (text, replacement) in [
        ("port-c=5100", "port-c=5101"),
        ("ealg=aes-gcm-us", "ealg=aes-gcm"),
        ("Security-Verify", "X-Verify"),
        ("Security-Client", "X-Client"),
        ("alg=hmac-md5-96", "alg=aes-gmac"),
        ("port-c=7201", "port-c=7202"),
    ] {
        let (mut lab, mut phone) = lab();
        let sas = phone.challenged(&mut lab, None);
        sas.send(
            &phone.answer(&lab, &sas).replacen(text, replacement, 1),
            &mut lab,
        );
        assert_eq!(field(&sas.last(&lab, "494"), "Security-Server"), sas.server);
        sas.send(&phone.answer(&lab, &sas), &mut lab);
        assert_eq!(sas.all(&lab, "494").len(), 2);
        assert_eq!(lab.all(SCSCF, "REGISTER").count(), 1);
        lab.wait(35);
        assert_eq!(sa_count(&lab), 0);
    }
}

#[test]
fn only_the_challenged_user_may_answer_and_only_within_esp() {
    let (mut lab, mut phone) = lab();
    let sas = phone.challenged(&mut lab, None);
    sas.send(
        &phone.answer(&lab, &sas).replace("\"user@", "\"other@"),
        &mut lab,
    );
    sas.send(
        &phone
            .answer(&lab, &sas)
            .replace("UDP 127.0.1.1", "UDP 127.0.1.2"),
        &mut lab,
    );
    assert_eq!(sas.all(&lab, "403").len(), 2);
    lab.receive(&phone.at(5060), phone.answer(&lab, &sas));
    lab.last(&phone.at(5060), "494");
    assert_eq!(lab.all(SCSCF, "REGISTER").count(), 1);

    sas.send(
        &phone
            .answer(&lab, &sas)
            .replace("response=\"00\"", "response=\"\""),
        &mut lab,
    );
    assert!(lab.last(SCSCF, "REGISTER").contains("protected=\"no\""));
}

#[test]
fn ipsec_can_be_required_while_emergencies_pass_in_clear_text() {
    let (mut lab, mut phone) = lab();
    let clear = phone.at(5060);
    lab.receive(&clear, request("REGISTER", "sip:ims.example", &clear, ""));
    assert!(field(&lab.last(&clear, "421"), "Security-Server").contains(SUITE));
    phone.suite = "alg=hmac-sha-1-96;ealg=des-ede3-cbc";
    lab.receive(&clear, phone.register(&lab, "", ""));
    phone.suite = SUITE;
    lab.receive(&clear, phone.register(&lab, "", ""));
    accept(&mut lab, 600);
    assert_eq!(lab.all(&clear, "494").count(), 2);
    assert_eq!(lab.tables().registrations, 0);

    lab.receive(&clear, request("INVITE", "urn:service:sos", &clear, ""));
    lab.last(ECSCF[0], "INVITE");
}

#[test]
fn behind_a_nat_transport_mode_gets_no_answer() {
    let (mut lab, phone) = lab();
    lab.receive("127.0.2.1:5060", phone.register(&lab, "", ""));
    assert!(lab.sent.is_empty());
}

#[test]
fn handsets_may_have_the_same_spis_but_not_the_same_address_and_port() {
    let (mut lab, phone, sas, path) = registered();
    let mut second = Phone::new("127.0.1.2");
    second.user = "second";
    let other = second.authenticate(&mut lab, None);
    assert_eq!(second.spi, phone.spi);
    lab.reset();
    send_from_core(&mut lab, &path);
    assert_eq!(
        (
            sas.all(&lab, "MESSAGE").len(),
            other.all(&lab, "MESSAGE").len()
        ),
        (1, 0)
    );

    (second.ip, second.port_us) = (phone.ip, 8100);
    lab.receive(&second.at(5060), second.register(&lab, "", ""));
    lab.last(&second.at(5060), "403");
    second.sos = true;
    lab.receive(&second.at(5060), second.register(&lab, "", ""));
    lab.last(SCSCF, "REGISTER");
}

#[test]
fn the_next_user_of_an_address_takes_over_only_once_authenticated() {
    let (mut lab, phone, sas, path) = registered();
    let mut next = phone.clone();
    next.user = "next";
    let temporary = next.challenged(&mut lab, None);
    temporary.send(&phone.request("INVITE", "urn:service:sos", ""), &mut lab);
    send_from_core(&mut lab, &path);
    assert_eq!(sas.all(&lab, "MESSAGE").len(), 1);
    assert_eq!(lab.all(ECSCF[0], "").count(), 0);

    temporary.send(&next.answer(&lab, &temporary), &mut lab);
    accept(&mut lab, 600);
    assert!(!sas.is_taken(&mut lab, &phone.request("INVITE", CALLEE, "")));
    send_from_core(&mut lab, &path);
    lab.last(SCSCF, "430");
}

#[test]
fn a_request_as_another_user_is_dropped_unless_it_is_an_emergency() {
    let (mut lab, phone, sas, _) = registered();
    let from = |name: &str, uri, fields| {
        (phone.request("MESSAGE", uri, fields)).replacen("<sip:user@ims.example>", name, 1)
    };
    let (other, anonymous) = (
        "<sip:other@ims.example>",
        "<sip:anonymous@anonymous.invalid>",
    );
    for (message, passes) in [
        (from(other, CALLEE, ""), false),
        (
            from(
                anonymous,
                CALLEE,
                "P-Preferred-Identity: <sip:other@ims.example>\r\n",
            ),
            false,
        ),
        (from(anonymous, CALLEE, ""), true),
        (
            from(
                other,
                CALLEE,
                "P-Preferred-Identity: <sip:user@ims.example>\r\n",
            ),
            true,
        ),
        (from(other, "tel:112", ""), true),
    ] {
        lab.reset();
        sas.send(&lab.unique(message.clone()), &mut lab);
        let asserted: Vec<_> = (lab.sent.iter())
            .map(|sent| field(&sent.text, "P-Asserted-Identity"))
            .collect();
        assert_eq!(
            asserted,
            &["<sip:user@ims.example>"][..passes.into()],
            "{message}"
        );
    }
}

#[test]
fn clear_text_cannot_speak_for_a_protected_handset() {
    let mut lab = Lab::with(&[
        "access.security = ['ipsec', 'ip']",
        "core.reg_event = false",
    ]);
    let mut phone = Phone::new("127.0.1.1");
    let sas = phone.authenticate(&mut lab, None);
    let path = field(&lab.last(SCSCF, "REGISTER"), "Path").to_owned();
    sas.send(&phone.request("INVITE", "tel:112", ""), &mut lab);
    send_from_core(&mut lab, &path);
    let answer = response(&sas.last(&lab, "MESSAGE"), 200, "");
    lab.receive(ECSCF[0], response(&lab.last(ECSCF[0], "INVITE"), 180, ""));
    lab.reset();
    for port in [phone.port_us, phone.port_uc] {
        lab.receive(&phone.at(port), phone.request("MESSAGE", CALLEE, ""));
        lab.receive(&phone.at(port), phone.request("CANCEL", "tel:112", ""));
        lab.receive(
            &phone.at(port),
            phone.request("BYE", CALLEE, crate::lab::ANSWERED),
        );
        lab.receive(&phone.at(port), &answer);
    }
    assert!(lab.sent.is_empty());
    sas.send(&answer, &mut lab);
    lab.last(SCSCF, "200");
}

#[test]
fn a_temporary_set_carries_an_emergency_call_and_no_other() {
    let (mut lab, mut phone) = lab();
    let sas = phone.challenged(&mut lab, None);
    sas.send(&phone.request("INVITE", CALLEE, ""), &mut lab);
    assert_eq!(lab.all(SCSCF, "INVITE").count(), 0);
    sas.send(&phone.request("INVITE", "tel:112", ""), &mut lab);
    let invite = lab.last(ECSCF[0], "INVITE");
    assert_eq!(field(&invite, "P-Asserted-Identity"), "");
    lab.receive(ECSCF[0], response(&invite, 200, ""));
    lab.wait(1000);
    sas.send(
        &phone.request("BYE", CALLEE, crate::lab::ANSWERED),
        &mut lab,
    );
    lab.last(ECSCF[0], "BYE");
    lab.assert_drains();
}

#[test]
fn unanswered_challenges_are_limited_and_leave_room_for_emergencies() {
    let mut lab = Lab::with(&[IPSEC_ONLY, "limits.registrations = 3"]);
    for host in 1..=3 {
        Phone::new(&format!("127.0.1.{host}")).challenged(&mut lab, None);
    }
    let mut phone = Phone::new("127.0.1.4");
    lab.receive(&phone.at(5060), phone.register(&lab, "", ""));
    lab.last(&phone.at(5060), "503");
    phone.sos = true;
    phone.authenticate(&mut lab, None);
    lab.wait(245);
    Phone::new("127.0.1.5").challenged(&mut lab, None);
}

#[test]
fn a_forged_packet_does_not_move_the_replay_window() {
    let (mut lab, phone, sas, _) = registered();
    let [early, late] = [(); 2].map(|()| sas.seal(&phone.request("MESSAGE", CALLEE, "")));
    let mut forged = late.clone();
    forged[4] = 0x7F;
    let from = phone.at(0);
    assert!(!lab.receive_esp(&from, &forged));
    assert!(!lab.receive_esp("127.0.1.2:0", &late));
    assert!(!lab.receive_esp(&phone.at(4500), &late));
    assert!(lab.receive_esp(&from, &late) && lab.receive_esp(&from, &early));
    assert!(!lab.receive_esp(&from, &late) && !lab.receive_esp(&from, &early));
}

#[test]
fn a_resynchronisation_comes_in_clear_text_whatever_it_repeats() {
    let (mut lab, mut phone) = lab();
    let refused = phone.challenged(&mut lab, None);
    let register = (phone.answer(&lab, &refused)).replace("response=", "auts=\"AAAA\",response=");
    lab.receive(&phone.at(5060), register);
    let register = lab.last(SCSCF, "REGISTER");
    assert!(register.contains("auts=") && register.contains("protected=\"no\""));
    lab.receive(SCSCF, phone.challenge(&register));
    let sas = phone.take_challenge(&lab.last(&phone.at(5060), "401"));
    sas.send(&phone.answer(&lab, &sas), &mut lab);
    accept(&mut lab, 600);
    sas.last(&lab, "200");
}

#[test]
fn the_next_user_of_an_address_gets_no_calls_of_the_last_whatever_it_registers() {
    for (text, replacement) in [("Contact:", "X:"), ("Contact:", "Expires: 0\r\nContact:")] {
        let (mut lab, phone, _, path) = registered();
        let mut next = phone.clone();
        next.user = "next";
        let sas = next.challenged(&mut lab, None);
        sas.send(
            &next.answer(&lab, &sas).replace(text, replacement),
            &mut lab,
        );
        lab.receive(SCSCF, response(&lab.last(SCSCF, "REGISTER"), 200, ""));
        send_from_core(&mut lab, &path);
        assert!(sas.all(&lab, "MESSAGE").is_empty());
        lab.last(SCSCF, "430");
        lab.wait(35);
        assert_eq!(lab.tables(), Default::default());
    }
}

#[test]
fn a_200_whose_set_has_gone_registers_nobody_on_the_sets_of_another() {
    let (mut lab, phone, sas, path) = registered();
    let mut next = phone.clone();
    next.user = "next";
    let temporary = next.challenged(&mut lab, None);
    temporary.send(&next.answer(&lab, &temporary), &mut lab);
    let late = lab.last(SCSCF, "REGISTER");
    next.challenged(&mut lab, None);
    lab.receive(SCSCF, granted(&late, 600));
    send_from_core(&mut lab, field(&late, "Path"));
    assert!(sas.all(&lab, "").is_empty());
    send_from_core(&mut lab, &path);
    sas.last(&lab, "MESSAGE");
}

#[test]
fn behind_a_nat_nobody_displaces_a_neighbour() {
    const TUNNEL: &str = "alg=hmac-sha-1-96;ealg=aes-cbc;mod=UDP-enc-tun";
    for (sos, suite, status) in [
        (false, TUNNEL, "403"),
        (false, SUITE, "403"),
        (true, TUNNEL, "420"),
        (true, SUITE, "420"),
    ] {
        let mut lab = Lab::with(&[IPSEC_ONLY, "ipsec.nat_traversal = true"]);
        let mut phone = Phone::new("127.0.1.1");
        (phone.sos, phone.suite) = (sos, TUNNEL);
        let behind_nat = |text: String| text.replace("UDP 127.0.1.1", "UDP 127.0.9.9");
        lab.receive(&phone.at(5060), behind_nat(phone.register(&lab, "", "")));
        lab.receive(SCSCF, phone.challenge(&lab.last(SCSCF, "REGISTER")));
        let sas = phone.take_challenge(&lab.last(&phone.at(5060), "401"));
        let answer = phone.answer(&lab, &sas);
        assert!(lab.receive_esp(&phone.at(4500), &sas.seal(&answer)));
        accept(&mut lab, 600);
        assert_eq!(lab.tables().registrations, 1);

        (phone.user, phone.suite) = ("neighbour", suite);
        phone.renew_offer();
        lab.receive(&phone.at(5070), phone.register(&lab, "", ""));
        lab.last(&phone.at(5070), status);
    }
}

#[test]
fn an_emergency_call_and_a_reinvite_are_found_among_calls_that_are_dropped() {
    let (mut lab, phone, sas, _) = registered();
    sas.send(&phone.request("INVITE", CALLEE, ""), &mut lab);
    lab.receive(SCSCF, response(&lab.last(SCSCF, "INVITE"), 200, ""));
    let route = field(&sas.last(&lab, "200"), "Record-Route").to_owned();
    lab.set_pressure(crate::shedding::pressure(60));
    let flood = |lab: &mut Lab| {
        lab.reset();
        for _ in 0..1_200 {
            sas.send(&lab.unique(phone.request("INVITE", CALLEE, "")), lab);
        }
    };
    flood(&mut lab);
    flood(&mut lab);
    assert!(lab.sent.is_empty());

    for uri in ["tel:1-1-2", "URN:service:sos.fire", " sip:112@ims.example"] {
        sas.send(&lab.unique(phone.request("INVITE", uri, "")), &mut lab);
    }
    assert_eq!(lab.all(ECSCF[0], "INVITE").count(), 3);
    let fields = format!("{}Route: {route}\r\n", crate::lab::ANSWERED);
    let reinvite = phone.request("INVITE", CALLEE, &fields);
    sas.send(&reinvite.replace("CSeq: 1", "CSeq: 2"), &mut lab);
    lab.last(SCSCF, "INVITE");
}
