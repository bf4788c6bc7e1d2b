//! A user agent's end of a dialog (RFC 3261 12), and the calls that it has.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use mayday_sip::HeaderName::{Allow, Contact, From, RecordRoute, Route, To};
use mayday_sip::Method;

use crate::net::{Action, Hop};
use crate::node::Out;
use crate::sip::{Leg, Sip, parameter, text};

pub(crate) const ALLOW: &str = "INVITE, ACK, CANCEL, BYE, OPTIONS, UPDATE, INFO, MESSAGE";
/// Beyond this, the oldest call is forgotten.
const MAX_CALLS: usize = 4096;

/// How a user agent is reached, and reaches its neighbour.
#[derive(Clone)]
pub(crate) struct Presence {
    pub(crate) address: SocketAddr,
    /// The value of Contact.
    pub(crate) contact: String,
    pub(crate) hop: Hop,
    /// Whether all requests take `hop`, as a handset's do. Otherwise only those whose route has
    /// a host name.
    pub(crate) is_bound: bool,
}

#[derive(Clone)]
pub(crate) struct Dialog {
    pub(crate) leg: Leg,
    target: String,
    route: Vec<String>,
    pub(crate) own: Presence,
}

impl Dialog {
    /// From a request and our response to it.
    pub(crate) fn answered(request: &Sip, response: &Sip, own: Presence) -> Self {
        Self {
            leg: Leg {
                call_id: request.call_id().to_owned(),
                from: response.get(To).to_owned(),
                to: request.get(From).to_owned(),
                cseq: 0,
            },
            target: target_of(request, &own),
            route: request.values(RecordRoute),
            own,
        }
    }

    /// From the 2xx to our request.
    pub(crate) fn accepted(response: &Sip, own: Presence) -> Self {
        Self {
            leg: Leg {
                call_id: response.call_id().to_owned(),
                from: response.get(From).to_owned(),
                to: response.get(To).to_owned(),
                cseq: response.number(),
            },
            target: target_of(response, &own),
            route: response.values(RecordRoute).into_iter().rev().collect(),
            own,
        }
    }

    pub(crate) fn owns(&self, message: &Sip) -> bool {
        let (local, remote) = match message.status() {
            Some(_) => (From, To),
            None => (To, From),
        };
        message.call_id() == self.leg.call_id
            && message.tag(local) == parameter(&self.leg.from, "tag")
            && message.tag(remote) == parameter(&self.leg.to, "tag")
    }

    /// RFC 3261 12.2.2.
    pub(crate) fn refresh_target(&mut self, request: &Sip) {
        if let Some(target) = request.uri(Contact) {
            self.target = target;
        }
    }

    pub(crate) fn request(&mut self, method: &str) -> (Sip, Hop) {
        let request = self.leg.request(method, &self.target);
        self.routed(request)
    }

    /// RFC 3261 13.2.2.4.
    pub(crate) fn acknowledge(&self, answer: &Sip, out: &mut Out) {
        let mut leg = self.leg.clone();
        leg.cseq = answer.number();
        let (ack, hop) = self.routed(Sip::request("ACK", &self.target, &leg));
        out.send(ack, hop);
    }

    pub(crate) fn hang_up(mut self, out: &mut Out) {
        let (bye, hop) = self.request("BYE");
        out.send(bye, hop);
    }

    fn routed(&self, request: Sip) -> (Sip, Hop) {
        let request = request.with_all(Route, &self.route);
        let hop = Hop::next(&request).filter(|_| !self.own.is_bound);
        let hop = hop.unwrap_or(self.own.hop);
        (hop.stamp(request, self.own.address), hop)
    }
}

fn target_of(message: &Sip, own: &Presence) -> String {
    (message.uri(Contact)).unwrap_or_else(|| format!("sip:{}", own.hop.remote))
}

/// Calls, each with something that its user keeps.
pub(crate) struct Calls<T>(pub(crate) VecDeque<(Dialog, T)>);

impl<T> Calls<T> {
    pub(crate) fn new() -> Self {
        Self(VecDeque::new())
    }

    pub(crate) fn insert(&mut self, dialog: Dialog, kept: T) {
        if self.0.len() == MAX_CALLS {
            self.0.pop_front();
        }
        self.0.push_back((dialog, kept));
    }

    /// Rings and answers at once.
    pub(crate) fn answer(
        &mut self,
        invite: &Sip,
        from: Hop,
        own: Presence,
        kept: T,
        out: &mut Out,
    ) {
        out.send(invite.dialog_response(180, &own.contact), from);
        let answer = acceptance(invite, &own);
        self.insert(Dialog::answered(invite, &answer, own), kept);
        out.actions.push(Action::Accept(answer, from));
    }

    /// Takes a 2xx to an INVITE that nobody waits for: a repeat, or one of a call that is not wanted.
    pub(crate) fn acknowledge(&self, answer: &Sip, own: Presence, out: &mut Out) {
        match self.0.iter().find(|(dialog, _)| dialog.owns(answer)) {
            Some((dialog, _)) => dialog.acknowledge(answer, out),
            None => {
                let stray = Dialog::accepted(answer, own);
                stray.acknowledge(answer, out);
                stray.hang_up(out);
            }
        }
    }

    /// Answers any request that starts no call. Returns what was kept of a call that it ends.
    pub(crate) fn serve(&mut self, request: &Sip, from: Hop, out: &mut Out) -> Option<T> {
        let call = self.0.iter().position(|(dialog, _)| dialog.owns(request));
        let status = match (request.method(), call) {
            (Method::Ack, _) => return None,
            (Method::Bye, Some(at)) => {
                out.send(request.response(200), from);
                return self.0.remove(at).map(|(_, kept)| kept);
            }
            (method @ (Method::Invite | Method::Update), Some(at)) => {
                let (dialog, _) = &mut self.0[at];
                dialog.refresh_target(request);
                let answer = acceptance(request, &dialog.own);
                out.actions.push(match method {
                    Method::Invite => Action::Accept(answer, from),
                    _ => Action::Send(answer, from),
                });
                return None;
            }
            (Method::Info, Some(_)) => 200,
            // Every INVITE has been answered by the time that its CANCEL is read.
            (Method::Bye | Method::Cancel, _) => 481,
            (_, None) if request.tag(To).is_some() => 481,
            (Method::Options | Method::Message, _) => 200,
            _ => 501,
        };
        out.send(request.response(status).with(Allow, ALLOW), from);
        None
    }
}

/// The 200 to an INVITE or UPDATE. It takes the first format of each audio stream (RFC 3264 6).
fn acceptance(request: &Sip, own: &Presence) -> Sip {
    let (response, ip) = (request.dialog_response(200, &own.contact), own.address.ip());
    let offered = match (request.part("application/sdp"), request.method()) {
        (Some(offered), _) => text(offered),
        (None, Method::Invite) => return response.with_body("application/sdp", offer(ip)),
        (None, _) => return response,
    };
    let (mut sdp, mut format) = (session(ip), None);
    for line in offered.lines() {
        let words: Vec<_> = line.split_whitespace().collect();
        match words[..] {
            [media, port, protocol, first, ..] if media.starts_with("m=") => {
                format = (media == "m=audio" && port != "0").then_some(first);
                let port = if format.is_some() { 9 } else { 0 };
                sdp += &format!("{media} {port} {protocol} {first}\r\n");
            }
            [name, ..] => {
                if let Some(("a=rtpmap" | "a=fmtp", described)) = name.split_once(':')
                    && Some(described) == format
                {
                    sdp += &format!("{line}\r\n");
                }
            }
            [] => {}
        }
    }
    response.with_body("application/sdp", sdp)
}

/// Offers speech. No media flows in the lab, so the port is that of discard.
pub(crate) fn offer(ip: IpAddr) -> String {
    session(ip) + "m=audio 9 RTP/AVP 96 8 0\r\na=rtpmap:96 AMR-WB/16000\r\n"
}

fn session(ip: IpAddr) -> String {
    let host = format!("IN {} {ip}", if ip.is_ipv4() { "IP4" } else { "IP6" });
    format!("v=0\r\no=- 1 1 {host}\r\ns=-\r\nc={host}\r\nt=0 0\r\n")
}
