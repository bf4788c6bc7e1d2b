//! Where a request goes: originating (TS 24.229 5.4.3.2), terminating (5.4.3.3), or along its dialog.

use mayday_sip::HeaderName::{
    Event, PAssertedIdentity, PCalledPartyId, Priority, RecordRoute, Route, To,
};
use mayday_sip::Method;

use super::Scscf;
use crate::net::Hop;
use crate::node::Out;
use crate::sip::{Sip, head, is_sos_urn, uri_parameter};

impl Scscf {
    /// Fails with the status of a refusal.
    pub(super) fn route(&mut self, received: &Sip, from: Hop, out: &mut Out) -> Result<(), u16> {
        let mut request = received.clone();
        let is_own = |uri: &str| Hop::to(uri).is_some_and(|hop| hop.remote == self.address);
        let own_route = request.uri(Route).filter(|uri| is_own(uri));
        if own_route.is_some() {
            request.pop(Route);
        }
        if !request.has(Route) {
            let is_for_us = is_own(request.request_uri());
            match request.method() {
                Method::Subscribe if head(request.get(Event)) == "reg" => {
                    return self.subscribe(&request, from, out);
                }
                Method::Subscribe if is_for_us => return Err(489),
                Method::Options if is_for_us => {
                    out.send(request.response(200), from);
                    return Ok(());
                }
                _ if is_for_us => return Err(501),
                _ => {}
            }
        }
        let branches = if request.tag(To).is_some() {
            own_route.ok_or(481_u16)?;
            vec![self.along_dialog(request)?]
        } else {
            let is_originating = own_route.is_some_and(|uri| uri.starts_with("sip:orig@"));
            if is_originating {
                self.admit_caller(&request)?;
                // No subscriber is a PSAP (RFC 7090 5.3).
                while request.is_callback() && request.pop(Priority).is_some() {}
            }
            request.push(RecordRoute, self.own_route("scscf", from));
            match request.has(Route) {
                // Such as the E-CSCF that the P-CSCF has put last.
                true if is_originating => {
                    let hop = Hop::next(&request).ok_or(404_u16)?;
                    vec![(request, hop)]
                }
                true => return Err(403),
                false => self.toward_callee(&request)?,
            }
        };
        self.proxy.forward(received, from, branches, out)
    }

    fn admit_caller(&self, request: &Sip) -> Result<(), u16> {
        let asserted = request.uris(PAssertedIdentity);
        let caller = asserted.iter().find_map(|uri| self.find(uri));
        let is_registered = caller.is_some_and(|user| !self.accounts[user].normal.is_empty());
        // An emergency call is never barred, and needs no binding of either kind.
        match is_registered || is_sos_urn(request.request_uri()) {
            true => Ok(()),
            false => Err(403),
        }
    }

    /// A copy for each binding, along its Path (RFC 3327 5.4).
    fn toward_callee(&self, request: &Sip) -> Result<Vec<(Sip, Hop)>, u16> {
        let called = request.request_uri();
        let account = &self.accounts[self.find(called).ok_or(404_u16)?];
        let targets = account.targets(called, request.is_callback());
        if targets.is_empty() {
            return Err(if account.subscriber.barred { 404 } else { 480 });
        }
        let branches = targets.into_iter().map(|binding| {
            let mut copy = (request.clone())
                .with_all(Route, &binding.path)
                .with(PCalledPartyId, format!("<{called}>"));
            copy.retarget(&binding.uri);
            let hop = Hop::next(&copy).unwrap_or(binding.source);
            (copy, hop)
        });
        Ok(branches.collect())
    }

    /// A GRUU as the target gives way to its contact (RFC 5627 6.1).
    fn along_dialog(&self, mut request: Sip) -> Result<(Sip, Hop), u16> {
        let target = request.request_uri();
        if uri_parameter(target, "gr").is_some()
            && let Some(user) = self.find(target)
            && let Some(binding) = self.accounts[user].targets(target, true).first()
        {
            request.retarget(&binding.uri);
        }
        let hop = Hop::next(&request).ok_or(480_u16)?;
        Ok((request, hop))
    }
}
