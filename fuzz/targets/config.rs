//! A configuration is refused at a line that it has, or else the core can be built from it.

#![no_main]

use mayday::Config;
use mayday::internals::{Engine, Shared, Time, WorkerId};

libfuzzer_sys::fuzz_target!(|text: &str| {
    // It would open whatever file the fuzzer names.
    if text.contains("certificate") {
        return;
    }
    match Config::parse(text, "file") {
        Ok(config) => _ = Engine::new(Shared::new(config, [1; 32]), WorkerId(0), Time::default()),
        Err(error) => {
            let error = error.to_string();
            let line: usize = error.split(':').nth(1).unwrap().parse().unwrap();
            let lines = text.split(['\r', '\n']).count();
            assert!((1..=lines).contains(&line), "{error}");
        }
    }
});
