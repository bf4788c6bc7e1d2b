//! Seeded corruption of what the message parser leaves to others: streams, values and bodies.

use mayday_sip::{
    CSeq, Frame, Framer, List, MediaType, Message, NameAddr, ParseError, Uri, Via, parse_ip,
    sdp_lines, unescape,
};

use crate::framing::frame;
use crate::{Random, request};

#[test]
fn a_corrupt_stream_is_framed_alike_in_pieces_and_as_the_parser_reads_it() {
    let message = request("Subject: a\r\n l: 9\r\nl : 4\r\n", b"\r\n\r\n");
    let (mut random, mut agreed) = (Random(2), 0);
    for _ in 0..5_000 {
        let stream = random.corrupt(&message.repeat(2), b"\r\n\t :l04");
        let shown = String::from_utf8_lossy(&stream);
        let whole = frame(&stream, stream.len());
        for step in [1, 2 + random.below(stream.len())] {
            assert_eq!(frame(&stream, step), whole, "by {step}: {shown:?}");
        }
        // Were the two to differ, a body could pass for a second message.
        if let Ok(Frame::Message(length)) = Framer::default().next(&stream)
            && let Ok(parsed) = Message::parse(&stream[..length])
        {
            assert_eq!(parsed.as_bytes().len(), length, "{shown:?}");
            agreed += 1;
        }
    }
    assert!(agreed > 1_000, "{agreed}");
}

#[test]
fn a_corrupt_value_gives_parts_of_itself_or_an_error_within_it() {
    let (mut random, mut read, mut refused) = (Random(3), 0, 0);
    for sample in [
        r#""a\"b" <sips:%31;x:pw@[2001:db8::1]:5061;lr?h=v>;tag="1;2", tel:+1;a=b"#,
        "sip:user@127.0.0.1:5060;user=phone",
        "tel:1-1-2;phone-context=+49",
        "urn:service:sos.police",
        "SIP/2.0/UDP [::1]:5060;branch=z9hG4bK1;rport",
        "4294967295 INVITE",
    ] {
        for _ in 0..3_000 {
            let value = random.corrupt(sample.as_bytes(), b"\r\n :;,=\"<>@[]%\\/?.9\0\xff");
            for value in List::new(&value).chain([&value[..]]) {
                for result in parts(value) {
                    // `Splice` panics on a slice from elsewhere.
                    let within = |part: &&[u8]| {
                        part.is_empty() || value.as_ptr_range().contains(&part.as_ptr())
                    };
                    let sound = match &result {
                        Ok(parts) => parts.iter().all(within),
                        Err(error) => error.offset <= value.len(),
                    };
                    assert!(sound, "{:?}: {result:?}", String::from_utf8_lossy(value));
                    *result.map_or(&mut refused, |_| &mut read) += 1;
                }
                assert!(unescape(value).count() <= value.len());
                assert!(parse_ip(value).is_none() || !value.contains(&b'@'));
            }
        }
    }
    assert!(read > 5_000 && refused > 5_000, "{read} {refused}");
}

#[test]
fn the_parts_of_a_corrupt_body_never_overlap() {
    let sample = b"--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n--b\r\n\r\n\0\r\n--b--\r\n";
    let (mut random, mut seen) = (Random(4), 0);
    for _ in 0..10_000 {
        let body = random.corrupt(sample, b"\r\n -b:=");
        let mut end = body.as_ptr();
        let parts = MediaType::new(b"multipart/mixed;boundary=b").parts(&body);
        for part in parts.unwrap().filter(|part| !part.body.is_empty()) {
            assert!(end <= part.body.as_ptr(), "{body:?}");
            assert!(sdp_lines(part.body).all(|(_, value)| !value.contains(&b'\n')));
            (end, seen) = (part.body.as_ptr_range().end, seen + 1);
        }
    }
    assert!(seen > 5_000, "{seen}");
}

/// What each view makes of `value`.
fn parts(value: &[u8]) -> [Result<Vec<&[u8]>, ParseError>; 4] {
    [
        Uri::parse(value).map(|uri| match uri {
            Uri::Sip(sip) => (sip.params.map(|param| param.unquoted()))
                .chain([sip.user, sip.host, sip.headers])
                .collect(),
            Uri::Tel(tel) => vec![tel.number, tel.params.as_bytes()],
            Uri::Urn { namespace, name } => vec![namespace, name],
            _ => Vec::new(),
        }),
        NameAddr::parse(value).map(|address| {
            (address
                .params
                .flat_map(|param| [param.raw, param.unquoted()]))
            .chain([address.display_name, address.uri])
            .collect()
        }),
        Via::parse(value).map(|via| vec![via.transport, via.host, via.branch().unwrap_or(b"")]),
        CSeq::parse(value).map(|cseq| vec![cseq.token]),
    ]
}
