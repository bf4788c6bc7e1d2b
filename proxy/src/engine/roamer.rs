//! Emergency registration of a visitor whose home network cannot be reached (TS 24.229 5.2.10.1,
//! 5.2.10.5, TS 23.167 annex K). We are its registrar, on the word of the PCRF.

use mayday_sip::{HeaderName, Message, Uri};

use super::Proxy;
use crate::config::{Config, Partner};
use crate::emergency::Service;
use crate::journal::What;
use crate::metrics::{Fate, Reason};
use crate::registration::{Association, Exchange, Registering, put_granted_contact};
use crate::security::{FlowToken, Key};
use crate::wire::reply::{Answered, write_head};
use crate::wire::request::Request;
use crate::wire::text::put;

/// The partner with no interconnect that a REGISTER is for, and that domain of it.
pub(super) fn unreachable_home<'a>(
    config: &'a Config,
    uri: &[u8],
) -> Option<(&'a Partner, &'a str)> {
    let host = Uri::parse(uri).ok()?.into_sip()?.host;
    let host = host.strip_suffix(b".").unwrap_or(host);
    let mut partners = config
        .roaming
        .iter()
        .filter(|partner| !partner.interconnect);
    partners.find_map(|partner| {
        let mut domains = partner.domains.iter();
        let domain = domains.find(|domain| host.eq_ignore_ascii_case(domain.as_bytes()))?;
        Some((partner, domain.as_str()))
    })
}

impl Proxy<'_> {
    /// Keeps no transaction: a repeated REGISTER is a refresh, or is refused again.
    pub(super) fn register_roamer(
        &mut self,
        (request, key): (&Request, Key),
        registering: Registering,
        association: Option<&Association>,
        (partner, domain): (&Partner, &str),
    ) -> Result<(), Reason> {
        let (shared, now, message) = (self.shared, self.link.now, request.message);
        self.check_rate(request, association.is_some())?;
        // An emergency registration ends only by expiry (TS 24.229 5.4.8.3).
        if registering.is_removal {
            self.reply(request, 501, key);
            return Ok(());
        }
        if !partner.giba || message.header(HeaderName::Authorization).is_some() {
            self.foresee(request.source().ip, key);
            let status = if partner.giba { 420 } else { 403 };
            self.refuse_roamer(request, key, status, Reason::NoInterconnect);
            return Ok(());
        }
        let earlier = association.and_then(|known| registering.earlier(known, now));
        if earlier.is_none()
            && !(shared.registry).has_room(shared.config.limits.registrations, true)
        {
            return Err(Reason::RegistrationsFull);
        }
        let Some(eps) = self.identify(request, key, Service::SOS) else {
            return Ok(());
        };
        let refusal = match eps.has_imsi() {
            true => (!(eps.is_user_of(message) && eps.is_equipment_of(message)))
                .then_some(Reason::RoamerMismatch),
            // A call in progress does not lose its registration to a PCRF that has gone.
            false => earlier.is_none().then_some(Reason::RoamerUnknown),
        };
        if let Some(reason) = refusal {
            self.refuse_roamer(request, key, 403, reason);
            return Ok(());
        }

        let handset = registering.handset(association, request.source(), now);
        let flow = request.top.reply_to();
        self.note(handset.ip, message, What::Granted);
        self.count_request(request, Fate::Answered);
        let sent = self.link.send(flow, |out| {
            write_head(out, Answered::Received(message, request.top), 200, key);
            put_granted_contact(out, message, shared.config.emergency.registration_expires);
            let token = FlowToken::new(&shared.keys, handset, registering.id);
            shared.own.put_path(out, "Path", token);
            put!(out, "P-Associated-URI: ");
            match earlier.filter(|_| !eps.has_imsi()) {
                Some(earlier) => earlier.identities.put_all(out),
                None => eps.put_associated(out, domain),
            }
            put!(out, "\r\nContent-Length: 0\r\n\r\n");
        });
        if let Ok(response) = &Message::parse(sent) {
            let exchange = Exchange {
                registering,
                handset,
                flow,
                // Nothing is routed there: an emergency registration has no subscription, and a
                // visitor's call never passes an S-CSCF.
                registrar: flow,
                request: message,
                response,
                status: 200,
            };
            self.state
                .registrations
                .handle_answer(shared, now, &exchange);
        }
        Ok(())
    }

    fn refuse_roamer(&mut self, request: &Request, key: Key, status: u16, reason: Reason) {
        let (shared, to) = (self.shared, request.top.reply_to());
        self.count(reason);
        self.count_refused(request.message, reason, Some(status));
        self.note(
            to.remote.ip,
            request.message,
            What::Refused(request.method, status, reason),
        );
        self.link.send(to, |out| {
            write_head(
                out,
                Answered::Received(request.message, request.top),
                status,
                key,
            );
            if status == 420 {
                put!(out, "Unsupported: sec-agree\r\n");
            }
            (shared.alternative_service).write_refusal_tail(out, &shared.own, to.listener);
        });
    }
}
