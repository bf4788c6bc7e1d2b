//! The section `[ipsec]`, and the protected listeners that follow from it.

use std::net::SocketAddr;
use std::time::Duration;

use mayday_esp::Suite;

use super::error::closest;
use super::reader::{Result, Section, Value};
use super::sections::duration;
use super::{Advertised, Config, Listener, Security};
use crate::flow::{Side, Transport};
use crate::ipsec::ENCAPSULATION_PORT;

/// Encryption before none. Plain GCM and GMAC give all four SAs one key and salt, so the `-us`
/// variants come before them. TS 33.203 annex H has dropped MD5 and 3DES.
const DEFAULT_ALGORITHMS: [&str; 8] = [
    "null+aes-gcm-us",
    "hmac-sha2-256-128+aes-cbc",
    "null+aes-gcm",
    "hmac-sha-1-96+aes-cbc",
    "aes-gmac-us+null",
    "hmac-sha2-256-128+null",
    "aes-gmac+null",
    "hmac-sha-1-96+null",
];

#[derive(Clone, Debug)]
pub(crate) struct Ipsec {
    pub(crate) client_port: u16,
    pub(crate) server_port: u16,
    /// In order of preference; never empty, and none twice.
    pub(crate) algorithms: Vec<Suite>,
    /// Whether ESP is taken within UDP.
    pub(crate) nat_traversal: bool,
    /// The life of a temporary set: `reg-await-auth` (TS 24.229 7.8).
    pub(crate) await_auth: Duration,
}

/// Checks `section`, and adds it to `config` if `access.security` asks for IPsec.
pub(super) fn add(section: &Section<'_>, config: &mut Config) -> Result<()> {
    let port = |key, default| -> Result<u16> {
        let port = section.optional(key, |value| value.integer(1..=u16::MAX))?;
        match port.unwrap_or(default) {
            port @ (5060 | 5061 | ENCAPSULATION_PORT) => {
                let problem = format!("{port} carries unprotected traffic; try {default}");
                Err(section.fault(key, problem))
            }
            port => Ok(port),
        }
    };
    let ipsec = Ipsec {
        client_port: port("client_port", 5100)?,
        server_port: port("server_port", 6100)?,
        algorithms: match section.get("algorithms") {
            Some(listed) => algorithms(listed)?,
            None => DEFAULT_ALGORITHMS.into_iter().flat_map(suite).collect(),
        },
        nat_traversal: (section.optional("nat_traversal", Value::boolean)?).unwrap_or(true),
        await_auth: duration(section, "await_auth", ["100ms", "1h"])?
            .unwrap_or(Duration::from_mins(4)),
    };
    if ipsec.client_port == ipsec.server_port {
        let problem = "the protected client and server ports must differ".to_owned();
        return Err(section.fault("server_port", problem));
    }
    if config.access.security.contains(&Security::Ipsec) {
        add_listeners(section, &ipsec, config)?;
        config.ipsec = Some(ipsec);
    }
    Ok(())
}

/// Every access address has ESP, and TCP within it if it has TCP without.
fn add_listeners(section: &Section<'_>, ipsec: &Ipsec, config: &mut Config) -> Result<()> {
    let clear = config.listeners.clone();
    let ports = [
        ("client_port", ipsec.client_port),
        ("server_port", ipsec.server_port),
        ("nat_traversal", ENCAPSULATION_PORT),
    ];
    for (index, own) in clear.iter().enumerate() {
        if own.side == Side::Core || own.transport == Transport::Tls {
            continue;
        }
        for &(key, port) in &ports[..2 + usize::from(ipsec.nat_traversal)] {
            let address = SocketAddr::new(own.address.ip(), port);
            if clear.iter().any(|other| other.address == address) {
                return Err(section.fault(key, format!("{address} is a listener already")));
            }
        }
        for transport in [Transport::Udp, own.transport] {
            let listener = Listener {
                transport,
                address: SocketAddr::new(own.address.ip(), ipsec.server_port),
                protected: true,
                ..*own
            };
            if !config.listeners.contains(&listener) {
                let advertised = config.advertised[index].clone().map(|name| Advertised {
                    port: ipsec.server_port,
                    ..name
                });
                config.listeners.push(listener);
                config.advertised.push(advertised);
            }
        }
    }
    Ok(())
}

fn algorithms(listed: Value<'_>) -> Result<Vec<Suite>> {
    let mut suites = Vec::new();
    for item in listed.non_empty()?.items() {
        let suite = item.text(suite)?;
        if suites.contains(&suite) {
            return Err(item.fault(format!("`{suite}` is listed twice")));
        }
        suites.push(suite);
    }
    Ok(suites)
}

fn suite(text: &str) -> std::result::Result<Suite, String> {
    let (alg, ealg) = text.split_once('+').unwrap_or((text, ""));
    Suite::new(alg.trim().as_bytes(), ealg.trim().as_bytes()).ok_or_else(|| {
        let names: Vec<_> = Suite::all().map(|suite| suite.to_string()).collect();
        let hint = match closest(text, names.iter().map(String::as_str)) {
            Some(likely) => format!("did you mean `{likely}`?"),
            None => format!("these are known: {}", names.join(", ")),
        };
        format!("`{text}` is no pair of alg and ealg; {hint}")
    })
}
