//! Writes the copy of a response that goes upstream (RFC 3261 16.7).

mod kept;

use mayday_sip::{HeaderName, HeaderSet, List, Message, Params, Splice};

use super::edit::remove_first_value;
use super::forward::mark_source;
use super::overload::remove_control;
use super::own::OwnNames;
use super::request::Request;
use super::text::put;
use crate::flow::ListenerId;
use crate::security::FlowToken;
use crate::security::policing::Policy;

/// Whether a Via is left once ours is gone (RFC 3261 16.7 step 3).
pub(crate) fn has_second_via(response: &Message) -> bool {
    response.repeated().contains(HeaderName::Via)
        || response.values(HeaderName::Via).nth(1).is_some()
}

/// Writes a response from the core for the handset behind `listener`. `add` appends header fields.
pub(crate) fn write_to_handset(
    out: &mut Vec<u8>,
    response: &Message,
    own: &OwnNames,
    listener: ListenerId,
    add: impl FnOnce(&mut Vec<u8>),
) {
    let policy = Policy::toward_handset(response);
    let last_record_route = response.headers_named(HeaderName::RecordRoute).next_back();
    let mut splice = Splice::new(response.as_bytes(), out);
    let mut top_via = true;
    let scope = HeaderSet::of(&[HeaderName::Via, HeaderName::RecordRoute]);
    for header in response.headers_in(policy.scope().union(scope)) {
        match header.name {
            HeaderName::Via if std::mem::take(&mut top_via) => {
                let rest = remove_first_value(&mut splice, header);
                remove_control(&mut splice, rest);
            }
            HeaderName::Via => remove_control(&mut splice, header.value()),
            // We were the first to record-route. The handset gets our address on its own side
            // (TS 24.229 5.2.6.3.4).
            HeaderName::RecordRoute
                if last_record_route.is_some_and(|last| std::ptr::eq(last.line, header.line)) =>
            {
                if let Some((uri, token)) = List::new(header.value())
                    .last()
                    .and_then(|value| own.entry_in(value))
                {
                    own.put_route_uri(splice.replace(uri), listener, token);
                }
            }
            _ => policy.apply(&mut splice, header),
        }
    }
    add(splice.after(response.header_block()));
    splice.finish();
}

/// The header fields of a handset's responses that are not the handset's to choose, kept from the
/// request (TS 24.229 5.2.6.4.4).
pub(crate) struct Vouched {
    fields: Box<[u8]>,
    /// The fields from here on belong only in a 1xx or 2xx.
    success_start: u32,
}

impl Vouched {
    /// `scratch` is left as it was.
    pub(crate) fn new(
        scratch: &mut Vec<u8>,
        request: &Request,
        own: &OwnNames,
        record_route: Option<FlowToken>,
        identity: Option<&[u8]>,
    ) -> Self {
        let (message, start) = (request.message, scratch.len());
        for (index, header) in message.headers_named(HeaderName::Via).enumerate() {
            let mut splice = Splice::new(header.line, scratch);
            if index == 0 {
                mark_source(&mut splice, request.top);
            }
            splice.finish();
        }
        put_terminating_vector(scratch, message, own);
        let before_identity = scratch.len();
        if let Some(identity) = identity {
            put!(scratch, "P-Asserted-Identity: ", identity, "\r\n");
        }
        // Any response to a standalone request is asserted (TS 24.229 5.2.6.4.8).
        let success_start = if record_route.is_some() {
            before_identity
        } else {
            scratch.len()
        };
        if let Some(token) = record_route {
            own.put_record_route(scratch, request.top.source.flow.listener, token);
            message
                .headers_named(HeaderName::RecordRoute)
                .for_each(|header| put!(scratch, header.line));
        }
        let fields = scratch[start..].into();
        scratch.truncate(start);
        Self {
            fields,
            success_start: (success_start - start) as u32,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.fields.len()
    }

    /// Writes a response from a handset for the core. `add` appends header fields.
    pub(crate) fn write_to_core(
        &self,
        out: &mut Vec<u8>,
        response: &Message,
        status: u16,
        add: impl FnOnce(&mut Vec<u8>),
    ) {
        let policy = Policy::FROM_HANDSET;
        let end = if status < 300 {
            self.fields.len()
        } else {
            self.success_start as usize
        };
        let mut splice = Splice::new(response.as_bytes(), out);
        put!(splice.before(response.header_block()), &self.fields[..end]);
        for header in response.headers_in(policy.scope().with(HeaderName::Via)) {
            match header.name {
                HeaderName::Via => splice.remove(header.line),
                _ => policy.apply(&mut splice, header),
            }
        }
        add(splice.after(response.header_block()));
        splice.finish();
    }
}

/// The P-Charging-Vector of a response to a request from the core, if that had one.
pub(crate) fn put_terminating_vector(out: &mut Vec<u8>, request: &Message, own: &OwnNames) {
    if let Some(icid) = charging_parameter(request, "icid-value") {
        put!(out, "P-Charging-Vector: icid-value=", icid);
        if let Some(ioi) = charging_parameter(request, "orig-ioi") {
            put!(out, ";orig-ioi=", ioi);
        }
        put!(out, ";term-ioi=", own.ioi.as_str(), "\r\n");
    }
}

/// A parameter of P-Charging-Vector, as written (RFC 7315 5.6).
pub(crate) fn charging_parameter<'a>(message: &Message<'a>, name: &str) -> Option<&'a [u8]> {
    let param = Params::new(message.value(HeaderName::PChargingVector)?).get(name)?;
    Some(param.value)
}
