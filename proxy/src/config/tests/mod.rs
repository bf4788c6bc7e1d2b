//! The tests vary one setting of the smallest file at a time.

mod files;
mod manual;
mod refusals;
mod settings;

use super::*;

const MINIMAL: &str = r#"[node]
domain = "ims.mnc001.mcc001.3gppnetwork.org"
[access]
listen = ["udp:127.0.0.1:5060"]
[core]
listen = ["udp:127.0.0.2:5060"]
registrars = ["sip:127.0.0.3"]
[emergency]
ecscf = [{ uri = "sip:127.0.0.4:5080" }]
"#;

/// `MINIMAL` with `setting` first in `section`, in place of the same key; and its line number.
fn with(section: &str, setting: &str) -> (String, usize) {
    let header = format!("[{section}]");
    let key = setting.split(' ').next().unwrap();
    let mut lines: Vec<_> = MINIMAL.lines().collect();
    if !lines.contains(&header.as_str()) {
        lines.push(&header);
    }
    let at = 1 + lines.iter().position(|line| *line == header).unwrap();
    let mut body = lines[at..].iter().take_while(|line| !line.starts_with('['));
    if let Some(old) = body.position(|line| line.split(' ').next() == Some(key)) {
        lines.remove(at + old);
    }
    lines.insert(at, setting);
    (lines.join("\n"), at + 1)
}

fn parse(text: &str) -> Config {
    Config::parse(text, "test.toml").unwrap()
}

fn set(section: &str, setting: &str) -> Config {
    parse(&with(section, setting).0)
}

fn refusal(text: &str) -> String {
    Config::parse(text, "test.toml").unwrap_err().to_string()
}

/// Each setting must be refused with its file, line and key, and with the given words.
fn assert_refused(section: &str, cases: &[(&str, &str)]) {
    for (setting, words) in cases {
        let (text, line) = with(section, setting);
        let key = setting.split(' ').next().unwrap().trim_matches('"');
        let place = format!(
            "test.toml:{line}: {}.{key}",
            section.trim_matches(['[', ']'])
        );
        let error = refusal(&text);
        assert!(
            error.starts_with(&place) && error.contains(words),
            "{setting}: {error}"
        );
    }
}

fn assert_same(left: &Config, right: &Config) {
    assert_eq!(format!("{left:?}"), format!("{right:?}"));
}

fn hop(peer: &Peer) -> crate::flow::Destination {
    match peer.place {
        Place::Address(to) => to,
        Place::Name(_) => panic!("{} is a name", peer.uri),
    }
}
