//! The demo as a newcomer runs it.

#[path = "support/namespace.rs"]
mod namespace;

use std::process::Command;

fn demo(arguments: &[&str]) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mayday-lab"));
    let run = command.arg("demo").args(arguments).output().unwrap();
    let [text, errors] = [run.stdout, run.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(run.status.success(), "{text}{errors}");
    assert!(text.lines().all(|line| line.len() <= 100), "{text}");
    text
}

#[test]
fn the_demo_shows_a_registration_a_call_and_a_failover() {
    let text = demo(&[]);
    assert!(!text.contains("OPTIONS"), "{text}");

    let mut rest = text.as_str();
    for expected in [
        "- REGISTER -",
        "Path:",
        "<- 401 Unauthorized -",
        "<- 200 OK -",
        "- INVITE -",
        "<- 180 Ringing -",
        "- BYE -",
        "- INVITE tel:112 -",
        "- INVITE urn:service:sos -",
        "failed over after",
        "callback: tel:+15555550101",
        "<- 200 OK -",
        "- BYE -",
    ] {
        let found = rest.split_once(expected);
        (_, rest) = found.unwrap_or_else(|| panic!("`{expected}` is missing or early in\n{text}"));
    }
}

#[test]
fn every_scenario_of_the_list_works_and_shows_no_key() {
    namespace::isolated(|| {
        let list = demo(&["--list"]);
        let names = Vec::from_iter(list.lines().filter_map(|line| line.split(' ').next()));
        assert!(names.len() >= 10, "{list}");
        let text = demo(&names);
        for name in names {
            assert!(text.contains(&format!("\n{name}: ")), "{name} in\n{text}");
        }
        assert!(text.contains("= INVITE urn:service:sos =>"), "{text}");
        let mut words = text.split(|c: char| !c.is_ascii_hexdigit());
        assert_eq!(words.find(|word| word.len() >= 32), None);
    });
}
