//! Each section of the file: its defaults, its bounds and how it must agree with the others.

use std::path::Path;
use std::time::Duration;

use mayday_sip::Uri;

use super::presets::Preset;
use super::reader::{Result, Section, Value};
use super::syntax::{self, Bounds, Host};
use super::{
    Backend, Config, Core, Emergency, Limits, Listener, Node, Number, Partner, Peer, Place, Reject,
    RejectContact, country, timers,
};
use crate::dns::Query;
use crate::flow::{Destination, Endpoint, ListenerId, Side, Transport};
use crate::pool::MAX_MEMBERS;

const MAX_WORKERS: usize = 256;
const MAX_LISTENERS: usize = 64;
/// Leaves room for the emergency share in tables with 31-bit indexes.
const MAX_TABLE_ENTRIES: usize = 1_000_000_000;
const FAILOVER: Bounds = ["1ms", "5m"];

pub(super) fn config(root: &Section<'_>, folder: &Path) -> Result<Config> {
    let node = node(&root.section("node")?)?;
    let (access, core_section) = (root.section("access")?, root.section("core")?);
    let mut listeners = Vec::new();
    listen(&access, Side::Access, &mut listeners)?;
    listen(&core_section, Side::Core, &mut listeners)?;
    let sides = [(Side::Access, &access), (Side::Core, &core_section)];
    let timers_section = root.section("timers")?;
    let core_timers = timers::core(&timers_section)?;
    let mut config = Config {
        path: None,
        access: super::edge::access(&access, root.get("ipsec").is_some(), &listeners)?,
        advertised: super::edge::advertised(sides, &listeners)?,
        ipsec: None,
        network_type: access.optional("network_type", |value| value.text(syntax::token))?,
        tls: super::tls::read(root, folder, &listeners)?,
        core: core(&core_section, &listeners)?,
        emergency: emergency(&root.section("emergency")?, &node, &listeners)?,
        roaming: roaming(root, &node)?,
        pcrf: root.optional("pcrf", |value| super::pcrf::read(&value.section()?, &node))?,
        records: super::outputs::records(&root.section("records")?, folder)?,
        xdp_interfaces: super::af_xdp::read(root, node.backend)?,
        state: None,
        trace: super::outputs::trace(&root.section("trace")?, folder)?,
        admin: super::admin::read(root, folder)?,
        limits: limits(&root.section("limits")?)?,
        log: super::log::read(&root.section("log")?)?,
        timers: core_timers,
        radio: timers::radio(&timers_section.section("radio")?, core_timers)?,
        session_timers: timers::session(&timers_section)?,
        dns_servers: texts(&root.section("dns")?, "servers", |text| {
            syntax::server(text, 53)
        })?
        .unwrap_or_default(),
        node,
        listeners,
    };
    super::ipsec::add(&root.section("ipsec")?, &mut config)?;
    config.state = root.optional("state", |value| {
        super::state::read(&value.section()?, folder, &config)
    })?;
    let floats = config.state.as_ref().is_some_and(|state| state.standby);
    (config.listeners.iter_mut()).for_each(|listener| listener.floats = floats);
    Ok(config)
}

fn node(section: &Section<'_>) -> Result<Node> {
    let domain = section.require("domain", "\"ims.mnc001.mcc001.3gppnetwork.org\"")?;
    let domain = domain.text(syntax::domain)?;
    let backends = [
        ("auto", Backend::Auto),
        ("io_uring", Backend::IoUring),
        ("epoll", Backend::Epoll),
        ("af_xdp", Backend::AfXdp),
    ];
    let cpus =
        || std::thread::available_parallelism().map_or(1, |cpus| cpus.get().min(MAX_WORKERS));
    Ok(Node {
        network_id: section
            .optional("network_id", |value| value.text(syntax::token))?
            .unwrap_or_else(|| domain.clone()),
        mcc: mcc(section, std::slice::from_ref(&domain))?,
        workers: section
            .optional("workers", |value| value.integer(1..=MAX_WORKERS))?
            .unwrap_or_else(cpus),
        backend: section
            .optional("backend", |value| value.choice(&backends))?
            .unwrap_or(Backend::Auto),
        dscp: dscp(section)?.unwrap_or(0),
        // Within the 10 s that container runtimes wait before they kill.
        drain: duration(section, "drain", ["0s", "24h"])?.unwrap_or(Duration::from_secs(8)),
        domain,
    })
}

fn dscp(section: &Section<'_>) -> Result<Option<u8>> {
    section.optional("dscp", |value| value.integer(0..=63))
}

fn mcc(section: &Section<'_>, domains: &[String]) -> Result<Vec<u16>> {
    let code = |item: &Value<'_>| item.integer(0..=999);
    let listed = section.optional("mcc", |value| value.list(code))?;
    Ok(listed.unwrap_or_else(|| country::codes_of(domains)))
}

fn listen(section: &Section<'_>, side: Side, listeners: &mut Vec<Listener>) -> Result<()> {
    let example = match side {
        Side::Access => "[\"udp:127.0.0.1:5060\"]",
        Side::Core => "[\"udp:127.0.0.1:5062\"]",
    };
    for item in section.require("listen", example)?.non_empty()?.items() {
        let (transport, address) = item.text(syntax::listener)?;
        let listener = Listener {
            floats: false,
            side,
            transport,
            address,
            protected: false,
        };
        if listeners.contains(&listener) {
            return Err(item.fault(format!("`{}:{address}` is listed twice", transport.name())));
        }
        if listeners
            .iter()
            .any(|other| other.address == address && other.side != side)
        {
            return Err(item.fault(format!(
                "{address} is in access.listen too; trust follows the listener, so each side needs its own address or port"
            )));
        }
        if transport.is_reliable()
            && listeners
                .iter()
                .any(|other| other.address == address && other.transport.is_reliable())
        {
            return Err(item.fault(format!(
                "{address} cannot serve both TCP and TLS; TLS usually has port 5061"
            )));
        }
        if listeners.len() == MAX_LISTENERS {
            return Err(item.fault(format!("more than {MAX_LISTENERS} listeners in all")));
        }
        listeners.push(listener);
    }
    Ok(())
}

fn core(section: &Section<'_>, listeners: &[Listener]) -> Result<Core> {
    let listed = section.require("registrars", "[\"sip:127.0.0.1:5070\"]")?;
    let mut registrars = Vec::new();
    for (position, uri) in (0..).zip(listed.non_empty()?.items()) {
        registrars.push(Peer {
            priority: position,
            ..peer(&uri, listeners, &registrars)?
        });
    }
    Ok(Core {
        registrars,
        trusted: texts(section, "trusted", syntax::network)?.unwrap_or_default(),
        failover_after: duration(section, "failover_after", FAILOVER)?
            .unwrap_or(Duration::from_secs(2)),
        reg_event: section
            .optional("reg_event", Value::boolean)?
            .unwrap_or(true),
        reg_event_along_service_route: section
            .optional("reg_event_route", |value| {
                value.choice(&[("registrar", false), ("service-route", true)])
            })?
            .unwrap_or(false),
        offer_rate: section
            .optional("offer_rate", Value::boolean)?
            .unwrap_or(false),
        overload_control: section
            .optional("overload_control", Value::boolean)?
            .unwrap_or(true),
    })
}

/// The next member of `pool`, with priority and weight 1.
fn peer(value: &Value<'_>, listeners: &[Listener], pool: &[Peer]) -> Result<Peer> {
    let syntax::PeerUri {
        uri,
        transport,
        host,
    } = value.text(syntax::peer_uri)?;
    let over = transport.unwrap_or(Transport::Udp);
    let unreachable = |kind: &str| {
        value.fault(format!(
            "no listener can reach `{uri}`; add a `{}:` entry{kind} to core.listen",
            over.name()
        ))
    };
    let place = match host {
        Host::Name(host, port) => {
            let serves = |own: &Listener| (own.side, own.transport) == (Side::Core, over);
            if transport.is_some() && !listeners.iter().any(serves) {
                return Err(unreachable(""));
            }
            Place::Name(Query {
                host,
                port,
                transport,
            })
        }
        Host::Address(address) if listeners.iter().any(|own| own.address == address) => {
            return Err(value.fault(format!(
                "`{uri}` is one of this proxy's own listeners, so requests would loop"
            )));
        }
        Host::Address(address) => {
            let reaches = |listener: &Listener| listener.reaches(Side::Core, over, address);
            let Some(index) = listeners.iter().position(reaches) else {
                let family = if address.is_ipv4() { "IPv4" } else { "IPv6" };
                return Err(unreachable(&format!(" with an {family} address")));
            };
            let remote = Endpoint::new(over, address.ip(), address.port());
            Place::Address(Destination::listening(ListenerId(index as u8), remote))
        }
    };
    if pool.iter().any(|other| other.place == place) {
        return Err(value.fault(format!("`{uri}` is listed twice")));
    }
    if pool.len() == MAX_MEMBERS {
        return Err(value.fault(format!("more than {MAX_MEMBERS} entries")));
    }
    Ok(Peer {
        uri,
        place,
        priority: 1,
        weight: 1,
    })
}

fn emergency(section: &Section<'_>, node: &Node, listeners: &[Listener]) -> Result<Emergency> {
    let enabled = section.optional("enabled", Value::boolean)?.unwrap_or(true);
    let ecscf = section
        .optional("ecscf", |value| ecscf(value, listeners))?
        .unwrap_or_default();
    if enabled && ecscf.is_empty() {
        let problem = "emergency calls have nowhere to go; [emergency] needs a line like \
            `ecscf = [{ uri = \"sip:127.0.0.1:5080\" }]`, or `enabled = false` to answer them with 380";
        return Err(section.fault("ecscf", problem.to_owned()));
    }
    let failover_after =
        duration(section, "failover_after", FAILOVER)?.unwrap_or(Duration::from_secs(1));
    let esnet = ["esnet.0", "esnet.1", "esnet.2", "esnet.3", "esnet.4"].map(|value| (value, value));
    Ok(Emergency {
        enabled,
        unregistered: section
            .optional("unregistered", Value::boolean)?
            .unwrap_or(true),
        failover_after,
        progress_timeout: duration(section, "progress_timeout", ["1ms", "10m"])?
            .unwrap_or(Duration::from_secs(4).max(2 * failover_after)),
        probe_interval: section
            .optional("probe_interval", probe_interval)?
            .unwrap_or(Some(Duration::from_secs(2))),
        ecscf,
        numbers: numbers(section, preset(section, &node.mcc)?)?.unwrap_or_else(Preset::universal),
        address_pools: texts(section, "address_pools", syntax::network)?.unwrap_or_default(),
        dscp: dscp(section)?,
        shorten_to: texts(section, "shorten_to", syntax::service)?,
        resource_priority: section.optional("resource_priority", |value| value.choice(&esnet))?,
        through_scscf: section
            .optional("through_scscf", Value::boolean)?
            .unwrap_or(false),
        test_calls: section
            .optional("test_calls", Value::boolean)?
            .unwrap_or(true),
        psaps: texts(section, "psaps", psap)?,
        anonymous_action: section
            .optional("anonymous_action", Value::boolean)?
            .unwrap_or(true),
        registration_expires: duration(section, "registration_expires", ["1s", "7d"])?
            .unwrap_or(Duration::from_hours(1)),
        reject: reject(&section.section("reject")?)?,
    })
}

fn ecscf(value: &Value<'_>, listeners: &[Listener]) -> Result<Vec<Peer>> {
    let mut pool = Vec::new();
    for item in value.items() {
        if item.inner.is_str() {
            pool.push(peer(&item, listeners, &pool)?);
            continue;
        }
        let entry = item.section()?;
        let uri = entry.require("uri", "\"sip:127.0.0.1:5080\"")?;
        let mut peer = peer(&uri, listeners, &pool)?;
        // The ranges of an SRV record (RFC 2782).
        if let Some(priority) = entry.get("priority") {
            peer.priority = priority.integer(0..=65_535)?;
        }
        if let Some(weight) = entry.get("weight") {
            peer.weight = weight.integer(1..=65_535)?;
        }
        pool.push(peer);
    }
    Ok(pool)
}

/// A SIP or tel URI, or a domain.
fn psap(text: &str) -> std::result::Result<String, String> {
    match Uri::parse(text.as_bytes()) {
        Ok(Uri::Sip(_) | Uri::Tel(_)) => Ok(text.to_owned()),
        _ if text.contains(':') => Err(format!("`{text}` is not a sip or tel URI")),
        _ => syntax::domain(text),
    }
}

fn probe_interval(value: &Value<'_>) -> Result<Option<Duration>> {
    value.quantity(|text| {
        if text.eq_ignore_ascii_case("off") {
            return Ok(None);
        }
        let interval = syntax::duration(text, ["10ms", "1h"]);
        interval
            .map(Some)
            .map_err(|problem| format!("{problem}; \"off\" stops the probes"))
    })
}

fn preset(section: &Section<'_>, mcc: &[u16]) -> Result<Option<Preset>> {
    section.optional("country", |value| {
        value.text(|name| Preset::named(name, mcc))
    })
}

/// The numbers of `preset`, overruled by those that the section lists. `None` if it has neither.
fn numbers(section: &Section<'_>, preset: Option<Preset>) -> Result<Option<Vec<Number>>> {
    let mut numbers = preset.map(Preset::numbers);
    let Some(listed) = section.get("numbers") else {
        return Ok(numbers);
    };
    let list = numbers.get_or_insert_default();
    for (digits, service) in listed.section()?.entries() {
        let digits = syntax::emergency_number(digits).map_err(|problem| service.fault(problem))?;
        list.retain(|number| number.digits != digits);
        if !service.text(|word| Ok(word.eq_ignore_ascii_case("off")))? {
            let service = service.text(syntax::service)?;
            list.push(Number { digits, service });
        }
    }
    Ok(numbers)
}

fn reject(section: &Section<'_>) -> Result<Reject> {
    let actions = [("none", false), ("emergency-registration", true)];
    let contacts = [
        ("none", RejectContact::None),
        ("sos", RejectContact::Sos),
        ("service", RejectContact::Service),
    ];
    Ok(Reject {
        services: texts(section, "services", syntax::service)?.unwrap_or_default(),
        access_types: texts(section, "access_types", syntax::token)?.unwrap_or_default(),
        outbound_roamers: section
            .optional("outbound_roamers", Value::boolean)?
            .unwrap_or(true),
        normal_registration: section
            .optional("normal_registration", Value::boolean)?
            .unwrap_or(false),
        reason: section
            .optional("reason", |value| value.text(syntax::xml_text))?
            .unwrap_or_else(|| "Emergency service is not available over IMS".to_owned()),
        action: section
            .optional("action", |value| value.choice(&actions))?
            .unwrap_or(false),
        contact: section
            .optional("contact", |value| value.choice(&contacts))?
            .unwrap_or(RejectContact::None),
    })
}

fn roaming(root: &Section<'_>, node: &Node) -> Result<Vec<Partner>> {
    let mut seen = std::collections::HashSet::new();
    let mut domain = |item: &Value<'_>| {
        let domain = item.text(syntax::domain)?;
        if domain == node.domain {
            return Err(item.fault(format!(
                "`{domain}` is node.domain; home numbers go under [emergency.numbers]"
            )));
        }
        if !seen.insert(domain.clone()) {
            return Err(item.fault(format!("`{domain}` is listed twice")));
        }
        Ok(domain)
    };
    let partner = |item: &Value<'_>| {
        let section = item.section()?;
        let domains = section.require("domains", "[\"ims.mnc015.mcc234.3gppnetwork.org\"]")?;
        let domains = domains.non_empty()?.list(&mut domain)?;
        let mut mcc = mcc(&section, &domains)?;
        let preset = preset(&section, &mcc)?;
        if mcc.is_empty() && section.get("mcc").is_none() {
            mcc.extend(preset.into_iter().flat_map(Preset::codes));
        }
        Ok(Partner {
            interconnect: section
                .optional("interconnect", Value::boolean)?
                .unwrap_or(true),
            giba: section.optional("giba", Value::boolean)?.unwrap_or(false),
            mcc,
            numbers: numbers(&section, preset)?.unwrap_or_default(),
            domains,
        })
    };
    Ok(root
        .optional("roaming", |value| value.list(partner))?
        .unwrap_or_default())
}

fn limits(section: &Section<'_>) -> Result<Limits> {
    let entries = |key| section.optional(key, |value| value.integer(1..=MAX_TABLE_ENTRIES));
    let memory = |value: &Value<'_>| value.quantity(|text| syntax::size(text, ["1KiB", "16TiB"]));
    let source_rate = section.optional("source_rate", |value| value.integer(0..=10_000_000))?;
    Ok(Limits {
        registrations: entries("registrations")?.unwrap_or(2_000_000),
        transactions: entries("transactions")?.unwrap_or(8_000_000),
        transaction_memory: section
            .optional("transaction_memory", memory)?
            .unwrap_or(4 << 30),
        dialogs: entries("dialogs")?.unwrap_or(2_000_000),
        dialog_lifetime: duration(section, "dialog_lifetime", ["100ms", "7d"])?
            .unwrap_or(Duration::from_hours(12)),
        source_rate: Some(source_rate.unwrap_or(1000)).filter(|&rate| rate != 0),
        udp_request: section
            .optional("udp_request", |value| {
                value.quantity(|text| syntax::size(text, ["500B", "64KiB"]))
            })?
            .unwrap_or(1300),
        connections: entries("connections")?.unwrap_or(1_000_000),
        connection_idle: duration(section, "connection_idle", ["100ms", "7d"])?
            .unwrap_or(Duration::from_mins(3)),
    })
}

pub(super) fn duration(
    section: &Section<'_>,
    key: &str,
    bounds: Bounds,
) -> Result<Option<Duration>> {
    section.optional(key, |value| {
        value.quantity(|text| syntax::duration(text, bounds))
    })
}

pub(super) fn texts<T>(
    section: &Section<'_>,
    key: &str,
    parse: fn(&str) -> std::result::Result<T, String>,
) -> Result<Option<Vec<T>>> {
    section.optional(key, |value| value.list(|item| item.text(parse)))
}
