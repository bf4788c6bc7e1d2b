//! Writes the copy of a request that goes downstream (RFC 3261 16.6).

use std::net::SocketAddr;

use mayday_sip::{HeaderName, HeaderSet, List, Message, NameAddr, Params, Splice, StartLine};

use super::edit::{after_first_value, remove_first_value, remove_params};
use super::overload::{is_control, remove_control};
use super::own::OwnNames;
use super::request::{Request, TopVia, address_params};
use super::route::RouteSet;
use super::text::put;
use crate::emergency::Service;
use crate::flow::{ListenerId, Side};
use crate::security::FlowToken;
use crate::security::policing::Policy;
use crate::transaction::Branch;

/// The Request-URI to send.
#[derive(Clone, Copy)]
pub(crate) enum Target<'a> {
    Received(&'a [u8]),
    Service(Service<'a>),
    Address(SocketAddr),
}

/// What becomes of Route, beyond what the policy removes.
#[derive(Clone, Copy)]
pub(crate) enum Routing<'a> {
    Unchanged,
    /// The first value is ours.
    Pop,
    Set(&'a RouteSet),
}

/// The edits to one request.
pub(crate) struct Forward<'a> {
    pub(crate) target: Target<'a>,
    pub(crate) routing: Routing<'a>,
    pub(crate) record_route: Option<FlowToken>,
    pub(crate) policy: Policy,
}

impl Forward<'_> {
    /// `add` appends further header fields.
    pub(crate) fn write(
        &self,
        out: &mut Vec<u8>,
        request: &Request,
        own: &OwnNames,
        (listener, branch): (ListenerId, Branch),
        add: impl FnOnce(&mut Vec<u8>),
    ) {
        let message = request.message;
        let strict = self.strict_router();
        put!(out, request.token, " ");
        match strict {
            Some((uri, _)) => put!(out, uri),
            None => self.put_target(out),
        }
        put!(out, " SIP/2.0\r\n");
        own.put_via(out, listener, branch);

        let block = message.header_block();
        let mut splice = Splice::new(block, out);
        let (mut top_via, mut pop) = (true, matches!(self.routing, Routing::Pop));
        let (mut record_route, mut hops_written) = (self.record_route, false);
        let scope = [
            HeaderName::Via,
            HeaderName::MaxForwards,
            HeaderName::Route,
            HeaderName::RecordRoute,
        ];
        for header in message.headers_in(self.policy.scope().union(HeaderSet::of(&scope))) {
            match header.name {
                _ if self.policy.removes(header) => splice.remove(header.line),
                HeaderName::Via if std::mem::take(&mut top_via) => {
                    let top = request.top;
                    mark_source(&mut splice, top);
                    // TS 24.229 5.2.2.2 step 2.
                    if self.policy.is_unprotected() && top.direct && top.claims.is_none() {
                        put!(splice.after(top.value), ";received=", request.source().ip);
                    }
                    // Only a field with several values is longer than its first.
                    let values = header.value();
                    if values.len() > request.top.value.len() {
                        remove_control(&mut splice, after_first_value(values));
                    }
                }
                HeaderName::Via => remove_control(&mut splice, header.value()),
                HeaderName::MaxForwards => match request.max_forwards {
                    Some(hops) if !hops_written => {
                        put!(
                            splice.replace(header.value()),
                            hops.saturating_sub(1).min(u8::MAX.into())
                        );
                        hops_written = true;
                    }
                    _ => splice.remove(header.line),
                },
                HeaderName::Route if std::mem::take(&mut pop) => {
                    _ = remove_first_value(&mut splice, header)
                }
                HeaderName::RecordRoute => {
                    if let Some(token) = record_route.take() {
                        own.put_record_route(splice.before(header.line), listener, token);
                    }
                }
                HeaderName::To if request.has_stale_tag => {
                    let params = address_params(header.value()).0;
                    let address = &header.value()[..header.value().len() - params.as_bytes().len()];
                    self.policy.remove_uri_params(&mut splice, address);
                    remove_params(&mut splice, params, &["tag"]);
                }
                _ => self.policy.apply(&mut splice, header),
            }
        }

        splice.finish();
        if let Some(token) = record_route {
            own.put_record_route(out, listener, token);
        }
        match (self.routing, strict) {
            (_, Some((_, rest))) => {
                put!(
                    out,
                    "Route: ",
                    rest,
                    if rest.is_empty() { "<" } else { ", <" }
                );
                self.put_target(out);
                put!(out, ">\r\n");
            }
            (Routing::Set(set), None) if !set.values.is_empty() => {
                put!(out, "Route: ", &*set.values, "\r\n")
            }
            _ => {}
        }
        if !hops_written {
            put!(out, "Max-Forwards: 70\r\n");
        }
        add(out);
        put!(out, "\r\n", message.body());
    }

    fn put_target(&self, out: &mut Vec<u8>) {
        match self.target {
            Target::Received(uri) => {
                let mut splice = Splice::new(uri, out);
                self.policy.remove_uri_params(&mut splice, uri);
                splice.finish();
            }
            Target::Service(service) => put!(out, service),
            Target::Address(address) => put!(out, "sip:", address),
        }
    }

    /// The URI of a next hop without `lr`, and the rest of the route (RFC 3261 16.6 step 6).
    fn strict_router(&self) -> Option<(&[u8], &[u8])> {
        let Routing::Set(set @ RouteSet { strict: true, .. }) = self.routing else {
            return None;
        };
        let mut values = List::new(&set.values);
        Some((NameAddr::parse(values.next()?).ok()?.uri, values.rest()))
    }
}

/// Records the true source in the top Via, in place of any claim (RFC 3261 18.2.1, RFC 3581 4,
/// TS 24.229 5.2.6.3.1). Its parameters of overload control go no further (RFC 7339 5.6).
pub(crate) fn mark_source(splice: &mut Splice, top: &TopVia) {
    match top.claims {
        None if top.direct => return,
        None => {}
        Some(claim @ b";rport") => splice.remove(claim),
        Some(claims) => Params::new(claims)
            .filter(|param| param.is("received") || param.is("rport") || is_control(param))
            .for_each(|param| splice.remove(param.raw)),
    }
    let source = top.source.flow;
    let out = splice.after(top.value);
    put!(out, ";received=", source.remote.ip);
    if top.has_rport || (top.source.side == Side::Access && !source.is_reliable()) {
        put!(out, ";rport=", source.remote.port);
    }
}

/// Writes a request that we forwarded again, for the peer that `route` leads to.
pub(crate) fn retarget(
    out: &mut Vec<u8>,
    forwarded: &Message,
    own: &OwnNames,
    (listener, branch): (ListenerId, Branch),
    token: FlowToken,
    route: &RouteSet,
) {
    let mut splice = Splice::new(forwarded.as_bytes(), out);
    // `Forward::write` puts them in this order wherever it sets a route.
    if let Some(header) = forwarded.header(HeaderName::Via) {
        own.put_via(splice.replace(header.line), listener, branch);
    }
    if let Some(header) = forwarded.header(HeaderName::RecordRoute) {
        own.put_record_route(splice.replace(header.line), listener, token);
    }
    if let Some(value) = forwarded
        .value(HeaderName::Route)
        .filter(|_| !route.values.is_empty())
    {
        put!(splice.replace(value), &*route.values);
    }
    splice.finish();
}

/// Undoes the work of a strict router, which put our URI in the Request-URI and the target last in
/// Route (RFC 3261 16.4). Writes nothing and returns `None` if there is no such Route.
pub(crate) fn undo_strict_routing(out: &mut Vec<u8>, message: &Message) -> Option<()> {
    let StartLine::Request { uri, .. } = message.start_line() else {
        return None;
    };
    let routes = message.values(HeaderName::Route);
    let target = NameAddr::parse(routes.clone().last()?).ok()?.uri;
    let mut splice = Splice::new(message.as_bytes(), out);
    put!(splice.replace(uri), target);
    let out = splice.before(message.header_block());
    put!(out, "Route: <", uri, ">");
    for route in routes.clone().take(routes.count() - 1) {
        put!(out, ", ", route);
    }
    put!(out, "\r\n");
    message
        .headers_named(HeaderName::Route)
        .for_each(|header| splice.remove(header.line));
    splice.finish();
    Some(())
}
