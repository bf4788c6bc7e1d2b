//! A stream, after one byte that gives the size of the pieces in which it arrives.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let [step, stream @ ..] = input {
        laws::stream(stream, 1 + usize::from(step % 32));
    }
});
