//! What holds for any bytes. The tests and the fuzzer both check it.

use mayday_diameter::{Avp, Message, Node, encode, frame};

/// Returns how many messages of `stream` were sound.
pub(crate) fn stream(mut stream: &[u8]) -> usize {
    let mut sound = 0;
    while let Ok(Some(bytes)) = frame(stream) {
        for cut in [0, 3, 4, 19, bytes.len() - 1] {
            assert_eq!(frame(&bytes[..cut]), Ok(None));
        }
        if let Ok(parsed) = Message::parse(bytes) {
            message(&parsed, bytes.len());
            sound += 1;
        }
        stream = &stream[bytes.len()..];
    }
    sound
}

fn message(message: &Message, length: usize) {
    // However deep the groups go, no two AVPs share a header.
    let (mut levels, mut count) = (vec![message.avps], 0);
    while let Some(level) = levels.pop() {
        levels.extend(level.iter().map(Avp::group));
        count += 1;
    }
    assert!(count * 8 <= length);

    let mut bytes = Vec::new();
    encode(&mut bytes, message.header, |avps| {
        (message.avps.iter()).for_each(|avp| avps.bytes(avp.kind, avp.data));
    });
    let copy = Message::parse(&bytes).unwrap();
    assert_eq!(copy.header, message.header);
    assert!(copy.avps.iter().eq(message.avps.iter()));
    assert_eq!(copy.result(), message.result());
    assert_eq!(copy.origin(), message.origin());
    assert_eq!(copy.capabilities(), message.capabilities());
    assert_eq!(copy.avps.framed_address(), message.avps.framed_address());

    let node = Node {
        host: "a".into(),
        realm: "b".into(),
        state: 1,
    };
    let mut answer = Vec::new();
    node.answer(&mut answer, message, 3001, |_| {});
    assert!(answer.len() <= length + 36);
}
