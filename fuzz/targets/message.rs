//! A message with its header values, URIs, multipart body and SDP.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| laws::message(input));
