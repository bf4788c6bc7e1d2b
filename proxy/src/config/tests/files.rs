//! A file loads however it was saved, and one that cannot says why.

use super::*;

fn load(name: &str, bytes: &[u8]) -> Result<Config, ConfigError> {
    let path = std::env::temp_dir().join(format!("mayday-{}-{name}.toml", std::process::id()));
    std::fs::write(&path, bytes).unwrap();
    let loaded = Config::load(&path);
    std::fs::remove_file(path).unwrap();
    loaded
}

#[test]
fn files_load_however_an_editor_saved_them() {
    let text = with("emergency.reject", "reason = 'Wählen Sie 112 🚨'").0;
    let windows = text.replace('\n', "\r\n");
    for text_as_saved in [format!("\u{feff}{windows}"), windows] {
        let utf16 =
            |bytes: fn(u16) -> [u8; 2]| text_as_saved.encode_utf16().flat_map(bytes).collect();
        for bytes in [
            text_as_saved.clone().into_bytes(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ] {
            let loaded = load("saved", &bytes).unwrap();
            assert_same(
                &Config {
                    path: None,
                    ..loaded
                },
                &parse(&text),
            );
        }
    }
}

#[test]
fn numbers_and_truths_mean_the_same_however_they_are_written() {
    for (section, key, plain, others) in [
        (
            "node",
            "workers",
            "8",
            &["'8'", "' 8 '", "08", "'08'", "8.0"][..],
        ),
        ("node", "dscp", "10", &["010"]),
        (
            "node",
            "mcc",
            "[1, 208, 0]",
            &["[001, '208', 000]", "[\n'001', # 08\n208,000,\n]"],
        ),
        ("node", "network_id", "'007'", &["007"]),
        ("node", "network_id", "'7'", &["7"]),
        ("limits", "dialogs", "2000", &["'2_000'"]),
        (
            "core",
            "reg_event",
            "false",
            &["'false'", "False", "'NO'", "off", "0", "'0'"],
        ),
        (
            "core",
            "offer_rate",
            "true",
            &["'true'", "TRUE", "yes", "1"],
        ),
        (
            "emergency",
            "ecscf",
            "{ uri = 'sip:127.0.0.4', weight = 9 }",
            &["[{ uri = 'sip:127.0.0.4', weight = 09, priority = '1' }]"],
        ),
    ] {
        let config = |value| set(section, &format!("{key} = {value}"));
        for other in others {
            assert_same(&config(other), &config(&plain));
        }
    }
    assert_refused("core", &[("reg_event = 2", "true or false")]);
}

#[test]
fn what_pasting_leaves_behind_is_named() {
    for (line, words) in [
        ("```toml", "Markdown"),
        ("dscp =\u{a0}1", "no-break"),
        ("\u{a0}dscp = 1", "no-break"),
        ("backend = “epoll”", "typographic quotes"),
    ] {
        let error = refusal(&with("node", line).0);
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn a_broken_line_does_not_give_its_token_away() {
    assert!(!refusal("[admin]\ntoken = \"hunter2").contains("hunter2"));
}

#[test]
fn unreadable_files_name_the_cause() {
    let error = load("latin1", b"[node]\r\n# M\xFCnchen\r\n")
        .unwrap_err()
        .to_string();
    assert!(
        error.contains(".toml:2: this line is neither UTF-8"),
        "{error}"
    );
    let error = Config::load(Path::new("absent.toml"))
        .unwrap_err()
        .to_string();
    assert!(
        error.starts_with("absent.toml: cannot read the file"),
        "{error}"
    );
}

#[test]
fn a_damaged_file_is_refused_at_a_line_that_it_has() {
    let lines = 1..=MINIMAL.lines().count() + 1;
    for at in 0..MINIMAL.len() {
        for damage in ["", "é", "\"", "[", "\n"] {
            let text = format!("{}{damage}{}", &MINIMAL[..at], &MINIMAL[at + 1..]);
            if let Err(error) = Config::parse(&text, "test.toml") {
                assert!(lines.contains(&error.line.unwrap()), "{error}");
            }
        }
    }
}
