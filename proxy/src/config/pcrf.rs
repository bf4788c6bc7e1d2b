//! The section `[pcrf]`.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::reader::{Result, Section, Value};
use super::sections::duration;
use super::{Node, syntax};

/// RFC 6733 2.1.
const DIAMETER_PORT: u16 = 3868;

const MAX_PEERS: usize = 16;

#[derive(Clone, Debug)]
pub(crate) struct Pcrf {
    /// In order of preference, and never empty.
    pub(crate) peers: Vec<SocketAddr>,
    pub(crate) origin_host: String,
    pub(crate) origin_realm: String,
    /// When absent, the realm of the peer.
    pub(crate) destination_realm: Option<String>,
    /// The address to connect from.
    pub(crate) source: Option<IpAddr>,
    /// For an answer.
    pub(crate) timeout: Duration,
    /// Tw (RFC 3539 3.4.1).
    pub(crate) watchdog: Duration,
    /// How long an emergency request waits for its sender's identities.
    pub(crate) emergency_wait: Duration,
    /// Whether those of callers with no registration are asked for.
    pub(crate) identities: bool,
    /// Whether a normal call needs the PCRF's consent.
    pub(crate) refuses_on_failure: bool,
    /// How long media whose bearer is lost may stay in a call (TS 24.229 5.2.8.1.2).
    pub(crate) loss_grace: Duration,
}

pub(super) fn read(section: &Section<'_>, node: &Node) -> Result<Pcrf> {
    let source = section.optional("source", |value| {
        value.text(|text| {
            text.parse()
                .map_err(|_| format!("`{text}` is not an IP address"))
        })
    })?;
    let mut peers = Vec::new();
    for item in section
        .require("peers", "[\"127.0.0.1:3868\"]")?
        .non_empty()?
        .items()
    {
        let peer = item.text(|text| syntax::server(text, DIAMETER_PORT))?;
        if peers.contains(&peer) {
            return Err(item.fault(format!("{peer} is listed twice")));
        }
        if source.is_some_and(|own: IpAddr| own.is_ipv4() != peer.is_ipv4()) {
            return Err(item.fault(format!("{peer} cannot be reached from pcrf.source")));
        }
        if peers.len() == MAX_PEERS {
            return Err(item.fault(format!("more than {MAX_PEERS} entries")));
        }
        peers.push(peer);
    }
    let name = |key| section.optional(key, |value| value.text(syntax::domain));
    let time = |key, bounds, millis| {
        Ok(duration(section, key, bounds)?.unwrap_or(Duration::from_millis(millis)))
    };
    let on_failure = |value: &Value<'_>| value.choice(&[("continue", false), ("refuse", true)]);
    Ok(Pcrf {
        peers,
        origin_host: name("origin_host")?.unwrap_or_else(|| format!("pcscf.{}", node.domain)),
        origin_realm: name("origin_realm")?.unwrap_or_else(|| node.domain.clone()),
        destination_realm: name("destination_realm")?,
        source,
        timeout: time("timeout", ["10ms", "30s"], 2_000)?,
        watchdog: time("watchdog", ["100ms", "10m"], 30_000)?,
        emergency_wait: time("emergency_wait", ["1ms", "10s"], 300)?,
        identities: (section.optional("identities", Value::boolean)?).unwrap_or(true),
        refuses_on_failure: section.optional("on_failure", on_failure)?.unwrap_or(false),
        loss_grace: time("loss_grace", ["1ms", "5m"], 3_000)?,
    })
}
