//! A stream of Diameter messages.

#![no_main]

#[path = "../../diameter/tests/codec/laws.rs"]
mod laws;

libfuzzer_sys::fuzz_target!(|stream: &[u8]| {
    laws::stream(stream);
});
