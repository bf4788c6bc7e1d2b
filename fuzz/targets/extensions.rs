//! A reginfo document, a STUN request, or a value of Security-Client.

#![no_main]

use mayday::internals::{answer_stun, read_mechanisms, read_reginfo};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if read_reginfo(input) {
        assert!(input.windows(7).any(|name| name == b"reginfo"));
    }
    if let Some(answer) = answer_stun(input) {
        assert_eq!(answer[4..20], input[4..20]);
        assert_eq!(usize::from(answer[3]), answer.len() - 20);
    }
    // A mechanism that is struck from the list must show (RFC 3329 2.3.1).
    let longer = [b"tls,", input].concat();
    assert_ne!(read_mechanisms(&longer), read_mechanisms(input));
});
