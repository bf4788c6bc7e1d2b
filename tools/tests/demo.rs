//! The demo as a newcomer runs it.

use std::process::Command;

#[test]
fn the_demo_shows_a_registration_a_call_and_a_failover() {
    let run = Command::new(env!("CARGO_BIN_EXE_mayday-lab"))
        .arg("demo")
        .output()
        .unwrap();
    let text = String::from_utf8(run.stdout).unwrap();
    assert!(
        run.status.success(),
        "{text}{}",
        String::from_utf8_lossy(&run.stderr)
    );
    assert!(text.lines().all(|line| line.len() <= 100), "{text}");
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
        "<tel:+12025550101>",
        "failed over after",
        "<- 200 OK -",
        "- BYE -",
    ] {
        let found = rest.split_once(expected);
        (_, rest) = found.unwrap_or_else(|| panic!("`{expected}` is missing or early in\n{text}"));
    }
}
