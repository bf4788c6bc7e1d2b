//! The notifier of the reg event (RFC 3680, TS 24.229 5.4.2). It sees normal bindings only (5.4.8.7).

use std::time::{Duration, Instant};

use mayday_sip::HeaderName::{Contact, Event, Expires, PAssertedIdentity, SubscriptionState, To};
use quick_xml::escape::escape;

use super::Scscf;
use super::account::{Account, Binding};
use crate::dialog::{Dialog, Presence};
use crate::net::Hop;
use crate::node::Out;
use crate::sip::{Sip, has_sos, same_address, uri_in};

/// Of one subscriber. Beyond this, the oldest is forgotten.
const MAX_SUBSCRIPTIONS: usize = 32;
/// RFC 3680 4.4.
const DEFAULT_SECONDS: u64 = 3761;
const MAX_SECONDS: u64 = 600_000;

pub(super) struct Subscription {
    dialog: Dialog,
    /// As the subscriber wrote it, with any `id`.
    event: String,
    expires: Instant,
    version: u32,
}

/// The bindings that have just ended, and why.
#[derive(Default)]
pub(super) struct Change {
    pub(super) ended: Vec<Binding>,
    pub(super) event: &'static str,
}

impl Scscf {
    pub(super) fn subscribe(&mut self, request: &Sip, from: Hop, out: &mut Out) -> Result<(), u16> {
        let own = Presence {
            address: self.address,
            contact: format!("<sip:{}{}>", self.address, from.transport.uri_parameter()),
            hop: from,
            is_bound: false,
        };
        let seconds = request.get(Expires).parse().unwrap_or(DEFAULT_SECONDS);
        let seconds = seconds.min(MAX_SECONDS);
        let response =
            (request.dialog_response(200, &own.contact)).with(Expires, seconds.to_string());
        let (user, mut subscription) = if request.tag(To).is_some() {
            let mut accounts = self.accounts.iter_mut().enumerate();
            let known =
                accounts.find_map(|(user, account)| Some((user, account.unsubscribe(request)?)));
            known.ok_or(481_u16)?
        } else {
            let user = self.find(request.request_uri()).ok_or(404_u16)?;
            self.accounts[user].admit(request)?;
            let subscription = Subscription {
                dialog: Dialog::answered(request, &response, own),
                event: request.get(Event).to_owned(),
                expires: out.now,
                version: 0,
            };
            (user, subscription)
        };
        subscription.dialog.refresh_target(request);
        subscription.expires = out.now + Duration::from_secs(seconds);
        out.send(response, from);
        let account = &mut self.accounts[user];
        if subscription.notify(account, &Change::default(), out) {
            if account.subscriptions.len() == MAX_SUBSCRIPTIONS {
                account.subscriptions.remove(0);
            }
            account.subscriptions.push(subscription);
        }
        Ok(())
    }
}

impl Account {
    /// TS 24.229 5.4.8.6, then 5.4.2.1.1: the user may subscribe, and so may a node on its Path.
    fn admit(&self, request: &Sip) -> Result<(), u16> {
        let contact = request.uri(Contact).ok_or(400_u16)?;
        let is_at = |binding: &Binding| same_address(&binding.uri, &contact);
        // Some handsets leave `sos` out after registering.
        if has_sos(&contact) || (self.emergency.iter().any(is_at) && !self.normal.iter().any(is_at))
        {
            return Err(489);
        }
        if self.normal.is_empty() {
            return Err(480);
        }
        let is_on_path = |uri: &str| {
            let mut path = self.normal.iter().flat_map(|binding| &binding.path);
            path.any(|entry| uri_in(entry).is_some_and(|entry| same_address(&entry, uri)))
        };
        let asserted = request.uris(PAssertedIdentity);
        match asserted.iter().any(|uri| self.has(uri) || is_on_path(uri)) {
            true => Ok(()),
            false => Err(403),
        }
    }

    /// Takes out the subscription that `message` belongs to.
    pub(super) fn unsubscribe(&mut self, message: &Sip) -> Option<Subscription> {
        (self
            .subscriptions
            .extract_if(.., |it| it.dialog.owns(message)))
        .next()
    }

    pub(super) fn notify(&mut self, change: &Change, out: &mut Out) {
        let mut subscriptions = std::mem::take(&mut self.subscriptions);
        subscriptions.retain_mut(|subscription| subscription.notify(self, change, out));
        self.subscriptions = subscriptions;
    }

    pub(super) fn expire_subscriptions(&mut self, out: &mut Out) {
        let lapsed = self
            .subscriptions
            .extract_if(.., |it| it.expires <= out.now);
        for mut subscription in lapsed.collect::<Vec<_>>() {
            subscription.notify(self, &Change::default(), out);
        }
    }

    /// The full state (RFC 3680 5).
    fn reginfo(&self, version: u32, change: &Change, now: Instant) -> String {
        let mut xml = format!(
            "<?xml version=\"1.0\"?>\n<reginfo xmlns=\"urn:ietf:params:xml:ns:reginfo\" \
             version=\"{version}\" state=\"full\">\n"
        );
        let state = if self.normal.is_empty() {
            "terminated"
        } else {
            "active"
        };
        for (index, identity) in self.identities.iter().enumerate() {
            let aor = escape(identity);
            xml += &format!("<registration aor=\"{aor}\" id=\"r{index}\" state=\"{state}\">\n");
            let active =
                (self.normal.iter()).map(|it| (it, "active", it.event, it.seconds_left(now)));
            let ended = (change.ended.iter()).map(|it| (it, "terminated", change.event, 0));
            for (binding, state, event, seconds) in active.chain(ended) {
                let (id, uri) = (&binding.id, escape(&binding.uri));
                xml += &format!(
                    "<contact id=\"{id}-{index}\" state=\"{state}\" event=\"{event}\" \
                     expires=\"{seconds}\"><uri>{uri}</uri></contact>\n"
                );
            }
            xml += "</registration>\n";
        }
        xml + "</reginfo>\n"
    }
}

impl Subscription {
    /// Returns whether the subscription goes on.
    fn notify(&mut self, account: &Account, change: &Change, out: &mut Out) -> bool {
        let state = match self.expires - out.now {
            _ if account.normal.is_empty() => "terminated;reason=noresource".to_owned(),
            Duration::ZERO => "terminated;reason=timeout".to_owned(),
            left => format!("active;expires={}", left.as_secs()),
        };
        let (request, hop) = self.dialog.request("NOTIFY");
        let body = account.reginfo(self.version, change, out.now);
        let request = request
            .with(Contact, &self.dialog.own.contact)
            .with(Event, &self.event)
            .with(SubscriptionState, &state)
            .with_body("application/reginfo+xml", body);
        out.send(request, hop);
        self.version = self.version.wrapping_add(1);
        state.starts_with("active")
    }
}
