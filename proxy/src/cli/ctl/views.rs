//! Each answer of the API, for a person to read.

use serde_json::{Value, json};

use super::table::{Column, at, items, show, span, table};

pub(super) fn status(status: &Value) -> String {
    let field = |pointer| at(pointer)(status);
    let mut text = format!(
        "Mayday {} for {}: {}, up {}\nWorkers: {}  Calls: {}  Kernel drops: {}\nEmergency calls: {}\n",
        field("/version"),
        field("/domain"),
        field("/phase"),
        span(&status["uptime"]),
        field("/workers"),
        field("/calls"),
        field("/kernel_drops"),
        field("/emergency_calls"),
    );
    let state = &status["state"];
    if state.is_object() {
        let role = if state["standby"] == true {
            "standby"
        } else {
            "active"
        };
        text += &format!(
            "State: {role}, epoch {}, {} s behind\n",
            state["epoch"], state["lag"]
        );
        if state["store_up"] == false {
            text += "WARNING: the state store fails; the log says why\n";
        } else if state["standby"] == false && state["holder"] == false {
            text += "WARNING: another node holds the state, so changes here are not stored\n";
        }
        if state["set_aside"] != 0 {
            text += "WARNING: a damaged state file has been set aside\n";
        }
    }
    if status["last_reload_failed"] == true {
        text += "WARNING: the last reload failed, so the file is not the configuration in force\n";
    }
    if status["records"]["failing"] == true || status["records"]["lost"] != 0 {
        text += &format!("WARNING: emergency records: {}\n", field("/records"));
    }
    let count =
        |outcome| move |priority: &Value| show(&status["requests"][show(priority)][outcome]);
    let requests = table(
        &[json!("emergency"), json!("normal")],
        &[
            ("REQUESTS", &show),
            ("FORWARDED", &count("forwarded")),
            ("ANSWERED", &count("answered")),
            ("REFUSED", &count("refused")),
            ("SHED", &count("shed")),
            ("DROPPED", &count("dropped")),
        ],
    );
    let tables = table(
        items(&status["tables"]),
        &[
            ("TABLE", &at("/table")),
            ("ENTRIES", &at("/entries")),
            ("LIMIT", &at("/limit")),
        ],
    );
    let refusals = list(
        &status["refusals"],
        "Nothing has been refused.",
        &[
            ("REFUSED FOR", &at("/reason")),
            ("COUNT", &at("/count")),
            ("MEANING", &at("/text")),
        ],
    );
    [text, requests, tables, peers(&status["peers"]), refusals].join("\n")
}

pub(super) fn handset(known: &Value) -> String {
    let [handsets, sas, dialogs, steps] =
        ["handsets", "security_associations", "dialogs", "steps"].map(|key| items(&known[key]));
    let name = show(&known["query"]);
    if handsets.is_empty() && steps.is_empty() {
        return format!(
            "Nothing is known of {name}: no request of it has come, or none lately.\n\
             A number is known only while its phone is registered, so try the IMSI or the address.\n\
             `mayday ctl status` counts what was too broken to name its sender.\n"
        );
    }
    let registrations = || handsets.iter().flat_map(|it| items(&it["registrations"]));
    let is_registered = |emergency| {
        registrations().any(|it| it["emergency"] == emergency && it["ended_by_network"] != true)
    };
    let mut parts = vec![
        match (is_registered(false), is_registered(true), steps.last()) {
            (true, ..) => format!("{name} is registered.\n"),
            (_, true, _) => format!("{name} is registered for emergencies only.\n"),
            (.., Some(last)) => format!("{name} is not registered. {}.\n", show(&last["text"])),
            _ => format!("{name} is not registered.\n"),
        },
    ];
    if !handsets.is_empty() {
        parts.push(registration_table(handsets));
        parts.push(table(
            handsets,
            &[
                ("FLOW FROM", &at("/flow/remote")),
                ("TO", &at("/flow/local")),
                ("TRANSPORT", &at("/flow/transport")),
                ("CONNECTED", &at("/flow/connected")),
                ("BEHIND NAT", &at("/flow/behind_nat")),
                ("SERVICE ROUTE", &at("/registrations/0/service_route")),
            ],
        ));
    }
    if !sas.is_empty() {
        parts.push(sa_table(sas));
    }
    if !dialogs.is_empty() {
        parts.push(dialog_table(dialogs));
    }
    if !steps.is_empty() {
        let step = |step: &Value| match step["count"].as_u64() {
            Some(count @ 2..) => format!("{} ({count} times)", show(&step["text"])),
            _ => show(&step["text"]),
        };
        parts.push(table(
            steps,
            &[
                ("AGO", &|it| span(&it["seconds_ago"])),
                ("ADDRESS", &at("/address")),
                ("USER", &at("/user")),
                ("STEP", &step),
            ],
        ));
    }
    parts.join("\n")
}

pub(super) fn registrations(page: &Value) -> String {
    paged(page, "No handset is registered.", registration_table)
}

pub(super) fn dialogs(page: &Value) -> String {
    paged(page, "There is no dialog.", dialog_table)
}

pub(super) fn peers(peers: &Value) -> String {
    let state = |peer: &Value| {
        let health = if peer["up"] == true { "up" } else { "down" };
        format!(
            "{health}{}",
            if peer["enabled"] == true {
                ""
            } else {
                ", disabled"
            }
        )
    };
    list(
        peers,
        "No peer has an address yet.",
        &[
            ("ROLE", &at("/role")),
            ("ADDRESS", &at("/address")),
            ("TRANSPORT", &at("/transport")),
            ("STATE", &state),
            ("URI", &at("/uri")),
        ],
    )
}

pub(super) fn numbers(numbers: &Value) -> String {
    list(
        &numbers["items"],
        "There is no emergency number.",
        &[
            ("NUMBER", &at("/number")),
            ("SERVICE", &at("/service")),
            ("LIST", &at("/list")),
        ],
    )
}

pub(super) fn emergencies(attempts: &Value) -> String {
    let caller = |it: &Value| show(it["asserted"].get(0).unwrap_or(&it["from"]));
    let tried = |it: &Value| {
        let each = items(&it["ecscfs"]).iter();
        show(
            &each
                .map(|it| format!("{} {}", show(&it["address"]), show(&it["result"])))
                .collect(),
        )
    };
    list(
        &attempts["items"],
        "There has been no emergency attempt.",
        &[
            ("TIME", &at("/time")),
            ("SERVICE", &at("/urn")),
            ("OUTCOME", &at("/outcome")),
            ("MS", &at("/setup_ms")),
            ("E-CSCFS", &tried),
            ("CALLER", &caller),
            ("NAME", &at("/display_name")),
        ],
    )
}

pub(super) fn switched(answer: &Value, verb: &str) -> String {
    let warning = match answer["enabled"] == 0 {
        true => "WARNING: every E-CSCF is disabled, so emergency calls go to them all the same\n",
        false => "",
    };
    format!("{verb} {}.\n{warning}", show(&answer["changed"]))
}

pub(super) fn deregistered(answer: &Value) -> String {
    format!("Registrations ended: {}\n", show(&answer["ended"]))
}

pub(super) fn phase(answer: &Value) -> String {
    format!("Mayday is {}.\n", show(&answer["phase"]))
}

pub(super) fn log_level(answer: &Value) -> String {
    show(&answer["level"]) + "\n"
}

pub(super) fn trace(status: &Value) -> String {
    let fields = status.as_object().into_iter().flatten();
    fields
        .map(|(key, value)| format!("{}: {}\n", show(&json!(key)), show(value)))
        .collect()
}

fn registration_table(handsets: &[Value]) -> String {
    let mut rows = Vec::new();
    for handset in handsets {
        let own = items(&handset["registrations"]).iter();
        rows.extend(own.map(|it| json!([handset["handset"], handset["security"], it])));
    }
    let kind = |row: &Value| match row[2]["emergency"] == true {
        _ if row[2]["ended_by_network"] == true => "ending".into(),
        true => "emergency".into(),
        false => "normal".into(),
    };
    table(
        &rows,
        &[
            ("HANDSET", &at("/0")),
            ("SECURITY", &at("/1")),
            ("REGISTRATION", &kind),
            ("EXPIRES IN", &|row| span(&row[2]["expires_in"])),
            ("IDENTITIES", &at("/2/identities")),
        ],
    )
}

fn sa_table(sets: &[Value]) -> String {
    let joined = |set: &Value, keys: &[&str]| {
        keys.iter()
            .map(|key| show(&set[key]))
            .collect::<Vec<_>>()
            .join("/")
    };
    table(
        sets,
        &[
            ("SAS WITH", &at("/handset")),
            ("STAGE", &at("/stage")),
            ("ALGORITHMS", &|set| joined(set, &["alg", "ealg"])),
            ("SPI UC/US/PC/PS", &|set| {
                joined(set, &["spi_uc", "spi_us", "spi_pc", "spi_ps"])
            }),
            ("EXPIRES IN", &|set| span(&set["expires_in"])),
            ("ESP IN", &at("/packets_in")),
            ("OUT", &at("/packets_out")),
            ("DROPPED", &at("/dropped")),
            ("LAST DROP", &at("/last_drop")),
        ],
    )
}

fn dialog_table(dialogs: &[Value]) -> String {
    table(
        dialogs,
        &[
            ("DIALOG OF", &at("/handset")),
            ("KIND", &at("/kind")),
            ("EMERGENCY", &at("/emergency")),
            ("STATE", &at("/state")),
            ("PEER", &at("/peer")),
            ("RX", &at("/rx_session")),
            ("ICID", &at("/icid")),
        ],
    )
}

fn list(list: &Value, if_empty: &str, columns: &[Column]) -> String {
    match items(list) {
        [] => format!("{if_empty}\n"),
        items => table(items, columns),
    }
}

fn paged(page: &Value, if_empty: &str, table: fn(&[Value]) -> String) -> String {
    match (items(&page["items"]), &page["next"]) {
        ([], _) => format!("{if_empty}\n"),
        (items, Value::Null) => table(items),
        (items, next) => format!(
            "{}\nFor more, add --all or --after {}\n",
            table(items),
            show(next)
        ),
    }
}
