//! A mistake is refused with its place and its remedy.

use super::*;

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
