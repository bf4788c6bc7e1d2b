//! The route set that a message from the core gives its dialog.

use mayday_sip::{HeaderName, Message};

use crate::engine::Shared;
use crate::flow::Destination;
use crate::wire::request::Request;
use crate::wire::route::RouteSet;

/// The most Record-Route values that make a route set.
const MAX_ROUTE_VALUES: usize = 64;

/// The way back to the sender of a request from the core (RFC 3261 12.1.1).
pub(crate) fn route_of_request(shared: &Shared, request: &Request) -> RouteSet {
    let values = request
        .message
        .values(HeaderName::RecordRoute)
        .take(MAX_ROUTE_VALUES);
    let mut route = RouteSet::new(shared, values, request.top.reply_to());
    route.follow_contact(
        &shared.config,
        request.message.values(HeaderName::Contact).next(),
    );
    route
}

/// The way on to the sender of a response from the core: Record-Route in reverse, from after our
/// own entry (RFC 3261 12.1.2).
pub(crate) fn route_of_response(
    shared: &Shared,
    response: &Message,
    peer: Destination,
) -> RouteSet {
    let mut values: [&[u8]; MAX_ROUTE_VALUES] = [b""; MAX_ROUTE_VALUES];
    let filled = values
        .iter_mut()
        .zip(response.values(HeaderName::RecordRoute));
    let count = filled.map(|(place, value)| *place = value).count();
    let beyond_us = match &values[..count] {
        [beyond_us @ .., last] if shared.own.entry_in(last).is_some() => beyond_us,
        all => all,
    };
    let mut route = RouteSet::new(shared, beyond_us.iter().rev().copied(), peer);
    route.follow_contact(&shared.config, response.values(HeaderName::Contact).next());
    route
}
