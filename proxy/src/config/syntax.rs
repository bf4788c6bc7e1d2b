//! The small languages inside strings. An error says what is wrong and shows a good form.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;

use super::Advertised;
use super::error::{suggestion, unsupported};
use crate::dns::is_host_name;
use crate::flow::Transport;

type Result<T> = std::result::Result<T, String>;

const SIP_PORT: u16 = 5060;
/// Of any text that is copied into messages.
const MAX_TEXT_BYTES: usize = 253;

/// In milliseconds.
const TIME_UNITS: &[(&str, u64)] = &[
    ("ms", 1),
    ("s", 1000),
    ("m", 60_000),
    ("min", 60_000),
    ("h", 3_600_000),
    ("d", 86_400_000),
];
const SIZE_UNITS: &[(&str, u64)] = &[
    ("B", 1),
    ("kB", 1000),
    ("MB", 1_000_000),
    ("GB", 1_000_000_000),
    ("KiB", 1 << 10),
    ("MiB", 1 << 20),
    ("GiB", 1 << 30),
    ("TiB", 1 << 40),
];

/// The least and the greatest value, written as in the file.
pub(super) type Bounds = [&'static str; 2];

pub(super) fn duration(text: &str, bounds: Bounds) -> Result<Duration> {
    bounded(text, TIME_UNITS, bounds).map(Duration::from_millis)
}

pub(super) fn size(text: &str, bounds: Bounds) -> Result<usize> {
    bounded(text, SIZE_UNITS, bounds).map(|bytes| usize::try_from(bytes).unwrap_or(usize::MAX))
}

fn bounded(text: &str, units: &[(&str, u64)], [least, greatest]: Bounds) -> Result<u64> {
    let amount = quantity(text, units)?;
    if !(quantity(least, units)?..=quantity(greatest, units)?).contains(&amount) {
        return Err(format!("`{text}` is not between {least} and {greatest}"));
    }
    Ok(amount.round() as u64)
}

fn quantity(text: &str, units: &[(&str, u64)]) -> Result<f64> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = &text[number.len()..];
    let names: Vec<_> = units.iter().map(|&(name, _)| name).collect();
    let all = names.join(", ");
    let Ok(amount) = number.trim_end().parse::<f64>() else {
        return Err(format!(
            "`{text}` is not a number followed by a unit ({all})"
        ));
    };
    match units
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(unit))
    {
        Some(&(_, scale)) => Ok(amount * scale as f64),
        None if unit.is_empty() => Err(format!(
            "`{text}` has no unit; write it in quotes, followed by one of {all}"
        )),
        None => Err(format!(
            "unknown unit `{unit}`; {}",
            suggestion(unit, &names)
        )),
    }
}

/// `udp:192.0.2.1:5060` or `tcp:[2001:db8::1]:5060`.
pub(super) fn listener(text: &str) -> Result<(Transport, SocketAddr)> {
    let is_word = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphabetic());
    let form = || {
        format!(
            "`{text}` is not TRANSPORT:IP:PORT, like \"udp:127.0.0.1:5060\" or \"tcp:[::1]:5060\""
        )
    };
    let (name, rest) = (text.split_once(':').filter(|(name, _)| is_word(name))).ok_or_else(form)?;
    Ok((transport(name)?, endpoint(rest, None)?))
}

/// A registrar or an E-CSCF.
pub(super) struct PeerUri {
    pub(super) uri: String,
    pub(super) transport: Option<Transport>,
    pub(super) host: Host,
}

pub(super) enum Host {
    Address(SocketAddr),
    /// In lower case, with any port.
    Name(String, Option<u16>),
}

/// `sip:[USER@]HOST[:PORT][;PARAMETER]...`, perhaps in angle brackets.
pub(super) fn peer_uri(text: &str) -> Result<PeerUri> {
    let bare = text.strip_prefix('<').and_then(|uri| uri.strip_suffix('>'));
    let uri = bare.unwrap_or(text);
    let (secure, rest) = match uri.split_once(':') {
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("sip") => (false, rest),
        Some((scheme, rest)) if scheme.eq_ignore_ascii_case("sips") => (true, rest),
        _ => {
            return Err(format!(
                "`{text}` is not a SIP URI like \"sip:127.0.0.1:5060\""
            ));
        }
    };
    // The URI is copied into Route, where nothing may end the header or the brackets early.
    made_of(uri, "a peer's URI", |c| {
        c.is_ascii_alphanumeric() || "-_.!~*'()%&=+$/:@;[]".contains(c)
    })?;
    let mut parts = rest
        .split_once('@')
        .map_or(rest, |(_, host)| host)
        .split(';');
    let place = parts.next().unwrap_or_default();
    let mut over = secure.then_some(Transport::Tls);
    for parameter in parts {
        let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        match name.to_ascii_lowercase().as_str() {
            "transport" => {
                over = match transport(value)? {
                    Transport::Udp if secure => {
                        return Err(format!("`{text}` asks for TLS over UDP"));
                    }
                    // RFC 3261 26.2.2.
                    _ if secure => Some(Transport::Tls),
                    named => Some(named),
                }
            }
            "maddr" => return Err(unsupported("`maddr`")),
            "" => return Err(format!("`{text}` has a `;` with no parameter after it")),
            // Other parameters are the peer's business, but this slip would silently mean UDP.
            other if strsim::osa_distance(other, "transport") <= 2 => {
                return Err(format!(
                    "unknown parameter `{name}`; did you mean `transport`?"
                ));
            }
            _ => {}
        }
    }
    let (name, number) = place
        .split_once(':')
        .map_or((place, None), |(name, number)| (name, Some(number)));
    let default_port = over.unwrap_or(Transport::Udp).default_port();
    let host = match is_host_name(name.as_bytes()) && place.matches(':').count() < 2 {
        true => Host::Name(
            name.to_ascii_lowercase(),
            number.map(port_number).transpose()?,
        ),
        false => Host::Address(endpoint(place, Some(default_port))?),
    };
    Ok(PeerUri {
        uri: uri.to_owned(),
        transport: over,
        host,
    })
}

/// `IP` or `IP:PORT`.
pub(super) fn server(text: &str, default_port: u16) -> Result<SocketAddr> {
    match text.parse() {
        Ok(IpAddr::V6(_)) => endpoint(&format!("[{text}]"), Some(default_port)),
        _ => endpoint(text, Some(default_port)),
    }
}

fn transport(name: &str) -> Result<Transport> {
    match name.to_ascii_lowercase().as_str() {
        "udp" => Ok(Transport::Udp),
        "tcp" => Ok(Transport::Tcp),
        "tls" => Ok(Transport::Tls),
        "sctp" | "ws" | "wss" => Err(unsupported(&format!("transport `{name}`"))),
        _ => Err(format!(
            "unknown transport `{name}`; {}",
            suggestion(name, &["udp", "tcp", "tls"])
        )),
    }
}

/// The address and port of one host.
fn endpoint(text: &str, default_port: Option<u16>) -> Result<SocketAddr> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => (host, Some(port)),
        _ => (text, None),
    };
    let ip = match host.strip_prefix('[').and_then(|ip| ip.strip_suffix(']')) {
        Some(ip) => ip.parse().map(IpAddr::V6),
        None if host.contains(':') => {
            return Err(format!(
                "`{text}` is not IP:PORT; IPv6 goes in brackets, like [::1]:5060"
            ));
        }
        None => host.parse().map(IpAddr::V4),
    };
    let ip = ip.map_err(|_| {
        if is_host_name(host.as_bytes()) {
            format!("`{host}` is a host name; give a numeric IP address")
        } else {
            format!("`{host}` is neither an IP address nor a host name")
        }
    })?;
    if ip.to_canonical() != ip {
        return Err(format!(
            "`{host}` is IPv4 mapped into IPv6; write {}",
            ip.to_canonical()
        ));
    }
    if ip.is_unspecified() {
        return Err(format!(
            "`{host}` is a wildcard; give one specific address, as it is written into SIP headers"
        ));
    }
    if ip.is_multicast() || matches!(ip, IpAddr::V4(ip) if ip.is_broadcast()) {
        return Err(format!(
            "`{host}` is a multicast or broadcast address; give the address of one host"
        ));
    }
    let port = match port {
        Some(port) => port_number(port)?,
        None => default_port
            .ok_or_else(|| format!("`{text}` has no port; add one, like {text}:{SIP_PORT}"))?,
    };
    Ok(SocketAddr::new(ip, port))
}

fn port_number(text: &str) -> Result<u16> {
    (text.parse().ok())
        .filter(|&number| number != 0 && !text.starts_with('+'))
        .ok_or_else(|| format!("port `{text}` is not from 1 to 65535"))
}

/// A host name or an IP address, perhaps with a port.
pub(super) fn advertised(text: &str, default_port: u16) -> Result<Advertised> {
    let (name, port) = text.split_at(text.find(':').unwrap_or(text.len()));
    let is_name = name.contains(char::is_alphabetic)
        && !name.starts_with('[')
        && port.matches(':').count() < 2;
    if is_name {
        return Ok(Advertised {
            host: domain(name)?,
            ip: None,
            port: port
                .strip_prefix(':')
                .map_or(Ok(default_port), port_number)?,
        });
    }
    let address = endpoint(text, Some(default_port))?;
    Ok(Advertised {
        host: match address.ip() {
            IpAddr::V4(ip) => ip.to_string(),
            IpAddr::V6(ip) => format!("[{ip}]"),
        },
        ip: Some(address.ip()),
        port: address.port(),
    })
}

/// A CIDR block, or one address.
pub(super) fn network(text: &str) -> Result<IpNet> {
    let (address, _) = text.split_once('/').unwrap_or((text, ""));
    let form =
        || format!("`{text}` is neither an IP address nor a CIDR block like \"127.0.0.0/24\"");
    // Stricter than `IpNet`, which takes leading zeros that other tools read as octal.
    let ip: IpAddr = address.parse().map_err(|_| form())?;
    if ip.to_canonical() != ip {
        return Err(format!(
            "`{text}` is IPv4 mapped into IPv6 and would match nothing; write it as IPv4"
        ));
    }
    if address == text {
        return Ok(ip.into());
    }
    text.parse()
        .map(|block: IpNet| block.trunc())
        .map_err(|_| form())
}

pub(super) fn domain(text: &str) -> Result<String> {
    let name = text.strip_suffix('.').unwrap_or(text);
    labels(name, "a domain name")
}

/// `sos.police` or `urn:service:sos.police`, in any case (RFC 5031 4.2).
pub(super) fn service(text: &str) -> Result<String> {
    let lower = text.to_ascii_lowercase();
    let name = lower.strip_prefix("urn:service:").unwrap_or(&lower);
    let (first, rest) = name.split_at(name.find('.').unwrap_or(name.len()));
    if first == "sos" {
        return labels(name, "a service");
    }
    let likely = match name.strip_prefix("sos") {
        Some(tail) => format!("sos.{}", tail.trim_start_matches(['-', '_', ':', ' '])),
        None if strsim::osa_distance(first, "sos") <= 1 => format!("sos{rest}"),
        None => format!("sos.{name}"),
    };
    let likely = labels(&likely, "a service").unwrap_or_else(|_| "sos".to_owned());
    Err(format!(
        "`{text}` is not an emergency service, which starts with `sos`; did you mean `{likely}`?"
    ))
}

fn labels(text: &str, what: &str) -> Result<String> {
    made_of(text, what, |c| {
        c.is_ascii_alphanumeric() || "-.".contains(c)
    })?;
    let is_bad = |label: &str| label.is_empty() || label.starts_with('-') || label.ends_with('-');
    if text.split('.').any(is_bad) {
        return Err(format!(
            "`{text}` is not {what}: each part between dots starts and ends with a letter or digit"
        ));
    }
    Ok(text.to_ascii_lowercase())
}

pub(super) fn emergency_number(text: &str) -> Result<String> {
    let digits = text.strip_prefix('+').unwrap_or(text);
    let is_key = |byte: u8| byte.is_ascii_digit() || b"*#".contains(&byte);
    if !(1..=20).contains(&digits.len()) || !digits.bytes().all(is_key) {
        return Err(format!(
            "`{text}` is not an emergency number: up to 20 of 0-9, * and #, perhaps after a +, with no separators"
        ));
    }
    Ok(text.to_owned())
}

/// RFC 3261 25.1.
pub(super) fn token(text: &str) -> Result<String> {
    made_of(text, "a SIP token", |c| {
        c.is_ascii_alphanumeric() || "-.!%*_+`'~".contains(c)
    })?;
    Ok(text.to_owned())
}

/// One line of characters that XML 1.0 2.2 allows.
pub(super) fn xml_text(text: &str) -> Result<String> {
    made_of(text, "the reason", |c| {
        !c.is_control() && !matches!(c, '\u{fffe}' | '\u{ffff}')
    })?;
    Ok(text.to_owned())
}

fn made_of(text: &str, what: &str, allowed: impl Fn(char) -> bool) -> Result<()> {
    if !(1..=MAX_TEXT_BYTES).contains(&text.len()) {
        return Err(format!(
            "{what} takes 1 to {MAX_TEXT_BYTES} bytes, not {}",
            text.len()
        ));
    }
    match text.chars().find(|&c| !allowed(c)) {
        Some(c) => Err(format!("`{text}` has `{c}`, which {what} cannot hold")),
        None => Ok(()),
    }
}
