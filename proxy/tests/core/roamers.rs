//! Visitors with no interconnect, and callers whom only the PCRF knows (TS 23.167 annex K).

use std::time::Duration;

use mayday::internals::{Command, EpsIdentities, Event, SessionId};

use crate::bearers::{PCRF, with_sdp};
use crate::lab::{CALLEE, ECSCF, HANDSET, Lab, SCSCF, field, request, response};

const HOME: &str = "ims.mnc001.mcc208.3gppnetwork.org";
const IMSI: &str = "208010000000001";
const IMEISV: &[u8] = b"3520990017614823";
const CREDENTIALS: &str = "Authorization: Digest username=\"u\",response=\"\"\r\n";
const ACTION: &str = "<action>anonymous-emergencycall</action>";

fn lab_with(giba: bool, setting: &str) -> Lab {
    let partner =
        format!("roaming = [{{ domains = '{HOME}', interconnect = false, giba = {giba} }}]");
    let lab = Lab::with(&[PCRF, &partner, setting]);
    lab.set_pcrf_up(true);
    lab
}

fn lab() -> Lab {
    lab_with(true, "limits.dialogs = 100")
}

fn with_imei(request: String) -> String {
    let instance = ";+sip.instance=\"<urn:gsma:imei:35209900-176148-0>\"";
    request.replace(">\r\nContent-L", &format!(">{instance}\r\nContent-L"))
}

fn register(lab: &Lab, fields: &str) -> String {
    let register = request("REGISTER", &format!("sip:{HOME}"), HANDSET, fields)
        .replace("user@ims.example", &format!("{IMSI}@{HOME}"))
        .replace(">\r\nContent-L", ";sos>\r\nContent-L");
    with_imei(lab.unique(register))
}

fn anonymous(lab: &Lab) -> String {
    let fields = "P-Preferred-Identity: <sip:imei@127.0.1.1>\r\n";
    with_imei(lab.unique(request("INVITE", "urn:service:sos.fire", HANDSET, fields)))
}

fn known(imsi: &str, msisdn: &str, equipment: &[u8]) -> Event {
    Event::Identities(Box::new(EpsIdentities {
        imsi: imsi.as_bytes().into(),
        msisdn: msisdn.as_bytes().into(),
        equipment: equipment.into(),
    }))
}

fn subscriber() -> Event {
    known(IMSI, "33612345678", IMEISV)
}

/// The session of the one question that has been put.
fn question(lab: &Lab) -> SessionId {
    let opened = lab
        .rx_commands()
        .into_iter()
        .filter_map(|command| match command {
            Command::Open(session, opening) if opening.wants_identities => Some(session),
            _ => None,
        });
    let [session] = opened.collect::<Vec<_>>().try_into().unwrap();
    assert!(session.emergency);
    session
}

/// Sends `request`, and answers the question that it causes.
fn ask(lab: &mut Lab, request: String, answer: Event) {
    lab.receive(HANDSET, request);
    lab.rx_report(question(lab), answer);
}

fn send(lab: &mut Lab, make: impl FnOnce(&Lab) -> String) {
    lab.receive(HANDSET, make(lab));
}

fn asserted(lab: &Lab) -> Vec<String> {
    let invite = lab.last(ECSCF[0], "INVITE");
    let values = (invite.lines()).filter_map(|line| line.strip_prefix("P-Asserted-Identity: "));
    values.map(String::from).collect()
}

#[test]
fn steps_6_and_7_ask_the_pcrf_and_not_the_home_network() {
    let mut lab = lab();
    let first = register(&lab, CREDENTIALS);
    lab.receive(HANDSET, &first);
    lab.receive(HANDSET, &first);
    let [Command::Open(session, opening), Command::Close(closed)] = &lab.rx_commands()[..] else {
        panic!("no single question");
    };
    assert!(opening.wants_identities && session == closed);
    assert_eq!(opening.service.as_deref(), Some(&b"sos"[..]));
    assert_eq!(opening.address.to_string(), "127.0.1.1");
    assert_eq!(lab.all(SCSCF, "").count(), 0);

    for (text, other) in [(";sos>", ">"), ("sip:ims.mnc001", "sip:ims.mnc002")] {
        send(&mut lab, |lab| {
            register(lab, CREDENTIALS).replace(text, other)
        });
    }
    assert_eq!(lab.all(SCSCF, "REGISTER").count(), 2);
}

#[test]
fn step_8_refuses_with_the_body_whether_or_not_the_pcrf_is_up() {
    for (giba, fields, status) in [
        (true, CREDENTIALS, "420"),
        (false, CREDENTIALS, "403"),
        (false, "", "403"),
    ] {
        for (setting, has_body, has_action) in [
            ("emergency.unregistered = true", true, true),
            ("emergency.anonymous_action = false", true, false),
            ("emergency.unregistered = false", false, false),
        ] {
            let mut lab = lab_with(giba, setting);
            lab.set_pcrf_up(has_body != has_action);
            send(&mut lab, |lab| register(lab, fields));
            let refusal = lab.last(HANDSET, status);
            assert_eq!(field(&refusal, "Unsupported") == "sec-agree", giba);
            assert_eq!(refusal.contains(ACTION), has_action);
            for (name, value) in [
                ("Content-Type", "application/3gpp-ims+xml"),
                ("Content-Disposition", "render;handling=optional"),
                ("P-Asserted-Identity", "<sip:127.0.0.10:5060>"),
            ] {
                assert_eq!(field(&refusal, name) == value, has_body, "{refusal}");
            }
        }
    }
}

#[test]
fn step_9_verifies_the_imsi_and_the_imei() {
    for (imsi, equipment, status) in [
        (IMSI, IMEISV, "200"),
        (IMSI, b"352099001761481", "200"),
        (IMSI, b"\x53\x02\x99\x00\x71\x16\x84\x32", "200"),
        (IMSI, b"\x35\x20\x99\x00\x17\x61\x48\x23", "200"),
        (IMSI, b"", "200"),
        (IMSI, b"3520990017614923", "403"),
        (IMSI, b"\x35\x20\x99\x01\x17\x61\x48\x23", "403"),
        ("208010000000002", IMEISV, "403"),
        ("20801000000000", IMEISV, "403"),
        ("", IMEISV, "403"),
    ] {
        let mut lab = lab();
        let register = register(&lab, "");
        ask(&mut lab, register, known(imsi, "33612345678", equipment));
        assert_eq!(lab.last(HANDSET, status).contains(ACTION), status == "403");
        assert_eq!(lab.tables().registrations, u64::from(status == "200"));
        assert!(matches!(lab.rx_commands()[..], [Command::Close(_)]));
    }
}

#[test]
fn step_10_issues_the_identities_of_the_msisdn() {
    let number = format!("<sip:+33612345678@{HOME};user=phone>, <tel:+33612345678>");
    let derived = format!("<sip:{IMSI}@{HOME}>");
    for (msisdn, identities) in [
        ("33612345678", &number),
        ("", &derived),
        ("1>\r\nX: y", &derived),
    ] {
        let mut lab = lab();
        let first = register(&lab, CREDENTIALS);
        ask(&mut lab, first, known(IMSI, msisdn, IMEISV));
        send(&mut lab, |lab| register(lab, "Expires: 600000\r\n"));
        let ok = lab.last(HANDSET, "200");
        assert_eq!(field(&ok, "P-Associated-URI"), identities);
        assert_eq!(
            field(&ok, "Contact"),
            "<sip:127.0.1.1:5060;sos>;+sip.instance=\"<urn:gsma:imei:35209900-176148-0>\";expires=3600"
        );
        lab.wait(3590);
        assert_eq!(
            (lab.tables().registrations, lab.all(SCSCF, "").count()),
            (1, 0)
        );
        lab.assert_drains();
    }
}

#[test]
fn steps_11_and_12_assert_what_was_issued() {
    let mut lab = lab();
    let giba = register(&lab, "");
    ask(&mut lab, giba, subscriber());
    let (tel, sip) = (
        "<tel:+33612345678>",
        &*format!("<sip:+33612345678@{HOME};user=phone>"),
    );
    for claim in [tel, "<tel:+33600000000>"] {
        let fields = format!("P-Preferred-Identity: {claim}\r\n");
        send(&mut lab, |lab| {
            lab.unique(request("INVITE", "tel:112", HANDSET, &fields))
        });
        let mut identities = asserted(&lab);
        identities.sort();
        assert_eq!(identities, [sip, tel]);
    }
    assert_eq!(lab.all(ECSCF[0], "INVITE").count(), 2);
    send(&mut lab, |lab| {
        lab.unique(request("INVITE", CALLEE, HANDSET, ""))
    });
    lab.last(HANDSET, "403");

    let path = field(&lab.last(HANDSET, "200"), "Path").to_owned();
    lab.receive(
        ECSCF[0],
        request(
            "INVITE",
            "sip:phone",
            ECSCF[0],
            &format!("Route: {path}\r\n"),
        ),
    );
    lab.last(HANDSET, "INVITE");
}

#[test]
fn a_registration_is_refreshed_without_the_pcrf_and_ends_only_by_expiry() {
    let mut lab = lab();
    send(&mut lab, |lab| register(lab, ""));
    lab.advance(Duration::from_millis(1990));
    assert!(lab.sent.is_empty());
    lab.tick();
    lab.last(HANDSET, "403");
    lab.rx_commands();

    let giba = register(&lab, "Expires: 100\r\n");
    ask(&mut lab, giba, subscriber());
    lab.set_pcrf_up(false);
    lab.wait(90);
    lab.reset();
    send(&mut lab, |lab| register(lab, "Expires: 100\r\n"));
    assert!(field(&lab.last(HANDSET, "200"), "P-Associated-URI").ends_with(", <tel:+33612345678>"));
    send(&mut lab, |lab| register(lab, "Expires: 0\r\n"));
    lab.last(HANDSET, "501");
    lab.wait(90);
    assert_eq!(lab.tables().registrations, 1);
}

#[test]
fn steps_13_to_15_use_the_identities_that_were_kept() {
    for (seconds, equipment, is_kept) in [
        (5, IMEISV, true),
        (40, IMEISV, false),
        (5, b"4900000000000000", false),
    ] {
        let mut lab = lab_with(false, "limits.dialogs = 100");
        let refused = register(&lab, CREDENTIALS);
        ask(&mut lab, refused, known(IMSI, "33612345678", equipment));
        lab.wait(seconds);
        send(&mut lab, anonymous);
        assert_eq!(lab.all(ECSCF[0], "INVITE").count(), usize::from(is_kept));
        if !is_kept {
            lab.rx_report(question(&lab), subscriber());
        }
        assert_eq!(
            asserted(&lab),
            ["<tel:+33612345678>", &format!("<sip:{IMSI}@{HOME}>")]
        );
        assert_eq!(
            field(&lab.last(ECSCF[0], "INVITE"), "P-Preferred-Identity"),
            ""
        );
    }
}

#[test]
fn steps_13_to_15_ask_again_in_the_session_of_the_call() {
    let mut lab = lab();
    let invite = with_sdp(anonymous(&lab), "offer");
    lab.receive(HANDSET, &invite);
    lab.receive(HANDSET, &invite);
    assert_eq!((lab.all(HANDSET, "100").count(), lab.sent.len()), (2, 2));
    let [Command::Open(session, opening)] = &lab.rx_commands()[..] else {
        panic!("no single question");
    };
    assert_eq!(opening.service.as_deref(), Some(&b"sos.fire"[..]));
    assert_eq!(&*opening.description.as_ref().unwrap().sdp, b"offer");
    lab.rx_report(*session, known("310410123456789", "", b""));
    assert_eq!(
        asserted(&lab),
        ["<sip:310410123456789@ims.mnc410.mcc310.3gppnetwork.org>"]
    );
    assert!(lab.rx_commands().is_empty());
    lab.receive(ECSCF[0], response(&lab.last(ECSCF[0], "INVITE"), 486, ""));
    assert!(matches!(lab.rx_commands()[..], [Command::Close(closed)] if closed == *session));
}

#[test]
fn a_slow_or_dead_pcrf_costs_an_emergency_call_at_most_the_wait() {
    for (setting, is_up, tenths) in [
        ("limits.dialogs = 100", true, 3),
        ("pcrf.emergency_wait = '100ms'", true, 1),
        ("pcrf.on_failure = 'refuse'", false, 0),
        ("pcrf.identities = false", true, 0),
    ] {
        let mut lab = lab_with(true, setting);
        lab.set_pcrf_up(is_up);
        send(&mut lab, anonymous);
        lab.advance(Duration::from_millis(350));
        // A late answer changes nothing.
        lab.rx_report(lab.rx_commands()[0].session(), subscriber());
        assert_eq!(lab.times(ECSCF[0], "INVITE"), [tenths]);
        assert!(asserted(&lab).is_empty());
        assert_ne!(
            field(&lab.last(ECSCF[0], "INVITE"), "P-Preferred-Identity"),
            ""
        );
        lab.assert_drains();
    }
}

#[test]
fn a_cancel_waits_with_its_invite_and_a_message_leaves_no_session() {
    let mut lab = lab();
    for method in ["INVITE", "CANCEL"] {
        lab.receive(HANDSET, request(method, "tel:112", HANDSET, ""));
    }
    lab.rx_report(question(&lab), subscriber());
    lab.last(HANDSET, "200");
    lab.receive(ECSCF[0], response(&lab.last(ECSCF[0], "INVITE"), 180, ""));
    lab.last(ECSCF[0], "CANCEL");

    let message = lab.unique(request("MESSAGE", "tel:112", HANDSET, ""));
    ask(&mut lab, message, subscriber());
    assert!(lab.last(ECSCF[0], "MESSAGE").contains("<tel:+33612345678>"));
    assert!(matches!(lab.rx_commands()[..], [Command::Close(_)]));
}
