//! Properties of parsing and splicing, over generated input from a fixed seed.

use mayday_sip::{HeaderName, List, Message, NameAddr, Splice, StartLine, Uri};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::laws;

/// The name as written, which field that is, and the value.
type Field = (String, HeaderName, String);

fn field() -> impl Strategy<Value = Field> {
    let names = vec![
        ("(?i-u)(via|v)", HeaderName::Via),
        ("(?i-u)(contact|m)", HeaderName::Contact),
        ("(?i-u)p-asserted-identity", HeaderName::PAssertedIdentity),
        (
            "(Via|Content-Length|X)[-.!%*_+`'~a-z]{1,60}",
            HeaderName::Other,
        ),
    ];
    let value = "([!-~é]([ -~é]{0,40}(\r\n[ \t])?[!-~é]){0,3})?";
    select(names).prop_flat_map(move |(written, name)| (written, Just(name), value))
}

/// A valid request in any of its spellings, with its fields and body.
fn request() -> impl Strategy<Value = (Vec<u8>, Vec<Field>, Vec<u8>)> {
    let spaced = (field(), "[ \t]{0,2}:(\r\n )?[ \t]{0,2}", "[ \t]{0,2}");
    (vec(spaced, 0..8), vec(any::<u8>(), 0..40)).prop_map(|(fields, body)| {
        let line = |((name, _, value), colon, end): &(Field, String, String)| {
            format!("{name}{colon}{value}{end}\r\n")
        };
        let bytes = crate::request(&fields.iter().map(line).collect::<String>(), &body);
        (
            bytes,
            fields.into_iter().map(|(field, ..)| field).collect(),
            body,
        )
    })
}

/// A request with some bytes removed, inserted or replaced.
fn damaged() -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![select(&b"\r\n \t:;,\"<>\\0"[..]), any::<u8>()];
    let edits = vec(
        (any::<Index>(), 0..2usize, proptest::option::of(byte)),
        0..5,
    );
    (request(), edits).prop_map(|((mut bytes, ..), edits)| {
        for (place, removed, byte) in edits {
            let at = place.index(bytes.len());
            bytes.splice(at..at + removed, byte);
        }
        bytes
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(112),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_request_is_read_as_it_was_written(
        (bytes, fields, body) in request(),
        trailer in vec(any::<u8>(), 0..9),
    ) {
        let datagram = [b"\r\n", &bytes[..], &trailer].concat();
        let message = Message::parse(&datagram)?;
        prop_assert!(message.is_canonical());
        let is_request = matches!(message.start_line(), StartLine::Request { .. });
        prop_assert!(is_request);
        prop_assert_eq!((message.as_bytes(), message.body()), (&bytes[..], &body[..]));
        prop_assert_eq!(message.headers().len(), fields.len() + 1);
        for (header, (_, name, value)) in message.headers().zip(&fields) {
            prop_assert_eq!((header.name, header.value()), (*name, value.as_bytes()));
        }
    }

    #[test]
    fn a_list_of_addresses_is_read_as_it_was_written(
        addresses in vec((
            r#"("([ ,;<>a-z]|\\["\\]){0,9}"|[a-z]{0,5})"#,
            "[a-z0-9;,?=+%]{1,9}",
            r"([a-z]{1,9}\.example|\[2001:db8::[0-9a-f]{1,4}\])",
            any::<u16>(),
            "[a-z0-9]{1,9}",
        ), 1..4),
        space in "( |\t|\r\n ){0,2}",
    ) {
        let written: Vec<_> = (addresses.iter())
            .map(|(name, user, host, port, tag)| {
                format!("{name}{space}<sip:{user}@{host}:{port};tag=x>;q=\"a;tag=b,\"{space};TAG{space}={tag}")
            })
            .collect();
        let text = written.join(&format!("{space},{space}"));
        prop_assert_eq!(List::new(text.as_bytes()).count(), addresses.len());
        for (value, (name, user, host, port, tag)) in List::new(text.as_bytes()).zip(&addresses) {
            let address = NameAddr::parse(value)?;
            let uri = Uri::parse(address.uri)?.into_sip().unwrap();
            prop_assert_eq!(
                [address.display_name, uri.user, uri.host, address.tag().unwrap()],
                [name, user, host, tag].map(String::as_bytes)
            );
            prop_assert_eq!(uri.port, Some(*port));
        }
    }

    #[test]
    fn a_splice_changes_the_fields_that_it_names_and_no_other_byte(
        (bytes, fields, body) in request(),
        edits in vec(0..5u8, 8),
    ) {
        let message = Message::parse(&bytes)?;
        let (mut out, mut expected) = (b"earlier".to_vec(), String::new());
        let mut splice = Splice::new(&bytes, &mut out);
        for (header, edit) in message.headers().take(fields.len()).zip(edits) {
            let line = crate::text(header.line);
            match edit {
                0 => splice.remove(header.line),
                1 => splice.replace(header.line).extend(b"N: 1\r\n"),
                2 => splice.before(header.line).extend(b"N: 2\r\n"),
                3 => splice.after(header.line).extend(b"N: 3\r\n"),
                _ => {}
            }
            let results = [["", ""], ["N: 1\r\n", ""], ["N: 2\r\n", line], [line, "N: 3\r\n"], [line, ""]];
            expected.extend(results[usize::from(edit)]);
        }
        splice.finish();
        prop_assert_eq!(out, [b"earlier", &crate::request(&expected, &body)[..]].concat());
    }

    #[test]
    fn a_damaged_request_is_split_and_mended_soundly(bytes in damaged()) {
        laws::message(&bytes);
    }

    #[test]
    fn a_damaged_stream_is_framed_alike_in_any_pieces(
        messages in vec(damaged(), 1..3),
        step in 1..99usize,
    ) {
        laws::stream(&messages.concat(), step);
    }
}
