//! `/metrics`, in the text format of Prometheus. Operators' rules depend on every name here.

use std::fmt::Display;
use std::sync::atomic::Ordering::Relaxed;
use std::time::UNIX_EPOCH;

use super::Service;
use super::http::{Request, Response};
use super::readings::{self, PHASES, PRIORITIES, VERSION, sum};
use super::routes::Answer;
use crate::engine::Shared;
use crate::io::{Crew, Xdp};
use crate::metrics::{Ending, Fate, Kind, Reason, SETUP_BOUNDS};
use crate::state::Keeping;
use crate::time::Time;

/// Samples belong to the family that was named last.
#[derive(Default)]
struct Exposition {
    text: String,
    family: &'static str,
}

impl Exposition {
    fn family(&mut self, kind: &str, name: &'static str, help: &str) -> &mut Self {
        self.text += &format!("# HELP mayday_{name} {help}\n# TYPE mayday_{name} {kind}\n");
        self.family = name;
        self
    }

    fn counter(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.family("counter", name, help)
    }

    fn gauge(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.family("gauge", name, help)
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.part("", labels, value);
    }

    /// Labels are our own words and addresses, which need no escaping.
    fn part(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let pairs: Vec<_> = labels
            .iter()
            .map(|(name, value)| format!("{name}=\"{value}\""))
            .collect();
        let labels = if pairs.is_empty() {
            String::new()
        } else {
            format!("{{{}}}", pairs.join(","))
        };
        self.text += &format!("mayday_{}{suffix}{labels} {value}\n", self.family);
    }
}

pub(super) fn metrics(service: &Service, _: &Request) -> Answer {
    let (crew, mut out) = (&*service.control.crew, Exposition::default());
    let shared = crew.shared();
    node(&mut out, crew, &shared);
    requests(&mut out, &shared);
    emergency_calls(&mut out, &shared);
    kernel(&mut out, service);
    tables(&mut out, crew, &shared);
    peers(&mut out, &shared);
    outputs(&mut out, &shared);
    if shared.config.state.is_some() {
        state(&mut out, crew, &shared.keeping);
    }
    Ok(Response::new(
        200,
        "text/plain; version=0.0.4; charset=utf-8",
        out.text,
    ))
}

fn node(out: &mut Exposition, crew: &Crew, shared: &Shared) {
    out.gauge("build_info", "The version that is running.")
        .sample(&[("version", VERSION)], 1);
    let started = crew.wall_clock(Time::default()).duration_since(UNIX_EPOCH);
    out.gauge("start_time_seconds", "When it started, in Unix time.")
        .sample(&[], started.unwrap_or_default().as_secs());
    out.gauge("workers", "Worker threads.")
        .sample(&[], shared.counters.len());
    out.gauge("phase", "1 for the phase that it is in.");
    for (phase, name) in PHASES {
        out.sample(&[("phase", name)], u8::from(shared.phase() == phase));
    }
    let reloads = &shared.reloads;
    out.counter("config_reloads_total", "Reloads of the configuration.");
    out.sample(&[("outcome", "succeeded")], reloads.succeeded.load(Relaxed));
    out.sample(&[("outcome", "failed")], reloads.failed.load(Relaxed));
    out.gauge(
        "config_last_reload_successful",
        "0 while the last reload has failed.",
    )
    .sample(&[], u8::from(!reloads.has_last_failed.load(Relaxed)));
}

fn requests(out: &mut Exposition, shared: &Shared) {
    out.counter(
        "requests_total",
        "SIP requests, by what Mayday did with them.",
    );
    for (emergency, priority) in PRIORITIES {
        for &(kind, class) in Kind::ALL {
            for &(fate, outcome) in Fate::ALL {
                let labels = [
                    ("priority", priority),
                    ("class", class),
                    ("outcome", outcome),
                ];
                out.sample(
                    &labels,
                    sum(shared, |it| it.traffic.requests(emergency, kind, fate)),
                );
            }
        }
    }
    out.counter(
        "register_responses_total",
        "Final responses to REGISTERs that were forwarded.",
    );
    for (index, status) in ["2xx", "3xx", "4xx", "5xx", "6xx"].into_iter().enumerate() {
        out.sample(
            &[("status", status)],
            sum(shared, |it| &it.traffic.register_responses[index]),
        );
    }
    out.counter(
        "refusals_total",
        "Messages, packets and connections that were refused, dropped or given up.",
    );
    for &reason in Reason::ALL {
        out.sample(
            &[("reason", reason.label())],
            sum(shared, |it| it.refusals(reason)),
        );
    }
    out.gauge("calls", "Calls that are ringing or up.")
        .sample(&[], sum(shared, |it| &it.calls));
}

fn emergency_calls(out: &mut Exposition, shared: &Shared) {
    out.counter(
        "emergency_calls_total",
        "Emergency INVITEs that were forwarded, by how they ended.",
    );
    for &(ending, outcome) in Ending::ALL {
        out.sample(
            &[("outcome", outcome)],
            sum(shared, |it| &it.traffic.emergency_calls[ending as usize]),
        );
    }
    out.family(
        "histogram",
        "emergency_setup_seconds",
        "From first forwarding an emergency INVITE until it rings or is answered.",
    );
    let bounds = SETUP_BOUNDS.iter().map(|&it| (it as f64 / 1e3).to_string());
    let mut count = 0;
    for (index, bound) in bounds.chain(["+Inf".into()]).enumerate() {
        count += sum(shared, |it| &it.traffic.setups[index]);
        out.part("_bucket", &[("le", &bound)], count);
    }
    out.part(
        "_sum",
        &[],
        sum(shared, |it| &it.traffic.setup_micros) as f64 / 1e6,
    );
    out.part("_count", &[], count);
}

fn kernel(out: &mut Exposition, service: &Service) {
    let lanes = service.kernel_drops.lanes(&service.control.crew);
    out.counter(
        "kernel_drops_total",
        "UDP datagrams that the kernel dropped before Mayday read them.",
    );
    for (&(side, name), lane) in &lanes {
        out.sample(&[("side", side), ("lane", name)], lane.drops);
    }
    out.gauge(
        "kernel_queue_fill_ratio",
        "How full the fullest UDP or ESP receive queue of a lane is.",
    );
    for (&(side, name), lane) in &lanes {
        out.sample(&[("side", side), ("lane", name)], lane.fill);
    }
    out.counter("xdp_frames_total", "Frames that went through AF_XDP.");
    for (interface, direction, count) in service.control.crew.xdp.iter().flat_map(Xdp::frames) {
        out.sample(&[("interface", interface), ("direction", direction)], count);
    }
}

fn tables(out: &mut Exposition, crew: &Crew, shared: &Shared) {
    let tables = readings::tables(crew);
    out.gauge("table_entries", "Entries in a table.");
    for (table, entries, _) in tables {
        out.sample(&[("table", table)], entries);
    }
    out.gauge(
        "table_limit_entries",
        "Entries at which a table takes only emergencies.",
    );
    for (table, _, limit) in tables {
        limit
            .into_iter()
            .for_each(|limit| out.sample(&[("table", table)], limit));
    }
    out.gauge(
        "transaction_memory_bytes",
        "Bytes of messages that transactions keep.",
    )
    .sample(&[], sum(shared, |it| &it.transaction_bytes));
    out.gauge(
        "transaction_memory_limit_bytes",
        "The value of limits.transaction_memory.",
    )
    .sample(&[], shared.config.limits.transaction_memory);
}

fn peers(out: &mut Exposition, shared: &Shared) {
    let peers = readings::peers(shared);
    let samples = |out: &mut Exposition, holds: fn(&readings::Peer) -> bool| {
        for peer in &peers {
            let address = peer.address.to_string();
            let labels = [
                ("role", peer.role),
                ("address", &address),
                ("transport", peer.transport),
            ];
            out.sample(&labels, u8::from(holds(peer)));
        }
    };
    samples(
        out.gauge(
            "peer_up",
            "0 for an E-CSCF, registrar or PCRF that is found down.",
        ),
        |it| it.is_up,
    );
    samples(
        out.gauge(
            "peer_enabled",
            "0 for a peer that the operator has disabled.",
        ),
        |it| it.is_enabled,
    );
    out.counter(
        "rx_failures_total",
        "What went wrong with requests to a PCRF.",
    );
    for (reason, total) in shared.rx.health.failures() {
        out.sample(&[("reason", reason)], total);
    }
}

fn outputs(out: &mut Exposition, shared: &Shared) {
    let records = &shared.records;
    out.counter(
        "emergency_records_written_total",
        "Records of emergency attempts that were written.",
    )
    .sample(&[], records.written());
    out.counter(
        "emergency_records_lost_total",
        "Records of emergency attempts that could not be written.",
    )
    .sample(&[], records.lost());
    out.gauge(
        "emergency_records_failing",
        "1 while records cannot be written.",
    )
    .sample(&[], u8::from(records.is_failing()));
    out.counter(
        "trace_dropped_total",
        "Messages that are missing from a trace.",
    )
    .sample(&[], shared.tracer.dropped());
    out.counter("log_dropped_total", "Lines that are missing from the log.")
        .sample(&[], crate::log::dropped());
}

fn state(out: &mut Exposition, crew: &Crew, keeping: &Keeping) {
    let health = &keeping.health;
    let lag = crew.now() - health.durable_until();
    out.gauge(
        "state_lag_seconds",
        "The store has every change that is older; on a standby, this node has.",
    )
    .sample(&[], format!("{:.3}", lag.as_secs_f64()));
    out.gauge(
        "state_epoch",
        "The epoch of this process; 0 while it has none.",
    )
    .sample(&[], keeping.epoch.load(Relaxed));
    for (name, help, value) in [
        (
            "state_store_up",
            "1 while the store answers.",
            health.is_up.load(Relaxed),
        ),
        (
            "state_holder",
            "1 while this node has the right to write the state.",
            health.is_holder.load(Relaxed),
        ),
        (
            "state_standby",
            "1 while the service address is on another node.",
            keeping.is_standby(),
        ),
        (
            "state_restoring",
            "1 while the state is being loaded.",
            keeping.is_restoring(),
        ),
    ] {
        out.gauge(name, help).sample(&[], u8::from(value));
    }
    for (name, help, count) in [
        (
            "state_written_total",
            "Records that were written or deleted.",
            &health.written,
        ),
        (
            "state_restored_total",
            "Records that were taken from the store.",
            &health.restored,
        ),
        (
            "state_unreadable_total",
            "Records that could not be read.",
            &health.unusable,
        ),
        (
            "state_failures_total",
            "Calls to the store that failed.",
            &health.failures,
        ),
        (
            "state_set_aside_total",
            "Damaged state files that were set aside.",
            &health.set_aside,
        ),
    ] {
        out.counter(name, help).sample(&[], count.load(Relaxed));
    }
}
