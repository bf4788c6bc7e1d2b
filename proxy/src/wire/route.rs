//! Route sets, and the next hop that they lead to (RFC 3261 12.1, 16.6).

use std::sync::Arc;

use mayday_sip::{List, NameAddr, SipUri, Uri, parse_ip};

use super::text::put;
use crate::config::Config;
use crate::engine::Shared;
use crate::flow::{Destination, Endpoint, Side, Transport};
use crate::pool::{Hop, PeerSet, Peers};
use crate::state::codec::StoredFlow;
use crate::state::format;
use crate::time::Time;

/// The way into the core that a handset's requests must take.
#[derive(Clone)]
pub(crate) struct RouteSet {
    /// The values of Route, with commas between them.
    pub(crate) values: Box<[u8]>,
    /// Whether the first value lacks `lr`.
    pub(crate) strict: bool,
    /// With `named`, it serves only while the name has no servers.
    pub(crate) next_hop: Destination,
    /// The servers of the first value, if that has a host name.
    named: Option<Arc<Peers>>,
}

impl RouteSet {
    /// `otherwise` is the next hop if `values` is empty or does not start with a host that we can
    /// reach. The values must come from the core, since a name in them is looked up.
    pub(crate) fn new<'a>(
        shared: &Shared,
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
        let next_hop = first.as_ref().and_then(|uri| core_hop(&shared.config, uri));
        let named = first
            .as_ref()
            .filter(|_| next_hop.is_none())
            .and_then(|uri| {
                shared
                    .names
                    .peers(&shared.keys, uri.host, uri.port, transport_of(uri))
            });
        Self {
            values: joined.into(),
            strict: first.is_some_and(|uri| uri.params.get("lr").is_none()),
            next_hop: next_hop.unwrap_or(otherwise),
            named,
        }
    }

    pub(crate) fn keep(&self, config: &Config) -> format::Route {
        format::Route {
            values: self.values.clone(),
            next_hop: StoredFlow::of(config, self.next_hop),
        }
    }

    /// `None` if no listener can reach its next hop any more.
    pub(crate) fn restore(shared: &Shared, stored: format::Route) -> Option<Self> {
        let next_hop = stored.next_hop.resolve(&shared.config, Side::Core)?;
        let first = Self::new(shared, List::new(&stored.values).take(1), next_hop);
        Some(Self {
            values: stored.values,
            ..first
        })
    }

    /// The route that has `uri` alone, or nothing if that is empty.
    pub(crate) fn to_peer(uri: &str, next_hop: Destination) -> Self {
        let parsed = Uri::parse(uri.as_bytes()).ok().and_then(Uri::into_sip);
        let values = match parsed {
            _ if uri.is_empty() => String::new(),
            Some(parsed) if parsed.params.get("lr").is_some() => format!("<{uri}>"),
            _ => format!("<{uri};lr>"),
        };
        Self {
            values: values.into_bytes().into(),
            strict: false,
            next_hop,
            named: None,
        }
    }

    /// This route and then `last`, entered at `next_hop`.
    pub(crate) fn followed_by(&self, last: &Self, next_hop: Destination) -> Self {
        Self {
            values: [&*self.values, b", ", &last.values].concat().into(),
            strict: self.strict,
            next_hop,
            named: None,
        }
    }

    /// With no route set, requests go straight to the remote target. A name there is not looked
    /// up, since the far handset may have chosen it.
    pub(crate) fn follow_contact(&mut self, config: &Config, contact: Option<&[u8]>) {
        if self.values.is_empty()
            && let Some(hop) = contact
                .and_then(sip_uri_in)
                .and_then(|uri| core_hop(config, &uri))
        {
            self.next_hop = hop;
        }
    }

    /// The servers of its name, while they are being looked up for the first time.
    pub(crate) fn awaited(&self) -> Option<Arc<Peers>> {
        self.named
            .as_ref()
            .filter(|peers| peers.is_awaited())
            .cloned()
    }

    /// Among the servers of a name, the one that gave us the route has the state that goes with it.
    /// Otherwise all requests of a call choose alike.
    #[inline]
    pub(crate) fn first_hop(&self, shared: &Shared, now: Time, call_id: &[u8]) -> Hop {
        let named = self.named.as_ref().and_then(|peers| {
            let (pool, giver) = (peers.pool(), self.next_hop.remote.address());
            let known = (pool.members.iter()).position(|member| {
                member.route.next_hop.remote.address() == giver && member.is_up()
            });
            let by_call = || {
                pool.choose(
                    PeerSet::default(),
                    now,
                    shared.keys.texts_key((), [call_id]),
                )
            };
            Some(pool.hop(known.or_else(by_call)?))
        });
        named.unwrap_or_else(|| self.next_hop.into())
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
    let transport = transport_of(uri).unwrap_or(Transport::Udp);
    Some(Endpoint::new(transport, parse_ip(uri.host)?, port_of(uri)))
}

/// `sips` means TLS, whatever the parameter says (RFC 3261 26.2.2).
fn transport_of(uri: &SipUri) -> Option<Transport> {
    match uri.params.get("transport") {
        _ if uri.secure => Some(Transport::Tls),
        Some(param) if param.value.eq_ignore_ascii_case(b"tcp") => Some(Transport::Tcp),
        Some(param) if param.value.eq_ignore_ascii_case(b"tls") => Some(Transport::Tls),
        param => param.map(|_| Transport::Udp),
    }
}

pub(super) fn port_of(uri: &SipUri) -> u16 {
    let default = || transport_of(uri).unwrap_or(Transport::Udp).default_port();
    uri.port.unwrap_or_else(default)
}

fn core_hop(config: &Config, uri: &SipUri) -> Option<Destination> {
    if let own @ Some(_) = own_hop(config, uri) {
        return own;
    }
    let named = endpoint_of(uri)?;
    config.core_hop(named.transport, named.address())
}

/// A call between two of our handsets may lead back to us, under a name that need not work from
/// this side of a NAT.
fn own_hop(config: &Config, uri: &SipUri) -> Option<Destination> {
    let mut listeners = config.listeners.iter().zip(&config.advertised);
    let (own, _) = listeners.find(|(listener, advertised)| {
        advertised.as_ref().is_some_and(|own| own.is_named_by(uri))
            && (listener.side, listener.transport)
                == (Side::Core, transport_of(uri).unwrap_or(Transport::Udp))
    })?;
    let remote = Endpoint::new(own.transport, own.address.ip(), own.address.port());
    let listener = config.listener_toward(Side::Core, own.transport, own.address)?;
    Some(Destination::listening(listener, remote))
}
