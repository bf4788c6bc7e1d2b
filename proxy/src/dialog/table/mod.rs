//! The dialogs of one worker.

mod kept;

use std::time::Duration;

use mayday_sip::{HeaderName, Method, NameAddr};

pub(crate) use self::kept::icid_of;
use super::directory::gruu_key;
use super::{
    Dialog, DialogUse, Effect, Icid, Leg, LegId, LegState, Outcome, Party, Role, route_of_request,
};
use crate::engine::Shared;
use crate::flow::{Endpoint, Side};
use crate::policy::{Session, SessionId};
use crate::registration::Registrations;
use crate::security::Key;
use crate::state::Note;
use crate::table::{Recent, Resolution, Slot, Table};
use crate::time::Time;
use crate::wire::request::{Request, is_target_refresh};

/// How often a dialog is checked for having outlived its registration. It is unusable from the
/// first moment; this only frees its memory.
const SWEEP: Duration = Duration::from_secs(120);

/// The same for one with an Rx session, which holds a bearer.
const SESSION_SWEEP: Duration = Duration::from_secs(2);

pub(crate) struct Dialogs {
    table: Table<Dialog>,
    /// Those that we have ended ourselves.
    released: Recent<()>,
    /// How many are no subscriptions.
    calls: usize,
    pub(crate) notes: Vec<Note>,
}

/// The dialog that a request claims to belong to.
#[derive(Clone, Copy)]
pub(crate) struct Found {
    slot: Slot,
    key: Key,
    pub(crate) leg: LegId,
}

impl Dialogs {
    pub(crate) fn new() -> Self {
        Self {
            table: Table::new(Resolution::COARSE),
            released: Recent::new(),
            calls: 0,
            notes: Vec::new(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.table.len()
    }

    pub(crate) fn calls(&self) -> usize {
        self.calls
    }

    /// As [`Table::from`].
    pub(crate) fn from(&self, start: usize) -> impl Iterator<Item = (usize, Option<&Dialog>)> {
        self.table.from(start)
    }

    /// The key of the dialogs that `request` would make.
    pub(crate) fn key_of_new(shared: &Shared, handset: Endpoint, request: &Request) -> Key {
        Dialog::key_of(
            &shared.keys,
            handset,
            role_in(request),
            request.call_id,
            request.from_tag,
        )
    }

    /// Starts to follow the dialogs that `request` will make.
    pub(crate) fn create(
        &mut self,
        shared: &Shared,
        now: Time,
        request: &Request,
        party: Party,
        icid: Icid,
    ) -> DialogUse {
        let Party {
            handset,
            flow,
            user,
            emergency,
            radio,
        } = party;
        let key = Self::key_of_new(shared, handset, request);
        let slot = self.table.reserve(key);
        // A request that is sent again with credentials, or forked twice to the handset, shares it.
        let mut dialog = match self.table.take(slot) {
            Some(known) if known.user == user && known.emergency == emergency => known,
            displaced => {
                let generation = displaced
                    .as_ref()
                    .map_or(0, |dialog| dialog.generation.wrapping_add(1));
                displaced.inspect(|dialog| self.forget(shared, key, dialog));
                if emergency {
                    shared.directory.count_flow(flow.name(), 1);
                }
                let subscription = request.method != Method::Invite;
                self.calls += usize::from(!subscription);
                let (creating, expires, legs, gruu) = (0, now, Vec::new(), None);
                Dialog {
                    handset,
                    flow,
                    user,
                    emergency,
                    radio,
                    icid,
                    subscription,
                    inner_subscriptions: 0,
                    creating,
                    generation,
                    born: 0,
                    expires,
                    session_expires: Time::NEVER,
                    legs,
                    gruu,
                    session: None,
                }
            }
        };
        dialog.creating = dialog.creating.saturating_add(1);
        dialog.expires = now + shared.config.limits.dialog_lifetime;
        let mut leg = LegId(0);
        match role_in(request) {
            Role::Originating => save_gruu(shared, &mut dialog, request),
            Role::Terminating => {
                leg = LegId::of(request.from_tag);
                if dialog.route(leg, request.method).is_none() {
                    dialog.set_leg(Leg {
                        id: leg,
                        state: LegState::Early,
                        route: route_of_request(shared, request),
                    });
                }
            }
        }
        self.table
            .schedule(slot, now, dialog.expires.min(now + SWEEP));
        let generation = dialog.generation;
        self.table.put(slot, dialog);
        DialogUse {
            dialog: key,
            generation,
            leg,
            effect: Effect::Create,
            fallback: None,
        }
    }

    /// The dialog of `handset` that an in-dialog request names.
    pub(crate) fn find(
        &self,
        shared: &Shared,
        handset: Endpoint,
        request: &Request,
    ) -> Option<(Found, &Dialog)> {
        let (mut keys, core_tag) = keys_named_by(shared, handset, request);
        keys.find_map(|key| {
            let slot = self.table.find(key)?;
            Some((
                Found {
                    slot,
                    key,
                    leg: LegId::of(core_tag),
                },
                self.table.get(slot)?,
            ))
        })
    }

    /// Whether an in-dialog request names a dialog that we have lately ended.
    pub(crate) fn was_released(
        &self,
        shared: &Shared,
        now: Time,
        handset: Endpoint,
        request: &Request,
    ) -> bool {
        let (mut keys, _) = keys_named_by(shared, handset, request);
        keys.any(|key| self.released.get(key, now).is_some())
    }

    /// Gives a dialog that has just been created the session that `make` makes from its key.
    pub(crate) fn attach(
        &mut self,
        now: Time,
        used: DialogUse,
        make: impl FnOnce(Key, &mut Dialog) -> Box<Session>,
    ) {
        if let Some(slot) = self.table.find(used.dialog)
            && let Some(dialog) = self.table.get_mut(slot)
        {
            dialog.session = Some(make(used.dialog, dialog));
            let review = next_review(dialog, now);
            self.table.schedule(slot, now, review);
        }
    }

    /// Forgets the dialog of a session, and hands it over to be ended.
    pub(crate) fn release(&mut self, shared: &Shared, now: Time, id: SessionId) -> Option<Dialog> {
        let slot = self.table.find(id.owner)?;
        (self.table.get(slot)?.session.as_ref()).filter(|session| session.id == id)?;
        self.released.insert(id.owner, (), now + SWEEP);
        self.remove(shared, slot)
    }

    /// Takes an in-dialog request whose sender has been checked. `None` if its leg does not exist.
    pub(crate) fn handle_request(
        &mut self,
        shared: &Shared,
        now: Time,
        found: Found,
        request: &Request,
    ) -> Option<(&Dialog, Option<DialogUse>)> {
        let dialog = self.table.get_mut(found.slot)?;
        match request.top.source.side {
            Side::Core => dialog
                .admit_from_core(shared, request, found.leg)
                .then_some(())?,
            Side::Access => {
                dialog.route(found.leg, request.method)?;
                let flow = request.top.source.flow;
                if dialog.emergency && dialog.flow.name() != flow.name() {
                    shared.directory.count_flow(dialog.flow.name(), -1);
                    shared.directory.count_flow(flow.name(), 1);
                }
                dialog.flow = flow;
                if is_target_refresh(request.method) {
                    save_gruu(shared, dialog, request);
                }
            }
        }
        let effect = dialog.handle_request(shared, now, request);
        // These come right after, and before, a response that is noted.
        if dialog.emergency || !matches!(request.method, Method::Ack | Method::Bye) {
            dialog.note_change(found.key, &mut self.notes);
        }
        let used = effect.map(|effect| DialogUse {
            dialog: found.key,
            generation: dialog.generation,
            leg: found.leg,
            effect,
            fallback: None,
        });
        if dialog.subscription {
            let deadline = dialog.expires.min(now + SWEEP);
            self.table.schedule(found.slot, now, deadline);
        }
        Some((self.table.get(found.slot)?, used))
    }

    pub(crate) fn handle_outcome(
        &mut self,
        shared: &Shared,
        now: Time,
        used: DialogUse,
        outcome: &Outcome,
    ) {
        let Some(slot) = self.table.find(used.dialog) else {
            return;
        };
        let Some(dialog) = self
            .table
            .get_mut(slot)
            .filter(|dialog| dialog.generation == used.generation)
        else {
            return;
        };
        dialog.handle_outcome(shared, now, used, outcome);
        if dialog.is_hung_up()
            && let Some(session) = dialog.session.take()
        {
            session.close(shared);
        }
        if dialog.is_over() {
            self.remove(shared, slot);
            return;
        }
        dialog.note_change(used.dialog, &mut self.notes);
        if dialog.subscription || dialog.session_expires < now + SWEEP {
            let review = next_review(dialog, now);
            self.table.schedule(slot, now, review);
        }
    }

    /// Forgets one dialog if its time is up, without any message (TS 24.229 5.2.8.1.4). Returns
    /// whether there was one to look at.
    pub(crate) fn handle_timeout(
        &mut self,
        shared: &Shared,
        registrations: &Registrations,
        now: Time,
    ) -> bool {
        let Some(slot) = self.table.pop_due(now) else {
            return false;
        };
        let alive = self.table.get(slot).filter(|dialog| {
            (dialog.deadline() > now || dialog.creating > 0)
                && (shared.keeping.may_lack(dialog.handset.ip)
                    || (dialog.reach(&shared.registry.pin(), registrations, now)).is_some())
        });
        match alive.map(|dialog| next_review(dialog, now)) {
            Some(review) if review > now => self.table.schedule(slot, now, review),
            Some(_) => self.table.schedule(
                slot,
                now,
                now + shared.config.limits.dialog_lifetime.min(SWEEP),
            ),
            None => _ = self.remove(shared, slot),
        }
        true
    }

    pub(crate) fn next_deadline(&self) -> Time {
        self.table.next_deadline()
    }

    fn remove(&mut self, shared: &Shared, slot: Slot) -> Option<Dialog> {
        let key = self.table.key(slot)?;
        (self.table.remove(slot)).inspect(|dialog| self.forget(shared, key, dialog))
    }

    /// Undoes what `dialog` has left outside the table.
    fn forget(&mut self, shared: &Shared, key: Key, dialog: &Dialog) {
        dialog.note_end(key, &mut self.notes);
        self.calls -= usize::from(!dialog.subscription);
        if let Some(session) = &dialog.session {
            session.close(shared);
        }
        if dialog.emergency {
            shared.directory.count_flow(dialog.flow.name(), -1);
        }
        if let Some(gruu) = dialog.gruu {
            shared.directory.forget_gruu(gruu);
        }
    }
}

fn next_review(dialog: &Dialog, now: Time) -> Time {
    let sweep = if dialog.session.is_some() {
        SESSION_SWEEP
    } else {
        SWEEP
    };
    dialog.deadline().min(now + sweep)
}

/// That of the handset, in a dialog that `request` makes.
fn role_in(request: &Request) -> Role {
    match request.top.source.side {
        Side::Access => Role::Originating,
        Side::Core => Role::Terminating,
    }
}

/// The keys that the dialog of an in-dialog request may have, and the tag of the core's party.
fn keys_named_by<'a>(
    shared: &'a Shared,
    handset: Endpoint,
    request: &Request<'a>,
) -> (impl Iterator<Item = Key> + use<'a>, &'a [u8]) {
    let (handset_tag, core_tag) = match request.top.source.side {
        Side::Access => (request.from_tag, request.to_tag),
        Side::Core => (request.to_tag, request.from_tag),
    };
    let (roles, call_id) = (
        [
            (Role::Originating, handset_tag),
            (Role::Terminating, core_tag),
        ],
        request.call_id,
    );
    let key = move |(role, tag)| Dialog::key_of(&shared.keys, handset, role, call_id, tag);
    (roles.into_iter().map(key), core_tag)
}

fn save_gruu(shared: &Shared, dialog: &mut Dialog, request: &Request) {
    if dialog.emergency
        && let Some(Ok(contact)) = request
            .message
            .values(HeaderName::Contact)
            .next()
            .map(NameAddr::parse)
        && let Some(key) = gruu_key(&shared.keys, contact.uri, request.call_id)
        && shared.directory.save_gruu(key, dialog.handset)
        && let Some(former) = dialog.gruu.replace(key)
    {
        shared.directory.forget_gruu(former);
    }
}
