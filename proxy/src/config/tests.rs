use std::time::Duration;

use super::*;
use crate::flow::{ListenerId, Side};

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
const EXAMPLE: &str = include_str!("../../../configs/mayday.toml");
const MANUAL: &str = include_str!("../../../docs/configuration.md");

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

fn load(name: &str, bytes: &[u8]) -> Result<Config, ConfigError> {
    let path = std::env::temp_dir().join(format!("mayday-{}-{name}.toml", std::process::id()));
    std::fs::write(&path, bytes).unwrap();
    let loaded = Config::load(&path);
    std::fs::remove_file(path).unwrap();
    loaded
}

fn hop(peer: &Peer) -> crate::flow::Destination {
    match peer.place {
        Place::Address(to) => to,
        Place::Name(_) => panic!("{} is a name", peer.uri),
    }
}

#[test]
fn the_example_loads_and_its_comments_show_the_defaults() {
    let config = parse(EXAMPLE);
    let pool = config.emergency.ecscf.iter();
    let pool: Vec<_> = pool
        .map(|peer| (peer.priority, peer.weight, hop(peer).listener.0))
        .collect();
    assert_eq!(pool, [(1, 1, 2)]);
    assert_eq!(config.listener(ListenerId(2)).side, Side::Core);
    assert_eq!(config.roaming[0].mcc, [505]);

    let uncommented = EXAMPLE.lines().map(|line| match line.strip_prefix("# ") {
        Some(setting) if setting.contains(" = ") => setting,
        _ => line,
    });
    assert_same(&parse(&uncommented.collect::<Vec<_>>().join("\n")), &config);
}

#[test]
fn the_manual_lists_every_key_with_its_true_default() {
    let defaults = parse(MINIMAL);
    for &(section, keys) in &schema::SECTIONS[1..] {
        let (_, page) = MANUAL
            .split_once(&format!("[{section}]`\n"))
            .or_else(|| MANUAL.split_once(&format!("[{section}]]`\n")))
            .unwrap();
        let page = page.split("\n#").next().unwrap();
        for key in keys
            .iter()
            .filter(|&&key| key != "reject" && key != "radio")
        {
            let row = page.split_once(&format!("\n| `{key}` | "));
            let (_, row) = row.unwrap_or_else(|| panic!("{section}.{key} is not in the manual"));
            let default = row.split(" |").next().unwrap();
            let is_literal = default.starts_with('`') && default != "`domain`";
            let setting = format!("{key} = {}", default.trim_matches('`'));
            match section {
                "emergency.ecscf" if is_literal => {
                    assert_same(
                        &parse(&MINIMAL.replace(" }", &format!(", {setting} }}"))),
                        &defaults,
                    );
                }
                "roaming" | "tls" => {}
                "pcrf" if is_literal => {
                    let with = |setting| set(section, &format!("peers = '127.0.0.1'\n{setting}"));
                    assert_same(&with(&*setting), &with(""));
                }
                "state" if is_literal => {
                    let with = |setting| set(section, &format!("url = 'redis://db'\n{setting}"));
                    assert_same(&with(&*setting), &with(""));
                }
                "admin" if is_literal => assert_same(&set(section, &setting), &set(section, "")),
                "ipsec" => assert_same(&set(section, &setting), &set(section, "")),
                _ if is_literal => assert_same(&set(section, &setting), &defaults),
                _ => {}
            }
        }
    }
}

#[test]
fn the_manuals_smallest_file_gives_the_manuals_error() {
    let block = |language| {
        MANUAL
            .split(language)
            .nth(1)
            .unwrap()
            .split("```")
            .next()
            .unwrap()
    };
    let text = block("```toml\n");
    parse(text);
    let error = Config::parse(&format!("{text}failover_afer = \"1s\""), "mayday.toml");
    assert_eq!(error.unwrap_err().to_string(), block("```text\n").trim());
}

#[test]
fn some_defaults_follow_other_keys() {
    let node = set("node", "domain = 'IMS.Example.COM.'").node;
    assert_eq!([node.domain, node.network_id], ["ims.example.com"; 2]);
    assert!(node.mcc.is_empty());
    for (failover_after, seconds) in [("1s", 4), ("3s", 6)] {
        let config = set("emergency", &format!("failover_after = '{failover_after}'"));
        assert_eq!(
            config.emergency.progress_timeout,
            Duration::from_secs(seconds)
        );
    }
}

#[test]
fn a_domain_gives_its_whole_country_but_listed_codes_stand() {
    let mcc = |setting| set("node", setting).node.mcc;
    assert_eq!(parse(MINIMAL).node.mcc, [1]);
    assert_eq!(
        mcc("domain = 'ims.mnc002.mcc430.3gppnetwork.org'"),
        [424, 430, 431]
    );
    assert_eq!(mcc("mcc = 310"), [310]);
    assert_eq!(mcc("mcc = ['001', 262]"), [1, 262]);
    let domains = "domains = ['mnc015.mcc234.3gppnetwork.org', 'mnc001.mcc235.3gppnetwork.org']";
    assert_eq!(set("[roaming]", domains).roaming[0].mcc, [234, 235]);
    let named = "domains = 'p.example'\ncountry = 'JP'";
    assert_eq!(set("[roaming]", named).roaming[0].mcc, [440, 441]);
}

#[test]
fn numbers_keep_leading_zeros_and_services_take_one_form() {
    let table =
        "000 = 'SOS'\n08 = 'URN:Service:sos.Police'\n'*911#' = ' sos.fire '\n'+112' = 'sos'";
    let numbers = set("emergency.numbers", table).emergency.numbers;
    let numbers: Vec<_> = numbers.iter().map(|n| (&*n.digits, &*n.service)).collect();
    assert_eq!(
        numbers,
        [
            ("000", "sos"),
            ("08", "sos.police"),
            ("*911#", "sos.fire"),
            ("+112", "sos")
        ]
    );
}

#[test]
fn peers_use_the_core_listener_of_their_transport_and_family() {
    let listen = "listen = ['udp:127.0.0.2:5060', 'udp:[::1]:5060', 'TCP:[::1]:5060']";
    let peers = "'<sip:[::1]:5070;Transport=TCP;lr>', 'sip:icscf@[::2]', 'sip:127.0.0.3'";
    let registrars = parse(&with("core", listen).0.replace("\"sip:127.0.0.3\"", peers))
        .core
        .registrars;
    let found: Vec<_> = registrars
        .iter()
        .map(|peer| (peer.priority, hop(peer).listener.0, hop(peer).remote.port))
        .collect();
    assert_eq!(found, [(0, 3, 5070), (1, 2, 5060), (2, 1, 5060)]);
    assert_eq!(registrars[0].uri, "sip:[::1]:5070;Transport=TCP;lr");
}

#[test]
fn units_blocks_and_switches() {
    assert_eq!(
        set("timers", "t1 = '1.5 s'").timers.t1,
        Duration::from_millis(1500)
    );
    assert_eq!(
        set("limits", "transaction_memory = '2MB'")
            .limits
            .transaction_memory,
        2_000_000
    );
    assert_eq!(set("limits", "source_rate = 0").limits.source_rate, None);
    assert_eq!(
        set("emergency", "probe_interval = 'off'")
            .emergency
            .probe_interval,
        None
    );
    let trusted = set("core", "trusted = ['127.0.1.9/24', '::1']")
        .core
        .trusted;
    assert_eq!(format!("{trusted:?}"), "[127.0.1.0/24, ::1/128]");
    let off = parse(&MINIMAL.replace("ecscf =", "enabled = false #")).emergency;
    assert!(!off.enabled && off.ecscf.is_empty());
}

#[test]
fn stray_names_get_their_likely_spelling_or_place() {
    assert_refused(
        "node",
        &[
            ("domian = 'a'", "did you mean `domain`?"),
            ("Network-ID = 'a'", "did you mean `network_id`?"),
            ("colour = 1", "expected one of `domain`, "),
            ("backend = 'uring'", "did you mean `io_uring`?"),
            (
                "failover_after = '1s'",
                "belongs under [core] or under [emergency]",
            ),
            (
                "sourcerate = 1",
                "did you mean `source_rate`, under [limits]?",
            ),
        ],
    );
    assert_refused("core", &[("registrations = 5", "belongs under [limits]")]);
    assert_refused("limits", &[("registrars = 5", "belongs under [core]")]);
    assert_refused(
        "emergency",
        &[(
            "ecscf = [{ url = 'sip:127.0.0.4' }]",
            "ecscf.url: unknown key; did you mean `uri`?",
        )],
    );
    assert_refused(
        "emergency.numbers",
        &[("unregistered = true", "belongs under [emergency]")],
    );
    assert_eq!(
        refusal(&MINIMAL.replace("[access]", "[acess]")),
        "test.toml:3: acess: unknown section; did you mean `access`?"
    );
}

#[test]
fn features_that_this_release_lacks_are_named_as_such() {
    let words = "is not supported by this release";
    assert_refused("access", &[("listen = ['sctp:127.0.0.1:5061']", words)]);
}

#[test]
fn af_xdp_needs_the_names_of_interfaces() {
    let refused = refusal(&with("node", "backend = 'af_xdp'").0);
    assert!(refused.contains("af_xdp.interfaces: missing"), "{refused}");
    assert_refused(
        "af_xdp",
        &[
            ("interfaces = []", "empty"),
            ("interfaces = ['eth0', 'eth0']", "listed twice"),
            (
                "interfaces = ['eth0, eth1']",
                "not the name of an interface",
            ),
            (
                "interfaces = ['a-name-of-16-byte']",
                "not the name of an interface",
            ),
        ],
    );
}

#[test]
fn unusable_ipsec_settings_are_refused() {
    assert_refused(
        "ipsec",
        &[
            ("server_port = 5100", "must differ"),
            ("client_port = 5060", "unprotected traffic"),
            ("algorithms = []", "at least one"),
            ("algorithms = ['null+null']", "no pair of alg and ealg"),
            (
                "algorithms = 'hmac-sha1-96+aes-cbc'",
                "mean `hmac-sha-1-96+aes-cbc`",
            ),
            ("algorithms = ['aes-gmac+null', 'AES-GMAC + null']", "twice"),
        ],
    );
}

#[test]
fn unusable_listeners_are_refused() {
    let many: Vec<_> = (1..=64)
        .map(|port| format!("udp:127.0.0.2:{port}"))
        .collect();
    assert_refused(
        "core",
        &[
            ("listen = []", "at least one"),
            ("listen = ['127.0.0.2:5060']", "TRANSPORT:IP:PORT"),
            ("listen = ['upd:127.0.0.2:5060']", "did you mean `udp`?"),
            ("listen = ['udp:0.0.0.0:5060']", "wildcard"),
            ("listen = ['udp:[::]:5060']", "wildcard"),
            ("listen = ['udp:224.0.1.75:5060']", "multicast"),
            (
                "listen = ['udp:[::ffff:127.0.0.2]:5060']",
                "write 127.0.0.2",
            ),
            ("listen = ['udp:::1:5060']", "brackets"),
            ("listen = ['udp:127.0.0.2']", "no port"),
            ("listen = ['udp:127.0.0.2:0']", "1 to 65535"),
            (
                "listen = ['udp:127.0.0.2:5060', 'UDP:127.0.0.2:5060']",
                "twice",
            ),
            ("listen = ['tcp:127.0.0.1:5060']", "in access.listen too"),
            (&format!("listen = {many:?}"), "more than 64"),
        ],
    );
}

#[test]
fn unusable_peers_are_refused() {
    let many: Vec<_> = (1..=65)
        .map(|port| format!("sip:127.0.0.3:{port}"))
        .collect();
    assert_refused(
        "core",
        &[
            ("registrars = ['127.0.0.3:5060']", "not a SIP URI"),
            (
                "registrars = ['sip:scscf..example.com']",
                "neither an IP address nor a host name",
            ),
            (
                "registrars = ['sip:127.0.0.3;transport=tcp']",
                "`tcp:` entry with an IPv4",
            ),
            (
                "registrars = ['sip:127.0.0.3;tranport=tcp']",
                "did you mean `transport`?",
            ),
            ("registrars = ['sip:[::1]']", "`udp:` entry with an IPv6"),
            ("registrars = ['sip:127.0.0.1']", "own listeners"),
            (
                "registrars = ['sip:127.0.0.3', 'sip:127.0.0.3:5060']",
                "twice",
            ),
            (r#"registrars = ["sip:127.0.0.3;a\r\nVia: x"]"#, r"has `\r`"),
            (&format!("registrars = {many:?}"), "more than 64"),
            ("trusted = ['127.0.0.0/33']", "CIDR"),
            ("trusted = ['127.0.0.010/32']", "CIDR"),
        ],
    );
    assert_refused(
        "emergency",
        &[
            ("ecscf = []", "nowhere to go"),
            ("ecscf = [{ priority = 1 }]", "ecscf.uri: missing"),
            (
                "ecscf = [{ uri = 'sip:127.0.0.4', weight = 0 }]",
                "from 1 to 65535",
            ),
        ],
    );
}

#[test]
fn bad_values_are_refused() {
    assert_refused(
        "node",
        &[
            ("workers = 257", "from 1 to 256"),
            ("workers = 'two'", "found the text \"two\""),
            ("workers = 1.000", "found 1.000"),
            ("workers = '1,5'", "whole number"),
            ("domain = 'sip:example.com'", "has `:`"),
            ("network_id = 'my network'", "has ` `"),
        ],
    );
    assert_refused(
        "timers",
        &[
            ("t1 = 500", "no unit"),
            ("t1 = '0.5'", "no unit"),
            ("t1 = 1s", "not valid TOML"),
            ("t1 = '1sec'", "unknown unit"),
            ("t1 = '-1s'", "between 1ms and 10s"),
            ("t1 = '1e999s'", "between 1ms and 10s"),
            ("t1 = '5s'", "above t2"),
        ],
    );
    assert_refused(
        "limits",
        &[
            ("dialogs = 2147483648", "to 1000000000"),
            ("transaction_memory = '99999999999TiB'", "and 16TiB"),
        ],
    );
    assert_refused(
        "emergency.numbers",
        &[
            ("110 = 'police'", "did you mean `sos.police`?"),
            ("110 = 'sos-police'", "did you mean `sos.police`?"),
            ("110 = 'sos..police'", "not a service"),
            ("1-1-0 = 'sos'", "no separators"),
        ],
    );
    assert_refused(
        "emergency.reject",
        &[(r#"reason = "a\u0001""#, r"has `\u{1}`")],
    );
    assert_refused(
        "[roaming]",
        &[
            ("domains = ['a.example', 'A.example']", "twice"),
            (
                "domains = ['ims.mnc001.mcc001.3gppnetwork.org']",
                "is node.domain",
            ),
        ],
    );
}

#[test]
fn an_error_points_at_the_item_or_at_the_section_that_lacks_a_key() {
    let error = refusal(&with("core", "trusted = [\n'::1',\n'nonsense',\n]").0);
    assert!(error.starts_with("test.toml:8: core.trusted: "), "{error}");
    let error = refusal(&MINIMAL.replace("registrars", "# registrars"));
    assert!(
        error.starts_with("test.toml:5: core.registrars: missing"),
        "{error}"
    );
    assert!(refusal("").starts_with("test.toml:1: node.domain: missing"));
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
fn emergency_numbers_keep_their_zeros() {
    let config = set(
        "emergency",
        "numbers = { 000 = 'sos', 08 = 'sos', 8 = 'sos', '0112' = 'sos' }\ndscp = 08",
    );
    let numbers = config.emergency.numbers.iter();
    let digits: Vec<_> = numbers.map(|number| &*number.digits).collect();
    assert_eq!(digits, ["000", "08", "8", "0112"]);
    assert!(refusal(&with("emergency.numbers", "08 = 'sos'\n08 = 'sos'").0).contains("duplicate"));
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

#[test]
fn a_listener_is_advertised_by_address_or_name() {
    for (value, host, port) in [
        ("'P.Example.'", "p.example", 5060),
        ("'3gpp.example:5070'", "3gpp.example", 5070),
        ("'[0:0::1]'", "[::1]", 5060),
        ("{ 'udp:127.0.0.1:5060' = '127.9.9.9:7' }", "127.9.9.9", 7),
    ] {
        let config = set("access", &format!("advertise = {value}"));
        let [Some(advertised), None] = &config.advertised[..] else {
            panic!("{value}");
        };
        assert_eq!((&*advertised.host, advertised.port), (host, port));
    }
    assert_refused(
        "access",
        &[
            ("advertise = 'a>b'", "cannot hold"),
            ("advertise = 'a:0'", "not from 1 to 65535"),
            ("advertise = '0.0.0.0'", "wildcard"),
            ("advertise = 'fd00::1'", "brackets"),
            (
                "advertise = { 'udp:127.0.0.2:5060' = 'a' }",
                "not in access.listen",
            ),
            ("security = ['tls']", "needs a listener"),
            (
                "listen = ['tcp:127.0.0.1:5060', 'tls:127.0.0.1:5060']",
                "both TCP and TLS",
            ),
        ],
    );
}

#[test]
fn a_state_in_redis_is_checked_and_shows_no_password() {
    let config = set(
        "state",
        "url = ['rediss://u:hunter2@[::1]/2', 'rediss://b:7']\nsentinel_master = 'm'",
    );
    assert!(!format!("{config:?}").contains("hunter2"));
    let Location::Redis(redis) = config.state.unwrap().location else {
        panic!("not in Redis");
    };
    assert_eq!(redis.servers, [("::1".into(), 26379), ("b".into(), 7)]);
    assert_eq!((&*redis.name, redis.login.database), ("127.0.0.1:5060", 2));

    let url = "url = 'redis://:hunter2@db'";
    let key = "ab".repeat(32);
    for (setting, problem) in [
        ("", "needs a line like"),
        ("path = 'a'\nstandby = true", "needs `url`"),
        (&format!("{url}\npath = 'a'"), "either this or `path`"),
        ("url = 'http://:hunter2@db'", "expected redis://"),
        ("url = 'redis://u:1/hunter2@db'", "expected redis://"),
        (
            "url = 'rediss://:hunter2@db/#insecure'",
            "expected redis://",
        ),
        ("url = \"redis://:hunter2@db", "not valid TOML"),
        (
            "url = [\n'redis://:hunter2@a' 'redis://b']",
            "not valid TOML",
        ),
        (
            "url = ['redis://a', 'redis://:hunter2@b']",
            "another entry differs",
        ),
        ("url = 'redis://u@db'", "needs a password"),
        (&format!("{url}\nca = 'ca.pem'"), "needs TLS"),
        (&format!("{url}\nname = 'a}}'"), "no braces"),
        (
            &format!("{url}\nkey_file = '/dev/null'"),
            "must hold 32 bytes",
        ),
        (&format!("{url}\nkey_file = '{key}'"), "not its content"),
        (&format!("{url}\npassword_file = '/dev/null'"), "is empty"),
        (
            &format!("{url}\nstandby = true\n[ipsec]"),
            "needs `key_file`",
        ),
    ] {
        let error = Config::parse(&with("state", setting).0, "test.toml");
        let error = error.unwrap_err().to_string();
        assert!(error.contains(problem), "{setting}: {error}");
        assert!(
            !error.contains("hunter2") && !error.contains(&key),
            "{error}"
        );
    }
}
