//! Registration with IP associations (TS 24.229 5.2.2, 5.2.5).

use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::harness::*;

const ANSWER: &str = "0123456789abcdef0123456789abcdef";

fn integrity_protected(register: &Sip) -> Vec<&str> {
    let parameters = register.values("Authorization").into_iter();
    parameters
        .filter_map(|pair| parameter(pair, "integrity-protected"))
        .collect()
}

/// Has the registrar answer `register` with `status`; returns the REGISTER as it arrived.
fn refuse(lab: &Lab, handset: &Handset, register: Sip, status: u16) -> Sip {
    let register = lab.registrars[0].expect(&handset.send(register));
    lab.registrars[0].answer(&register, status);
    handset.expect_status(&register, status);
    register
}

#[test]
fn register_gains_path_visited_network_and_charging_vector() {
    let lab = Lab::with("node.network_id = 'visited.invalid'");
    let handset = lab.handset();
    let sent = handset.register();
    let register = lab.register_with(&handset, sent.clone(), |ok| ok);

    let path = uri_of(register.header("Path"));
    assert_eq!(host_port(path), lab.core.to_string());
    assert!(
        path.starts_with("sip:") && path.contains('@'),
        "no flow token in {path}"
    );
    assert!(
        parameter(path, "lr").is_some() && parameter(path, "ob").is_some(),
        "{path}"
    );
    assert_eq!(register.values("Require"), ["path"]);
    assert_eq!(
        register.header("P-Visited-Network-ID").trim_matches('"'),
        "visited.invalid"
    );
    let vector = register.header("P-Charging-Vector");
    assert!(!parameter(vector, "icid-value").unwrap().is_empty());
    assert!(
        parameter(vector, "orig-ioi")
            .unwrap()
            .contains("visited.invalid")
    );
    assert_eq!(parameter(vector, "term-ioi"), None);
    assert_eq!(register.uri(), sent.uri());
    for name in ["Contact", "From", "To", "Expires"] {
        assert_eq!(register.header(name), sent.header(name));
    }
    assert!(
        !register.has("Authorization"),
        "GIBA has no credentials to mark"
    );
    lab.assert_registered(&handset);
}

#[test]
fn each_registration_has_its_own_path_and_a_refresh_keeps_it() {
    let lab = Lab::start();
    let (mut paths, mut icids) = (HashSet::new(), HashSet::new());
    for _ in 0..12 {
        let handset = lab.handset();
        let registers = [
            lab.register(&handset),
            lab.register(&handset),
            lab.register_for(&handset, 0),
        ];
        for register in &registers {
            assert_eq!(register.header("Path"), registers[0].header("Path"));
            let icid = parameter(register.header("P-Charging-Vector"), "icid-value").unwrap();
            assert!(icids.insert(icid.to_owned()), "{icid} was used before");
        }
        assert!(paths.insert(handset.path()));
    }
}

#[test]
fn digest_credentials_are_marked_by_the_state_of_the_association() {
    let lab = Lab::start();
    let handset = lab.handset();
    let register = |response| {
        handset
            .register()
            .with("Authorization", handset.authorization(response))
    };

    let first = refuse(&lab, &handset, register(""), 401);
    assert!(integrity_protected(&first).is_empty());
    lab.assert_unregistered(&handset);

    let second = lab.register_with(&handset, register(ANSWER), |ok| ok);
    assert_eq!(integrity_protected(&second), ["ip-assoc-pending"]);
    assert!(second.mentions(ANSWER));
    lab.assert_registered(&handset);

    let refresh = lab.register_with(&handset, register(ANSWER), |ok| ok);
    assert_eq!(integrity_protected(&refresh), ["ip-assoc-yes"]);
}

#[test]
fn an_association_vouches_for_its_own_user_and_address_only() {
    let lab = Lab::start();
    let (owner, other) = (lab.handset(), lab.handset());
    lab.register_with(
        &owner,
        owner
            .register()
            .with("Authorization", owner.authorization(ANSWER)),
        |ok| ok,
    );

    let other_user = owner
        .register()
        .with("Authorization", other.authorization(ANSWER));
    assert_eq!(
        integrity_protected(&refuse(&lab, &owner, other_user, 401)),
        ["ip-assoc-pending"]
    );
    let other_address = owner
        .register()
        .with("Authorization", owner.authorization(ANSWER));
    assert_eq!(
        integrity_protected(&refuse(&lab, &other, other_address, 401)),
        ["ip-assoc-pending"]
    );
    lab.assert_registered(&owner);
}

#[test]
fn a_handset_cannot_mark_its_own_credentials() {
    let lab = Lab::start();
    for claim in [
        r#",integrity-protected="yes""#,
        ", Integrity-Protected = ip-assoc-yes",
        ",\r\n integrity-protected=\"yes\"",
    ] {
        let handset = lab.handset();
        for (response, mark) in [("", &[][..]), (ANSWER, &["ip-assoc-pending"])] {
            let register = handset
                .register()
                .with("Authorization", handset.authorization(response) + claim);
            assert_eq!(
                integrity_protected(&refuse(&lab, &handset, register, 401)),
                mark
            );
        }
    }
}

#[test]
fn keys_reach_neither_the_handset_nor_the_log() {
    const CK: &str = "c1c1c1c1c1c1c1c1c1c1c1c1c1c1c1c1";
    const IK: &str = "e2e2e2e2e2e2e2e2e2e2e2e2e2e2e2e2";
    let kept = [
        r#"realm="lab""#,
        r#"nonce="bm9uY2U=""#,
        r#"qop="auth,auth-int""#,
    ];
    let [realm, nonce, qop] = kept;
    let challenges = [
        format!(r#"Digest {realm}, {nonce}, ck="{CK}", ik="{IK}", {qop}"#),
        format!(r#"Digest ck="{CK}",{realm},{nonce},{qop},ik="{IK}""#),
        format!("Digest {realm}, IK = {IK},\r\n {nonce},\r\n\tCk=\"{CK}\", {qop}"),
    ];
    let lab = Lab::start();
    let handset = lab.handset();
    for challenges in challenges.chunks(1).chain([&challenges[..]]) {
        let register = handset.send(
            handset
                .register()
                .with("Authorization", handset.authorization("")),
        );
        let register = lab.registrars[0].expect(&register);
        lab.registrars[0].send(
            lab.registrars[0]
                .response(&register, 401)
                .with_all("WWW-Authenticate", challenges),
        );

        let response = handset.expect_status(&register, 401);
        assert!(!response.mentions(CK) && !response.mentions(IK));
        let parameters = response.values("WWW-Authenticate");
        let parameters: Vec<_> = parameters
            .iter()
            .map(|pair| pair.trim_start_matches("Digest").trim())
            .collect();
        assert_eq!(parameters, kept.repeat(challenges.len()));
    }
    let log = lab.proxy.process.log();
    assert!(!log.contains(CK) && !log.contains(IK));
}

#[test]
fn a_refresh_replaces_service_route_and_identities() {
    let lab = Lab::start();
    let handset = lab.registered();
    let stale = handset
        .message(CALLEE)
        .with("P-Preferred-Identity", format!("<{}>", handset.sip()));
    let routes = [lab.registrars[1].route(), lab.scscf.route()];
    lab.register_with(&handset, handset.register(), |ok| {
        ok.set("Service-Route", routes.join(", "))
            .set("P-Associated-URI", format!("<{}>", handset.tel()))
    });

    let (message, _) = exchange(&handset, &lab.registrars[1], stale);
    assert_eq!(message.values("Route"), routes);
    assert_eq!(message.uris("P-Asserted-Identity"), [handset.tel()]);
    lab.proxy.await_size("registrations", 1);
}

#[test]
fn the_lifetime_is_that_of_this_contact_in_the_200() {
    let lab = Lab::start();
    let other = format!("<sip:other@{}>", lab.network.address(99, false));
    let handsets = [lab.handset(), lab.handset(), lab.handset(), lab.handset()];
    let [by_parameter, by_header, lasting, refreshed] = &handsets;
    let own = |handset: &Handset| format!("<{}>", handset.contact());
    let grant = |handset: &Handset, contacts: String, expires: u32| {
        lab.register_with(handset, handset.register(), |ok| {
            ok.set("Contact", contacts).with("Expires", expires)
        });
    };

    lab.register_for(refreshed, 2);
    lab.register(refreshed);
    grant(
        lasting,
        format!(
            "{other};expires=0, {};q=1;expires=3600, {other};expires=1",
            own(lasting)
        ),
        1,
    );
    let start = Instant::now();
    grant(
        by_parameter,
        format!("{other};expires=3600, {};expires=2", own(by_parameter)),
        3600,
    );
    grant(
        by_header,
        format!("{}, {other};expires=3600", own(by_header)),
        2,
    );

    lab.proxy.await_size("registrations", 2);
    assert_waited(start, Duration::from_secs(2));
    lab.assert_unregistered(by_parameter);
    lab.assert_unregistered(by_header);
    lab.assert_registered(lasting);
    lab.assert_registered(refreshed);
    lab.scscf
        .expect_refusal(lab.terminating(by_header, "INVITE"), 430);
}

#[test]
fn every_form_of_deregistration_ends_the_registration() {
    let lab = Lab::start();
    let bystander = lab.registered();
    let handsets = [lab.registered(), lab.registered(), lab.registered()];
    let [listed, omitted, all] = &handsets;
    lab.register_for(listed, 0);
    lab.register_with(omitted, omitted.register().set("Expires", 0), |ok| {
        ok.without("Contact")
    });
    lab.register_with(
        all,
        all.register().set("Contact", "*").set("Expires", 0),
        |ok| ok.without("Contact"),
    );

    for handset in &handsets {
        lab.assert_unregistered(handset);
        lab.scscf
            .expect_refusal(lab.terminating(handset, "INVITE"), 430);
    }
    lab.assert_registered(&bystander);
    lab.proxy.await_size("registrations", 1);
}

#[test]
fn a_query_a_challenge_or_a_refused_deregistration_ends_nothing() {
    let lab = Lab::start();
    let handset = lab.registered();
    let query = handset.register().without("Contact").without("Expires");
    lab.register_with(&handset, query, |ok| {
        ok.with("Contact", format!("<{}>;expires=3000", handset.contact()))
    });
    lab.assert_registered(&handset);
    refuse(&lab, &handset, handset.register(), 401);
    lab.assert_registered(&handset);
    refuse(&lab, &handset, handset.register().set("Expires", 0), 501);
    lab.assert_registered(&handset);
}

/// TS 24.229 5.2.2.3.
#[test]
fn a_server_failure_deletes_a_digest_association() {
    let lab = Lab::start();
    for status in [500, 504] {
        let handset = lab.handset();
        let register = || {
            handset
                .register()
                .with("Authorization", handset.authorization(ANSWER))
        };
        lab.register_with(&handset, register(), |ok| ok);
        refuse(&lab, &handset, register(), status);
        assert_eq!(
            integrity_protected(&refuse(&lab, &handset, register(), 401)),
            ["ip-assoc-pending"]
        );
    }
}

#[test]
fn a_new_user_on_the_same_flow_displaces_the_old() {
    let lab = Lab::start();
    let mut handset = lab.registered();
    let old = handset.sip();
    let for_old_user = lab.terminating(&handset, "INVITE");
    handset.subscriber += 1;
    lab.register(&handset);

    let message = handset
        .message(CALLEE)
        .with("P-Preferred-Identity", format!("<{old}>"));
    assert_eq!(
        exchange(&handset, &lab.scscf, message)
            .0
            .uris("P-Asserted-Identity"),
        [handset.sip()]
    );
    lab.scscf.expect_refusal(for_old_user, 430);
    lab.proxy.await_size("registrations", 1);
}

#[test]
fn an_emergency_registration_from_a_second_address_is_separate() {
    let lab = Lab::start();
    let normal = lab.registered();
    let mut emergency = lab.handset();
    (emergency.subscriber, emergency.sos) = (normal.subscriber, true);
    // Each 200 lists both of the subscriber's contacts, the other one first.
    for (handset, other) in [(&emergency, &normal), (&normal, &emergency)] {
        let contacts = format!(
            "<{}>;expires=3600, <{}>;expires=3600",
            other.contact(),
            handset.contact()
        );
        lab.register_with(handset, handset.register(), |ok| {
            ok.set("Contact", contacts)
        });
    }

    assert_ne!(normal.path(), emergency.path());
    lab.assert_registered(&normal);
    emergency.expect_refusal(emergency.invite(CALLEE), 403);
    lab.register_for(&normal, 0);
    let call = connect(
        &emergency,
        &lab.ecscf[0],
        emergency.invite("urn:service:sos"),
    );
    assert_eq!(
        call.invite.uris("P-Asserted-Identity"),
        [emergency.sip(), emergency.tel()]
    );
}

/// TS 24.229 7.2A.13.3: the contacts differ in `sos` alone, which RFC 3261 would call equal.
#[test]
fn an_emergency_registration_on_the_same_flow_is_separate() {
    let lab = Lab::start();
    let mut handset = lab.registered();
    let (normal_path, normal_contact) = (handset.path(), handset.contact());
    handset.sos = true;
    let contacts = format!(
        "<{normal_contact}>;expires=3600, <{}>;expires=2",
        handset.contact()
    );
    lab.register_with(&handset, handset.register(), |ok| {
        ok.set("Contact", contacts)
    });
    assert_ne!(handset.path(), normal_path);
    lab.assert_registered(&handset);

    lab.proxy.await_size("registrations", 1);
    lab.scscf
        .expect_refusal(lab.terminating(&handset, "MESSAGE"), 430);
    handset.sos = false;
    lab.assert_registered(&handset);
    exchange(
        &lab.scscf,
        &handset,
        lab.terminating(&handset, "MESSAGE")
            .set("Route", normal_path),
    );
}

#[test]
fn security_agreement_is_refused_with_420() {
    let lab = Lab::start();
    let handset = lab.handset();
    let register = handset
        .register()
        .with("Require", "sec-agree")
        .with("Proxy-Require", "sec-agree")
        .with(
            "Security-Client",
            "ipsec-3gpp;alg=hmac-sha-1-96;spi-c=1001;spi-s=1002;port-c=7101;port-s=7100",
        );
    let response = handset.expect_refusal(register, 420);
    assert_eq!(response.values("Unsupported"), ["sec-agree"]);
    lab.assert_no_more_of(&handset, &response);
}

#[test]
fn compact_reordered_and_upper_case_headers_register_and_call() {
    let lab = Lab::start();
    let styles: [fn(Sip) -> Sip; 3] = [Sip::compact, Sip::sorted, |message| {
        message.renamed(str::to_uppercase)
    }];
    for style in styles {
        let handset = lab.handset();
        lab.register_with(&handset, style(handset.register()), style);
        let call = connect(&handset, &lab.scscf, style(handset.invite(CALLEE)));
        assert_eq!(call.invite.uris("P-Asserted-Identity"), [handset.sip()]);
        exchange(&handset, &lab.scscf, style(call.caller.request("BYE")));
        connect(&handset, &lab.ecscf[0], style(handset.invite("tel:112"))).hang_up();
    }
}
