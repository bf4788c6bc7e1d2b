//! TLS on both sides (RFC 3261 26.2, TS 24.229 5.2.2.4).

use crate::harness::Transport::{Tcp, Tls, Udp};
use crate::harness::*;
use crate::transports::carry_calls;

#[track_caller]
pub(crate) fn await_reason(lab: &Lab, reason: &str) {
    let logged = || {
        lab.proxy
            .process
            .log()
            .contains(&format!("reason={reason} "))
    };
    eventually(reason, || logged().then_some(()));
}

#[test]
fn calls_cross_between_tls_and_any_transport() {
    for (access, core, access_ipv6) in [
        (Tls, Tls, false),
        (Tls, Udp, true),
        (Udp, Tls, false),
        (Tls, Tcp, false),
    ] {
        carry_calls(
            &Setup {
                access_ipv6,
                ..Setup::over(access, core)
            }
            .start(),
        );
    }
}

#[test]
fn large_messages_pieces_and_keep_alives_pass() {
    let lab = Setup::over(Tls, Tls).start();
    let handset = lab.registered();
    for (length, piece) in [(10, 7), (20_000, 1_000), (63_000, usize::MAX)] {
        let body: Vec<_> = (0..length).map(|index| (index % 251) as u8).collect();
        let large = |message: Sip| message.with_body("application/octet-stream", &body);
        let sent = large(handset.message(CALLEE));
        sent.to_bytes()
            .chunks(piece)
            .for_each(|piece| handset.send_bytes(piece));
        let message = lab.scscf.expect(&sent);
        assert!(message.body == body && message.values("Via")[0].starts_with("SIP/2.0/TLS "));
        lab.scscf.send(large(lab.scscf.response(&message, 200)));
        assert!(handset.expect_status(&message, 200).body == body);
        handset.send_bytes(b"\r\n\r\n");
        handset.expect_pong();
    }
}

#[test]
fn a_sips_route_is_followed_over_tls_to_port_5061() {
    let lab = Setup::over(Udp, Tls).start();
    let ip = lab.network.ip(23);
    let (handset, scscf) = (lab.handset(), lab.handset_at((ip, 5061).into(), Tls));
    lab.register_with(&handset, handset.register(), |ok| {
        ok.set("Service-Route", format!("<sips:{ip};lr>"))
    });
    let (message, _) = exchange(&handset, &scscf, handset.message(CALLEE));
    assert_eq!(message.origin().0, Tls);
}

#[test]
fn an_ecscf_with_a_bad_certificate_gets_nothing_and_the_next_gets_the_call() {
    for reason in ["tls_untrusted", "tls_expired", "tls_wrong_name"] {
        let lab = Setup::over(Udp, Tls).start();
        let own = [lab.ecscf[0].address.ip()];
        lab.ecscf[0].identity.replace(Some(match reason {
            "tls_untrusted" => Authority::new("other").issue(&own),
            "tls_expired" => AUTHORITY.issue_for_years(&own, 2000..2001),
            _ => AUTHORITY.issue(&[lab.ecscf[1].address.ip()]),
        }));
        let handset = lab.handset();
        let invite = handset.send(handset.invite("tel:112"));
        assert_eq!(Party::first_to_receive(&lab.ecscf, &invite).0, 1);
        await_reason(&lab, reason);
    }
}

#[test]
fn an_ecscf_that_never_answers_the_handshake_is_passed_over() {
    let lab = Setup::over(Udp, Tls).start();
    let handset = lab.handset();
    lab.ecscf[1].expect(&handset.send(handset.invite("tel:112")));
}

#[test]
fn the_core_can_be_made_to_show_a_certificate() {
    let lab = Setup::over(Tls, Tls)
        .config("tls.verify_core_clients = true")
        .start();
    let foreign = Authority::new("other").issue(&["other.invalid"]);
    // A handset is never asked for one.
    let handset = lab.handset();
    handset.identity.replace(Some(foreign.clone()));
    lab.register(&handset);
    exchange(&lab.scscf, &handset, lab.terminating(&handset, "MESSAGE"));

    lab.registrars[1].identity.replace(Some(foreign));
    let refused = lab.registrars[1].send(lab.terminating(&handset, "MESSAGE"));
    lab.registrars[1].expect_disconnection();
    await_reason(&lab, "tls_untrusted");
    lab.assert_no_more_of(&handset, &refused);
}

#[test]
fn only_its_own_session_speaks_for_a_handset_or_reaches_it() {
    let lab = Setup::over(Tls, Udp).start();
    let handset = lab.registered();
    for (transport, port) in [(Udp, 5060), (Tcp, 5062), (Tls, 5063)] {
        let other = lab.handset_at((handset.address.ip(), port).into(), transport);
        let (message, _) = exchange(&other, &lab.ecscf[0], handset.message("tel:112"));
        assert!(!message.has("P-Asserted-Identity"), "over {transport}");
    }
    let call = connect(&handset, &lab.scscf, handset.invite(CALLEE));
    handset.disconnect();
    lab.settle(&lab.handset_at((handset.address.ip(), 5064).into(), Udp));
    // The handset listens, but is not connected to.
    lab.scscf
        .expect_refusal(lab.terminating(&handset, "MESSAGE"), 430);
    lab.scscf.expect_refusal(call.callee.request("INFO"), 430);

    lab.register(&handset);
    exchange(&lab.scscf, &handset, lab.terminating(&handset, "MESSAGE"));
    call.callee.exchange(&call.caller, "INFO");
    call.hang_up();
}

#[test]
fn clear_text_on_a_tls_port_ends_the_connection() {
    let lab = Setup::over(Tls, Udp).start();
    let (registered, clear) = (
        lab.registered(),
        lab.handset_at(lab.network.address(200, false), Tcp),
    );
    clear.transmit((Tcp, lab.secure), &clear.register().to_bytes());
    clear.expect_disconnection();
    await_reason(&lab, "tls_failed");
    lab.assert_registered(&registered);
}

#[test]
fn a_bad_certificate_file_is_named_with_the_cause() {
    let issue = |years| AUTHORITY.issue_for_years(&["pcscf.invalid"], years);
    let [good, other, expired, early] = [2000..4000, 2000..4000, 2000..2001, 3000..4000].map(issue);
    let (ca, cut) = (AUTHORITY.certificate(), &good.key[..100]);
    let config = "node.domain = 'ims.invalid'\nemergency.enabled = false\n\
        access.listen = 'tls:127.0.0.1:5061'\n\
        core = { listen = 'tls:127.0.0.2:5061', registrars = 'sips:127.0.0.3' }\n\
        [tls]\ncertificate = 'own.pem'\nkey = 'own.key'\nca = 'ca.pem'";
    let cases: [([&str; 3], &str); 10] = [
        ([&good.certificate, &good.key, &ca], "mayday.toml is valid"),
        (
            ["", &good.key, &ca],
            ":6: tls.certificate: `DIR/own.pem` is missing",
        ),
        ([&good.key, &good.key, &ca], "`DIR/own.pem` is not PEM"),
        (
            [&expired.certificate, &expired.key, &ca],
            "`DIR/own.pem` has a certificate that expired",
        ),
        (
            [&early.certificate, &early.key, &ca],
            "`DIR/own.pem` has a certificate that is not valid for",
        ),
        (
            [&good.certificate, "", &ca],
            ":7: tls.key: `DIR/own.key` is missing",
        ),
        ([&good.certificate, cut, &ca], "`DIR/own.key` is not PEM"),
        (
            [&good.certificate, &other.key, &ca],
            "`DIR/own.key` does not match the first certificate in `DIR/own.pem`",
        ),
        (
            [&good.certificate, &good.key, "junk"],
            ":8: tls.ca: `DIR/ca.pem` is not PEM",
        ),
        (
            [&good.certificate, &good.key, &expired.certificate],
            "`DIR/ca.pem` has no valid certificate: the first expired",
        ),
    ];
    for (contents, expected) in cases {
        let folder = tempfile::tempdir().unwrap();
        let files = ["own.pem", "own.key", "ca.pem"].into_iter().zip(contents);
        for (name, content) in files
            .chain([("mayday.toml", config)])
            .filter(|file| !file.1.is_empty())
        {
            std::fs::write(folder.path().join(name), content).unwrap();
        }
        let is_valid = expected.ends_with("is valid");
        for subcommand in &["check", "run"][..2 - usize::from(is_valid)] {
            let mut command = mayday();
            command
                .args([subcommand, "--config"])
                .arg(folder.path().join("mayday.toml"));
            let mut process = Process::spawn(command, &[]);
            assert_eq!(process.wait(PATIENCE).success(), is_valid);
            let log = process
                .log()
                .replace(folder.path().to_str().unwrap(), "DIR");
            assert!(
                log.contains(expected) && !log.contains(&good.key[30..60]),
                "{log}"
            );
        }
    }
}
