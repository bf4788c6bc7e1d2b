//! The log of the `mayday` program: [`tracing`] events, as lines on standard error.
//!
//! Whoever logs only puts a line into a bounded queue. A thread of its own does the writing, so a
//! reader that has stopped holds up nothing else.

mod limit;
mod line;
mod mask;
mod writer;

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::prelude::*;

use self::limit::Limiter;
use self::line::{Line, Style};
pub(crate) use self::writer::flush;
use crate::config::Log;

/// Each includes those before it.
pub(crate) const LEVELS: [(&str, Level); 4] = [
    ("error", Level::ERROR),
    ("warn", Level::WARN),
    ("info", Level::INFO),
    ("debug", Level::DEBUG),
];

/// An index into [`LEVELS`].
static LEVEL: AtomicUsize = AtomicUsize::new(2);
static IS_JSON: AtomicBool = AtomicBool::new(false);
static IS_MASKED: AtomicBool = AtomicBool::new(true);
static DROPPED: AtomicU64 = AtomicU64::new(0);

/// Becomes the subscriber of the process.
pub(crate) fn start(settings: &Log) -> io::Result<()> {
    configure(settings);
    writer::start()?;
    let logger = Logger {
        origin: Instant::now(),
        limiter: Limiter::new(),
    };
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(logger))
        .map_err(io::Error::other)
}

/// Overrules an earlier [`set_level`].
pub(crate) fn configure(settings: &Log) {
    if let Some(index) = LEVELS.iter().position(|it| it.1 == settings.level) {
        LEVEL.store(index, Relaxed);
    }
    IS_JSON.store(settings.is_json, Relaxed);
    IS_MASKED.store(settings.is_masked, Relaxed);
}

/// Holds until the next reload.
pub(crate) fn set_level(name: &str) -> Result<(), String> {
    let index = (LEVELS.iter()).position(|(known, _)| known.eq_ignore_ascii_case(name.trim()));
    let unknown = "no such log level; there are error, warn, info and debug";
    LEVEL.store(index.ok_or(unknown)?, Relaxed);
    Ok(())
}

pub(crate) fn level() -> String {
    LEVELS[LEVEL.load(Relaxed)].0.to_owned()
}

/// Lines that were over the rate limit, found the queue full, or could not be written.
pub(crate) fn dropped() -> u64 {
    DROPPED.load(Relaxed)
}

fn count_drop() {
    DROPPED.fetch_add(1, Relaxed);
}

fn style() -> Style {
    Style {
        is_json: IS_JSON.load(Relaxed),
        is_masked: IS_MASKED.load(Relaxed),
    }
}

struct Logger {
    origin: Instant,
    limiter: Limiter,
}

impl<S: Subscriber> Layer<S> for Logger {
    fn register_callsite(&self, site: &'static Metadata<'static>) -> Interest {
        match is_own(site) {
            true => Interest::sometimes(),
            false => Interest::never(),
        }
    }

    fn enabled(&self, site: &Metadata<'_>, _: Context<'_, S>) -> bool {
        is_own(site) && *site.level() <= LEVELS[LEVEL.load(Relaxed)].1
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let site = event.metadata();
        let place = std::ptr::from_ref(site).addr();
        if !answers_operator(site) && !self.limiter.admits(place, self.origin.elapsed()) {
            return count_drop();
        }
        writer::enqueue(Line::of(event).render(style()));
    }
}

/// Libraries would log what they read from the network.
fn is_own(site: &Metadata<'_>) -> bool {
    site.target().split("::").next() == Some("mayday")
}

/// Only a signal or a command causes these lines, and whoever gave it waits for them.
fn answers_operator(site: &Metadata<'_>) -> bool {
    matches!(site.target(), "mayday::server" | "mayday::server::upgrade")
        || site.target().starts_with("mayday::control")
}
