//! How we name ourselves in Via, Record-Route, Path and P-Charging-Vector.

use std::net::SocketAddr;

use mayday_sip::{HeaderName, List, Message, NameAddr, Params, SipUri, Uri, Via, parse_ip};

use super::overload::offer;
use super::route::port_of;
use super::text::{Text, put};
use crate::config::{Advertised, Config, Listener, Place};
use crate::flow::{ListenerId, Side, TOKEN_PREFIX, Transport};
use crate::security::FlowToken;
use crate::transaction::Branch;

/// Text that is the same in every message, prepared once.
pub(crate) struct OwnNames {
    listeners: Box<[ListenerNames]>,
    /// The core listener that Path names.
    path: ListenerId,
    /// A type 1 inter-operator identifier (TS 24.229 7.2A.5).
    pub(crate) ioi: String,
}

struct ListenerNames {
    address: SocketAddr,
    advertised: Option<Advertised>,
    /// A Via field up to the value of its branch.
    via: Vec<u8>,
    /// What follows the branch, but for the line end.
    offer: &'static [u8],
    /// What follows the user part in a URI.
    place: Vec<u8>,
}

impl Advertised {
    /// A host name with no port counts, since its SRV records may give any.
    pub(super) fn is_named_by(&self, uri: &SipUri) -> bool {
        if self.ip.is_some() {
            return parse_ip(uri.host) == self.ip && port_of(uri) == self.port;
        }
        let name = uri.host.strip_suffix(b".").unwrap_or(uri.host);
        name.eq_ignore_ascii_case(self.host.as_bytes())
            && uri.port.is_none_or(|port| port == self.port)
    }
}

impl OwnNames {
    pub(crate) fn new(config: &Config) -> Self {
        let listeners =
            config
                .listeners
                .iter()
                .zip(&config.advertised)
                .map(|(listener, advertised)| {
                    let (protocol, parameter) = match listener.transport {
                        Transport::Udp => ("UDP", ""),
                        Transport::Tcp => ("TCP", ";transport=tcp"),
                        Transport::Tls => ("TLS", ";transport=tls"),
                    };
                    let (mut via, mut place) = (Vec::new(), Vec::new());
                    // A response then finds us, whatever lies in between (RFC 3581 3).
                    let is_asked = advertised.is_some() && !listener.protected;
                    let rport = if is_asked { ";rport" } else { "" };
                    match advertised {
                        Some(Advertised { host, port, .. }) => {
                            put!(&mut place, host.as_str(), ":", *port)
                        }
                        None => put!(&mut place, listener.address),
                    }
                    put!(
                        &mut via,
                        "Via: SIP/2.0/",
                        protocol,
                        " ",
                        &place[..],
                        rport,
                        ";branch="
                    );
                    put!(&mut place, parameter);
                    ListenerNames {
                        address: listener.address,
                        advertised: advertised.clone(),
                        via,
                        offer: match listener.side {
                            Side::Core if config.core.overload_control => {
                                offer(config.core.offer_rate)
                            }
                            _ => b"",
                        },
                        place,
                    }
                });
        let path = match &config.core.registrars[0].place {
            Place::Address(registrar) => registrar.listener,
            Place::Name(query) => {
                let serves = |own: &Listener| {
                    own.side == Side::Core
                        && query.transport.is_none_or(|named| named == own.transport)
                };
                ListenerId(config.listeners.iter().position(serves).unwrap_or(0) as u8)
            }
        };
        Self {
            listeners: listeners.collect(),
            path,
            ioi: format!("\"Type 1 {}\"", config.node.network_id),
        }
    }

    /// Whether `uri` names one of our listeners.
    pub(crate) fn is_own(&self, uri: &SipUri) -> bool {
        let address = parse_ip(uri.host).map(|ip| SocketAddr::new(ip, port_of(uri)));
        self.listeners.iter().any(|listener| {
            Some(listener.address) == address
                || listener
                    .advertised
                    .as_ref()
                    .is_some_and(|own| own.is_named_by(uri))
        })
    }

    /// The URI and the token of a Record-Route value that we wrote.
    pub(crate) fn entry_in<'a>(&self, value: &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
        // Nearly every peer returns it as we wrote it, which needs no parsing.
        let as_written = value.strip_prefix(b"<sip:").and_then(|rest| {
            let rest = rest.strip_suffix(b";lr>")?;
            let mut places = self.listeners.iter();
            places.find_map(|listener| rest.strip_suffix(&listener.place[..])?.strip_suffix(b"@"))
        });
        let (uri, token) = match as_written {
            Some(token) => (&value[1..value.len() - 1], token),
            None => {
                let text = NameAddr::parse(value).ok()?.uri;
                (
                    text,
                    Uri::parse(text)
                        .ok()?
                        .into_sip()
                        .filter(|uri| self.is_own(uri))?
                        .user,
                )
            }
        };
        token.starts_with(TOKEN_PREFIX).then_some((uri, token))
    }

    /// The branch of the top Via, if it has the form of ours, and any parameters that a peer may
    /// have changed.
    pub(crate) fn branch_of<'a>(
        &self,
        message: &Message<'a>,
        listener: ListenerId,
    ) -> Option<(Branch, Params<'a>)> {
        let (header, own) = (message.header(HeaderName::Via)?, self.listener(listener));
        let as_written = || {
            let rest = header
                .line
                .strip_prefix(&own.via[..])?
                .strip_suffix(b"\r\n")?;
            Some((
                Branch::parse(rest.strip_suffix(own.offer)?)?,
                Params::default(),
            ))
        };
        as_written().or_else(|| {
            let via = Via::parse(List::new(header.value()).next()?).ok()?;
            Some((Branch::parse(via.branch()?)?, via.params))
        })
    }

    pub(crate) fn put_via(&self, out: &mut Vec<u8>, listener: ListenerId, branch: Branch) {
        let own = self.listener(listener);
        put!(out, &own.via[..], branch, own.offer, "\r\n");
    }

    pub(crate) fn put_record_route(
        &self,
        out: &mut Vec<u8>,
        listener: ListenerId,
        token: impl Text,
    ) {
        put!(out, "Record-Route: <");
        self.put_route_uri(out, listener, token);
        put!(out, ">\r\n");
    }

    pub(crate) fn put_route_uri(&self, out: &mut Vec<u8>, listener: ListenerId, token: impl Text) {
        put!(
            out,
            "sip:",
            token,
            "@",
            &self.listener(listener).place[..],
            ";lr"
        );
    }

    /// A field with our Path URI, in which `term` marks the direction (TS 24.229 5.2.2.1).
    pub(crate) fn put_path(&self, out: &mut Vec<u8>, field: &str, token: FlowToken) {
        put!(out, field, ": <");
        self.put_route_uri(out, self.path, token);
        put!(out, ";ob;term>\r\n");
    }

    /// Our Contact in a dialog of our own.
    pub(crate) fn put_contact(&self, out: &mut Vec<u8>, listener: ListenerId, token: FlowToken) {
        let place = &self.listener(listener).place[..];
        put!(out, "Contact: <sip:", token, "@", place, ">\r\n");
    }

    /// Our plain SIP URI, in angle brackets.
    pub(crate) fn put_uri(&self, out: &mut Vec<u8>, listener: ListenerId) {
        put!(out, "<sip:", &self.listener(listener).place[..], ">");
    }

    /// RFC 7315 4.6. An emergency request that skips the S-CSCF has no IOI (TS 24.229 5.2.10).
    pub(crate) fn put_charging_vector(&self, out: &mut Vec<u8>, icid: impl Text, with_ioi: bool) {
        put!(out, "P-Charging-Vector: icid-value=", icid);
        if with_ioi {
            put!(out, ";orig-ioi=", self.ioi.as_str());
        }
        put!(out, "\r\n");
    }

    fn listener(&self, id: ListenerId) -> &ListenerNames {
        &self.listeners[usize::from(id.0)]
    }
}
