//! A flaw in a field that routing does not need never costs an emergency call.

use mayday_sip::{CSeq, HeaderName, Message, NameAddr, StartLine, Via};

use crate::lab::{
    ANSWERED, CALLEE, ECSCF, HANDSET, Lab, NEVER, SCSCF, field, request, request_of_callee,
    response,
};

const SDP: &str =
    "v=0\r\no=- 1 1 IN IP4 127.0.1.1\r\ns=-\r\nm=audio 4000 RTP/AVP 0\r\na=sendrecv\r\n";

/// Fields that a proxy reads or edits, and some that it does not know.
const OPTIONAL: &str = "Accept Authorization Contact Content-Type Expires Geolocation Max-Forwards \
    P-Access-Network-Info P-Asserted-Identity P-Charging-Vector P-Preferred-Identity Path Priority \
    Privacy Proxy-Require Record-Route Require Resource-Priority Security-Client Security-Verify \
    Session-Expires Supported Timestamp User-Agent X-Other";

const JUNK: [&[u8]; 16] = [
    b"",
    b",",
    b";;=",
    b"\"open",
    b"<sip:open",
    b">",
    b"\\",
    b"-1",
    b"99999999999999999999",
    b"a\0b",
    b"\xff\xfe\xc3",
    b"a\rb",
    b"a\nb",
    b"a\r\n",
    b"\r\n \r\n\tb",
    b"%",
];

type Flaw = (String, Box<dyn Fn(&str) -> Vec<u8>>);

fn flaw(name: impl Into<String>, edit: impl Fn(&str) -> Vec<u8> + 'static) -> Flaw {
    (name.into(), Box::new(edit))
}

fn replacing(old: &'static str, new: &'static str) -> Flaw {
    flaw(format!("{old:?} as {new:?}"), move |message| {
        message.replacen(old, new, 1).into()
    })
}

/// Rewrites the line of the first field called `name`, which has no line end.
fn editing(name: &'static str, what: &str, edit: impl Fn(&str) -> String + 'static) -> Flaw {
    flaw(format!("{name} {what}"), move |message| {
        let line = format!("{name}: {}", field(message, name));
        let new = Some(edit(&line)).filter(|new| !new.is_empty());
        let new = new.map_or(String::new(), |new| new + "\r\n");
        message.replacen(&format!("{line}\r\n"), &new, 1).into()
    })
}

fn inserting(lines: Vec<u8>) -> Flaw {
    let name: String = lines.escape_ascii().take(60).map(char::from).collect();
    flaw(name, move |message| {
        let (head, rest) = message.split_at(message.find("From:").unwrap());
        [head.as_bytes(), &lines, b"\r\n", rest.as_bytes()].concat()
    })
}

/// Flaws that leave all that names a transaction and a dialog readable.
fn harmless() -> Vec<Flaw> {
    let mut flaws = vec![
        replacing("", " \t"),
        replacing("", "\u{feff}"),
        replacing("", "\0"),
        replacing(" ", "  "),
        replacing(" ", "\t"),
        replacing("\r\n", " \r\n"),
        replacing("\r\n", "\r\r\n"),
        replacing("\r\n", "\r"),
        replacing("SIP/2.0", "sip/2.1"),
        replacing("\r\nVia", "\r\n Via"),
        replacing("\r\nVia", "\r\nVia:\r\nVia"),
        replacing("\r\nFrom", "\rFrom"),
        replacing("From: ", "From: Doe, John "),
        replacing("From: ", "From: \"open "),
        replacing("From: ", "From: \"a\rb\0\" "),
        replacing("From: ", "From:\r\nFrom: "),
        replacing("From: <", "From: "),
        replacing("To: ", "To: a@b:c "),
        replacing(">;tag=", ";tag="),
        replacing(">;tag=", "> junk;tag="),
        replacing("\r\n\r\n", "\r\n"),
        flaw("line feeds", |message| {
            let (head, body) = message.split_once("\r\n\r\n").unwrap();
            format!("{}\n\n{body}", head.replace("\r\n", "\n")).into()
        }),
        flaw("padding", |message| format!("{message}\0\0").into()),
        editing("CSeq", "in lower case", str::to_lowercase),
        editing("CSeq", "with no space", |line| line.replace("1 ", "1")),
        editing("CSeq", "with no method", |_| "CSeq: 1".into()),
        editing("CSeq", "with more", |line| format!("{line};x")),
        editing("Content-Length", "missing", |_| String::new()),
        editing("Content-Length", "twice", |line| format!("l: 7\r\n{line}")),
        inserting("X-Many: 1\r\n".repeat(235).trim_end().into()),
        inserting("Accept: a/b\r\n".repeat(400).trim_end().into()),
        inserting(b"no colon".into()),
        inserting(b": no name".into()),
        inserting(b"two words: x".into()),
        inserting(b"\xff\0: x".into()),
    ];
    for length in ["", "0", "5", "-1", "x", "9999", "99999999999"] {
        let line = format!("Content-Length: {length}");
        flaws.push(editing("Content-Length", length, move |_| line.clone()));
    }
    for name in ["From", "To", "Call-ID", "CSeq"] {
        flaws.push(editing(name, "twice", |line| format!("{line}\r\n{line}")));
        flaws.push(editing(name, "and junk", move |line| {
            format!("{line}\r\n{name}: ?")
        }));
    }
    for name in OPTIONAL.split_whitespace() {
        flaws.extend(JUNK.map(|junk| inserting([name.as_bytes(), b": ", junk].concat())));
    }
    flaws
}

/// Flaws that lose something, which is then made up or taken from the request.
fn lossy() -> Vec<Flaw> {
    let mut flaws = vec![replacing("CSeq: 1", "CSeq: 10000000001")];
    for name in ["From", "To", "Call-ID", "CSeq"] {
        flaws.push(editing(name, "missing", |_| String::new()));
        flaws.push(editing(name, "empty", move |_| format!("{name}:")));
    }
    // Any word is a Call-ID.
    flaws.extend(
        ["From", "To", "CSeq"].map(|name| editing(name, "junk", move |_| format!("{name}: ?"))),
    );
    flaws
}

fn of_requests() -> Vec<Flaw> {
    let mut flaws = harmless();
    flaws.extend([
        replacing(" SIP/2.0\r\n", "\r\n"),
        replacing(" SIP/2.0\r\n", "SIP/2.0\r\n"),
        flaw("a lower-case method", |message| {
            let (method, rest) = message.split_once(' ').unwrap();
            format!("{} {rest}", method.to_lowercase()).into()
        }),
        replacing("SIP/2.0/UDP ", ""),
        replacing(":5060;branch", ":99999;branch"),
        replacing(":5060;branch", "::1:x;branch"),
        replacing(";rport", ";rport;x=\""),
        editing("CSeq", "of another method", |_| "CSeq: 1 OPTIONS".into()),
    ]);
    flaws
}

fn with_sdp(message: String) -> String {
    let fields = format!(
        "Content-Type: application/sdp\r\nContent-Length: {}",
        SDP.len()
    );
    message.replace("Content-Length: 0", &fields) + SDP
}

/// The last such message, which a strict receiver must be able to match.
#[track_caller]
fn sound(lab: &Lab, to: &str, kind: &str, flaw: &str) -> String {
    let sent = lab.all(to, kind).last();
    let text = &sent.unwrap_or_else(|| panic!("{flaw}: no {kind}")).text;
    let message = Message::parse(text.as_bytes()).unwrap();
    let single = |name| match message.headers_named(name).collect::<Vec<_>>()[..] {
        [header] if !header.value().is_empty() => header.value(),
        _ => panic!("{flaw}: {name:?} in {text}"),
    };
    let has_method = |cseq: CSeq| match message.start_line() {
        StartLine::Request { token, .. } => cseq.token == token,
        StartLine::Response { .. } => cseq.token.iter().all(u8::is_ascii_uppercase),
    };
    single(HeaderName::CallId);
    let is_sound = message.is_canonical()
        && message
            .values(HeaderName::Via)
            .all(|via| Via::parse(via).is_ok())
        && NameAddr::parse(single(HeaderName::From)).is_ok()
        && NameAddr::parse(single(HeaderName::To)).is_ok()
        && CSeq::parse(single(HeaderName::CSeq)).is_ok_and(has_method);
    assert!(is_sound, "{flaw}: {text}");
    text.clone()
}

#[track_caller]
fn assert_has_sdp(message: &str, flaw: &str) {
    assert!(
        message.ends_with(&format!("\r\n\r\n{SDP}")),
        "{flaw}: {message}"
    );
}

/// A request of the handset in the dialog that this 200 made.
fn within(method: &str, ok: &str) -> String {
    let to = format!("To: {}\r\n", field(ok, "To"));
    let own = format!("Call-ID: {HANDSET}");
    request(method, "sip:psap", HANDSET, &to)
        .replace("z9hG4bK", "z9hG4bKin")
        .replace("<sip:user@ims.example>;tag=a", field(ok, "From"))
        .replace(&own, &format!("Call-ID: {}", field(ok, "Call-ID")))
}

#[track_caller]
fn end_call(mut lab: Lab, flaw: &str) {
    let ok = sound(&lab, HANDSET, "200", flaw);
    for method in ["ACK", "BYE"] {
        lab.receive(HANDSET, within(method, &ok));
        sound(&lab, ECSCF[0], method, flaw);
    }
    lab.receive(ECSCF[0], response(&lab.last(ECSCF[0], "BYE"), 200, ""));
    assert_eq!(lab.tables().dialogs, 0, "{flaw}");
}

fn calling() -> (Lab, String) {
    let mut lab = Lab::new();
    lab.receive(HANDSET, request("INVITE", "tel:112", HANDSET, ""));
    let invite = lab.last(ECSCF[0], "INVITE");
    (lab, invite)
}

#[test]
fn a_flawed_invite_makes_one_whole_call() {
    for (name, flaw) in of_requests().into_iter().chain(lossy()) {
        for (mut lab, uri) in [
            (Lab::new(), "urn:service:sos"),
            (Lab::registered().0, "sip:112@ims.example"),
        ] {
            let flawed = flaw(&with_sdp(request("INVITE", uri, HANDSET, "")));
            lab.receive(HANDSET, &flawed);
            lab.receive(HANDSET, &flawed);
            assert_eq!(lab.times(ECSCF[0], "INVITE"), [0], "{name}");
            let invite = sound(&lab, ECSCF[0], "INVITE", &name);
            assert!(invite.starts_with("INVITE urn:service:sos SIP/2.0\r\n"));
            assert_has_sdp(&invite, &name);
            lab.receive(ECSCF[0], response(&invite, 200, ""));
            let via = field(&lab.last(HANDSET, "200"), "Via").to_owned();
            assert!(via.contains(";branch=z9hG4bKINVITE;"), "{name}: {via}");
            end_call(lab, &name);
        }
    }
}

#[test]
fn a_flawed_response_to_it_connects_the_call() {
    let status_lines = [
        replacing(" X\r\n", "X\r\n"),
        replacing(" X\r\n", "\r\n"),
        replacing(" X\r\n", " a\rb\r\n"),
        replacing("Via: SIP/2.0/UDP 127.0.1.1", "Subject: "),
    ];
    for (name, flaw) in harmless().into_iter().chain(lossy()).chain(status_lines) {
        let (mut lab, invite) = calling();
        lab.receive(ECSCF[0], flaw(&response(&invite, 180, "")));
        sound(&lab, HANDSET, "180", &name);
        let ok = flaw(&with_sdp(response(&invite, 200, "")));
        lab.receive(ECSCF[0], &ok);
        assert_has_sdp(&sound(&lab, HANDSET, "200", &name), &name);
        let first = lab.sent.len();
        lab.receive(ECSCF[0], &ok);
        assert_eq!(lab.times(ECSCF[0], "BYE"), NEVER, "{name}");
        lab.sent.truncate(first);
        end_call(lab, &name);
    }
}

#[test]
fn a_200_that_may_be_that_of_the_cancel_is_not_taken_for_an_answer() {
    let (mut lab, invite) = calling();
    lab.receive(ECSCF[0], response(&invite, 180, ""));
    lab.receive(HANDSET, request("CANCEL", "tel:112", HANDSET, ""));
    let cancel = lab.last(ECSCF[0], "CANCEL");
    lab.reset();
    for status in [200, 487] {
        let answer = response(&cancel, status, "");
        lab.receive(ECSCF[0], answer.replace("CSeq: 1 CANCEL\r\n", ""));
    }
    assert_eq!(
        ["200", "487"].map(|it| lab.times(HANDSET, it).len()),
        [0, 1]
    );
    lab.assert_drains();
}

#[test]
fn flawed_requests_and_responses_pass_within_the_call_in_both_directions() {
    for (name, flaw) in harmless() {
        let (mut lab, invite) = calling();
        lab.receive(ECSCF[0], response(&invite, 200, ""));
        lab.receive(
            HANDSET,
            flaw(&request("ACK", "sip:psap", HANDSET, ANSWERED)),
        );
        sound(&lab, ECSCF[0], "ACK", &name);
        for (method, from, to) in [
            ("UPDATE", HANDSET, ECSCF[0]),
            ("INVITE", ECSCF[0], HANDSET),
            ("BYE", HANDSET, ECSCF[0]),
        ] {
            lab.reset();
            let sent = match from {
                HANDSET => request(method, "sip:psap", from, ANSWERED),
                _ => request_of_callee(method, from, &invite, ""),
            };
            lab.receive(from, flaw(&sent));
            let received = sound(&lab, to, method, &name);
            lab.receive(to, flaw(&response(&received, 200, "")));
            sound(&lab, from, "200", &name);
        }
        assert_eq!(lab.tables().dialogs, 0, "{name}");
    }
}

#[test]
fn a_flawed_emergency_registration_is_made() {
    let contacts = [
        replacing(";sos>", ";sos"),
        replacing(";sos>", "> junk;sos"),
        replacing(";sos>", ";sos>, <open"),
        replacing("Contact: <", "Contact: \"open <"),
        replacing("<sip:127.0.1.1:5060;sos", "<sip:u@2001:db8::1;sos"),
        replacing("sip:ims.example SIP", "ims.example SIP"),
        replacing(";rport", ";rport\r\nVia: junk"),
    ];
    for (name, flaw) in of_requests().into_iter().chain(lossy()).chain(contacts) {
        let register = request("REGISTER", "sip:ims.example", HANDSET, "");
        let mut lab = Lab::new();
        lab.receive(HANDSET, flaw(&register.replace("5060>", "5060;sos>")));
        let register = sound(&lab, SCSCF, "REGISTER", &name);
        assert_registers(lab, response(&register, 200, "").into(), &name);
    }
}

#[test]
fn a_flawed_200_makes_it_too() {
    for (name, flaw) in harmless().into_iter().chain(lossy()) {
        let register = request("REGISTER", "sip:ims.example", HANDSET, "");
        let mut lab = Lab::new();
        lab.receive(HANDSET, register.replace("5060>", "5060;sos>"));
        let contact = format!("Contact: <sip:{HANDSET};sos>;expires=60\r\n");
        let ok = response(&lab.last(SCSCF, "REGISTER"), 200, &contact);
        assert_registers(lab, flaw(&ok), &name);
    }
}

#[track_caller]
fn assert_registers(mut lab: Lab, ok: Vec<u8>, flaw: &str) {
    lab.receive(SCSCF, ok);
    sound(&lab, HANDSET, "200", flaw);
    lab.receive(HANDSET, request("INVITE", "tel:112", HANDSET, ""));
    let invite = lab.last(ECSCF[0], "INVITE");
    let asserted = field(&invite, "P-Asserted-Identity");
    assert_eq!(asserted, "<sip:user@ims.example>", "{flaw}");
    lab.receive(HANDSET, request("MESSAGE", CALLEE, HANDSET, ""));
    assert_eq!(lab.times(HANDSET, "403"), [0], "{flaw}");
}

#[test]
fn an_ordinary_request_is_not_mended() {
    let mut flaws = lossy();
    flaws.extend([replacing("From: ", "From: \"open "), inserting(b"x".into())]);
    for (name, flaw) in flaws {
        for method in ["INVITE", "REGISTER"] {
            let (mut lab, _) = Lab::registered();
            lab.receive(HANDSET, flaw(&request(method, CALLEE, HANDSET, "")));
            let refusals = lab.times(HANDSET, "400").len();
            assert_eq!((refusals, lab.sent.len()), (1, 1), "{name}");
        }
    }
}

#[test]
fn mending_lets_no_forged_field_through() {
    for separator in ["\r", "\n", "\r\n\r\n", "\r\r\n"] {
        let forged = format!("Subject: x{separator}P-Asserted-Identity: <sip:forged@h>\r\nbad\r\n");
        let mut lab = Lab::new();
        lab.receive(HANDSET, request("INVITE", "tel:112", HANDSET, &forged));
        let invite = sound(&lab, ECSCF[0], "INVITE", separator);
        assert!(!invite.contains("forged"), "{invite}");
    }
}

#[test]
fn only_a_whole_cell_identity_of_another_country_sends_a_caller_elsewhere() {
    for (cell, is_abroad) in [
        ("2080100070000a01", true),
        ("208", false),
        ("208 is not a cell", false),
        ("0000000000000000", false),
        ("9999999999999999", false),
        ("1234567890123456", false),
    ] {
        let mut lab = Lab::with(&["node.mcc = 262"]);
        lab.register(HANDSET, "");
        let access = format!("P-Access-Network-Info: 3GPP-NR;utran-cell-id-3gpp={cell}\r\n");
        lab.receive(HANDSET, request("INVITE", "tel:112", HANDSET, &access));
        assert_eq!(
            lab.times(ECSCF[0], "INVITE").is_empty(),
            is_abroad,
            "{cell}"
        );
    }
}
