//! Whether Kamailio would take less CPU with other settings than those that it is given.

use anyhow::{Context, Result};

use super::{Method, Rig};
use crate::load::Kind;
use crate::report::{Check, Part};
use crate::rig::proxies::{Proxy, Variant};
use crate::rig::rounds::PROCESS;

/// A smaller gain is within the noise.
const MIN_RATIO: f64 = 0.95;

/// A setting as it stands in the configuration or the flags, and what is tried in its place.
const OVER_UDP: &[(&str, &str)] = &[
    ("-x tlsf", "-x fm"),
    ("-x tlsf", "-x qm"),
    ("-X tlsf", "-X fm"),
    ("\nchildren = 1", "\nchildren = 2"),
    ("\nchildren = 1", "\nchildren = 4"),
    ("identities=>size=20", "identities=>size=12"),
    ("identities=>size=20", "identities=>size=16"),
    ("\"fr_timer\", 2000", "\"fr_timer\", 30000"),
    ("\"retr_timer1\", 500", "\"retr_timer1\", 1500"),
];
const OVER_TCP: &[(&str, &str)] = &[
    ("tcp_children = 1", "tcp_children = 2"),
    ("tcp_async = yes", "tcp_async = no"),
    ("tcp_fd_cache = yes", "tcp_fd_cache = no"),
    ("tcp_delayed_ack = yes", "tcp_delayed_ack = no"),
    ("tcp_poll_method = epoll_lt", "tcp_poll_method = epoll_et"),
];

impl Rig<'_> {
    pub(super) fn kamailio_settings(&self, tcp: bool, checks: &mut Vec<Check>) -> Result<Part> {
        let (name, trials) = match tcp {
            true => ("Kamailio's settings over TCP", OVER_TCP),
            false => ("Kamailio's settings over UDP", OVER_UDP),
        };
        let mut part = Part::new(name, String::new(), Vec::new());
        for &(given, tried) in trials {
            let mut entries = [
                self.entry(0, Proxy::Kamailio, Variant::AsGiven),
                self.entry(1, Proxy::Kamailio, Variant::Trial { given, tried }),
            ];
            (entries[0].name, entries[1].name) = ("as given".into(), tried.trim().into());
            if tcp {
                entries = entries.map(|entry| self.over_tcp(entry));
            }
            let rounds = self.alternate(Method::Turns, Kind::NormalCall, entries.into());
            let rounds = rounds.with_context(|| tried.trim())?;
            let ratio = rounds.ratio("CPU", PROCESS, 1, 0);
            eprintln!("{}: {:.3}", ratio.name, ratio.value);
            checks.push(Check::at_least(&ratio.name, Some(ratio.value), MIN_RATIO));
            part.figures.push(ratio);
            part.method = rounds.method;
        }
        Ok(part)
    }
}
