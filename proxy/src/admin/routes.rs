//! Every path, with who may ask for it.

use super::guard::Access::{self, Change, Open, Read, Search};
use super::http::{Request, Response};
use super::{Service, api, prometheus};
use crate::engine::Phase;

pub(super) type Answer = Result<Response, Response>;

pub(super) struct Route {
    pub(super) access: Access,
    pub(super) answer: fn(&Service, &Request) -> Answer,
}

const TEXT: &str = "text/plain; charset=utf-8";

pub(super) fn find(request: &Request) -> Result<Route, Response> {
    let route = |access, answer| Route { access, answer };
    let route = match &*request.path {
        "/" => route(Open, |_, _| {
            asset("text/html; charset=utf-8", include_str!("page/index.html"))
        }),
        "/page.css" => route(Open, |_, _| {
            asset("text/css", include_str!("page/page.css"))
        }),
        "/page.js" => route(Open, |_, _| {
            asset("text/javascript", include_str!("page/page.js"))
        }),
        "/healthz" => route(Open, health),
        "/readyz" => route(Open, readiness),
        "/metrics" => route(Read, prometheus::metrics),
        "/api/v1/status" => route(Read, api::status),
        "/api/v1/peers" => route(Read, api::peers),
        "/api/v1/numbers" => route(Read, api::numbers),
        "/api/v1/emergencies" => route(Read, api::emergencies),
        "/api/v1/log" => route(Read, api::log),
        "/api/v1/trace" => route(Read, api::trace),
        "/api/v1/ue" => route(Search, api::handset),
        "/api/v1/registrations" => route(Search, api::registrations),
        "/api/v1/dialogs" => route(Search, api::dialogs),
        "/api/v1/ecscf/disable" => route(Change, |it, request| api::enable(it, request, false)),
        "/api/v1/ecscf/enable" => route(Change, |it, request| api::enable(it, request, true)),
        "/api/v1/deregister" => route(Change, api::deregister),
        "/api/v1/reload" => route(Change, api::reload),
        "/api/v1/upgrade" => route(Change, api::upgrade),
        "/api/v1/drain" => route(Change, |it, _| api::drain(it, true)),
        "/api/v1/resume" => route(Change, |it, _| api::drain(it, false)),
        "/api/v1/log/level" => route(Change, api::set_log_level),
        "/api/v1/trace/start" => route(Change, api::start_trace),
        "/api/v1/trace/stop" => route(Change, api::stop_trace),
        _ => return Err(Response::error(404, "no such path")),
    };
    let allowed = if route.access == Change {
        "POST"
    } else {
        "GET, HEAD"
    };
    match allowed.split(", ").any(|method| method == request.method) {
        true => Ok(route),
        false => {
            Err(Response::error(405, format!("this path takes {allowed}")).with("Allow", allowed))
        }
    }
}

fn asset(content_type: &'static str, body: &str) -> Answer {
    Ok(Response::new(200, content_type, body))
}

fn health(service: &Service, _: &Request) -> Answer {
    let stalled = service.control.stalled_workers();
    let lines = stalled
        .iter()
        .map(|it| format!("worker {} has stalled\n", it.0));
    match stalled.is_empty() {
        true => Ok(Response::new(200, TEXT, "ok\n")),
        false => Err(Response::new(503, TEXT, lines.collect::<String>())),
    }
}

/// Peers do not count: all nodes share them, and would all be taken out of service at once.
fn readiness(service: &Service, request: &Request) -> Answer {
    let shared = service.control.shared();
    match shared.phase() {
        _ if shared.keeping.is_standby() => Err(Response::new(503, TEXT, "standby\n")),
        Phase::Serving => health(service, request),
        _ => Err(Response::new(503, TEXT, "draining\n")),
    }
}
