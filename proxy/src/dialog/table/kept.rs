//! A dialog's record, from the table and back.

use super::{Dialogs, next_review};
use crate::dialog::{Dialog, DialogUse, Icid, Leg, LegId, LegState, User};
use crate::engine::Shared;
use crate::flow::{Endpoint, Side, steering_hash};
use crate::policy::{Session, SessionId};
use crate::security::Key;
use crate::state::codec::{Clock, StoredFlow};
use crate::state::format::{self, DialogName, Name};
use crate::state::{Extent, Note};
use crate::table::Slot;
use crate::wire::route::RouteSet;
use crate::wire::text::put;

/// In stored order.
const LEG_STATES: [LegState; 4] = [
    LegState::Early,
    LegState::Confirmed,
    LegState::HungUp,
    LegState::Ended,
];

impl Dialog {
    fn name(&self, key: Key) -> DialogName {
        DialogName {
            emergency: self.emergency,
            born: self.born,
            key,
            steering: steering_hash(self.handset.ip),
        }
    }

    /// An early dialog is of no use without its transactions.
    fn is_kept(&self) -> bool {
        self.has(LegState::Confirmed) || self.has(LegState::HungUp)
    }

    pub(super) fn note_change(&self, key: Key, notes: &mut Vec<Note>) {
        if self.born != 0 || self.is_kept() {
            let name = DialogName {
                born: 0,
                ..self.name(key)
            };
            notes.push(Note::changed(Name::Dialog(name)));
        }
    }

    pub(super) fn note_end(&self, key: Key, notes: &mut Vec<Note>) {
        let name = self.name(key);
        notes.push(Note::Unwritten(DialogName { born: 0, ..name }));
        if self.born != 0 {
            notes.push(Note::changed(Name::Dialog(name)));
        }
    }
}

impl Dialogs {
    /// Each place from `start` on, with the name of its dialog if it has one.
    pub(crate) fn names_from(&self, start: usize) -> impl Iterator<Item = Option<DialogName>> {
        self.table
            .from(start)
            .map(|(place, dialog)| Some(dialog?.name(self.table.key(Slot(place as u32))?)))
    }

    /// The name by which the handset of a dialog is protected, or registered.
    pub(crate) fn handset_of(&self, name: DialogName) -> Option<Endpoint> {
        Some(self.table.get(self.slot_of(name)?)?.flow.name())
    }

    pub(crate) fn name_of(&self, used: DialogUse) -> Option<DialogName> {
        Some(
            self.table
                .get(self.table.find(used.dialog)?)?
                .name(used.dialog),
        )
    }

    pub(crate) fn is_early(&self, name: DialogName) -> bool {
        let dialog = self.slot_of(name).and_then(|slot| self.table.get(slot));
        dialog.is_some_and(|dialog| dialog.creating > 0)
    }

    pub(crate) fn has(&self, key: Key) -> bool {
        self.table.find(key).is_some()
    }

    /// What the store is to hold for `name`, and under which name. `None` if it needs no word.
    pub(crate) fn keep(
        &mut self,
        shared: &Shared,
        clock: Clock,
        name: DialogName,
        extent: Extent,
    ) -> Option<(DialogName, Option<format::Dialog>)> {
        let Some(dialog) = self.slot_of(name).and_then(|slot| self.table.get_mut(slot)) else {
            return (name.born != 0).then_some((name, None));
        };
        if !dialog.is_kept() && extent == Extent::Lasting {
            let name = dialog.name(name.key);
            return (std::mem::take(&mut dialog.born) != 0).then_some((name, None));
        }
        if dialog.born == 0 {
            dialog.born = (clock.calendar as u32).max(1);
        }
        Some((
            dialog.name(name.key),
            Some(keep(shared, clock, dialog, extent)),
        ))
    }

    /// Puts `stored` in the place of the dialog with that name. Returns whether it holds.
    pub(crate) fn restore(
        &mut self,
        shared: &Shared,
        clock: Clock,
        (name, stored): (DialogName, Option<format::Dialog>),
        session: SessionId,
    ) -> bool {
        let former = match stored {
            Some(_) => self.table.find(name.key),
            None => self.slot_of(name),
        };
        if let Some(slot) = former {
            // Whoever wrote the record has told the PCRF.
            let session = self
                .table
                .get_mut(slot)
                .and_then(|dialog| dialog.session.take());
            session.inspect(|session| session.abandon(shared));
            self.remove(shared, slot);
        }
        let Some(mut dialog) =
            stored.and_then(|stored| dialog_of(shared, clock, name, stored, session))
        else {
            return false;
        };
        self.calls += usize::from(!dialog.subscription);
        if dialog.emergency {
            shared.directory.count_flow(dialog.flow.name(), 1);
        }
        dialog.gruu =
            (dialog.gruu).filter(|&gruu| shared.directory.save_gruu(gruu, dialog.handset));
        let slot = self.table.reserve(name.key);
        self.table
            .schedule(slot, clock.now, next_review(&dialog, clock.now));
        self.table.put(slot, dialog);
        true
    }

    /// Takes what the Rx client needs to go on with a session in another process.
    pub(crate) fn keep_session(&mut self, id: SessionId, rx: Box<[u8]>) {
        if let Some(dialog) = self
            .table
            .find(id.owner)
            .and_then(|slot| self.table.get_mut(slot))
            && let Some(session) = dialog.session.as_mut().filter(|session| session.id == id)
        {
            session.rx = Some(rx);
            dialog.note_change(id.owner, &mut self.notes);
        }
    }

    fn slot_of(&self, name: DialogName) -> Option<Slot> {
        let slot = self.table.find(name.key)?;
        let own = self.table.get(slot)?.name(name.key);
        (own.emergency == name.emergency && [0, own.born].contains(&name.born)).then_some(slot)
    }
}

fn keep(shared: &Shared, clock: Clock, dialog: &Dialog, extent: Extent) -> format::Dialog {
    let in_progress = extent == Extent::InProgress;
    let legs = (dialog.legs.iter()).filter(|leg| in_progress || leg.state != LegState::Early);
    let (own_icid, given_icid) = match &dialog.icid {
        Icid::Own(key) => (Some(*key), Box::default()),
        Icid::Given(text) => (None, text.clone()),
    };
    format::Dialog {
        handset: dialog.handset,
        flow: StoredFlow::of(&shared.config, dialog.flow),
        user: (dialog.user).map(|User { private, device }| format::User { private, device }),
        radio: dialog.radio,
        own_icid,
        given_icid,
        subscription: dialog.subscription,
        inner_subscriptions: dialog.inner_subscriptions,
        creating: if in_progress { dialog.creating } else { 0 },
        generation: dialog.generation,
        expires: clock.date(dialog.expires),
        session_expires: clock.date(dialog.session_expires),
        gruu: dialog.gruu,
        legs: (legs.map(|leg| format::Leg {
            id: leg.id.0,
            state: leg.state as u8,
            route: leg.route.keep(&shared.config),
        }))
        .collect(),
        session: dialog.session.as_ref().map(|session| session.keep()),
    }
}

fn dialog_of(
    shared: &Shared,
    clock: Clock,
    name: DialogName,
    stored: format::Dialog,
    session: SessionId,
) -> Option<Dialog> {
    if stored.expires.min(stored.session_expires) <= clock.calendar && stored.creating == 0 {
        return None;
    }
    let leg = |leg: format::Leg| {
        Some(Leg {
            id: LegId(leg.id),
            state: *LEG_STATES.get(usize::from(leg.state))?,
            route: RouteSet::restore(shared, leg.route)?,
        })
    };
    Some(Dialog {
        handset: stored.handset,
        flow: stored.flow.resolve(&shared.config, Side::Access)?,
        user: (stored.user).map(|format::User { private, device }| User { private, device }),
        emergency: name.emergency,
        radio: stored.radio,
        icid: (stored.own_icid).map_or(Icid::Given(stored.given_icid), Icid::Own),
        subscription: stored.subscription,
        inner_subscriptions: stored.inner_subscriptions,
        creating: stored.creating,
        generation: stored.generation,
        born: name.born,
        expires: clock.time(stored.expires),
        session_expires: clock.time(stored.session_expires),
        legs: stored.legs.into_iter().map(leg).collect::<Option<_>>()?,
        gruu: stored.gruu,
        session: (stored.session).and_then(|stored| Session::restore(shared, session, stored)),
    })
}

/// As in P-Charging-Vector.
pub(crate) fn icid_of(stored: &format::Dialog) -> Vec<u8> {
    let mut text = stored.given_icid.to_vec();
    if let Some(key) = stored.own_icid {
        put!(&mut text, &Icid::Own(key));
    }
    text
}
