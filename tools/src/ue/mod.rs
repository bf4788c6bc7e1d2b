//! A handset (TS 24.229 5.1). Each procedure runs to its end, and requests are served meanwhile.

mod agreement;
mod alternative_service;
mod call;
mod command;
mod credentials;
mod incoming;
mod registration;
mod settings;
#[cfg(test)]
mod tests;

use std::fmt;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mayday_sip::HeaderName::{PAccessNetworkInfo, ProxyRequire, Require, SecurityVerify};
use mayday_sip::Method;

pub(crate) use self::call::{Verdict, Way};
pub(crate) use self::command::{Options, run};
use self::credentials::Sim;
use self::registration::Registration;
pub(crate) use self::settings::Settings;
use crate::dialog::{Calls, Presence};
use crate::net::{Action, Esp, Hop, Stack};
use crate::node::Out;
use crate::sip::Sip;
use crate::subscriber::{Secret, Subscriber};
use crate::trace::Trace;

/// Each has its own sockets, registration and security associations (TS 24.229 5.1.6.2).
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Bearer {
    Normal,
    Emergency,
}

/// Why a request came to nothing.
#[derive(Debug)]
pub(crate) enum Failure {
    Refused(Box<Sip>),
    Silence,
    /// What the handset found wrong.
    Fault(String),
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Refused(response) => write!(f, "refused with {}", response.summary()),
            Self::Silence => write!(f, "no answer"),
            Self::Fault(fault) => write!(f, "{fault}"),
        }
    }
}

impl std::error::Error for Failure {}

pub(crate) struct Ue {
    settings: Settings,
    stack: Stack,
    sim: Option<Sim>,
    /// 14 digits.
    imei: String,
    /// By bearer, so there is never more than one emergency registration.
    registrations: [Option<Registration>; 2],
    calls: Calls<()>,
    /// How many calls to it have been answered.
    pub(crate) calls_taken: usize,
}

impl Ue {
    pub(crate) fn new(
        settings: Settings,
        subscriber: &Subscriber,
        trace: Trace,
    ) -> crate::Result<Self> {
        let addresses = settings.addresses(subscriber)?;
        let mut stack = Stack::bind(&addresses, trace)?;
        if settings.ipsec {
            if !matches!(subscriber.secret, Some(Secret::Aka { .. })) {
                return Err("IPsec needs a subscriber with AKA keys".into());
            }
            for (port, address) in addresses.iter().enumerate() {
                let esp = Esp::open(address.ip()).map_err(|error| {
                    format!("cannot open a raw socket for ESP, which takes CAP_NET_RAW: {error}")
                })?;
                *stack.esp(port) = Some(esp);
            }
        }
        let imei = subscriber.imei.as_deref().unwrap_or("00000000000000");
        Ok(Self {
            sim: (!settings.no_sim).then(|| Sim::new(subscriber.clone(), settings.sqn)),
            imei: format!("{imei:.14}"),
            settings,
            stack,
            registrations: [None, None],
            calls: Calls::new(),
            calls_taken: 0,
        })
    }

    /// Takes calls and keeps its registrations, until `done` holds. Returns whether it did in time.
    pub(crate) fn stand_by(&mut self, limit: Duration, done: impl Fn(&Self) -> bool) -> bool {
        const TICK: Duration = Duration::from_millis(20);
        let deadline = Instant::now() + limit;
        while !done(self) {
            if Instant::now() >= deadline {
                return false;
            }
            self.keep_registrations();
            self.step(TICK.min(deadline - Instant::now()), None);
        }
        true
    }

    pub(crate) fn is_in_call(&self) -> bool {
        !self.calls.0.is_empty()
    }

    /// Sends a request that has its Via, and waits for the final response.
    fn transact(&mut self, request: Sip, hop: Hop, patience: Duration) -> Result<Sip, Failure> {
        let deadline = Instant::now() + patience;
        self.perform(Action::Send(request.clone(), hop));
        while Instant::now() < deadline {
            match self.step(deadline - Instant::now(), Some(&request.branch())) {
                Some(response) if response.is_success() => return Ok(response),
                Some(response) if response.status() == Some(408) => return Err(Failure::Silence),
                Some(response) => return Err(Failure::Refused(Box::new(response))),
                None => {}
            }
        }
        self.perform(Action::Cancel(request));
        Err(Failure::Silence)
    }

    /// Serves what arrives within `patience`, and returns the final response with this branch.
    fn step(&mut self, patience: Duration, awaited: Option<&str>) -> Option<Sip> {
        let (mut found, mut out) = (None::<Sip>, Out::at(Instant::now()));
        let mut batch = self.stack.receive(patience).into_iter();
        while let Some((message, from)) = batch.next() {
            match message.status() {
                None => self.serve(&message, from, &mut out),
                Some(200..) if awaited == Some(&message.branch()) => {
                    // What follows may belong to the dialog or registration that this makes.
                    self.stack.put_back(batch.by_ref());
                    found = Some(message);
                }
                Some(200..300) if message.method() == Method::Invite => {
                    let own = self.presence(Bearer::of(from), true);
                    self.calls.acknowledge(&message, own, &mut out);
                }
                Some(_) => {}
            }
        }
        self.perform_all(out);
        found
    }

    fn perform_all(&mut self, out: Out) {
        for action in out.actions {
            self.perform(action);
        }
    }

    /// Gives each request what it needs on its access (TS 24.229 5.1.2A.1.1).
    fn perform(&mut self, action: Action) {
        let action = match action {
            Action::Send(request, hop)
                if request.status().is_none() && request.method() != Method::Ack =>
            {
                let mut request = request.with(PAccessNetworkInfo, &self.settings.access);
                if request.method() != Method::Register
                    && let Some(registration) = &self.registrations[hop.port]
                    && let Some(agreement) = &registration.agreement
                {
                    request =
                        requiring_agreement(request).with_all(SecurityVerify, &agreement.list);
                }
                Action::Send(request, hop)
            }
            other => other,
        };
        self.stack.perform(action);
    }

    fn note(&mut self, note: impl Into<String>) {
        self.stack.perform(Action::Note(note.into()));
    }

    /// The registration of a bearer, unless it has expired.
    fn registration(&self, bearer: Bearer) -> Option<&Registration> {
        (self.registrations[bearer as usize].as_ref()).filter(|it| Instant::now() < it.expires)
    }

    /// How it appears on a bearer: within its registration, if `registered` and there is one.
    fn presence(&self, bearer: Bearer, registered: bool) -> Presence {
        let registration = self.registration(bearer).filter(|_| registered);
        let (address, hop) = self.way_out(bearer, registration);
        let gruu = registration.and_then(|it| it.public_gruu.clone());
        let uri = gruu.unwrap_or_else(|| format!("sip:{address}{}", hop.transport.uri_parameter()));
        Presence {
            address,
            contact: self.contact(&uri),
            hop,
            is_bound: true,
        }
    }

    /// Its own address for Via and Contact, and the way to the P-CSCF.
    fn way_out(&self, bearer: Bearer, within: Option<&Registration>) -> (SocketAddr, Hop) {
        let port = bearer as usize;
        let (address, hop) = match within.and_then(|it| it.agreement.as_ref()) {
            Some(agreement) => (agreement.own, agreement.hop),
            None => (self.stack.address(port), self.settings.pcscf),
        };
        (address, Hop { port, ..hop })
    }

    /// With the IMEI as instance, whose last digit is sent as 0 (RFC 7254 4.2.3).
    fn contact(&self, uri: &str) -> String {
        let (tac, serial) = self.imei.split_at(8);
        format!(r#"<{uri}>;+sip.instance="<urn:gsma:imei:{tac}-{serial}-0>""#)
    }
}

impl Bearer {
    fn of(hop: Hop) -> Self {
        [Self::Normal, Self::Emergency][hop.port]
    }
}

/// RFC 3329 2.3.1.
fn requiring_agreement(request: Sip) -> Sip {
    (request.with(Require, "sec-agree")).with(ProxyRequire, "sec-agree")
}
