//! Normal (TS 24.229 5.1.1) and emergency registration (5.1.6.2 to 5.1.6.7).

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mayday_esp::SessionKeys;
use mayday_sip::HeaderName::{
    Accept, Authorization, Contact, Event, Expires, PAssociatedUri, PPreferredIdentity, Path,
    Route, SecurityClient, SecurityServer, SecurityVerify, ServiceRoute, Supported,
};

use super::agreement::{self, Agreement};
use super::credentials::Sim;
use super::{Bearer, Failure, Ue, alternative_service, requiring_agreement};
use crate::net::{Hop, Transport};
use crate::sip::{Leg, Sip, has_sos, parameter, same_address, uri_in};

/// TS 24.229 5.1.1.2.1.
const WANTED_SECONDS: u32 = 600_000;
/// Enough for a 423, a resynchronisation and a challenge.
const MAX_ROUNDS: usize = 5;
/// An emergency call must not wait the whole of Timer F for its registration.
const EMERGENCY_PATIENCE: Duration = Duration::from_secs(12);

#[derive(Clone)]
pub(super) struct Registration {
    leg: Leg,
    /// In From and To.
    identity: String,
    /// The last Authorization. Absent with GIBA.
    credentials: Option<String>,
    /// Whether it asks for IPsec.
    offers_ipsec: bool,
    pub(super) is_giba: bool,
    pub(super) agreement: Option<Agreement>,
    /// The URI in Contact.
    pub(super) contact: String,
    /// From P-Associated-URI, the default first.
    pub(super) identities: Vec<String>,
    /// The last entry of Path, which is the P-CSCF's.
    pub(super) pcscf: Option<String>,
    pub(super) service_route: Vec<String>,
    pub(super) public_gruu: Option<String>,
    /// The Call-ID of its subscription to the reg event.
    pub(super) subscription: Option<String>,
    pub(super) refresh_at: Instant,
    pub(super) expires: Instant,
}

impl Registration {
    /// The one that it registered, unless the network left that out as barred.
    pub(super) fn preferred_identity(&self) -> &str {
        let mut identities = self.identities.iter();
        let registered = identities.find(|it| same_address(it, &self.identity));
        (registered.or(self.identities.first())).unwrap_or(&self.identity)
    }

    /// TS 24.229 5.1.1.4.1.
    pub(super) fn lasts(&mut self, seconds: u32) {
        let (now, lifetime) = (Instant::now(), Duration::from_secs(seconds.into()));
        self.expires = now + lifetime;
        self.refresh_at = self.expires - (lifetime / 2).min(Duration::from_secs(600));
    }

    fn accept(&mut self, response: &Sip) -> Result<(), Failure> {
        let is_own = |uri: String| {
            same_address(&uri, &self.contact) && (has_sos(&self.contact) || !has_sos(&uri))
        };
        let mut contacts = response.values(Contact);
        contacts.retain(|value| uri_in(value).is_some_and(is_own));
        let own = contacts
            .first()
            .ok_or_else(|| fault("the 200 does not list our contact"))?;
        let seconds = parameter(own, "expires").unwrap_or_else(|| response.get(Expires).into());
        match seconds.parse().unwrap_or(3600) {
            0 => return Err(fault("the 200 grants no time")),
            seconds => self.lasts(seconds),
        }
        self.public_gruu =
            parameter(own, "pub-gruu").filter(|gruu| uri_in(&format!("<{gruu}>")).is_some());
        self.identities = response.uris(PAssociatedUri);
        self.pcscf = response.uris(Path).pop();
        self.service_route = response.values(ServiceRoute);
        Ok(())
    }
}

impl Ue {
    /// An initial registration. It takes the place of the bearer's last, which is left to expire.
    pub(crate) fn register(&mut self, bearer: Bearer) -> Result<(), Failure> {
        self.registrations[bearer as usize] = None;
        let mut registration = self.begin(bearer, false)?;
        let mut outcome = self.exchange(bearer, &mut registration, WANTED_SECONDS);
        // TS 24.229 5.1.1.5.3; TS 23.167 K.3 step 9.
        if let Err(Failure::Refused(response)) = &outcome
            && response.status() == Some(420)
            && response.lists("Unsupported", "sec-agree")
            && !self.settings.no_giba
        {
            self.note("sec-agree is not supported here: trying GIBA");
            registration = self.begin(bearer, true)?;
            outcome = self.exchange(bearer, &mut registration, WANTED_SECONDS);
        }
        outcome?;
        self.registrations[bearer as usize] = Some(registration);
        // TS 24.229 5.1.6.3.
        if bearer == Bearer::Normal {
            self.subscribe();
        }
        Ok(())
    }

    /// Ends the normal registration. Nothing ends an emergency one (TS 24.229 5.1.6.6).
    pub(crate) fn deregister(&mut self) -> Result<(), Failure> {
        let Some(mut registration) = self.registration(Bearer::Normal).cloned() else {
            return Ok(());
        };
        let outcome = self.exchange(Bearer::Normal, &mut registration, 0);
        self.registrations[Bearer::Normal as usize] = None;
        outcome
    }

    /// An emergency registration is refreshed only while it has a call (TS 24.229 5.1.6.4).
    pub(super) fn keep_registrations(&mut self) {
        self.refresh_if_due(Bearer::Normal);
        let mut calls = self.calls.0.iter();
        if calls.any(|(dialog, _)| Bearer::of(dialog.own.hop) == Bearer::Emergency) {
            self.refresh_if_due(Bearer::Emergency);
        }
    }

    /// After a failure, what is left of the registration stands.
    pub(super) fn refresh_if_due(&mut self, bearer: Bearer) {
        let due = (self.registration(bearer)).filter(|it| it.refresh_at <= Instant::now());
        let Some(mut registration) = due.cloned() else {
            return;
        };
        if let Err(failure) = self.exchange(bearer, &mut registration, WANTED_SECONDS) {
            self.note(format!("the refresh failed: {failure}"));
            registration.refresh_at = registration.expires;
        }
        self.registrations[bearer as usize] = Some(registration);
    }

    fn sim(&mut self) -> Result<&mut Sim, Failure> {
        self.sim.as_mut().ok_or_else(|| fault("it has no SIM"))
    }

    fn begin(&mut self, bearer: Bearer, is_giba: bool) -> Result<Registration, Failure> {
        let default = (self.registration(Bearer::Normal))
            .filter(|_| bearer == Bearer::Emergency)
            .and_then(|normal| normal.identities.first().cloned());
        let offers_ipsec = self.settings.ipsec && !is_giba;
        let sim = self.sim()?;
        // TS 24.229 5.1.6.2 b. GIBA always takes the temporary identity (5.1.1.2.6).
        let identity = (sim.subscriber.identities.first().cloned().or(default))
            .filter(|_| !is_giba)
            .unwrap_or_else(|| sim.subscriber.temporary_identity());
        Ok(Registration {
            leg: Leg::new(&format!("<{identity}>"), &identity),
            identity,
            credentials: (!is_giba).then(|| sim.introduction()),
            offers_ipsec,
            is_giba,
            agreement: None,
            contact: String::new(),
            identities: Vec::new(),
            pcscf: None,
            service_route: Vec::new(),
            public_gruu: None,
            subscription: None,
            refresh_at: Instant::now(),
            expires: Instant::now(),
        })
    }

    /// Sends REGISTER and answers challenges, until it is accepted or refused.
    fn exchange(
        &mut self,
        bearer: Bearer,
        registration: &mut Registration,
        mut seconds: u32,
    ) -> Result<(), Failure> {
        let patience = match bearer {
            Bearer::Normal => self.settings.timeout,
            Bearer::Emergency => self.settings.timeout.min(EMERGENCY_PATIENCE),
        };
        let established = registration.agreement.clone();
        let (mut offer, mut is_temporary) = (Vec::new(), false);
        for _ in 0..MAX_ROUNDS {
            // Over a temporary set, Security-Client repeats the offer that led to it.
            if !is_temporary && registration.offers_ipsec {
                offer = self.offer(bearer)?;
            }
            let (request, hop) = self.write_register(bearer, registration, seconds, &offer)?;
            let failure = match self.transact(request, hop, patience) {
                Ok(_) if seconds == 0 => return Ok(()),
                Ok(response) => return registration.accept(&response),
                Err(failure) => failure,
            };
            if std::mem::take(&mut is_temporary)
                && let Some(esp) = self.stack.esp(bearer as usize)
            {
                esp.retract();
                registration.agreement.clone_from(&established);
            }
            let Failure::Refused(response) = &failure else {
                return Err(failure);
            };
            match (response.status(), response.get("Min-Expires").parse()) {
                (Some(401), _) => {
                    let answer = (self.sim()?.answer(response))
                        .ok_or_else(|| fault("it has no credentials for this challenge"))?;
                    registration.credentials = Some(answer.credentials);
                    if let Some(complaint) = answer.complaint {
                        self.note(complaint);
                    }
                    if let Some(keys) = answer.keys.filter(|_| registration.offers_ipsec) {
                        registration.agreement = Some(self.agree(bearer, response, &keys)?);
                        is_temporary = true;
                    }
                }
                (Some(423), Ok(least)) if (1..least).contains(&seconds) => seconds = least,
                _ => return Err(failure),
            }
        }
        Err(fault("the network challenges it again and again"))
    }

    fn write_register(
        &mut self,
        bearer: Bearer,
        registration: &mut Registration,
        seconds: u32,
        offer: &[String],
    ) -> Result<(Sip, Hop), Failure> {
        let (address, hop) = self.way_out(bearer, Some(registration));
        let sos = if bearer == Bearer::Emergency {
            ";sos"
        } else {
            ""
        };
        registration.contact = format!("sip:{address}{}{sos}", hop.transport.uri_parameter());
        let home = format!("sip:{}", self.sim()?.subscriber.domain);
        let mut request = (registration.leg.request("REGISTER", &home))
            .with(Contact, self.contact(&registration.contact))
            .with(Expires, seconds.to_string())
            .with(Supported, "path, gruu")
            .with(Accept, alternative_service::MEDIA_TYPE)
            .with_all(Authorization, &registration.credentials);
        if registration.offers_ipsec {
            let agreed = registration.agreement.iter().flat_map(|it| &it.list);
            request = requiring_agreement(request)
                .with(SecurityClient, offer.join(", "))
                .with_all(SecurityVerify, agreed);
        }
        Ok((hop.stamp(request, address), hop))
    }

    fn offer(&mut self, bearer: Bearer) -> Result<Vec<String>, Failure> {
        let esp = self.stack.esp(bearer as usize).as_mut();
        let own = esp.and_then(|esp| esp.offer().ok());
        let own = own.ok_or_else(|| fault("there is no port for IPsec"))?;
        Ok(agreement::offer(own, &self.settings.algorithms))
    }

    /// Sets up the temporary security associations of a challenge (TS 24.229 5.1.1.5.1).
    fn agree(
        &mut self,
        bearer: Bearer,
        challenge: &Sip,
        keys: &SessionKeys,
    ) -> Result<Agreement, Failure> {
        let (port, list) = (bearer as usize, challenge.values(SecurityServer));
        let chosen = agreement::choose(&list, &self.settings.algorithms);
        let (Some((suite, side)), Some(esp)) = (chosen, self.stack.esp(port)) else {
            return Err(fault(
                "the challenge has no Security-Server that it can use",
            ));
        };
        let ip = self.settings.pcscf.remote.ip();
        esp.agree(ip, side, suite, keys);
        let own = esp.server;
        self.note(format!("ESP with {suite}"));
        let hop = Hop {
            port,
            remote: SocketAddr::new(ip, side.port_s),
            transport: Transport::Esp,
        };
        Ok(Agreement { own, hop, list })
    }

    /// TS 24.229 5.1.1.3. The registration stands even if this fails.
    fn subscribe(&mut self) {
        let own = self.presence(Bearer::Normal, true);
        let Some(registration) = &mut self.registrations[Bearer::Normal as usize] else {
            return;
        };
        let identity = registration.preferred_identity().to_owned();
        let request = (Leg::new(&format!("<{identity}>"), &identity)
            .request("SUBSCRIBE", &identity))
        .with(Route, route_through(own.hop))
        .with_all(Route, &registration.service_route)
        .with(Contact, own.contact)
        .with(PPreferredIdentity, format!("<{identity}>"))
        .with(Event, "reg")
        .with(Accept, "application/reginfo+xml")
        .with(Expires, WANTED_SECONDS.to_string());
        registration.subscription = Some(request.call_id().to_owned());
        let request = own.hop.stamp(request, own.address);
        if let Err(failure) = self.transact(request, own.hop, self.settings.timeout) {
            self.note(format!("no subscription to the reg event: {failure}"));
        }
    }
}

/// The Route entry of the P-CSCF.
pub(super) fn route_through(hop: Hop) -> String {
    format!("<sip:{}{};lr>", hop.remote, hop.transport.uri_parameter())
}

fn fault(what: &str) -> Failure {
    Failure::Fault(what.to_owned())
}
