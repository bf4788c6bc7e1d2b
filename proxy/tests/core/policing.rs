//! What is taken from a message, and added to it, at the edge of the trust domain.

use crate::lab::{
    ANSWERED, CALLEE, ECSCF, HANDSET, Lab, SCSCF, field, request, request_of_callee, response,
};

const INNER: &str = ";cpc=inner;OLI=inner;%69otl=inner";

#[test]
fn cpc_oli_and_iotl_cross_the_boundary_in_neither_direction() {
    let (mut lab, path) = Lab::registered();
    let fields = format!("To: <sip:+1{INNER}@ims.example{INNER};user=phone>\r\nRoute: {path}\r\n");
    let marked = |from| {
        request("INVITE", &format!("tel:+1{INNER};isub=2"), from, &fields)
            .replace(">;tag=a", &format!("{INNER}>{INNER};tag=a"))
    };
    lab.receive(
        HANDSET,
        marked(HANDSET).replace("1:5060>", &format!("1:5060{INNER}>")),
    );
    let invite = lab.last(SCSCF, "INVITE");
    assert!(
        invite.starts_with("INVITE tel:+1;isub=2 ") && !invite.contains("inner"),
        "{invite}"
    );
    assert_eq!(field(&invite, "To"), "<sip:+1@ims.example;user=phone>");

    lab.receive(SCSCF, marked(SCSCF));
    let invite = lab.last(HANDSET, "INVITE");
    assert!(invite.starts_with("INVITE tel:+1;isub=2 "));
    assert_eq!(field(&invite, "From"), "<sip:user@ims.example>;tag=a");

    let stranger = "127.0.1.2:5060";
    let preferred = format!("P-Preferred-Identity: tel:+1{INNER}\r\n");
    lab.receive(stranger, request("INVITE", "tel:112", stranger, &preferred));
    assert_eq!(
        field(&lab.last(ECSCF[0], "INVITE"), "P-Preferred-Identity"),
        "tel:+1"
    );
}

#[test]
fn the_iotl_of_a_service_route_goes_to_the_core_and_not_to_the_handset() {
    let mut lab = Lab::new();
    let route = "<sip:127.0.0.20:5080;lr;iotl=visiteda-homea>";
    lab.receive(HANDSET, request("REGISTER", "sip:ims.example", HANDSET, ""));
    let fields = format!("Service-Route: {route}\r\n");
    lab.receive(SCSCF, response(&lab.last(SCSCF, "REGISTER"), 200, &fields));
    assert_eq!(
        field(&lab.last(HANDSET, "200"), "Service-Route"),
        "<sip:127.0.0.20:5080;lr>"
    );
    lab.receive(HANDSET, request("MESSAGE", "tel:+1", HANDSET, ""));
    assert_eq!(field(&lab.last(SCSCF, "MESSAGE"), "Route"), route);
}

#[test]
fn a_register_without_credentials_gains_the_configured_access_type() {
    let fixed = r#"access.network_type = "ADSL""#;
    for (settings, fields, expected) in [
        (&[fixed][..], "", "ADSL;network-provided"),
        (&[fixed], "Authorization: Digest username=\"u\"\r\n", ""),
        (&[], "", ""),
    ] {
        let mut lab = Lab::with(settings);
        lab.receive(
            HANDSET,
            request("REGISTER", "sip:ims.example", HANDSET, fields),
        );
        assert_eq!(
            field(&lab.last(SCSCF, "REGISTER"), "P-Access-Network-Info"),
            expected
        );
    }
}

#[test]
fn esnet_is_ours_to_give_and_goes_on_all_of_an_emergency_toward_the_core() {
    let claim = "Resource-Priority: ESNET.4, wps.0\r\n";
    for (settings, expected) in [
        (
            &[r#"emergency.resource_priority = "esnet.1""#][..],
            &["esnet.1"][..],
        ),
        (&[], &[]),
    ] {
        let mut lab = Lab::with(settings);
        let given = |lab: &Lab, to, method| -> Vec<String> {
            let sent = lab.last(to, method);
            let values = sent
                .lines()
                .filter_map(|line| line.strip_prefix("Resource-Priority: "));
            values.map(Into::into).collect()
        };
        lab.register(HANDSET, "");
        lab.receive(HANDSET, request("MESSAGE", CALLEE, HANDSET, claim));
        assert!(
            given(&lab, SCSCF, "REGISTER").is_empty() && given(&lab, SCSCF, "MESSAGE").is_empty()
        );

        let register = request("REGISTER", "sip:ims.example", HANDSET, claim);
        lab.receive(HANDSET, register.replace("5060>", "5060;sos>"));
        assert_eq!(given(&lab, SCSCF, "REGISTER"), expected);
        lab.receive(HANDSET, request("INVITE", "tel:112", HANDSET, claim));
        for (ecscf, status) in ECSCF.into_iter().zip([503, 200]) {
            assert_eq!(given(&lab, ecscf, "INVITE"), expected);
            lab.receive(ecscf, response(&lab.last(ecscf, "INVITE"), status, ""));
        }
        let info = request_of_callee("INFO", ECSCF[1], &lab.last(ECSCF[1], "INVITE"), claim);
        lab.receive(ECSCF[1], info);
        assert!(given(&lab, HANDSET, "INFO").is_empty());
        for method in ["ACK", "BYE"] {
            lab.receive(
                HANDSET,
                request(method, "sip:psap", HANDSET, &format!("{ANSWERED}{claim}")),
            );
            assert_eq!(given(&lab, ECSCF[1], method), expected);
        }
    }
}

#[test]
fn privacy_hides_the_asserted_identity_in_requests_and_responses_and_itself_stays() {
    let (mut lab, path) = Lab::registered();
    for (privacy, hides) in [
        ("id", true),
        ("user; ID ;critical", true),
        ("user\r\nPrivacy: session, id", true),
        ("header", true),
        ("none", false),
        ("user;idle", false),
    ] {
        let privacy = format!("Privacy: {privacy}\r\n");
        let fields = format!("{privacy}P-Asserted-Identity: <tel:+15550199>\r\nRoute: {path}\r\n");
        lab.receive(SCSCF, lab.unique(request("INVITE", CALLEE, SCSCF, &fields)));
        let delivered = lab.last(HANDSET, "INVITE");
        lab.receive(HANDSET, response(&delivered, 200, &privacy));
        lab.receive(
            HANDSET,
            lab.unique(request("INVITE", CALLEE, HANDSET, &privacy)),
        );
        let forwarded = lab.last(SCSCF, "INVITE");
        lab.receive(SCSCF, response(&forwarded, 183, &fields));
        for (message, hides) in [
            (delivered, hides),
            (lab.last(HANDSET, "183"), hides),
            (forwarded, false),
            (lab.last(SCSCF, "200"), false),
        ] {
            assert_eq!(message.contains("P-Asserted-Identity"), !hides, "{message}");
            assert!(message.contains(&privacy));
        }
    }
}
