//! Dialling: normal calls (TS 24.229 5.1.3), and emergency calls with their fallbacks (5.1.6.8).

use std::fmt;
use std::time::Instant;

use mayday_sip::HeaderName::{
    Accept, Allow, Contact, PAssertedIdentity, PPreferredIdentity, Route, Supported,
};

use super::alternative_service::{self, AlternativeService};
use super::registration::route_through;
use super::{Bearer, Failure, Ue};
use crate::dialog::{self, ALLOW, Dialog};
use crate::location;
use crate::node::Out;
use crate::sip::{Leg, is_sos_urn, same_address};

const ANONYMOUS: &str = "sip:anonymous@anonymous.invalid";

/// What a call is made within.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Way {
    Normal,
    Emergency,
    /// An emergency registration by GIBA.
    Giba,
    Anonymous,
}

#[derive(Debug)]
pub(crate) enum Verdict {
    Answered(Way),
    Failed(Failure),
    /// A 380 that only another network or the CS domain could follow, with its reason.
    SentElsewhere(String),
    NotRegistered(Failure),
}

impl Verdict {
    /// 1 and 2 are for faults of the command itself.
    pub(super) fn exit_code(&self) -> u8 {
        match self {
            Self::Answered(_) => 0,
            Self::Failed(Failure::Silence) | Self::NotRegistered(Failure::Silence) => 4,
            Self::Failed(_) => 3,
            Self::SentElsewhere(_) => 5,
            Self::NotRegistered(_) => 6,
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Answered(way) => f.write_str(match way {
                Way::Normal => "answered, within a normal registration",
                Way::Emergency => "answered, within an emergency registration",
                Way::Giba => "answered, within an emergency registration by GIBA",
                Way::Anonymous => "answered, as an anonymous call",
            }),
            Self::Failed(failure) => write!(f, "the call failed: {failure}"),
            Self::SentElsewhere(reason) => write!(f, "sent to another domain: {reason}"),
            Self::NotRegistered(failure) => write!(f, "the registration failed: {failure}"),
        }
    }
}

impl Ue {
    /// Calls a number or a URI, after whichever registration that needs.
    pub(crate) fn dial(&mut self, dialled: &str) -> Verdict {
        let known = (self.settings.emergency_numbers.iter())
            .find(|(number, _)| number == dialled.strip_prefix("tel:").unwrap_or(dialled));
        let target = match (known, &self.sim) {
            (Some((_, urn)), _) => urn.clone(),
            _ if dialled.contains(':') => dialled.to_owned(),
            // RFC 3966 5.1.5.
            (_, Some(sim)) if !dialled.starts_with('+') => {
                format!("tel:{dialled};phone-context={}", sim.subscriber.domain)
            }
            _ => format!("tel:{dialled}"),
        };
        let is_at_home =
            (self.sim.as_ref()).is_some_and(|sim| !self.settings.is_roaming(&sim.subscriber.imsi));
        let is_registered = |bearer| self.registration(bearer).is_some();
        // TS 24.229 5.1.6.1: only at home does a normal registration serve an emergency call.
        if is_sos_urn(&target)
            && (is_registered(Bearer::Emergency) || !is_at_home || !is_registered(Bearer::Normal))
        {
            return self.call_on_emergency_bearer(&target);
        }
        if !is_registered(Bearer::Normal)
            && let Err(failure) = self.register(Bearer::Normal)
        {
            return Verdict::NotRegistered(failure);
        }
        self.call_on_normal_bearer(&target)
    }

    /// TS 24.229 5.1.6.8.1 and 5.1.6.8.4.
    fn call_on_normal_bearer(&mut self, target: &str) -> Verdict {
        let failure = match self.invite(target, Way::Normal) {
            Ok(()) => return Verdict::Answered(Way::Normal),
            Err(failure) => failure,
        };
        let Some((service, urn)) = self.redirection(&failure, Way::Normal) else {
            return Verdict::Failed(failure);
        };
        let was_known = is_sos_urn(target);
        // A test call (RFC 6881 15) must never turn into a real one.
        if (was_known && !service.asks_for_registration) || (!was_known && is_urn(target)) {
            return Verdict::SentElsewhere(service.reason);
        }
        self.note(match service.asks_for_registration {
            true => "the network asks for an emergency registration",
            false => "the network says that this is an emergency call",
        });
        let fallback = if was_known { target } else { "urn:service:sos" };
        self.call_on_emergency_bearer(urn.as_deref().unwrap_or(fallback))
    }

    /// TS 24.229 5.1.6.2, then 5.1.6.8.3 or 5.1.6.8.2.
    fn call_on_emergency_bearer(&mut self, urn: &str) -> Verdict {
        self.refresh_if_due(Bearer::Emergency);
        if self.sim.is_some()
            && self.registration(Bearer::Emergency).is_none()
            && let Err(failure) = self.register(Bearer::Emergency)
        {
            let is_offered = matches!(&failure, Failure::Refused(response)
                if matches!(response.status(), Some(403 | 420))
                    && AlternativeService::of(response).is_some_and(|it| it.offers_anonymous_call));
            // Without the offer it is the handset's choice (TS 23.167 4.1).
            match (is_offered, self.settings.anonymous_if_offered) {
                (true, _) => self.note("the network offers an anonymous emergency call"),
                (false, false) => self.note(format!("{failure}: trying an anonymous call")),
                (false, true) => return Verdict::NotRegistered(failure),
            }
        }
        let way = match self.registration(Bearer::Emergency) {
            Some(registration) if registration.is_giba => Way::Giba,
            Some(_) => Way::Emergency,
            None => Way::Anonymous,
        };
        match self.invite(urn, way) {
            Ok(()) => Verdict::Answered(way),
            // Whatever it asks for, this network has had its emergency registration.
            Err(failure) => match self.redirection(&failure, way) {
                Some((service, _)) => Verdict::SentElsewhere(service.reason),
                None => Verdict::Failed(failure),
            },
        }
    }

    /// The body of a 380 and the URN in its Contact, if our own P-CSCF sent it.
    fn redirection(
        &mut self,
        failure: &Failure,
        way: Way,
    ) -> Option<(AlternativeService, Option<String>)> {
        let Failure::Refused(response) = failure else {
            return None;
        };
        let service =
            AlternativeService::of(response).filter(|_| response.status() == Some(380))?;
        if let Some(pcscf) = self
            .registration(way.bearer())
            .and_then(|it| it.pcscf.as_ref())
            && !(response.uris(PAssertedIdentity).iter()).any(|uri| same_address(uri, pcscf))
        {
            self.note("P-Asserted-Identity is not the P-CSCF of its Path: the body is ignored");
            return None;
        }
        let urn = response
            .uris(Contact)
            .into_iter()
            .find(|uri| is_sos_urn(uri));
        Some((service, urn))
    }

    fn invite(&mut self, target: &str, way: Way) -> Result<(), Failure> {
        let own = self.presence(way.bearer(), way != Way::Anonymous);
        let registration = self.registration(way.bearer());
        let identity = match registration {
            // TS 23.167 K.3 step 11: the number that the P-CSCF has issued.
            Some(it) if way == Way::Giba => {
                let number = it.identities.iter().find(|uri| uri.starts_with("tel:"));
                number.map_or(it.preferred_identity(), String::as_str)
            }
            Some(it) => it.preferred_identity(),
            None => ANONYMOUS,
        };
        let (from, preferred) = match registration {
            Some(_) => (format!("<{identity}>"), format!("<{identity}>")),
            // TS 24.229 5.1.6.8.2: the equipment identifier stands in.
            None => (
                format!("\"Anonymous\" <{identity}>"),
                format!("<sip:{}0@{}>", self.imei, own.address),
            ),
        };
        let invite = (Leg::new(&from, target).request("INVITE", target))
            .with(Route, route_through(own.hop))
            .with_all(Route, registration.iter().flat_map(|it| &it.service_route))
            .with(Contact, &own.contact)
            .with(PPreferredIdentity, preferred)
            .with_all(Supported, registration.map(|_| "gruu"))
            .with(Allow, ALLOW)
            .with(
                Accept,
                format!("application/sdp, {}", alternative_service::MEDIA_TYPE),
            );
        let location = self.settings.location.as_ref().filter(|_| is_urn(target));
        let invite = location::convey(invite, dialog::offer(own.address.ip()), location, identity);
        let invite = own.hop.stamp(invite, own.address);
        let answer = self.transact(invite, own.hop, self.settings.timeout)?;
        let (dialog, mut out) = (Dialog::accepted(&answer, own), Out::at(Instant::now()));
        dialog.acknowledge(&answer, &mut out);
        self.calls.insert(dialog, ());
        self.perform_all(out);
        Ok(())
    }

    /// Ends the calls that it has now. A callback may come meanwhile.
    pub(crate) fn hang_up(&mut self) -> Result<(), Failure> {
        let calls = self.calls.0.iter_mut();
        for (bye, hop) in Vec::from_iter(calls.map(|(dialog, ())| dialog.request("BYE"))) {
            // The dialog stays until then, so that a repeated 2xx is known for what it is.
            let outcome = self.transact(bye.clone(), hop, self.settings.timeout);
            (self.calls.0).retain(|(dialog, ())| dialog.leg.call_id != bye.call_id());
            outcome?;
        }
        Ok(())
    }
}

impl Way {
    fn bearer(self) -> Bearer {
        match self {
            Self::Normal => Bearer::Normal,
            _ => Bearer::Emergency,
        }
    }
}

fn is_urn(uri: &str) -> bool {
    (uri.get(..4)).is_some_and(|scheme| scheme.eq_ignore_ascii_case("urn:"))
}
