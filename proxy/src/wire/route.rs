//! Route sets, and the next hop that they lead to (RFC 3261 12.1, 16.6).

use mayday_sip::{NameAddr, SipUri, Uri, parse_ip};

use super::text::put;
use crate::config::Config;
use crate::flow::{Destination, Endpoint, Side, Transport};

/// The way into the core that a handset's requests must take.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct RouteSet {
    /// The values of Route, with commas between them.
    pub(crate) values: Box<[u8]>,
    /// Whether the first value lacks `lr`.
    pub(crate) strict: bool,
    pub(crate) next_hop: Destination,
}

impl RouteSet {
    /// `otherwise` is the next hop if `values` is empty or does not start with an address that we
    /// can reach.
    pub(crate) fn new<'a>(
        config: &Config,
        values: impl Iterator<Item = &'a [u8]> + Clone,
        otherwise: Destination,
    ) -> Self {
        let first = values.clone().next().and_then(sip_uri_in);
        let length = values.clone().map(|value| value.len() + 2).sum::<usize>();
        let mut joined = Vec::with_capacity(length.saturating_sub(2));
        for value in values {
            let separator = if joined.is_empty() { "" } else { ", " };
            put!(&mut joined, separator, value);
        }
        Self {
            values: joined.into(),
            strict: first
                .as_ref()
                .is_some_and(|uri| uri.params.get("lr").is_none()),
            next_hop: first
                .and_then(|uri| core_hop(config, &uri))
                .unwrap_or(otherwise),
        }
    }

    /// With no route set, requests go straight to the remote target.
    pub(crate) fn follow_contact(&mut self, config: &Config, contact: Option<&[u8]>) {
        if self.values.is_empty()
            && let Some(hop) = contact
                .and_then(sip_uri_in)
                .and_then(|uri| core_hop(config, &uri))
        {
            self.next_hop = hop;
        }
    }
}

/// The SIP URI in a value of Route, Contact or their like.
pub(crate) fn sip_uri_in(value: &[u8]) -> Option<SipUri<'_>> {
    Uri::parse(NameAddr::parse(value).ok()?.uri)
        .ok()?
        .into_sip()
}

/// Where a URI with a numeric host points (RFC 3263 4.1).
pub(crate) fn endpoint_of(uri: &SipUri) -> Option<Endpoint> {
    let ip = parse_ip(uri.host)?;
    let transport = transport_of(uri);
    Some(Endpoint {
        transport,
        ip,
        port: uri.port.unwrap_or(transport.default_port()),
    })
}

/// `sips` means TLS, whatever the parameter says (RFC 3261 26.2.2).
fn transport_of(uri: &SipUri) -> Transport {
    match uri.params.get("transport") {
        _ if uri.secure => Transport::Tls,
        Some(param) if param.value.eq_ignore_ascii_case(b"tcp") => Transport::Tcp,
        Some(param) if param.value.eq_ignore_ascii_case(b"tls") => Transport::Tls,
        _ => Transport::Udp,
    }
}

pub(super) fn port_of(uri: &SipUri) -> u16 {
    uri.port.unwrap_or_else(|| transport_of(uri).default_port())
}

/// Every element supports UDP and TCP (RFC 3261 18), so the one that we lack is no obstacle.
/// Nothing stands in for TLS.
fn core_hop(config: &Config, uri: &SipUri) -> Option<Destination> {
    if let own @ Some(_) = own_hop(config, uri) {
        return own;
    }
    let named =
        endpoint_of(uri).filter(|named| !named.ip.is_unspecified() && !named.ip.is_multicast())?;
    [named.transport, Transport::Udp, Transport::Tcp]
        .into_iter()
        .filter(|&transport| named.transport != Transport::Tls || transport == Transport::Tls)
        .find_map(|transport| {
            let listener = config.listener_toward(Side::Core, transport, named.address())?;
            Some(Destination::listening(
                listener,
                Endpoint { transport, ..named },
            ))
        })
}

/// A call between two of our handsets may lead back to us, under a name that need not work from
/// this side of a NAT.
fn own_hop(config: &Config, uri: &SipUri) -> Option<Destination> {
    let mut listeners = config.listeners.iter().zip(&config.advertised);
    let (own, _) = listeners.find(|(listener, advertised)| {
        advertised.as_ref().is_some_and(|own| own.is_named_by(uri))
            && (listener.side, listener.transport) == (Side::Core, transport_of(uri))
    })?;
    let remote = Endpoint {
        transport: own.transport,
        ip: own.address.ip(),
        port: own.address.port(),
    };
    let listener = config.listener_toward(Side::Core, own.transport, own.address)?;
    Some(Destination::listening(listener, remote))
}
