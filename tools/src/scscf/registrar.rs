//! REGISTER, normal (TS 24.229 5.4.1) and for emergency (5.4.8).

use std::time::{Duration, Instant};

use mayday_sip::HeaderName::{
    Authorization, Contact, Expires, PAssociatedUri, Path, Require, ServiceRoute, Supported, To,
    WwwAuthenticate,
};
use mayday_sip::NameAddr;

use super::Scscf;
use super::account::{Account, Binding};
use super::authentication::Verdict;
use super::reg_event::Change;
use crate::net::Hop;
use crate::node::Out;
use crate::sip::{Leg, Sip, has_sos, parameter, random_token, text};

/// Of one subscriber. Beyond this, the oldest is ended.
const MAX_BINDINGS: usize = 8;
const MAX_TEMPORARY_GRUUS: usize = 8;
const EXTENSIONS: [&str; 2] = ["path", "gruu"];

/// What a REGISTER asks for.
struct Wish {
    user: usize,
    /// `Contact: *`.
    ends_all: bool,
    /// Those that end have expired already.
    bindings: Vec<Binding>,
    emergency: bool,
}

/// A response other than 200, and why.
type Refusal = (Sip, &'static str);

impl Scscf {
    pub(super) fn register(&mut self, request: &Sip, from: Hop, out: &mut Out) {
        let wish = self.read(request, from, out.now);
        match wish.and_then(|wish| self.authenticate(request, wish, out.now)) {
            Ok(wish) if wish.emergency => self.bind_for_emergency(request, from, wish, out),
            Ok(wish) => self.bind(request, from, wish, out),
            Err((response, why)) => {
                let (user, summary) = (request.uri(To).unwrap_or_default(), response.summary());
                out.send(response, from);
                if !why.is_empty() {
                    out.note(format!("REGISTER {user}: {summary}, since {why}"));
                }
            }
        }
    }

    fn read(&self, request: &Sip, from: Hop, now: Instant) -> Result<Wish, Refusal> {
        let refusal = |status, why| (request.response(status), why);
        let mut unknown = request.values(Require);
        unknown.retain(|tag| !EXTENSIONS.iter().any(|it| it.eq_ignore_ascii_case(tag)));
        if !unknown.is_empty() {
            let response = request.response(420).with_all("Unsupported", unknown);
            return Err((response, "it requires an unknown extension"));
        }
        let user = (request.uri(To).and_then(|identity| self.find(&identity)))
            .ok_or_else(|| refusal(403, "there is no such subscriber"))?;
        let (emergency, policy) = (request.is_emergency_registration(), &self.policy);
        // TS 24.229 7.2A.13.1.
        if self.accounts[user].subscriber.barred && !emergency {
            return Err(refusal(403, "the subscriber is barred"));
        }
        let (contacts, expires) = (request.values(Contact), request.get(Expires));
        let ends_all = contacts == ["*"] && expires == "0";
        let mut bindings = Vec::new();
        for contact in contacts.iter().filter(|_| !ends_all) {
            let mut binding = binding_of(contact, request, from, now)
                .ok_or_else(|| refusal(400, "Contact is ill-formed"))?;
            if has_sos(&binding.uri) != emergency {
                continue;
            }
            let asked = parameter(contact, "expires").unwrap_or_else(|| expires.to_owned());
            let seconds = match (emergency, asked.parse().unwrap_or(u32::MAX)) {
                (true, 0) => return Err(refusal(501, "an emergency registration only expires")),
                (true, asked) => asked.min(policy.emergency_expires),
                (false, asked) if (1..policy.min_expires).contains(&asked) => {
                    let least = policy.min_expires.to_string();
                    return Err((request.response(423).with("Min-Expires", least), ""));
                }
                (false, asked) => asked.min(policy.max_expires),
            };
            binding.expires = now + Duration::from_secs(seconds.into());
            bindings.push(binding);
        }
        if bindings.len() > MAX_BINDINGS {
            return Err(refusal(403, "it has too many contacts"));
        }
        Ok(Wish {
            user,
            ends_all,
            bindings,
            emergency,
        })
    }

    fn authenticate(
        &mut self,
        request: &Sip,
        mut wish: Wish,
        now: Instant,
    ) -> Result<Wish, Refusal> {
        let account = &mut self.accounts[wish.user];
        let of_its_kind = match wish.emergency {
            true => account.emergency.as_slice(),
            false => &account.normal[..],
        };
        let refreshed = of_its_kind.iter().find(|old| {
            old.call_id == request.call_id() && wish.bindings.iter().any(|new| old.is(new))
        });
        // RFC 3261 10.3 step 7.
        if refreshed.is_some_and(|old| request.number() <= old.cseq) {
            return Err((request.response(500), "it is out of order"));
        }
        let standing = refreshed.and_then(|old| old.nonce.as_deref());
        let credentials = request.get(Authorization);
        match (account.authenticator).check(now, credentials, wish.emergency, standing) {
            Verdict::Authentic(nonce) => {
                for binding in &mut wish.bindings {
                    binding.nonce = Some(nonce.clone());
                }
                Ok(wish)
            }
            Verdict::Challenged(challenge) => {
                Err((request.response(401).with(WwwAuthenticate, challenge), ""))
            }
            Verdict::Failed(why) => Err((request.response(403), why)),
        }
    }

    /// TS 24.229 5.4.8.2. There is no temporary GRUU, P-Debug-ID, third-party REGISTER or NOTIFY.
    fn bind_for_emergency(&mut self, request: &Sip, from: Hop, wish: Wish, out: &mut Out) {
        let route = (self.policy.emergency_service_route).then(|| self.own_route("orig", from));
        let account = &mut self.accounts[wish.user];
        account.emergency = wish.bindings.into_iter().next();
        let response = acceptance(request, account, account.emergency.as_slice(), out.now);
        out.send(response.with_all(ServiceRoute, route), from);
        if let Some(binding) = &account.emergency {
            let (name, seconds) = (account.name(), binding.seconds_left(out.now));
            out.note(format!("{name}: registered for emergency, for {seconds} s"));
        }
    }

    fn bind(&mut self, request: &Sip, from: Hop, wish: Wish, out: &mut Out) {
        let route = self.own_route("orig", from);
        let account = &mut self.accounts[wish.user];
        let is_query = wish.bindings.is_empty() && !wish.ends_all;
        let mut ended: Vec<_> = account.normal.extract_if(.., |_| wish.ends_all).collect();
        for mut new in wish.bindings {
            let former = account.normal.extract_if(.., |old| old.is(&new)).next();
            match former {
                Some(old) if new.expires > out.now && old.uri == new.uri => {
                    (new.id, new.event) = (old.id, "refreshed");
                    // RFC 5627 5.1: they stay valid until the Call-ID changes.
                    if old.call_id == new.call_id {
                        new.temporary_gruus = old.temporary_gruus;
                    }
                }
                former => ended.extend(former),
            }
            if new.instance.is_some() && request.lists(Supported, "gruu") {
                let (token, domain) = (random_token(), &account.subscriber.domain);
                let gruus = &mut new.temporary_gruus;
                gruus.push(format!("sip:tgruu.{token}@{domain};gr"));
                gruus.drain(..gruus.len().saturating_sub(MAX_TEMPORARY_GRUUS));
            }
            if new.expires > out.now {
                account.normal.push(new);
            }
        }
        let excess = account.normal.len().saturating_sub(MAX_BINDINGS);
        ended.extend(account.normal.drain(..excess));
        let response = acceptance(request, account, &account.normal, out.now)
            .with(ServiceRoute, route)
            .with_all("P-Debug-ID", self.policy.debug_id.then_some(""));
        out.send(response, from);
        if !is_query {
            let name = account.name();
            out.note(match account.normal.last() {
                Some(last) => format!("{name}: registered for {} s", last.seconds_left(out.now)),
                None => format!("{name}: de-registered"),
            });
            let event = "unregistered";
            account.notify(&Change { ended, event }, out);
            self.tell_application_server(wish.user, out);
        }
    }

    /// TS 24.229 5.4.1.7.
    pub(super) fn tell_application_server(&self, user: usize, out: &mut Out) {
        let Some(hop) = self.policy.application_server else {
            return;
        };
        let (account, own) = (&self.accounts[user], format!("<sip:{}>", self.address));
        let left = account.normal.iter().map(|it| it.seconds_left(out.now));
        let request = Leg::new(&own, &account.identities[0])
            .request("REGISTER", &format!("sip:{}", hop.remote))
            .with(Contact, own)
            .with(Expires, left.max().unwrap_or(0).to_string());
        out.send(hop.stamp(request, self.address), hop);
    }
}

fn binding_of(contact: &str, request: &Sip, source: Hop, now: Instant) -> Option<Binding> {
    let address = NameAddr::parse(contact.as_bytes()).ok()?;
    mayday_sip::Uri::parse(address.uri).ok()?.into_sip()?;
    // The registrar gives these (RFC 5627 5.1).
    let kept = (address.params.clone())
        .filter(|it| !it.is("expires") && !it.is("pub-gruu") && !it.is("temp-gruu"));
    let instance = parameter(contact, "+sip.instance");
    Some(Binding {
        id: random_token(),
        uri: text(address.uri),
        parameters: kept.map(|it| text(it.raw)).collect(),
        instance: instance.map(|it| it.trim_matches(['<', '>']).to_owned()),
        reg_id: parameter(contact, "reg-id"),
        path: request.values(Path),
        source,
        call_id: request.call_id().to_owned(),
        cseq: request.number(),
        expires: now,
        nonce: None,
        temporary_gruus: Vec::new(),
        event: "registered",
    })
}

/// A 200 that lists `bindings`.
fn acceptance(request: &Sip, account: &Account, bindings: &[Binding], now: Instant) -> Sip {
    let contacts = bindings.iter().map(|binding| {
        let (uri, seconds) = (&binding.uri, binding.seconds_left(now));
        let mut contact = format!("<{uri}>{};expires={seconds}", binding.parameters);
        let gruus = [
            ("pub-gruu", account.public_gruu(binding)),
            ("temp-gruu", binding.temporary_gruus.last().cloned()),
        ];
        for (name, gruu) in gruus {
            if let Some(gruu) = gruu.filter(|_| request.lists(Supported, "gruu")) {
                contact += &format!(r#";{name}="{gruu}""#);
            }
        }
        contact
    });
    let identities: Vec<_> = account
        .identities
        .iter()
        .map(|it| format!("<{it}>"))
        .collect();
    (request.response(200))
        .with_all(Path, request.values(Path))
        .with_all(Contact, contacts)
        .with(PAssociatedUri, identities.join(", "))
}
