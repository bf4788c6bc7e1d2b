//! A record as an operator may see it: without keys, and without the keyed hashes.

use serde_json::{Value, json};

use super::Record;
use super::codec::decode;
use super::format::{self, Name};
use crate::dialog::icid_of;
use crate::flow::{Endpoint, Protection};

/// `None` if it cannot be read, or is a deletion.
pub(crate) fn describe(record: &Record) -> Option<Value> {
    let body = &record.value.as_ref()?.body;
    Some(match record.name()? {
        Name::Handset(name) => handset(name, &decode(body)?),
        Name::Dialog(name) => dialog(name.emergency, &decode(body)?),
    })
}

fn handset(name: Endpoint, handset: &format::Handset) -> Value {
    let registrations = (handset.association.iter()).flat_map(|it| &it.registrations);
    let registrations = registrations.map(|it| {
        let identities = it.identities.iter().map(|it| text(&it.name_addr));
        json!({
            "emergency": it.sos,
            "identities": identities.collect::<Vec<_>>(),
            "service_route": text(&it.service_route.values),
            "deregistered": it.deregistered,
            "expires": seconds(it.expires),
        })
    });
    let sets = handset.sets.iter().map(|it| {
        let stages = ["temporary", "failed", "new", "current", "old"];
        json!({
            "stage": stages.get(usize::from(it.stage)),
            "alg": text(&it.alg),
            "ealg": text(&it.ealg),
            "encapsulated": it.encapsulated,
            "spi_uc": it.spi_uc,
            "spi_us": it.spi_us,
            "spi_pc": it.spi,
            "spi_ps": it.spi | 1,
            "expires": seconds(it.expires),
        })
    });
    let subscription = handset.subscription.as_ref().map(|it| {
        json!({
            "notifier": it.dialog.as_ref().map(|dialog| text(&dialog.target)),
            "expires": it.dialog.as_ref().and_then(|dialog| seconds(dialog.expires)),
        })
    });
    json!({
        "kind": "handset",
        "handset": endpoint(name),
        "registrations": registrations.collect::<Vec<_>>(),
        "sa_sets": sets.collect::<Vec<_>>(),
        "subscription": subscription,
    })
}

fn dialog(emergency: bool, dialog: &format::Dialog) -> Value {
    let rx = (dialog.session.as_ref()).and_then(|it| decode::<format::RxSession>(it.rx.as_ref()?));
    let routes = dialog.legs.iter().map(|leg| text(&leg.route.values));
    json!({
        "kind": "dialog",
        "handset": endpoint(dialog.handset),
        "emergency": emergency,
        "subscription": dialog.subscription,
        "icid": text(&icid_of(dialog)),
        "routes": routes.collect::<Vec<_>>(),
        "gruu": dialog.gruu.is_some(),
        "rx_session": rx.map(|rx| text(&rx.session_id)),
        "expires": seconds(dialog.expires.min(dialog.session_expires)),
    })
}

fn endpoint(handset: Endpoint) -> String {
    let carrier = match handset.protection {
        Protection::None => handset.transport.name(),
        Protection::Normal => "esp",
        Protection::Emergency => "esp-sos",
    };
    format!("{carrier}:{}", handset.address())
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

/// Since 1970.
fn seconds(date: u64) -> Option<u64> {
    (date != u64::MAX).then_some(date / 1000)
}
