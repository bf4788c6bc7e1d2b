use mayday_sip::{
    ErrorKind, HeaderName, MAX_HEADERS, MAX_MESSAGE_BYTES, Message, Method, Splice, StartLine,
};

use crate::{Random, request, request_of_length, text};

pub(crate) const ODD_FIELDS: &str = "t: <sip:b@h>\r\nVIA  : SIP/2.0/UDP a,\r\n SIP/2.0/UDP b\r\nX-Other:1\r\n\
    p-CHARGING-function-addresses:\tccf=x \r\nv: SIP/2.0/TCP c\r\nSubject:\r\nI:\r\n\tfolded\r\n";

#[test]
fn fields_are_found_however_they_are_written() {
    let bytes = request(ODD_FIELDS, b"");
    let message = Message::parse(&bytes).unwrap();
    let values = |name| message.values(name).map(text).collect::<Vec<_>>();
    assert_eq!(
        values(HeaderName::Via),
        ["SIP/2.0/UDP a", "SIP/2.0/UDP b", "SIP/2.0/TCP c"]
    );
    assert_eq!(values(HeaderName::To), ["<sip:b@h>"]);
    assert_eq!(values(HeaderName::CallId), ["folded"]);
    assert_eq!(values(HeaderName::PChargingFunctionAddresses), ["ccf=x"]);
    assert_eq!(values(HeaderName::Other), ["1"]);
    assert!(
        message.repeated().contains(HeaderName::Via)
            && !message.repeated().contains(HeaderName::To)
    );
    let lines: Vec<u8> = message
        .headers()
        .flat_map(|header| header.line)
        .copied()
        .collect();
    assert_eq!(lines, message.header_block());
}

#[test]
fn names_are_given_as_written() {
    let bytes = request(&format!("{ODD_FIELDS}no colon\r\n"), b"");
    let (message, _) = Message::parse_tolerant(&bytes).unwrap();
    let tokens: Vec<_> = message
        .headers()
        .map(|header| text(header.token()))
        .collect();
    assert_eq!(
        tokens.join(" "),
        "t VIA X-Other p-CHARGING-function-addresses v Subject I  Content-Length"
    );
}

#[test]
fn a_message_that_is_read_into_keeps_nothing_of_the_last() {
    let (first, second) = (
        request(ODD_FIELDS, b"body"),
        b"SIP/2.0 200 OK\r\nv: a\r\n\r\n",
    );
    let mut message = Message::default();
    assert_eq!(message.read(&first), Ok(None));
    assert!(message.read(b"junk\r\n").is_err());
    assert_eq!(
        (message.as_bytes(), message.body()),
        (&first[..], &b"body"[..])
    );
    assert_eq!(message.read(second), Ok(None));
    assert_eq!(message.header_block(), b"v: a\r\n");
    assert_eq!(message.values(HeaderName::Via).collect::<Vec<_>>(), [b"a"]);
    assert_eq!(message.value(HeaderName::To), None);
    assert!(message.body().is_empty() && !message.is_canonical());
}

#[test]
fn a_value_is_found_after_a_name_of_any_length() {
    for length in 1..300 {
        let bytes = request(&format!("{}: value\r\n", "q".repeat(length)), b"");
        assert_eq!(
            Message::parse(&bytes).unwrap().value(HeaderName::Other),
            Some(&b"value"[..])
        );
    }
}

#[test]
fn start_lines() {
    let start_line = |bytes| Message::parse(bytes).unwrap().start_line();
    let (token, uri) = (&b"invite"[..], &b"tel:112"[..]);
    let method = Method::Extension;
    assert_eq!(
        start_line(b"\r\ninvite tel:112 sip/2.0\r\n\r\n"),
        StartLine::Request { method, token, uri }
    );
    assert_eq!(
        start_line(b"SIP/2.0 100 \r\n\r\n"),
        StartLine::Response {
            status: 100,
            reason: b""
        }
    );
}

#[test]
fn a_binary_body_ends_at_its_content_length() {
    let body: Vec<u8> = (0..=255).chain(*b"\r\n\r\n").collect();
    let bytes = request("", &body);
    let with_excess = [&bytes[..], b"BYE"].concat();
    let message = Message::parse(&with_excess).unwrap();
    assert_eq!(
        (message.body(), message.as_bytes()),
        (&body[..], &bytes[..])
    );
}

#[test]
fn errors_name_the_cause_and_the_offset() {
    for (input, kind, offset) in [
        ("\r\n\r\n", ErrorKind::Empty, 0),
        ("BYE a:b SIP/3.0\r\n\r\n", ErrorKind::Version, 8),
        ("BYE a: b SIP/2.0\r\n\r\n", ErrorKind::StartLine, 3),
        ("SIP/2.0 700 No\r\n\r\n", ErrorKind::StartLine, 8),
        (
            "\r\nBYE a:b SIP/2.0\r\nno colon\r\n\r\n",
            ErrorKind::Header,
            19,
        ),
        (
            "BYE a:b SIP/2.0\r\nSubject: one\rTo: hidden\r\n\r\n",
            ErrorKind::Header,
            17,
        ),
        ("BYE a:b SIP/2.0\r\nTo: x\r\n", ErrorKind::Unterminated, 24),
        (
            "BYE a:b SIP/2.0\r\nl: -1\r\n\r\n",
            ErrorKind::ContentLength,
            20,
        ),
        (
            "BYE a:b SIP/2.0\r\nl: 0\r\nl: 1\r\n\r\nx",
            ErrorKind::ContentLength,
            26,
        ),
        ("BYE a:b SIP/2.0\r\nl: 2\r\n\r\nx", ErrorKind::ShortBody, 26),
    ] {
        let error = Message::parse(input.as_bytes()).unwrap_err();
        assert_eq!((error.kind, error.offset), (kind, offset), "{input:?}");
        assert!(error.to_string().ends_with(&format!("at byte {offset}")));
    }
}

#[test]
fn the_limits_are_exact() {
    assert_eq!((MAX_MESSAGE_BYTES, MAX_HEADERS), (65_535, 255));
    let kind = |bytes: Vec<u8>| Message::parse(&bytes).err().map(|error| error.kind);
    assert_eq!(kind(request_of_length(MAX_MESSAGE_BYTES)), None);
    assert_eq!(
        kind(request_of_length(MAX_MESSAGE_BYTES + 1)),
        Some(ErrorKind::TooLong)
    );
    assert_eq!(
        kind(request(&"X: 1\r\n".repeat(MAX_HEADERS - 1), b"")),
        None
    );
    assert_eq!(
        kind(request(&"X: 1\r\n".repeat(MAX_HEADERS), b"")),
        Some(ErrorKind::TooManyHeaders)
    );
}

#[test]
fn a_splice_changes_only_what_it_names() {
    let bytes = request("To: x\r\nRoute: y\r\n", b"\0body");
    let message = Message::parse(&bytes).unwrap();
    let to = message.header(HeaderName::To).unwrap();
    let mut out = Vec::new();
    let mut splice = Splice::new(&bytes, &mut out);
    splice.before(to.line).extend(b"A: 1\r\n");
    splice.after(to.value()).extend(b";tag=2");
    splice.remove(message.header(HeaderName::Route).unwrap().line);
    splice.finish();
    assert_eq!(out, request("A: 1\r\nTo: x;tag=2\r\n", b"\0body"));
}

#[test]
fn whatever_can_be_read_has_a_canonical_form_with_the_same_fields_and_body() {
    let mut random = Random(1);
    let mut repaired = 0;
    for _ in 0..20_000 {
        let bytes = random.corrupt(&request(ODD_FIELDS, b"body"), b"\r\n\t :,\0\xffl9");
        let Ok((message, _)) = Message::parse_tolerant(&bytes) else {
            continue;
        };
        let mut out = Vec::new();
        message.write_canonical(&mut out);
        let Ok(copy) = Message::parse(&out) else {
            panic!("{:?}", String::from_utf8_lossy(&bytes));
        };
        let names = |message: &Message| -> Vec<_> {
            let names = message.headers().map(|header| header.name);
            names
                .filter(|name| !matches!(name, HeaderName::Malformed | HeaderName::ContentLength))
                .collect()
        };
        assert!(copy.is_canonical());
        assert_eq!(
            (names(&copy), copy.body()),
            (names(&message), message.body())
        );
        repaired += usize::from(!message.is_canonical());
    }
    assert!(repaired > 5_000);
}

/// RFC 3261 7.3.1 and 7.3.3, RFC 4028 4, RFC 6665 8.2.1.
#[test]
fn fields_are_found_in_any_order_case_and_form() {
    let mut fields = [
        (HeaderName::CallId, ["Call-ID", "i"]),
        (HeaderName::Contact, ["Contact", "m"]),
        (HeaderName::ContentLength, ["Content-Length", "l"]),
        (HeaderName::ContentType, ["Content-Type", "c"]),
        (HeaderName::Event, ["Event", "o"]),
        (HeaderName::From, ["From", "f"]),
        (HeaderName::SessionExpires, ["Session-Expires", "x"]),
        (HeaderName::Supported, ["Supported", "k"]),
        (HeaderName::To, ["To", "t"]),
        (HeaderName::Via, ["Via", "v"]),
        (HeaderName::PAssertedIdentity, ["P-Asserted-Identity"; 2]),
        (HeaderName::Other, ["P-Asserted-Identitx", "Vias"]),
    ];
    let mut random = Random(5);
    for _ in 0..1_000 {
        fields.swap(0, random.below(12));
        let mut head = String::from("BYE tel:1 SIP/2.0\r\n");
        for (name, forms) in fields {
            for letter in forms[random.below(2)].chars() {
                head.push(
                    [letter.to_ascii_lowercase(), letter.to_ascii_uppercase()][random.below(2)],
                );
            }
            let colon = [":", ": ", " \t: ", ":\r\n\t"][random.below(4)];
            head += &format!("{colon}{}\r\n", name as u8);
        }
        let bytes = [head.as_bytes(), b"\r\n", &[0; 255]].concat();
        let message = Message::parse(&bytes).unwrap();
        let found = message
            .headers()
            .map(|it| (it.name, text(it.value()).parse()));
        assert!(
            found.eq(fields.map(|(name, _)| (name, Ok(name as u8)))),
            "{head}"
        );
        assert_eq!(message.body().len(), HeaderName::ContentLength as usize);
    }
}

#[test]
fn a_message_that_is_cut_short_is_refused() {
    let bytes = request(ODD_FIELDS, b"body");
    for length in 0..bytes.len() {
        let error = Message::parse(&bytes[..length]).unwrap_err();
        assert!(error.offset <= length, "{length}: {error}");
    }
}

#[test]
#[should_panic]
fn a_splice_refuses_to_go_backwards() {
    let (bytes, mut out) = (*b"one two", Vec::new());
    let mut splice = Splice::new(&bytes, &mut out);
    splice.remove(&bytes[4..]);
    splice.remove(&bytes[..3]);
}
