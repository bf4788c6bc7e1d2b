//! Framing, parsing, splicing and rewriting do not allocate.

use std::hint::black_box;

use mayday_benches::{EMERGENCY, NORMAL, invite, registered_handset};
use mayday_sip::{
    CSeq, Frame, Framer, HeaderName, MediaType, Message, NameAddr, Splice, Uri, Via, parse_ip,
    sdp_lines, unescape,
};

fn allocations(work: impl FnOnce()) -> u64 {
    allocation_counter::measure(work).count_total
}

#[test]
fn the_counter_sees_a_splice_that_outgrows_its_buffer() {
    let bytes = invite(NORMAL);
    assert_eq!(
        allocations(|| Splice::new(&bytes, black_box(&mut Vec::new())).finish()),
        1
    );
}

#[test]
fn parse_and_splice_do_not_allocate() {
    let bytes = invite(NORMAL);
    let mut out = Vec::with_capacity(4096);
    let count = allocations(|| {
        assert_eq!(
            Framer::default().next(&bytes),
            Ok(Frame::Message(bytes.len()))
        );
        let message = Message::parse(&bytes).unwrap();
        let value = |name| message.value(name).unwrap();
        let via = Via::parse(value(HeaderName::Via)).unwrap();
        assert!(via.branch().is_some());
        assert_eq!(CSeq::parse(value(HeaderName::CSeq)).unwrap().number, 1);
        let routes = message.values(HeaderName::Route).flat_map(NameAddr::parse);
        assert_eq!(routes.flat_map(|route| Uri::parse(route.uri)).count(), 2);
        assert_eq!(sdp_lines(message.body()).count(), 16);
        let target = Uri::parse(b"sip:%31%31%32@[::1];user=phone").unwrap();
        let target = target.into_sip().unwrap();
        assert!(unescape(target.user).eq(*b"112") && parse_ip(target.host).is_some());
        assert_eq!(target.params.get("user").unwrap().unquoted(), b"phone");
        assert!(matches!(Uri::parse(b"tel:112"), Ok(Uri::Tel(_))));
        assert!(matches!(
            Uri::parse(b"urn:service:sos"),
            Ok(Uri::Urn { .. })
        ));
        let parts = MediaType::new(b"multipart/mixed;boundary=x").parts(b"--x\r\n\r\na\r\n--x--");
        assert_eq!(parts.unwrap().count(), 1);

        let mut splice = Splice::new(&bytes, &mut out);
        splice.replace(via.host).extend_from_slice(b"example.net");
        splice.remove(message.header(HeaderName::Route).unwrap().line);
        splice.finish();
        assert!(
            Message::parse(&out)
                .unwrap()
                .header(HeaderName::Route)
                .is_none()
        );
    });
    assert_eq!(count, 0);
}

#[test]
fn classifying_and_rewriting_do_not_allocate() {
    let stages = registered_handset();
    for bytes in [invite(NORMAL), invite(EMERGENCY)] {
        let mut out = Vec::with_capacity(4096);
        let count = allocations(|| {
            stages
                .rewrite(&Message::parse(&bytes).unwrap(), &mut out)
                .unwrap()
        });
        assert_eq!(count, 0);
        assert!(out.len() > bytes.len());
    }
}

#[test]
fn refusing_and_mending_do_not_allocate() {
    let bytes = b"BYE tel:112 SIP/2.0\nno colon\nTo: a\r\n b\r\nl: 9\r\n\r\n";
    let mut out = Vec::with_capacity(4096);
    let count = allocations(|| {
        assert!(Message::parse(bytes).is_err());
        let (message, _) = Message::parse_tolerant(bytes).unwrap();
        message.write_canonical(&mut out);
        assert!(Message::parse(&out).unwrap().is_canonical());
    });
    assert_eq!(count, 0);
}
