use mayday_sip::{ErrorKind, MAX_HEADERS, MAX_MESSAGE_BYTES};

use crate::messages::ODD_FIELDS;
use crate::{laws, request, request_of_length};

/// The messages and the number of pings in a stream that arrives `step` bytes at a time.
fn frame(stream: &[u8], step: usize) -> Result<(Vec<&[u8]>, usize), ErrorKind> {
    laws::frame(stream, std::iter::repeat(step))
}

#[test]
fn a_stream_gives_the_same_frames_however_it_is_cut() {
    let first = request("Subject: a\r\n l: 99\r\n", b"\r\n\r\nl: 7\r\n");
    let second = b"BYE a:b SIP/2.0\nL :\r\n 2\n\nxy";
    let third = b"SIP/2.0 200 OK\r\n\r\n";
    let stream = [b"\r\n\r\n", &first[..], b"\r\n", second, third, b"\r\n\r\n"].concat();
    for step in 1..=stream.len() {
        assert_eq!(
            frame(&stream, step),
            Ok((vec![&first[..], second, third], 2)),
            "{step}"
        );
    }
}

#[test]
fn the_limits_are_those_of_the_parser() {
    let count = |stream: &[u8]| frame(stream, 1).map(|(messages, _)| messages.len());
    assert_eq!(count(&request_of_length(MAX_MESSAGE_BYTES)), Ok(1));
    assert_eq!(
        count(&request(&"X: 1\r\n".repeat(MAX_HEADERS - 1), b"")),
        Ok(1)
    );
    // Refused from its Content-Length, before the body has come.
    assert_eq!(
        count(&request_of_length(MAX_MESSAGE_BYTES + 1)[..100]),
        Err(ErrorKind::TooLong)
    );
    assert_eq!(count(&[b'x'; MAX_MESSAGE_BYTES]), Err(ErrorKind::TooLong));
    assert_eq!(
        count(&request(&"X: 1\r\n".repeat(MAX_HEADERS), b"")),
        Err(ErrorKind::TooManyHeaders)
    );
    assert_eq!(
        count(&request("l: 1\r\n", b"")),
        Err(ErrorKind::ContentLength)
    );
}

#[test]
fn one_cut_at_any_place_changes_nothing() {
    let messages = [request(ODD_FIELDS, b"\r\n\r\n\0"), request("", b"")];
    let stream = [&messages[0][..], b"\r\n\r\n", &messages[1]].concat();
    for cut in 0..=stream.len() {
        assert_eq!(
            laws::frame(&stream, [cut, stream.len()]),
            Ok((vec![&messages[0][..], &messages[1]], 1)),
            "{cut}"
        );
    }
}
