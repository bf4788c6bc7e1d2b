//! Writes our SUBSCRIBE to the reg event (TS 24.229 5.2.3).

use super::own::OwnNames;
use super::request::Request;
use super::route::RouteSet;
use super::text::{Base32, Fields, Text, put};
use crate::flow::ListenerId;
use crate::security::{FlowToken, Key};
use crate::transaction::Branch;

/// Gives both the Call-ID and our tag. A peer cannot guess it.
#[derive(Clone, Copy)]
pub(crate) struct DialogId(pub(crate) Key);

const CALL_ID_PREFIX: &[u8] = b"reg-";

impl DialogId {
    pub(crate) fn is_named_by(self, request: &Request) -> bool {
        let is_own = |text| {
            let mut fields = Fields(text);
            fields.base32(13) == Some(self.0.0) && fields.0.is_empty()
        };
        is_own(request.to_tag) && (request.call_id.strip_prefix(CALL_ID_PREFIX)).is_some_and(is_own)
    }
}

impl Text for DialogId {
    fn put(self, out: &mut Vec<u8>) {
        put!(out, Base32::<13>(self.0.0));
    }
}

/// The remote target and the route set of a subscription.
pub(crate) struct Notifier {
    pub(crate) target: Box<[u8]>,
    pub(crate) route: RouteSet,
}

pub(crate) struct Subscribe<'a> {
    pub(crate) uri: &'a [u8],
    /// The values of Route.
    pub(crate) route: &'a [u8],
    /// The value of To within a dialog.
    pub(crate) to: Option<&'a [u8]>,
    pub(crate) id: DialogId,
    pub(crate) cseq: u32,
    pub(crate) expires: u32,
    /// That of the registration's Path. In Contact it leads a NOTIFY to the handset's worker.
    pub(crate) token: FlowToken,
}

impl Subscribe<'_> {
    pub(crate) fn write(
        &self,
        out: &mut Vec<u8>,
        own: &OwnNames,
        (listener, branch): (ListenerId, Branch),
    ) {
        put!(out, "SUBSCRIBE ", self.uri, " SIP/2.0\r\n");
        own.put_via(out, listener, branch);
        if !self.route.is_empty() {
            put!(out, "Route: ", self.route, "\r\n");
        }
        put!(out, "Max-Forwards: 70\r\nFrom: ");
        own.put_uri(out, listener);
        put!(out, ";tag=", self.id, "\r\nTo: ");
        match self.to {
            Some(to) => put!(out, to),
            None => put!(out, "<", self.uri, ">"),
        }
        put!(out, "\r\nCall-ID: ", CALL_ID_PREFIX, self.id);
        put!(out, "\r\nCSeq: ", self.cseq, " SUBSCRIBE\r\n");
        own.put_contact(out, listener, self.token);
        own.put_path(out, "P-Asserted-Identity", self.token);
        own.put_charging_vector(out, self.id, true);
        put!(out, "Event: reg\r\nAccept: application/reginfo+xml\r\n");
        put!(
            out,
            "Expires: ",
            self.expires,
            "\r\nContent-Length: 0\r\n\r\n"
        );
    }
}
