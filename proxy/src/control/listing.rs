//! The tables, a page at a time, as JSON. Text from the network stands only in its strings.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::Control;
use crate::dialog::Dialog;
use crate::engine::Shared;
use crate::flow::{Endpoint, Protection, WorkerId};
use crate::registration::{Association, Registration};
use crate::time::Time;

/// Entries of its own tables that a worker looks at in one errand.
pub(super) const STRETCH: usize = 2048;

impl Control {
    /// The handsets that follow the cursor `after`, and the cursor of the next page. The order is
    /// arbitrary, but one that stays registered comes exactly once.
    pub(crate) fn registrations(
        &self,
        after: Option<u64>,
        limit: usize,
    ) -> (Vec<Value>, Option<u64>) {
        let (shared, now) = (self.shared(), self.crew.now());
        let registry = shared.registry.pin();
        let mut page = BTreeMap::new();
        for association in registry.iter() {
            let key = shared.keys.key(association.handset).0;
            let fits =
                page.len() <= limit || page.last_key_value().is_some_and(|(&last, _)| key < last);
            if Some(key) > after && fits {
                page.insert(key, association);
                if page.len() > limit + 1 {
                    page.pop_last();
                }
            }
        }
        let next = (page.len() > limit).then(|| page.pop_last()).flatten();
        let next = next.and(page.last_key_value()).map(|(&key, _)| key);
        let handsets = page
            .values()
            .map(|known| describe_handset(&shared, now, known));
        (handsets.collect(), next)
    }

    /// The same for dialogs.
    pub(crate) fn dialogs(
        &self,
        after: Option<u64>,
        limit: usize,
    ) -> Result<(Vec<Value>, Option<u64>), String> {
        let (page, next) = self.dialogs_where(after.unwrap_or(0), limit, |_| true)?;
        // A full page may be the last.
        let more = next.map(|next| self.dialogs_where(next, 1, |_| true));
        let has_more = more.transpose()?.is_some_and(|(more, _)| !more.is_empty());
        Ok((page, next.filter(|_| has_more)))
    }

    /// The cursor is a worker, and below it a place in that one's table.
    pub(super) fn dialogs_where(
        &self,
        mut cursor: u64,
        limit: usize,
        is_wanted: impl Fn(&Dialog) -> bool + Clone + Send + 'static,
    ) -> Result<(Vec<Value>, Option<u64>), String> {
        let mut found = Vec::new();
        while cursor >> 32 < self.workers().count() as u64 {
            let (worker, start) = (WorkerId((cursor >> 32) as u8), cursor as u32 as usize);
            let (room, is_wanted) = ((limit - found.len()).min(64), is_wanted.clone());
            if room == 0 {
                return Ok((found, Some(cursor)));
            }
            let (stretch, next) = self.ask(worker, move |engine, _| {
                let (mut stretch, mut next) = (Vec::new(), None);
                for (place, dialog) in engine.dialogs().from(start).take(STRETCH) {
                    stretch.extend(
                        dialog
                            .filter(|&dialog| is_wanted(dialog))
                            .map(Dialog::summary),
                    );
                    next = Some(place + 1);
                    if stretch.len() == room {
                        break;
                    }
                }
                (stretch, next)
            })?;
            found.extend(stretch.into_iter().map(|dialog| {
                json!({
                    "handset": dialog.handset.address(),
                    "transport": dialog.transport.name(),
                    "kind": if dialog.subscription { "subscription" } else { "call" },
                    "emergency": dialog.emergency,
                    "state": if dialog.is_confirmed { "confirmed" } else { "early" },
                    "peer": dialog.peer,
                    "icid": text(&dialog.icid),
                    "rx_session": dialog.has_session,
                })
            }));
            cursor = next.map_or(((cursor >> 32) + 1) << 32, |next| {
                cursor >> 32 << 32 | next as u64
            });
        }
        Ok((found, None))
    }
}

pub(super) fn describe_handset(shared: &Shared, now: Time, association: &Association) -> Value {
    let Endpoint { protection, .. } = association.handset;
    let registration = |known: &Registration| {
        json!({
            "emergency": known.sos,
            "identities": known.identities.iter().map(|it| text(it.uri)).collect::<Vec<_>>(),
            "expires_in": (known.expires - now).as_secs(),
            "service_route": text(&known.service_route.values),
            "visitor": !known.is_own_subscriber,
            "ended_by_network": known.deregistered,
        })
    };
    let flow = association.flow;
    json!({
        "handset": association.handset.address(),
        "security": match protection {
            Protection::None if flow.remote.transport == crate::flow::Transport::Tls => "tls",
            Protection::None => "ip",
            _ => "ipsec",
        },
        "flow": {
            "transport": flow.remote.transport.name(),
            "remote": flow.remote.address(),
            "local": shared.config.listener(flow.listener).address,
            "connected": association.is_connected(),
            "behind_nat": !association.is_direct(),
        },
        "registrations": association.registrations(now).map(registration).collect::<Vec<_>>(),
    })
}

pub(super) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}
