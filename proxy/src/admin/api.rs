//! The JSON API.

use std::sync::atomic::Ordering::Relaxed;

use serde_json::{Map, Value, json};

use super::Service;
use super::http::{Request, Response};
use super::readings::{self, PHASES, PRIORITIES, VERSION, sum};
use super::routes::Answer;
use crate::control::Control;
use crate::engine::{Phase, Shared};
use crate::metrics::{Ending, Fate, Kind, Reason};
use crate::trace::Selector;

const PAGE: usize = 100;
const LARGEST_PAGE: usize = 10_000;

pub(super) fn status(service: &Service, _: &Request) -> Answer {
    let crew = &service.control.crew;
    let shared = &*crew.shared();
    let requests = object(PRIORITIES.map(|(emergency, priority)| {
        let total = |fate| -> u64 {
            let of_kind = |&(kind, _): &(Kind, _)| {
                sum(shared, |it| it.traffic.requests(emergency, kind, fate))
            };
            Kind::ALL.iter().map(of_kind).sum()
        };
        (
            priority,
            object(Fate::ALL.iter().map(|&(fate, name)| (name, total(fate)))),
        )
    }));
    let endings = Ending::ALL.iter().map(|&(ending, name)| {
        (
            name,
            sum(shared, |it| &it.traffic.emergency_calls[ending as usize]),
        )
    });
    let tables = readings::tables(crew).map(
        |(table, entries, limit)| json!({ "table": table, "entries": entries, "limit": limit }),
    );
    let refusals = Reason::ALL.iter().filter_map(|&reason| {
        let count = sum(shared, |it| it.refusals(reason));
        (count > 0).then(
            || json!({ "reason": reason.label(), "count": count, "text": reason.explanation() }),
        )
    });
    let lanes = service.kernel_drops.lanes(crew);
    ok(json!({
        "version": VERSION,
        "domain": shared.config.node.domain,
        "phase": phase(shared),
        "uptime": crew.now().as_millis() as f64 / 1e3,
        "workers": shared.counters.len(),
        "calls": sum(shared, |it| &it.calls),
        "requests": requests,
        "emergency_calls": object(endings),
        "kernel_drops": lanes.values().map(|lane| lane.drops).sum::<u64>(),
        "tables": tables,
        "peers": peer_list(shared),
        "refusals": refusals.collect::<Vec<_>>(),
        "last_reload_failed": shared.reloads.has_last_failed.load(Relaxed),
        "state": shared.config.state.as_ref().map(|_| {
            let (keeping, health) = (&shared.keeping, &shared.keeping.health);
            json!({
                "standby": keeping.is_standby(),
                "store_up": health.is_up.load(Relaxed),
                "holder": health.is_holder.load(Relaxed),
                "restoring": keeping.is_restoring(),
                "epoch": keeping.epoch.load(Relaxed),
                "lag": (crew.now() - health.durable_until()).as_millis() as f64 / 1e3,
                "set_aside": health.set_aside.load(Relaxed),
            })
        }),
        "records": {
            "written": shared.records.written(),
            "lost": shared.records.lost(),
            "failing": shared.records.is_failing(),
        },
    }))
}

pub(super) fn peers(service: &Service, _: &Request) -> Answer {
    ok(json!({ "items": peer_list(&service.control.shared()) }))
}

pub(super) fn numbers(service: &Service, _: &Request) -> Answer {
    let config = &service.control.shared().config;
    let partners =
        (config.roaming.iter()).map(|partner| (partner.domains.join(", "), &partner.numbers));
    let mut items = Vec::new();
    for (list, numbers) in [("local".into(), &config.emergency.numbers)]
        .into_iter()
        .chain(partners)
    {
        items.extend(numbers.iter().map(|number| {
            let service = format!("urn:service:{}", number.service);
            json!({ "list": list, "number": number.digits, "service": service })
        }));
    }
    ok(json!({ "items": items }))
}

pub(super) fn emergencies(service: &Service, _: &Request) -> Answer {
    ok(json!({ "items": service.control.shared().records.recent() }))
}

pub(super) fn handset(service: &Service, request: &Request) -> Answer {
    let known = service
        .control
        .handset(&handset_id(&service.control, request)?);
    ok(known.map_err(failure(503))?)
}

pub(super) fn registrations(service: &Service, request: &Request) -> Answer {
    let (after, limit) = paging(request)?;
    page(service.control.registrations(after, limit))
}

pub(super) fn dialogs(service: &Service, request: &Request) -> Answer {
    let (after, limit) = paging(request)?;
    page(
        service
            .control
            .dialogs(after, limit)
            .map_err(failure(503))?,
    )
}

pub(super) fn enable(service: &Service, request: &Request, enabled: bool) -> Answer {
    let changed = service
        .control
        .enable_ecscf(&request.require("name")?, enabled);
    let (changed, pool) = (
        changed.map_err(failure(404))?,
        service.control.shared().ecscfs.pool(),
    );
    let left = pool.members.iter().filter(|it| it.is_enabled()).count();
    ok(json!({ "changed": changed, "enabled": left }))
}

pub(super) fn deregister(service: &Service, request: &Request) -> Answer {
    let ended = service
        .control
        .deregister(&handset_id(&service.control, request)?);
    ok(json!({ "ended": ended.map_err(failure(503))? }))
}

pub(super) fn reload(service: &Service, _: &Request) -> Answer {
    service.control.reload().map_err(failure(409))?;
    ok(json!({ "reloaded": true }))
}

/// If it succeeds, the new binary answers with [`upgraded`].
pub(super) fn upgrade(service: &Service, request: &Request) -> Answer {
    let connection = request
        .connection
        .as_ref()
        .and_then(|it| it.try_clone().ok());
    let connection = connection.ok_or_else(|| Response::error(503, "no descriptor is free"))?;
    Err(Response::error(409, service.control.upgrade(connection)))
}

pub(super) fn upgraded() -> Response {
    Response::json(&json!({ "upgraded": true, "version": VERSION }))
}

pub(super) fn drain(service: &Service, is_draining: bool) -> Answer {
    service.control.set_draining(is_draining);
    let shared = service.control.shared();
    if !is_draining && shared.phase() == Phase::Stopping {
        return Err(Response::error(
            409,
            "it has been told to stop, which cannot be undone",
        ));
    }
    ok(json!({ "phase": phase(&shared) }))
}

pub(super) fn log(_: &Service, _: &Request) -> Answer {
    ok(json!({ "level": crate::log::level() }))
}

pub(super) fn set_log_level(service: &Service, request: &Request) -> Answer {
    crate::log::set_level(&request.require("level")?).map_err(failure(400))?;
    log(service, request)
}

pub(super) fn trace(service: &Service, _: &Request) -> Answer {
    ok(service.control.trace_status())
}

pub(super) fn start_trace(service: &Service, request: &Request) -> Answer {
    let selector = Selector::parse(&request.require("id")?).map_err(failure(400))?;
    service
        .control
        .start_trace(selector)
        .map_err(failure(409))?;
    trace(service, request)
}

pub(super) fn stop_trace(service: &Service, request: &Request) -> Answer {
    let selector = request.parameter("id").map(|id| Selector::parse(&id));
    service
        .control
        .stop_trace(selector.transpose().map_err(failure(400))?);
    trace(service, request)
}

fn phase(shared: &Shared) -> Option<&'static str> {
    let now = shared.phase();
    PHASES
        .into_iter()
        .find_map(|(phase, name)| (phase == now).then_some(name))
}

fn peer_list(shared: &Shared) -> Value {
    let describe = |peer: readings::Peer| {
        json!({
            "role": peer.role,
            "address": peer.address,
            "transport": peer.transport,
            "uri": peer.uri,
            "up": peer.is_up,
            "enabled": peer.is_enabled,
        })
    };
    readings::peers(shared).into_iter().map(describe).collect()
}

fn handset_id(control: &Control, request: &Request) -> Result<String, Response> {
    let id = request.require("id")?;
    control.check_query(&id).map_err(failure(400))?;
    Ok(id)
}

fn paging(request: &Request) -> Result<(Option<u64>, usize), Response> {
    let after = request
        .parameter("after")
        .map(|text| text.parse())
        .transpose();
    let after = after.map_err(|_| Response::error(400, "`after` is the `next` of a page"))?;
    match request.parameter("limit").map_or(Ok(PAGE), |it| it.parse()) {
        Ok(limit @ 1..=LARGEST_PAGE) => Ok((after, limit)),
        _ => Err(Response::error(
            400,
            format!("`limit` is from 1 to {LARGEST_PAGE}"),
        )),
    }
}

/// The cursor is text, since many readers of JSON keep only 53 bits of a number.
fn page((items, next): (Vec<Value>, Option<u64>)) -> Answer {
    ok(json!({ "items": items, "next": next.map(|next| next.to_string()) }))
}

fn object<T: Into<Value>>(
    pairs: impl IntoIterator<Item = (&'static str, T)>,
) -> Map<String, Value> {
    pairs
        .into_iter()
        .map(|(key, value)| (key.into(), value.into()))
        .collect()
}

fn ok(value: Value) -> Answer {
    Ok(Response::json(&value))
}

fn failure(status: u16) -> impl Fn(String) -> Response {
    move |problem| Response::error(status, problem)
}
