//! Which names may stand where, and what a stray one was probably meant to be.

use super::error::{closest, suggestion};
use super::reader::{Result, Section, Value};

/// Every key, by section. Tables of emergency numbers have free keys and are not listed.
pub(super) const SECTIONS: &[(&str, &[&str])] = &[
    (
        "",
        &[
            "node",
            "access",
            "core",
            "tls",
            "ipsec",
            "emergency",
            "roaming",
            "pcrf",
            "state",
            "records",
            "trace",
            "admin",
            "limits",
            "log",
            "timers",
            "dns",
            "af_xdp",
        ],
    ),
    (
        "node",
        &[
            "domain",
            "network_id",
            "mcc",
            "workers",
            "backend",
            "dscp",
            "drain",
        ],
    ),
    (
        "access",
        &[
            "listen",
            "advertise",
            "security",
            "keep_alive_udp",
            "keep_alive_tcp",
            "network_type",
        ],
    ),
    (
        "core",
        &[
            "listen",
            "advertise",
            "registrars",
            "trusted",
            "failover_after",
            "overload_control",
            "reg_event",
            "reg_event_route",
            "offer_rate",
        ],
    ),
    (
        "emergency",
        &[
            "enabled",
            "unregistered",
            "failover_after",
            "progress_timeout",
            "probe_interval",
            "ecscf",
            "address_pools",
            "dscp",
            "shorten_to",
            "resource_priority",
            "through_scscf",
            "test_calls",
            "psaps",
            "anonymous_action",
            "registration_expires",
            "country",
            "numbers",
            "reject",
        ],
    ),
    (
        "state",
        &[
            "path",
            "url",
            "password_file",
            "sentinel_master",
            "sentinel_password_file",
            "ca",
            "client_certificate",
            "client_key",
            "name",
            "key_file",
            "standby",
        ],
    ),
    ("records", &["path"]),
    ("trace", &["pcap", "pcap_size", "hep", "hep_id", "select"]),
    ("tls", &["certificate", "key", "ca", "verify_core_clients"]),
    (
        "ipsec",
        &[
            "client_port",
            "server_port",
            "algorithms",
            "nat_traversal",
            "await_auth",
        ],
    ),
    ("log", &["level", "format", "mask"]),
    ("emergency.ecscf", &["uri", "priority", "weight"]),
    (
        "emergency.reject",
        &[
            "services",
            "access_types",
            "outbound_roamers",
            "normal_registration",
            "reason",
            "action",
            "contact",
        ],
    ),
    (
        "roaming",
        &[
            "domains",
            "mcc",
            "country",
            "numbers",
            "interconnect",
            "giba",
        ],
    ),
    (
        "pcrf",
        &[
            "peers",
            "origin_host",
            "origin_realm",
            "destination_realm",
            "source",
            "timeout",
            "watchdog",
            "emergency_wait",
            "identities",
            "on_failure",
            "loss_grace",
        ],
    ),
    ("admin", &["listen", "token", "token_file"]),
    (
        "limits",
        &[
            "registrations",
            "transactions",
            "transaction_memory",
            "dialogs",
            "dialog_lifetime",
            "source_rate",
            "udp_request",
            "connections",
            "connection_idle",
        ],
    ),
    ("dns", &["servers"]),
    ("af_xdp", &["interfaces"]),
    (
        "timers",
        &["t1", "t2", "t4", "c", "session_expires", "min_se", "radio"],
    ),
    ("timers.radio", &["access_types", "t1", "t2", "t4"]),
];

/// Refuses the first unknown name in `section` or below it.
pub(super) fn check(section: &Section<'_>) -> Result<()> {
    let Some(&(_, keys)) = SECTIONS.iter().find(|(path, _)| *path == section.path) else {
        return check_free_keys(section);
    };
    for (key, value) in section.entries() {
        if !keys.contains(&key) {
            return Err(value.fault(explain(key, &value, keys)));
        }
        for table in value.items().iter().filter_map(|item| item.section().ok()) {
            check(&table)?;
        }
    }
    Ok(())
}

/// A line added at the end of a section easily lands in the table of numbers that follows it.
fn check_free_keys(section: &Section<'_>) -> Result<()> {
    for (key, value) in section.entries() {
        if let Some(problem) = misplaced(key) {
            return Err(value.fault(problem));
        }
    }
    Ok(())
}

fn explain(key: &str, value: &Value<'_>, siblings: &[&str]) -> String {
    let is_table = value.items().iter().any(|item| item.inner.is_table());
    let kind = if is_table { "section" } else { "key" };
    // Beside `uri`, a `url` is a slip of the pen, though [state] has one.
    let is_slip = key == "url" && siblings.contains(&"uri");
    if let Some(problem) = misplaced(key).filter(|_| !is_slip) {
        return problem;
    }
    let anywhere = SECTIONS.iter().flat_map(|(_, keys)| keys.iter().copied());
    let elsewhere = closest(key, anywhere).and_then(|likely| Some((likely, homes(likely)?)));
    match (closest(key, siblings.iter().copied()), elsewhere) {
        (None, Some((likely, homes))) => {
            format!("unknown {kind}; did you mean `{likely}`, {homes}?")
        }
        _ => format!("unknown {kind}; {}", suggestion(key, siblings)),
    }
}

fn misplaced(key: &str) -> Option<String> {
    homes(key).map(|homes| format!("in the wrong place; it belongs {homes}"))
}

/// Where `key` is known, as in "under [core] or under [emergency]".
fn homes(key: &str) -> Option<String> {
    let homes: Vec<_> = SECTIONS
        .iter()
        .filter(|(_, keys)| keys.contains(&key))
        .map(|&(path, _)| match path {
            "" => "at the top level, as a section of its own".to_owned(),
            "roaming" | "emergency.ecscf" => format!("under [[{path}]]"),
            _ => format!("under [{path}]"),
        })
        .collect();
    (!homes.is_empty()).then(|| homes.join(" or "))
}
