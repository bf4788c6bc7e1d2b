use mayday_sip::{
    CSeq, ErrorKind, List, MediaType, Method, NameAddr, Uri, Via, parse_ip, sdp_lines, unescape,
};

use crate::text;

#[test]
fn sip_and_sips_uris() {
    for (input, secure, user, host, port, lr) in [
        ("sip:example.net", false, "", "example.net", None, false),
        (
            "SIPS:a;b=c:secret@h:5061;LR?x=y",
            true,
            "a;b=c",
            "h",
            Some(5061),
            true,
        ),
        (
            "sip:[2001:db8::10:5070]",
            false,
            "",
            "[2001:db8::10:5070]",
            None,
            false,
        ),
        (
            "sip:%31@[::1]:5070;lr=on",
            false,
            "%31",
            "[::1]",
            Some(5070),
            true,
        ),
    ] {
        let uri = Uri::parse(input.as_bytes()).unwrap().into_sip().unwrap();
        let parts = (
            uri.secure,
            text(uri.user),
            text(uri.host),
            uri.port,
            uri.params.get("lr").is_some(),
        );
        assert_eq!(parts, (secure, user, host, port, lr));
    }
}

#[test]
fn tel_urn_and_other_uris() {
    let Ok(Uri::Tel(tel)) = Uri::parse(b"TEL:1-1-2;phone-context=+49") else {
        panic!()
    };
    assert_eq!(
        (
            text(tel.number),
            text(tel.params.get("phone-context").unwrap().value)
        ),
        ("1-1-2", "+49")
    );
    assert_eq!(
        Uri::parse(b"urn:service:sos.fire"),
        Ok(Uri::Urn {
            namespace: b"service",
            name: b"sos.fire"
        })
    );
    assert_eq!(
        Uri::parse(b"soap.beep://h"),
        Ok(Uri::Other {
            scheme: b"soap.beep"
        })
    );
    assert_eq!(unescape(b"%31%2d%zz%3").collect::<Vec<_>>(), b"1-%zz%3");
}

#[test]
fn faulty_uris() {
    for (input, kind, offset) in [
        ("112", ErrorKind::Uri, 0),
        ("sip:a b@h", ErrorKind::Uri, 5),
        ("sip:a@", ErrorKind::Host, 6),
        ("sip:2001:db8::10", ErrorKind::Port, 9),
        ("sip:h:65536", ErrorKind::Port, 6),
    ] {
        let error = Uri::parse(input.as_bytes()).unwrap_err();
        assert_eq!((error.kind, error.offset), (kind, offset), "{input}");
    }
}

#[test]
fn an_address_is_the_same_in_every_spelling() {
    let ip = |host: &str| parse_ip(host.as_bytes()).map(|ip| ip.to_string());
    for host in ["127.0.0.1", "127.000.000.001", "[::ffff:127.0.0.1]"] {
        assert_eq!(ip(host).unwrap(), "127.0.0.1");
    }
    assert_eq!(ip("[2001:DB8:0:0::01]"), ip("2001:db8::1"));
    assert_eq!(
        [
            "1.2.3",
            "1.2.3.256",
            "1.2.3.4.5",
            "1.2.3.4444",
            "example.net"
        ]
        .map(ip),
        [const { None }; 5]
    );
}

#[test]
fn commas_and_brackets_in_quotes_are_text() {
    let list = br#""a, \"<b>" <sip:x,y@h;lr>;q="1;2,3" ; tag = 7 ,, sip:bare@h;tag=8"#;
    let addresses: Vec<_> = List::new(list)
        .map(|value| NameAddr::parse(value).unwrap())
        .collect();
    let parts: Vec<_> = addresses
        .iter()
        .map(|it| (text(it.display_name), text(it.uri), text(it.tag().unwrap())))
        .collect();
    assert_eq!(
        parts,
        [
            (r#""a, \"<b>""#, "sip:x,y@h;lr", "7"),
            ("", "sip:bare@h", "8")
        ]
    );
    assert_eq!(
        NameAddr::parse(b"\"open <sip:h>").unwrap_err().kind,
        ErrorKind::Unclosed
    );
}

#[test]
fn via_and_cseq() {
    let via =
        Via::parse(b"SIP / 2.0\r\n / TCP [::1] : 5062 ; received=::2 ;BRANCH = z9hG4bK1").unwrap();
    assert_eq!(
        (text(via.transport), text(via.host), via.port),
        ("TCP", "[::1]", Some(5062))
    );
    assert_eq!(via.branch(), Some(&b"z9hG4bK1"[..]));
    let cseq = CSeq::parse(b"0004294967295\r\n INVITE").unwrap();
    assert_eq!((cseq.number, cseq.method), (u32::MAX, Method::Invite));
    assert!(CSeq::parse(b"4294967296 INVITE").is_err() && CSeq::parse(b"1INVITE").is_err());
}

#[test]
fn multipart_bodies_may_be_binary() {
    let body =
        b"preamble\r\n--b\r\ncontent-type: Application/SDP\r\n\r\nv=0\r\nm=audio 9 PSTN -\r\n\r\n\
        --b \r\n\r\n\0\xff\r\n--bx\r\n--b--\r\nepilogue";
    let parts: Vec<_> = MediaType::new(b"Multipart/Mixed; boundary=\"b\"")
        .parts(body)
        .unwrap()
        .collect();
    let [sdp, binary] = &parts[..] else {
        panic!("{parts:?}")
    };
    assert!(sdp.media_type.as_ref().unwrap().is("application/sdp"));
    assert_eq!(
        sdp_lines(sdp.body).collect::<Vec<_>>(),
        [(b'v', &b"0"[..]), (b'm', b"audio 9 PSTN -")]
    );
    assert_eq!(
        (&binary.media_type, binary.body),
        (&None, &b"\0\xff\r\n--bx"[..])
    );
}
