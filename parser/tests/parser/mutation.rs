//! Seeded corruption of what the message parser leaves to others: streams, values and bodies.

use mayday_sip::{List, Message};

use crate::{Random, laws, request};

#[test]
fn a_corrupt_stream_is_framed_alike_in_pieces_and_as_the_parser_reads_it() {
    let message = request("Subject: a\r\n l: 9\r\nl : 4\r\n", b"\r\n\r\n");
    let (mut random, mut agreed) = (Random(2), 0);
    for _ in 0..5_000 {
        let stream = random.corrupt(&message.repeat(2), b"\r\n\t :l04");
        for step in [1, 2 + random.below(stream.len())] {
            agreed += laws::stream(&stream, step);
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
                *if laws::value(value) > 0 {
                    &mut read
                } else {
                    &mut refused
                } += 1;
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
        seen += laws::body(b"multipart/mixed;boundary=b", &body);
    }
    assert!(seen > 5_000, "{seen}");
}

#[test]
fn a_request_uri_of_control_characters_is_no_uri() {
    let bytes = b"INVITE \0\x04 SIP/2.0\r\n\r\n";
    assert!(Message::parse_tolerant(bytes).is_err());
    laws::message(bytes);
}
