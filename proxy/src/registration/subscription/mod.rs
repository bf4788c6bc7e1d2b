//! Our subscriptions to the reg event: one for each handset with a normal registration
//! (TS 24.229 5.2.3, RFC 3680, RFC 6665). No registration depends on them.

mod kept;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use mayday_sip::{HeaderName, Message, NameAddr, Params, Uri};

use super::reginfo::Reginfo;
use super::{Association, Registration};
use crate::dialog::{route_of_request, route_of_response};
use crate::engine::Shared;
use crate::flow::{Destination, Endpoint};
use crate::security::{Key, Keys};
use crate::state::Note;
use crate::state::format::Name;
use crate::table::{Resolution, Slot, Table};
use crate::time::Time;
use crate::wire::request::{Request, delta_seconds, other_field, tag_of};
use crate::wire::route::RouteSet;
use crate::wire::subscribe::{DialogId, Notifier};

/// The most SUBSCRIBEs that a worker has unanswered. This paces them by the registrar's speed, and
/// bounds what a silent one is sent.
const WINDOW: usize = 128;

/// The most that wait for a place in the window. Others are put off.
const MAX_READY: usize = 65_536;

/// The most notifiers remembered for sharing.
const MAX_SHARED_NOTIFIERS: usize = 1024;

/// Doubles with each failure in a row, up to [`MOST_DOUBLINGS`] times.
const RETRY: Duration = Duration::from_mins(1);
const MOST_DOUBLINGS: u8 = 6;

/// The least time between SUBSCRIBEs of one dialog, whatever the notifier says.
const LEAST_INTERVAL: Duration = Duration::from_secs(1);

/// How long before its expiry a long subscription is refreshed (TS 24.229 5.2.3).
const REFRESH_LEAD: Duration = Duration::from_secs(600);

/// RFC 3680 4.4.
const DEFAULT_EXPIRES: Duration = Duration::from_secs(3761);

/// The subscriptions of one worker.
pub(crate) struct Subscriptions {
    /// By handset. One that is ending goes by its last transaction, to leave room for the next.
    table: Table<Subscription>,
    ready: VecDeque<Key>,
    unanswered: usize,
    last_id: Key,
    /// Most subscriptions have the same notifier, so they share one copy.
    notifiers: HashMap<Key, Arc<Notifier>, Keys>,
    pub(super) notes: Vec<Note>,
}

pub(crate) struct Subscription {
    pub(crate) handset: Endpoint,
    /// The registration whose identity is subscribed to.
    pub(crate) registration: u32,
    pub(crate) id: DialogId,
    /// Of the last SUBSCRIBE.
    pub(crate) cseq: u32,
    pub(crate) state: State,
    /// Its next SUBSCRIBE is the last, with expiry 0.
    pub(crate) ending: bool,
    phase: Phase,
    failures: u8,
    /// When the phase ends by itself.
    due: Time,
}

pub(crate) enum State {
    /// There is no dialog. The first try goes to the registrar that took the REGISTER.
    Initial(Option<Destination>),
    Established(Box<Established>),
}

pub(crate) struct Established {
    /// The value of To, with the notifier's tag.
    pub(crate) to: Box<[u8]>,
    pub(crate) notifier: Arc<Notifier>,
    /// The CSeq of the last NOTIFY, and the version of the last document.
    notified: Option<u32>,
    version: Option<u32>,
    expires: Time,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Resting,
    Ready,
    Unanswered,
}

impl Subscription {
    /// The key of the transaction of the SUBSCRIBE with this sequence number.
    pub(crate) fn transaction(&self, keys: &Keys, cseq: u32) -> Key {
        keys.key((self.id.0, cseq))
    }

    fn established(&mut self) -> Option<&mut Established> {
        match &mut self.state {
            State::Established(dialog) => Some(dialog),
            State::Initial(_) => None,
        }
    }

    /// From once to twice `least`, so that those put off together do not come back together.
    fn spread(&self, least: Duration) -> Duration {
        least + least * u32::from(self.id.0.0 as u8) / 256
    }
}

impl Subscriptions {
    /// No other worker, and no earlier run, has the same `seed`.
    pub(super) fn new(keys: &Keys, seed: Key) -> Self {
        Self {
            table: Table::new(Resolution::COARSE),
            ready: VecDeque::new(),
            unanswered: 0,
            last_id: seed,
            notes: Vec::new(),
            notifiers: HashMap::with_hasher(keys.clone()),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.table.len()
    }

    /// As [`Table::expect`], with the key of a handset.
    pub(super) fn expect(&self, key: Key) {
        self.table.expect(key);
    }

    /// Subscribes after an initial registration, unless the handset has a subscription.
    pub(super) fn start(
        &mut self,
        shared: &Shared,
        now: Time,
        (handset, registration): (Endpoint, u32),
        registrar: Option<Destination>,
    ) {
        let key = shared.keys.key(handset);
        if !shared.config.core.reg_event || self.table.find(key).is_some() {
            return;
        }
        let subscription = Subscription {
            handset,
            registration,
            id: self.new_id(&shared.keys),
            cseq: 0,
            state: State::Initial(registrar),
            ending: false,
            phase: Phase::Resting,
            failures: 0,
            due: now,
        };
        let slot = self.table.reserve(key);
        self.table.put(slot, subscription);
        self.make_ready(now, slot);
    }

    /// Unsubscribes if the registration has ended, and goes on with the handset's next one.
    pub(super) fn follow(&mut self, shared: &Shared, now: Time, association: &Association) {
        let handset = association.handset;
        let mut watched = (association.registrations(now)).filter(|known| known.is_watched());
        let Some((slot, subscription)) = self.find(shared.keys.key(handset)) else {
            return;
        };
        if (watched.clone()).any(|known| known.id == subscription.registration) {
            return;
        }
        // Without a dialog, the NOTIFY that would make one gets 481.
        if let Some(mut subscription) = self.remove(slot)
            && subscription.established().is_some()
        {
            let key = subscription.transaction(&shared.keys, subscription.cseq + 1);
            let slot = self.table.reserve(key);
            subscription.ending = true;
            self.table.put(slot, subscription);
            self.make_ready(now, slot);
        }
        if let Some(&Registration { id, .. }) = watched.next() {
            self.start(shared, now, (handset, id), None);
        }
    }

    /// Whether a SUBSCRIBE waits, and may be sent.
    pub(crate) fn has_ready(&self) -> bool {
        !self.ready.is_empty() && self.unanswered < WINDOW
    }

    /// The next to send for. It must then be [sent](Self::note_sent) or [put off](Self::put_off).
    pub(crate) fn take_ready(
        &mut self,
        shared: &Shared,
        now: Time,
    ) -> Option<(Slot, &Subscription)> {
        let key = self.ready.pop_front()?;
        let (slot, subscription) = self.find(key)?;
        if subscription.phase != Phase::Ready {
            return None;
        }
        let has_lapsed = (subscription.established()).is_some_and(|dialog| dialog.expires <= now);
        if has_lapsed {
            self.forget_dialog(shared, slot);
        }
        Some((slot, self.table.get(slot)?))
    }

    pub(crate) fn note_sent(&mut self, shared: &Shared, now: Time, slot: Slot) {
        if let Some(subscription) = self.table.get_mut(slot) {
            subscription.cseq += 1;
        }
        let timer_f = now + shared.config.timers.timeout();
        self.enter(now, slot, Phase::Unanswered, timer_f);
    }

    /// One that is ending is left to lapse (TS 24.229 5.2.4).
    pub(crate) fn put_off(&mut self, now: Time, slot: Slot) {
        match self.table.get(slot).filter(|known| !known.ending) {
            Some(known) => self.enter(now, slot, Phase::Resting, now + known.spread(RETRY)),
            None => _ = self.remove(slot),
        }
    }

    /// Takes the final response to the SUBSCRIBE of `transaction`, which went to `peer`.
    pub(crate) fn handle_response(
        &mut self,
        shared: &Shared,
        now: Time,
        (handset, transaction): (Endpoint, Key),
        (response, status, peer): (&Message, u16, Destination),
    ) {
        if let Some(ending) = self.table.find(transaction) {
            self.remove(ending);
            return;
        }
        let Some((slot, subscription)) = self.find(shared.keys.key(handset)) else {
            return;
        };
        if subscription.phase != Phase::Unanswered
            || subscription.transaction(&shared.keys, subscription.cseq) != transaction
        {
            return;
        }
        let is_refresh = subscription.cseq > 1;
        match status {
            200..300 => {
                if is_refresh {
                    subscription.failures = 0;
                }
                let known = subscription.established().map(|dialog| dialog.expires);
                if known.is_none() {
                    let route = route_of_response(shared, response, peer);
                    self.establish(shared, slot, response, HeaderName::To, route);
                }
                let granted = response.value(HeaderName::Expires).and_then(delta_seconds);
                let granted = granted.map(|seconds| now + Duration::from_secs(seconds.into()));
                // A NOTIFY that overtook the first 2xx has the last word (RFC 6665 4.1.2.4).
                let expires = match is_refresh {
                    true => granted,
                    false => known.filter(|&known| known > now).or(granted),
                };
                let expires = expires.unwrap_or(now + DEFAULT_EXPIRES);
                self.rest_until_refresh(shared, now, slot, expires);
            }
            481 if is_refresh => self.start_afresh(shared, now, slot, None),
            // A refusal stands until the handset's next initial registration.
            _ if !is_refresh && !matches!(status, 408 | 480 | 481 | 500 | 503 | 504) => {
                self.remove(slot);
            }
            _ => self.fail(shared, now, slot, retry_after(response)),
        }
    }

    /// Takes a NOTIFY for `handset`. Gives the registration that is subscribed to, and the document
    /// if it is news; `None` if there is no such subscription.
    pub(super) fn handle_notify(
        &mut self,
        shared: &Shared,
        now: Time,
        handset: Endpoint,
        (notify, document): (&Request, Option<Reginfo>),
    ) -> Option<(u32, Option<Reginfo>)> {
        let (slot, subscription) = self.find(shared.keys.key(handset))?;
        let (message, registration) = (notify.message, subscription.registration);
        if !subscription.id.is_named_by(notify) {
            return None;
        }
        // The first NOTIFY makes the dialog, whatever the 2xx said (RFC 6665 4.4.1).
        if (subscription.established()).is_none_or(|dialog| dialog.notified.is_none()) {
            let route = route_of_request(shared, notify);
            self.establish(shared, slot, message, HeaderName::From, route);
        }
        let subscription = self.table.get_mut(slot)?;
        let is_resting = subscription.phase == Phase::Resting;
        let dialog = subscription.established()?;
        if tag_of(&dialog.to).0 != notify.from_tag {
            return None;
        }
        if dialog.notified.is_some_and(|last| notify.cseq <= last) {
            return Some((registration, None));
        }
        dialog.notified = Some(notify.cseq);
        self.notes.push(Note::changed(Name::Handset(handset)));
        // RFC 3680 5.2.
        let document = document.filter(|document| Some(document.version) >= dialog.version);
        let mut has_gap = false;
        if let Some(Reginfo { version, full, .. }) = document {
            let last = dialog.version.replace(version);
            has_gap = !full && last.is_some_and(|last| version - last > 1);
        }

        let (is_terminated, params) = subscription_state(message);
        let seconds = |name| {
            let seconds = delta_seconds(params.get(name)?.value)?;
            Some(Duration::from_secs(seconds.into()))
        };
        if is_terminated {
            // RFC 6665 4.1.3.
            let reason = params.get("reason").map_or(&b""[..], |param| param.value);
            let is_final = ["rejected", "noresource", "invariant"]
                .iter()
                .any(|known| reason.eq_ignore_ascii_case(known.as_bytes()));
            match is_final {
                true => _ = self.remove(slot),
                false => self.start_afresh(shared, now, slot, seconds("retry-after")),
            }
            return Some((registration, document));
        }
        if let Some(left) = seconds("expires") {
            dialog.expires = now + left;
            if is_resting {
                self.rest_until_refresh(shared, now, slot, now + left);
            }
        }
        // A refresh brings the full state.
        if has_gap && is_resting {
            self.enter(now, slot, Phase::Resting, now + LEAST_INTERVAL);
        }
        Some((registration, document))
    }

    /// Runs the timer of one subscription. Returns whether there was one to look at.
    pub(crate) fn handle_timeout(&mut self, shared: &Shared, now: Time) -> bool {
        let Some(slot) = self.table.pop_due(now) else {
            return false;
        };
        match self.table.get(slot) {
            Some(known) if known.due > now => self.table.schedule(slot, now, known.due),
            Some(known) if known.phase == Phase::Resting => self.make_ready(now, slot),
            Some(known) if !known.ending => self.fail(shared, now, slot, None),
            _ => _ = self.remove(slot),
        }
        true
    }

    pub(crate) fn next_deadline(&self) -> Time {
        self.table.next_deadline()
    }

    fn find(&mut self, key: Key) -> Option<(Slot, &mut Subscription)> {
        let slot = self.table.find(key)?;
        Some((slot, self.table.get_mut(slot)?))
    }

    fn remove(&mut self, slot: Slot) -> Option<Subscription> {
        let mut subscription = self.table.remove(slot)?;
        self.notes
            .push(Note::changed(Name::Handset(subscription.handset)));
        let phase = std::mem::replace(&mut subscription.phase, Phase::Resting);
        self.unanswered -= usize::from(phase == Phase::Unanswered);
        Some(subscription)
    }

    fn enter(&mut self, now: Time, slot: Slot, phase: Phase, due: Time) {
        if let Some(subscription) = self.table.get_mut(slot) {
            self.unanswered += usize::from(phase == Phase::Unanswered);
            self.unanswered -= usize::from(subscription.phase == Phase::Unanswered);
            (subscription.phase, subscription.due) = (phase, due);
            self.notes
                .push(Note::changed(Name::Handset(subscription.handset)));
            self.table.schedule(slot, now, due);
        }
    }

    fn make_ready(&mut self, now: Time, slot: Slot) {
        if self.ready.len() == MAX_READY {
            return self.put_off(now, slot);
        }
        self.ready.extend(self.table.key(slot));
        self.enter(now, slot, Phase::Ready, Time::NEVER);
    }

    fn rest_until_refresh(&mut self, shared: &Shared, now: Time, slot: Slot, expires: Time) {
        if let Some(dialog) = self.table.get_mut(slot).and_then(Subscription::established) {
            dialog.expires = expires;
        }
        let left = expires - now;
        if left.is_zero() {
            return self.fail(shared, now, slot, None);
        }
        let wait = (left - REFRESH_LEAD.min(left / 2)).max(LEAST_INTERVAL);
        self.enter(now, slot, Phase::Resting, now + wait);
    }

    /// A dialog stays valid until it expires (TS 24.229 5.2.3).
    fn fail(&mut self, shared: &Shared, now: Time, slot: Slot, retry_after: Option<Duration>) {
        let Some(subscription) = self.table.get_mut(slot) else {
            return;
        };
        let backoff = subscription.spread(RETRY * (1 << subscription.failures));
        subscription.failures = MOST_DOUBLINGS.min(subscription.failures + 1);
        if subscription.established().is_none() {
            self.forget_dialog(shared, slot);
        }
        let wait = backoff.max(retry_after.unwrap_or_default());
        self.enter(now, slot, Phase::Resting, now + wait);
    }

    /// At once, unless it has failed since it was last refreshed.
    fn start_afresh(&mut self, shared: &Shared, now: Time, slot: Slot, wait: Option<Duration>) {
        self.forget_dialog(shared, slot);
        match self.table.get_mut(slot) {
            Some(subscription) if subscription.failures == 0 && wait.is_none() => {
                subscription.failures = 1;
                self.make_ready(now, slot);
            }
            _ => self.fail(shared, now, slot, wait),
        }
    }

    fn forget_dialog(&mut self, shared: &Shared, slot: Slot) {
        let id = self.new_id(&shared.keys);
        match self.table.get_mut(slot).filter(|known| !known.ending) {
            Some(known) => (known.id, known.cseq, known.state) = (id, 0, State::Initial(None)),
            None => _ = self.remove(slot),
        }
    }

    /// `party` is the field of `message` that names the notifier.
    fn establish(
        &mut self,
        shared: &Shared,
        slot: Slot,
        message: &Message,
        party: HeaderName,
        route: RouteSet,
    ) {
        let to = message.value(party).unwrap_or_default();
        let uri_in = |value| Some(NameAddr::parse(value).ok()?.uri);
        let contact = message.values(HeaderName::Contact).next().and_then(uri_in);
        let target = contact.filter(|uri| Uri::parse(uri).is_ok());
        let target = target.or_else(|| uri_in(to)).unwrap_or_default().into();
        let notifier = self.share(&shared.keys, target, route);
        if let Some(subscription) = self.table.get_mut(slot) {
            let expires = subscription.established().map(|dialog| dialog.expires);
            subscription.state = State::Established(Box::new(Established {
                to: to.into(),
                notifier,
                notified: None,
                version: None,
                expires: expires.unwrap_or_default(),
            }));
        }
    }

    fn share(&mut self, keys: &Keys, target: Box<[u8]>, route: RouteSet) -> Arc<Notifier> {
        let key = keys.key((&target, &route.values, route.next_hop.remote));
        if self.notifiers.len() == MAX_SHARED_NOTIFIERS {
            self.notifiers.clear();
        }
        let notifier = self.notifiers.entry(key);
        (notifier.or_insert_with(|| Arc::new(Notifier { target, route }))).clone()
    }

    fn new_id(&mut self, keys: &Keys) -> DialogId {
        self.last_id = keys.key(self.last_id);
        DialogId(self.last_id)
    }
}

/// Whether a NOTIFY ends its subscription, and the parameters of its Subscription-State.
pub(crate) fn subscription_state<'a>(notify: &Message<'a>) -> (bool, Params<'a>) {
    let value = notify.value(HeaderName::SubscriptionState);
    let (state, params) = Params::split(value.unwrap_or_default());
    (state.eq_ignore_ascii_case(b"terminated"), params)
}

/// RFC 3261 20.33.
fn retry_after(response: &Message) -> Option<Duration> {
    let value = other_field(response, "Retry-After")?.value();
    let seconds = delta_seconds(value.split(|byte| !byte.is_ascii_digit()).next()?)?;
    Some(Duration::from_secs(seconds.into()))
}
