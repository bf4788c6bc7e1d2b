//! Requests to the handset.

use std::time::Instant;

use mayday_sip::HeaderName::To;
use mayday_sip::Method;

use super::{Bearer, Ue};
use crate::net::{Hop, Transport};
use crate::node::Out;
use crate::sip::{Sip, same_address};
use crate::xml::Element;

impl Ue {
    pub(super) fn serve(&mut self, request: &Sip, from: Hop, out: &mut Out) {
        let bearer = Bearer::of(from);
        let is_protected = (self.registration(bearer)).is_some_and(|it| it.agreement.is_some());
        // Only its P-CSCF speaks to it, and with IPsec never in clear text (TS 33.203 7.1).
        if from.remote.ip() != self.settings.pcscf.remote.ip()
            || (is_protected && from.transport != Transport::Esp)
        {
            return;
        }
        match request.method() {
            Method::Notify => {
                let status = self.take_notification(request, bearer, out);
                out.send(request.response(status), from);
            }
            Method::Invite if request.tag(To).is_none() => {
                if request.is_callback() {
                    out.note("a PSAP is calling back");
                }
                let own = self.presence(bearer, true);
                self.calls.answer(request, from, own, (), out);
                self.calls_taken += 1;
            }
            _ => drop(self.calls.serve(request, from, out)),
        }
    }

    /// The network may shorten or end the normal registration (TS 24.229 5.1.1.5A, 5.1.1.7).
    fn take_notification(&mut self, notify: &Sip, bearer: Bearer, out: &mut Out) -> u16 {
        let Some(registration) = (self.registrations[bearer as usize].as_mut())
            .filter(|it| it.subscription.as_deref() == Some(notify.call_id()))
        else {
            return 481;
        };
        let document = notify
            .part("application/reginfo+xml")
            .and_then(Element::parse);
        let document = document.unwrap_or_default();
        let mut contacts = document.all("contact");
        contacts.retain(|contact| {
            (contact.all("uri").iter()).any(|uri| same_address(uri.text(), &registration.contact))
        });
        let active = contacts
            .iter()
            .find(|it| it.attribute("state") == Some("active"));
        match active {
            Some(contact) if contact.attribute("event") == Some("shortened") => {
                out.note("the network wants it to authenticate again");
                registration.refresh_at = Instant::now();
            }
            None if !contacts.is_empty() => {
                out.note("the normal registration has ended");
                registration.expires = Instant::now();
            }
            _ => {}
        }
        200
    }
}
