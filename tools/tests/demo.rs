//! The demo as a newcomer runs it.

#[path = "../../tests/support/namespace.rs"]
mod namespace;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::{Command, Stdio};
use std::time::Duration;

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

#[test]
fn the_demo_keeps_running_with_load_and_prints_its_page() {
    let [_, _, high, low] = std::process::id().to_be_bytes();
    let address = format!("{}:9060", Ipv4Addr::new(127, 114, high, low));
    let mut demo = Command::new(env!("CARGO_BIN_EXE_mayday-lab"))
        .args(["demo", "--keep-running", "--admin", &address])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap())
        .lines()
        .map_while(Result::ok);
    let is_printed = lines.any(|line| line.trim() == format!("http://{address}/"));
    let has_load = || {
        let (mut stream, mut text) = (TcpStream::connect(&address).ok()?, String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").ok()?;
        stream.read_to_string(&mut text).ok()?;
        let mut calls = text
            .lines()
            .filter(|line| line.contains(r#"class="call",outcome="forwarded""#));
        calls
            .all(|line| !line.ends_with(" 0"))
            .then_some(text.contains("mayday_calls"))
    };
    let is_loaded = is_printed
        && (0..1200).any(|_| {
            std::thread::sleep(Duration::from_millis(50));
            has_load() == Some(true)
        });
    demo.kill().and_then(|()| demo.wait()).unwrap();
    assert!(is_printed && is_loaded);
}
