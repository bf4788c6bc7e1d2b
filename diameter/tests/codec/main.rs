//! The encoder and the decoder, against bytes laid out from RFC 6733 and against each other.

mod laws;

use mayday_diameter::*;

const AAR: &[u8] = b"\x01\0\0\x48\xc0\0\x01\x09\x01\0\0\x14\0\0\0\x07\0\0\0\x07\
    \0\0\x01\x07\x40\0\0\x0ba;1\0\
    \0\0\x02\x05\xc0\0\0\x1c\0\0\x28\xaf\0\0\x02\x06\xc0\0\0\x10\0\0\x28\xaf\0\0\0\x01\
    \0\0\0\x08\x40\0\0\x0c\x0a\0\0\x01";

fn node() -> Node {
    Node {
        host: "pcscf.test".into(),
        realm: "test".into(),
        state: 1,
    }
}

#[test]
fn a_request_is_written_and_read_as_the_rfc_lays_it_out() {
    let (header, address) = (
        Header::request(application::RX, command::AA, 7),
        [10, 0, 0, 1].into(),
    );
    // Padding counts from the message, wherever that starts.
    let mut out = vec![0];
    encode(&mut out, header, |avps| {
        avps.bytes(avp::SESSION_ID, "a;1");
        avps.group(avp::MEDIA_COMPONENT_DESCRIPTION, |media| {
            media.unsigned(avp::MEDIA_COMPONENT_NUMBER, 1);
        });
        avps.framed_address(address);
    });
    assert_eq!(&out[1..], AAR);
    let message = Message::parse(AAR).unwrap();
    assert_eq!(message.header, header);
    assert_eq!(message.avps.bytes(avp::SESSION_ID), Some(&b"a;1"[..]));
    assert_eq!(message.avps.framed_address(), Some(address));
    let media = message.avps.get(avp::MEDIA_COMPONENT_DESCRIPTION).unwrap();
    assert_eq!(media.group().unsigned(avp::MEDIA_COMPONENT_NUMBER), Some(1));
    assert_eq!(
        message.avps.get(Kind {
            vendor: 0,
            ..media.kind
        }),
        None
    );
}

#[test]
fn wrong_versions_and_lengths_are_refused() {
    for (at, value, error) in [
        (0, 2, Error::Version),
        (1, 2, Error::MessageLength),
        (3, 16, Error::MessageLength),
        (3, 0x47, Error::MessageLength),
        (3, 0x4c, Error::MessageLength),
        (27, 0, Error::AvpLength),
        (27, 7, Error::AvpLength),
        (39, 11, Error::AvpLength),
        (67, 13, Error::AvpLength),
    ] {
        let mut bytes = AAR.to_vec();
        bytes[at] = value;
        assert_eq!(Message::parse(&bytes).err(), Some(error), "{at} {value}");
    }
}

#[test]
fn an_answer_keeps_the_identifiers_the_session_and_proxy_info() {
    let mut request = Vec::new();
    let mut header = Header::request(application::RX, command::RE_AUTH, 9);
    header.flags |= Header::RETRANSMITTED;
    encode(&mut request, header, |avps| {
        avps.bytes(avp::SESSION_ID, "a;1");
        avps.bytes(avp::PROXY_INFO, "12345678");
    });
    for (code, flags, is_plain) in [(2001, 0x40, true), (3001, 0x60, true), (5065, 0x40, false)] {
        let mut out = Vec::new();
        node().answer(&mut out, &Message::parse(&request).unwrap(), code, |_| {});
        let answer = Message::parse(&out).unwrap();
        assert_eq!(answer.header, Header { flags, ..header });
        assert_eq!(answer.result(), Some(code));
        assert_eq!(answer.avps.get(avp::RESULT_CODE).is_some(), is_plain);
        assert_eq!(answer.avps.iter().next().unwrap().data, b"a;1");
        assert_eq!(answer.avps.bytes(avp::PROXY_INFO), Some(&b"12345678"[..]));
    }
}

#[test]
fn a_cer_offers_rx() {
    let mut out = Vec::new();
    node().cer(&mut out, 1, "::1".parse().unwrap());
    let cer = Message::parse(&out).unwrap();
    assert_eq!(
        cer.capabilities(),
        Capabilities {
            has_any: true,
            has_rx: true,
            is_relay: false
        }
    );
    assert_eq!(cer.origin(), Some((&b"pcscf.test"[..], &b"test"[..])));
    assert_eq!(
        cer.avps.bytes(avp::HOST_IP_ADDRESS).unwrap()[..3],
        [0, 2, 0]
    );
}

#[test]
fn ten_thousand_nested_groups_need_no_stack() {
    let mut groups = Vec::new();
    for depth in (1..10_000_u32).rev() {
        groups.extend([284, depth * 8].map(u32::to_be_bytes).as_flattened());
    }
    let mut out = Vec::new();
    encode(&mut out, Header::request(0, 1, 1), |avps| {
        avps.bytes(avp::PROXY_INFO, groups)
    });
    assert_eq!(laws::stream(&out), 1);
}

#[test]
fn the_laws_hold_for_damaged_streams() {
    let mut whole = AAR.to_vec();
    node().cer(&mut whole, 1, [127, 0, 0, 1].into());
    assert_eq!(laws::stream(&whole), 2);
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..5_000 {
        let mut stream = whole.clone();
        for _ in 0..random.usize(1..4) {
            stream[random.usize(..whole.len())] = random.u8(..);
        }
        laws::stream(&stream);
    }
}
