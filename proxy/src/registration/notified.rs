//! What a reg-event NOTIFY does to a handset's registrations (TS 24.229 5.2.4, 5.2.5.2).

use super::contact::Binding;
use super::identities::News;
use super::reginfo::{Record, Reginfo};
use super::{Association, Registration};
use crate::engine::Shared;
use crate::security::Keys;
use crate::time::Time;

/// The association as `document` leaves it, if that differs. New identities join the registration
/// `subscribed`. An emergency registration ends only by expiry (TS 24.229 5.1.6.4).
pub(super) fn apply(
    shared: &Shared,
    now: Time,
    association: &Association,
    subscribed: u32,
    document: &Reginfo,
) -> Option<Association> {
    let (mut revised, mut has_changed) = (association.clone(), false);
    let is_normal = |known: &Registration| !known.sos && !known.deregistered;
    for registration in revised.registrations.iter_mut() {
        if !is_normal(registration) {
            continue;
        }
        let is_another_sets = |uri| {
            (association.registrations(now)).any(|other| {
                is_normal(other) && other.id != subscribed && other.identities.has(uri)
            })
        };
        let news = document.records.iter().filter_map(|record| {
            let uri = record.identity.as_bytes();
            let bound = is_bound(&shared.keys, record, registration)?;
            let is_own = registration.identities.has(uri)
                || (registration.id == subscribed && !is_another_sets(uri));
            is_own.then_some(News { uri, bound })
        });
        let news: Vec<_> = news.collect();
        let is_ended = (document.full || document.is_last) && registration.identities.end_by(&news);
        let left = registration.identities.revised(&news, document.full);
        match left.filter(|_| !is_ended) {
            Some(identities) if identities == registration.identities => continue,
            Some(identities) => registration.identities = identities,
            // The handset's own NOTIFY, and the BYE of any call, are still to come.
            None => {
                registration.deregistered = true;
                let grace = shared.config.timers.timeout();
                registration.expires = registration.expires.min(now + grace);
            }
        }
        has_changed = true;
    }
    has_changed.then_some(revised)
}

/// `None` if the record says nothing of this contact. It may list other devices, the handset's
/// emergency contact, and stale entries for this one.
fn is_bound(keys: &Keys, record: &Record, registration: &Registration) -> Option<bool> {
    if record.terminated {
        return Some(false);
    }
    let own = record.contacts.iter().filter(|contact| {
        let binding = Binding::of_uri(contact.uri.as_bytes());
        !binding.sos && binding.key(keys) == registration.contact
    });
    own.map(|contact| !contact.terminated).max()
}
