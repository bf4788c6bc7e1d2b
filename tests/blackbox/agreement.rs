//! Agreeing on TLS with a handset (RFC 3329, TS 24.229 5.2.2.4).

use crate::harness::Transport::{Tls, Udp};
use crate::harness::*;

const OFFER: &str =
    "ipsec-3gpp;alg=hmac-sha-1-96;spi-c=4000000001;port-c=7101, tls, sdes-srtp;mediasec";

fn lab(security: &str) -> Lab {
    Setup::over(Tls, Udp)
        .config(&format!("access.security = {security}"))
        .start()
}

/// One subscriber's phone, in clear text and under TLS.
fn phone(lab: &Lab) -> (Handset, Handset) {
    let secure = lab.handset();
    let mut clear = lab.handset_at(secure.address, Udp);
    clear.subscriber = secure.subscriber;
    (clear, secure)
}

fn offering(handset: &Handset, response: &str) -> Sip {
    (handset.register())
        .with("Require", "sec-agree")
        .with("Proxy-Require", "sec-agree")
        .with("Security-Client", OFFER)
        .with("Authorization", handset.authorization(response))
}

fn verifying(handset: &Handset) -> Sip {
    offering(handset, "00").with("Security-Verify", "TLS ; Q=0.10")
}

/// Returns the REGISTER as the registrar got it, and the 401 as the handset did.
fn challenge(lab: &Lab, handset: &Handset, register: Sip) -> (Sip, Sip) {
    let registrar = &lab.registrars[0];
    let register = registrar.expect(&handset.send(register));
    registrar.send(
        registrar
            .response(&register, 401)
            .with("Security-Server", "digest"),
    );
    let challenge = handset.expect_status(&register, 401);
    (register, challenge)
}

fn integrity(register: &Sip) -> Option<&str> {
    let (_, value) = register
        .header("Authorization")
        .split_once("integrity-protected=")?;
    Some(value.trim_matches('"'))
}

/// A REGISTER in clear text cannot serve as a sentinel here.
fn assert_anonymous(lab: &Lab, handset: &Handset) {
    let (message, _) = exchange(handset, &lab.ecscf[0], handset.message("tel:112"));
    assert!(!message.has("P-Asserted-Identity"));
}

#[test]
fn an_offer_leads_to_a_registration_over_tls() {
    for starts_in_clear in [true, false] {
        let lab = lab("['tls']");
        let (clear, secure) = phone(&lab);
        let opener = if starts_in_clear { &clear } else { &secure };
        let (first, answer) = challenge(&lab, opener, offering(opener, ""));
        assert_eq!(answer.values("Security-Server"), ["tls;q=0.1"]);
        let respelt = verifying(&secure)
            .set(
                "Security-Client",
                "IPSEC-3GPP; port-c=7101; spi-c=4000000001; alg=hmac-sha-1-96",
            )
            .with("Security-Client", "tls");
        let second = lab.register_with(&secure, respelt, |ok| ok);
        let refresh = lab.register_with(&secure, verifying(&secure), |ok| ok);
        let all = [&first, &second, &refresh];
        assert_eq!(
            all.map(integrity),
            [None, Some("tls-pending"), Some("tls-yes")]
        );
        for register in all {
            assert!(
                !register.mentions("sec-agree")
                    && !register.has("Security-Client")
                    && !register.has("Security-Verify")
            );
        }
        lab.assert_registered(&secure);
        assert_anonymous(&lab, &clear);

        secure.expect_refusal(offering(&secure, "00"), 494);
        let other = lab.handset().authorization("00");
        secure.expect_refusal(verifying(&secure).set("Authorization", other), 403);
    }
}

#[test]
fn tampering_is_refused_and_spoils_nothing() {
    let lab = lab("['tls', 'ip']");
    let (clear, secure) = phone(&lab);
    challenge(&lab, &clear, offering(&clear, ""));
    let good = || verifying(&secure);
    for (register, status) in [
        (good().without("Security-Verify"), 494),
        (good().set("Security-Verify", "tls;q=0.2"), 494),
        (good().with("Security-Verify", "digest"), 494),
        (good().set("Security-Client", "tls"), 494),
        (
            good().without("Security-Client").without("Proxy-Require"),
            494,
        ),
        (good().set("Authorization", secure.authorization("")), 403),
        (
            good().set("Authorization", lab.handset().authorization("00")),
            403,
        ),
    ] {
        let refusal = secure.expect_refusal(register, status);
        assert_eq!(refusal.has("Security-Server"), status == 494);
        lab.assert_no_more_of(&secure, &refusal);
    }
    lab.register_with(&secure, good(), |ok| ok);
}

#[test]
fn tls_needs_no_agreement() {
    for security in ["['tls']", "['ip']"] {
        let lab = lab(security);
        let handset = lab.handset();
        let register = |response| {
            handset
                .register()
                .with("Authorization", handset.authorization(response))
        };
        let (first, answer) = challenge(&lab, &handset, register(""));
        assert!(!answer.has("Security-Server"));
        let [second, refresh] =
            ["00"; 2].map(|response| lab.register_with(&handset, register(response), |ok| ok));
        assert_eq!(
            [&first, &second, &refresh].map(integrity),
            [None, Some("tls-pending"), Some("tls-yes")]
        );
    }
}

#[test]
fn preference_decides_for_a_handset_that_can_do_without() {
    for (security, agrees) in [("['tls', 'ip']", true), ("['ip', 'tls']", false)] {
        let lab = lab(security);
        let (clear, _) = phone(&lab);
        let optional = offering(&clear, "")
            .without("Require")
            .without("Proxy-Require");
        assert_eq!(
            challenge(&lab, &clear, optional).1.has("Security-Server"),
            agrees
        );
        assert!(
            challenge(&lab, &clear, offering(&clear, ""))
                .1
                .has("Security-Server")
        );
        let nothing_common =
            offering(&clear, "").set("Security-Client", "ipsec-3gpp, tls;mediasec");
        assert_eq!(
            clear
                .expect_refusal(nothing_common, 420)
                .values("Unsupported"),
            ["sec-agree"]
        );
    }
}

#[test]
fn without_ip_clear_text_serves_emergencies_only() {
    let lab = lab("['tls']");
    let (mut clear, secure) = phone(&lab);
    assert!(
        clear
            .expect_refusal(clear.register(), 421)
            .has("Security-Server")
    );
    clear.expect_refusal(clear.register().with("Supported", "sec-agree"), 494);
    connect(&clear, &lab.ecscf[0], clear.invite("tel:112")).hang_up();

    // A registrar that does not challenge.
    let register = lab.registrars[0].expect(&clear.send(offering(&clear, "")));
    lab.registrars[0].send(lab.registration_ok(&clear, &register));
    assert!(clear.expect_status(&register, 494).has("Security-Server"));
    assert_anonymous(&lab, &clear);
    lab.register_with(
        &secure,
        verifying(&secure).set("Authorization", secure.authorization("")),
        |ok| ok,
    );

    // Not even a 200 that leaves out `sos` opens more.
    clear.sos = true;
    lab.register_with(&clear, clear.register(), |ok| {
        ok.set("Contact", format!("<{}>", clear.uri()))
    });
    assert!(
        connect(&clear, &lab.ecscf[0], clear.invite("tel:112"))
            .invite
            .has("P-Asserted-Identity")
    );
    clear.expect_refusal(clear.invite(CALLEE), 403);
}
