//! Writes the requests that we send of our own accord.

use mayday_sip::{CSeq, HeaderName, Message, NameAddr, StartLine, Uri};

use super::own::OwnNames;
use super::route::RouteSet;
use super::text::{Base32, put};
use crate::flow::{Destination, ListenerId};
use crate::transaction::Branch;

const END: &str = "Max-Forwards: 70\r\nContent-Length: 0\r\n\r\n";

/// Writes the CANCEL of a request that we forwarded (RFC 3261 9.1). `reason` holds Reason fields.
pub(crate) fn write_cancel(out: &mut Vec<u8>, request: &Message, reason: &[u8]) {
    write_same_transaction(out, "CANCEL", request, request);
    put!(out, reason, END);
}

/// Writes the ACK of a failure response (RFC 3261 17.1.1.3). `request` may be an earlier such ACK.
pub(crate) fn write_ack(out: &mut Vec<u8>, request: &Message, response: &Message) {
    write_same_transaction(out, "ACK", request, response);
    put!(out, END);
}

fn write_same_transaction(out: &mut Vec<u8>, method: &str, request: &Message, to: &Message) {
    let StartLine::Request { uri, .. } = request.start_line() else {
        return;
    };
    put!(
        out,
        method,
        " ",
        uri,
        " SIP/2.0\r\n",
        line(request, HeaderName::Via)
    );
    request
        .headers_named(HeaderName::Route)
        .for_each(|header| put!(out, header.line));
    put!(
        out,
        line(request, HeaderName::From),
        line(to, HeaderName::To),
        line(request, HeaderName::CallId)
    );
    put!(out, "CSeq: ", sequence_number(request), " ", method, "\r\n");
}

/// A dialog that an E-CSCF accepted after the call had gone elsewhere.
pub(crate) struct StrayDialog<'a> {
    pub(crate) answer: &'a Message<'a>,
    pub(crate) route: RouteSet,
}

impl StrayDialog<'_> {
    /// RFC 3261 13.2.2.4.
    pub(crate) fn write_ack(&self, out: &mut Vec<u8>, own: &OwnNames, branch: Branch) {
        self.write(out, own, branch, "ACK", sequence_number(self.answer));
        put!(out, END);
    }

    /// Its sequence number leaves room for any PRACK or UPDATE that the handset sent.
    pub(crate) fn write_bye(&self, out: &mut Vec<u8>, own: &OwnNames, branch: Branch) {
        self.write(
            out,
            own,
            branch,
            "BYE",
            sequence_number(self.answer).saturating_add(100),
        );
        put!(
            out,
            "Reason: SIP;cause=200;text=\"Call completed elsewhere\"\r\n",
            END
        );
    }

    fn write(&self, out: &mut Vec<u8>, own: &OwnNames, branch: Branch, method: &str, number: u32) {
        let contact = self.answer.values(HeaderName::Contact).next();
        let target = (contact.and_then(|value| NameAddr::parse(value).ok()))
            .map(|contact| contact.uri)
            .filter(|uri| Uri::parse(uri).is_ok());
        let hop = (self.route.next_hop, branch);
        write_start(
            out,
            own,
            (method, target.unwrap_or_default()),
            hop,
            &self.route.values,
        );
        for name in [HeaderName::From, HeaderName::To, HeaderName::CallId] {
            put!(out, line(self.answer, name));
        }
        put!(out, "CSeq: ", number, " ", method, "\r\n");
    }
}

/// One end of a call.
#[derive(Default)]
pub(crate) struct Participant {
    /// As in From or To, with its tag.
    pub(crate) address: Box<[u8]>,
    /// The URI of its Contact. Empty if it gave none.
    pub(crate) target: Box<[u8]>,
    /// The highest that it has used.
    pub(crate) cseq: u32,
}

/// A BYE that we send in the name of one party (TS 24.229 5.2.8.1.2).
pub(crate) struct Hangup<'a> {
    pub(crate) call_id: &'a [u8],
    pub(crate) from: &'a Participant,
    pub(crate) to: &'a Participant,
}

impl Hangup<'_> {
    /// `add` appends further header fields.
    pub(crate) fn write(
        &self,
        out: &mut Vec<u8>,
        own: &OwnNames,
        hop: (Destination, Branch),
        route: &[u8],
        add: impl FnOnce(&mut Vec<u8>),
    ) {
        write_start(out, own, ("BYE", &self.to.target), hop, route);
        put!(
            out,
            "From: ",
            &*self.from.address,
            "\r\nTo: ",
            &*self.to.address
        );
        put!(out, "\r\nCall-ID: ", self.call_id);
        put!(
            out,
            "\r\nCSeq: ",
            self.from.cseq.saturating_add(1),
            " BYE\r\n"
        );
        add(out);
        put!(out, END);
    }
}

/// The first line, Via and Route of a request within a dialog. With no `target`, it is for the hop.
fn write_start(
    out: &mut Vec<u8>,
    own: &OwnNames,
    (method, target): (&str, &[u8]),
    (hop, branch): (Destination, Branch),
    route: &[u8],
) {
    match target {
        [] => put!(out, method, " sip:", hop.remote.address()),
        _ => put!(out, method, " ", target),
    }
    put!(out, " SIP/2.0\r\n");
    own.put_via(out, hop.listener, branch);
    if !route.is_empty() {
        put!(out, "Route: ", route, "\r\n");
    }
}

/// Writes the OPTIONS that asks whether the peer at `uri` is alive (RFC 3261 11).
pub(crate) fn write_probe(
    out: &mut Vec<u8>,
    own: &OwnNames,
    listener: ListenerId,
    branch: Branch,
    uri: &str,
) {
    put!(out, "OPTIONS ", uri, " SIP/2.0\r\n");
    own.put_via(out, listener, branch);
    put!(out, "From: ");
    own.put_uri(out, listener);
    put!(
        out,
        ";tag=",
        Base32::<8>(branch.key.0),
        "\r\nTo: <",
        uri,
        ">\r\n"
    );
    put!(
        out,
        "Call-ID: probe-",
        Base32::<13>(branch.key.0),
        "\r\nCSeq: 1 OPTIONS\r\n",
        END
    );
}

fn line<'a>(message: &Message<'a>, name: HeaderName) -> &'a [u8] {
    message
        .header(name)
        .map(|header| header.line)
        .unwrap_or_default()
}

fn sequence_number(message: &Message) -> u32 {
    let cseq = CSeq::parse(message.value(HeaderName::CSeq).unwrap_or_default());
    cseq.map_or(0, |cseq| cseq.number)
}
