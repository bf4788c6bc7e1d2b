//! What the new binary makes of a snapshot.

use std::io;
use std::net::TcpStream;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use zeroize::Zeroizing;

use super::records;
use super::snapshot::{self, Head, Section};
use crate::engine::{Engine, Outbox, Phase, Shared};
use crate::flow::WorkerId;
use crate::io::{Inherited, claim, monotonic_clock};
use crate::state::Origin;
use crate::state::codec::{Clock, Reader};
use crate::time::Time;

/// Empty at an ordinary start.
#[derive(Default)]
pub(crate) struct Inheritance {
    pub(crate) sockets: Inherited,
    pub(crate) state: Option<Origin>,
    /// That of [`Time`].
    pub(crate) origin: Option<Instant>,
    /// When the old workers were told to rest.
    pub(crate) paused: Option<Time>,
    pub(crate) askers: Vec<TcpStream>,
    pub(crate) work: Work,
}

/// The sections of a snapshot.
#[derive(Default)]
pub(crate) struct Work {
    bytes: Zeroizing<Vec<u8>>,
    start: usize,
}

/// What the start must know of the old binary.
#[derive(Default)]
pub(crate) struct Predecessor {
    pub(crate) had_pcrf: bool,
    /// Whether the snapshot has every record, so that the store can add nothing but what has ended.
    pub(crate) has_left_all: bool,
}

impl Inheritance {
    pub(crate) fn receive() -> io::Result<Self> {
        let Some(bytes) = snapshot::receive()? else {
            return Ok(Self::default());
        };
        let mut input = Reader(&bytes);
        let head: Head = input.get().ok_or(io::ErrorKind::InvalidData)?;
        let start = bytes.len() - input.0.len();
        if snapshot::sections(input.0).any(|section| section.is_none()) {
            tracing::warn!(
                "the old binary has left part of its state in another version of the format, which is skipped; \
                 requests that were under way may fail"
            );
        }
        let sockets = head.sockets.into_iter().filter_map(claim);
        let tunnels = head.tunnels.into_iter();
        let tunnels = tunnels.filter_map(|(device, index)| Some((claim(device)?, index)));
        let askers = head.askers.into_iter().filter_map(claim);
        // In this order, so that time cannot run backward.
        let (now, age) = (Instant::now(), monotonic_clock());
        Ok(Self {
            sockets: Inherited::new(sockets.collect(), tunnels.collect()),
            state: Some(Origin {
                identity: head.identity,
                epoch: head.epoch,
                run: 0,
            }),
            origin: now.checked_sub(age.saturating_sub(Duration::from_nanos(head.origin))),
            paused: Some(head.paused),
            askers: askers.map(TcpStream::from).collect(),
            work: Work { bytes, start },
        })
    }
}

impl Work {
    fn sections(&self, wanted: Section) -> impl Iterator<Item = &[u8]> {
        let sections = snapshot::sections(&self.bytes[self.start..]).flatten();
        sections.filter_map(move |(section, bytes)| (section == wanted).then_some(bytes))
    }

    pub(crate) fn restore_node(&self, shared: &Shared) -> Predecessor {
        let restore = |mut input: Reader| {
            let (is_draining, (had_pcrf, has_left_all)) = input.get()?;
            if is_draining {
                shared.phase.store(Phase::Draining as u8, Relaxed);
            }
            shared.registrars.inherit(&shared.config, &mut input)?;
            shared.ecscfs.inherit(&shared.config, &mut input)?;
            let has_left_all = has_left_all && self.sections(Section::Records).next().is_some();
            Some(Predecessor {
                had_pcrf,
                has_left_all,
            })
        };
        self.sections(Section::Node)
            .map(Reader)
            .find_map(restore)
            .unwrap_or_default()
    }

    /// Gives `worker` its handsets and dialogs.
    pub(crate) fn restore_records(&self, engine: &mut Engine, now: Time, worker: WorkerId) {
        let (clock, workers) = (Clock::at(now), engine.shared().config.node.workers);
        let sections = self.sections(Section::Records);
        for record in sections.flat_map(|bytes| records::read(bytes, worker, workers)) {
            engine.inherit(clock, &[record]);
        }
    }

    /// Comes once every worker has its handsets and dialogs.
    pub(crate) fn resume(&self, engine: &mut Engine, now: Time, out: &mut Outbox) {
        let sections = self.sections(Section::Underway);
        let lost: usize = sections.map(|it| engine.read_underway(now, it, out)).sum();
        if lost > 0 {
            tracing::warn!("{lost} transactions are given up, since their listeners are gone");
        }
    }
}
