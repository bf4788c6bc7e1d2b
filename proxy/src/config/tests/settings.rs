//! What settings mean, and the defaults that follow from others.

use std::time::Duration;

use super::*;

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
