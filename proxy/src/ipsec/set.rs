//! The four SAs that one authentication makes (TS 33.203 7.1).

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64};

use mayday_esp::{Header, ReplayWindow, Suite, Transform};
use smallvec::SmallVec;

use super::Proposal;
use super::ranges::Ranges;
use crate::flow::{Endpoint, ListenerId, Sa};
use crate::metrics::Reason;
use crate::security::Key;
use crate::state::Keeping;
use crate::time::Time;

/// The low bits of our SPIs: the SA ends at our server port; its lane is the emergency one. The
/// rest leaves the owning worker as its remainder.
pub(super) const SPI_SERVER: u32 = 1;
pub(crate) const SPI_EMERGENCY: u32 = 2;
pub(crate) const SPI_FLAG_BITS: u32 = 2;

/// Those of one handset, oldest first. It has at most one in each stage, and never both an old and
/// a new one.
pub(super) type Sets = SmallVec<[Arc<Set>; 2]>;

/// TS 24.229 5.2.2.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// Its challenge awaits an answer.
    Temporary,
    /// Its authentication has failed. It stays only to deliver the news, or for an emergency call.
    Failed,
    /// It is established, but the handset has not used it yet.
    New,
    /// Requests are sent over it.
    Current,
    /// It takes what is still on its way.
    Old,
}

impl Stage {
    /// In stored order.
    pub(super) const ALL: [Self; 5] = [
        Self::Temporary,
        Self::Failed,
        Self::New,
        Self::Current,
        Self::Old,
    ];

    pub(crate) fn is_established(self) -> bool {
        !matches!(self, Self::Temporary | Self::Failed)
    }
}

/// What a message proves by the set that it came over.
#[derive(Clone, Copy)]
pub(crate) struct Proof {
    /// The private user identity that the keys were issued for.
    pub(crate) user: Key,
    pub(crate) spi: u32,
    pub(crate) stage: Stage,
    pub(crate) encapsulated: bool,
}

/// Any thread may read it. Only the handset's owner changes it.
pub(crate) struct Set {
    /// Ours, at the client port.
    pub(super) spi: u32,
    /// The same in all sets that follow from one another by re-authentication. Their TCP
    /// connections are known by it, so one outlives a change of sets, and no other user joins it.
    pub(super) lineage: u32,
    /// Its port is the handset's protected server port.
    pub(super) handset: Endpoint,
    /// The protected UDP listener at our end.
    pub(super) listener: ListenerId,
    pub(crate) proposal: Proposal,
    pub(super) user: Key,
    /// Whether its first REGISTER came in clear text.
    pub(crate) is_initial: bool,
    pub(super) transform: Transform,
    /// A secret from which its IVs are made.
    pub(super) unique: u64,
    pub(super) ranges: Ranges,
    pub(super) state: State,
}

#[derive(Default)]
pub(super) struct State {
    stage: AtomicU8,
    expires: AtomicU64,
    /// Where a NAT takes its packets; 0 until one has come.
    pub(super) outer_port: AtomicU16,
    received: AtomicU32,
    sent: AtomicU32,
    dropped: AtomicU32,
    /// The place of the last drop's reason in [`Reason::ALL`].
    last_drop: AtomicU8,
    /// At our client port, then at our server port.
    pairs: [Pair; 2],
}

/// What an operator is shown: all but the keys.
pub(crate) struct Summary {
    pub(crate) handset: Endpoint,
    pub(crate) stage: Stage,
    pub(crate) suite: Suite,
    pub(crate) encapsulated: bool,
    pub(crate) port_uc: u16,
    /// spi_uc, spi_us, spi_pc and spi_ps.
    pub(crate) spis: [u32; 4],
    pub(crate) expires: Time,
    pub(crate) received: u32,
    pub(crate) sent: u64,
    pub(crate) dropped: u32,
    pub(crate) last_drop: Option<Reason>,
}

/// The inbound and the outbound SA of one of our ports.
#[derive(Default)]
pub(super) struct Pair {
    highest: AtomicU32,
    seen: AtomicU64,
    /// The window is from a store, so it may lack packets that another process took.
    pub(super) is_stale: AtomicBool,
    /// The last sequence number.
    pub(super) sent: AtomicU32,
    /// When a TCP segment last came.
    heard: AtomicU64,
}

impl Set {
    pub(super) fn stage(&self) -> Stage {
        Stage::ALL[usize::from(self.state.stage.load(Relaxed))]
    }

    pub(super) fn enter(&self, stage: Stage) {
        self.state.stage.store(stage as u8, Relaxed);
    }

    pub(super) fn expires(&self) -> Time {
        Time::from_nanos(self.state.expires.load(Relaxed))
    }

    pub(super) fn expire_at(&self, time: Time) {
        self.state.expires.store(time.as_nanos(), Relaxed);
    }

    pub(super) fn expire_by(&self, time: Time) {
        self.expire_at(self.expires().min(time));
    }

    pub(super) fn pair(&self, at_server: bool) -> &Pair {
        &self.state.pairs[usize::from(at_server)]
    }

    /// `None` if there is none left.
    pub(super) fn next_sequence(&self, keeping: &Keeping, at_server: bool) -> Option<u32> {
        let mut next = None;
        let advance = |sent| {
            next = self.ranges.next(keeping, sent);
            next
        };
        (self.pair(at_server).sent)
            .fetch_update(Relaxed, Relaxed, advance)
            .ok()?;
        let count = &self.state.sent;
        count.store(count.load(Relaxed).saturating_add(1), Relaxed);
        next
    }

    /// Whether a store has it, or is to have it.
    pub(super) fn is_kept(&self) -> bool {
        self.stage().is_established() || self.ranges.is_shared()
    }

    /// The handset's port that belongs with one of ours.
    pub(super) fn peer_port(&self, at_server: bool) -> u16 {
        match at_server {
            true => self.proposal.port_uc,
            false => self.proposal.port_us,
        }
    }

    /// How a flow names it: by `id`, which is its SPI over UDP and its lineage over TCP.
    pub(super) fn sa(&self, id: u32) -> Sa {
        Sa {
            protection: self.handset.protection,
            server_port: self.handset.port,
            id,
        }
    }

    /// Counts an inbound packet, which may have been dropped.
    pub(super) fn count(&self, dropped: Option<Reason>) {
        let count = dropped.map_or(&self.state.received, |_| &self.state.dropped);
        count.store(count.load(Relaxed).saturating_add(1), Relaxed);
        if let Some(reason) = dropped {
            self.state.last_drop.store(reason as u8, Relaxed);
        }
    }

    pub(super) fn summary(&self) -> Summary {
        let (proposal, state) = (&self.proposal, &self.state);
        let dropped = state.dropped.load(Relaxed);
        Summary {
            handset: self.handset,
            stage: self.stage(),
            suite: proposal.suite,
            encapsulated: proposal.encapsulated,
            port_uc: proposal.port_uc,
            spis: [
                proposal.spi_uc,
                proposal.spi_us,
                self.spi,
                self.spi | SPI_SERVER,
            ],
            expires: self.expires(),
            received: state.received.load(Relaxed),
            sent: state.sent.load(Relaxed).into(),
            dropped,
            last_drop: (dropped > 0)
                .then(|| Reason::ALL[usize::from(state.last_drop.load(Relaxed))]),
        }
    }

    pub(super) fn proof(&self) -> Proof {
        Proof {
            user: self.user,
            spi: self.spi,
            stage: self.stage(),
            encapsulated: self.proposal.encapsulated,
        }
    }
}

impl Pair {
    pub(super) fn window(&self) -> ReplayWindow {
        ReplayWindow {
            highest: self.highest.load(Relaxed),
            seen: self.seen.load(Relaxed),
        }
    }

    pub(super) fn set_window(&self, window: ReplayWindow) {
        self.highest.store(window.highest, Relaxed);
        self.seen.store(window.seen, Relaxed);
    }

    /// Notes a genuine packet. The first after a restore shows how far the handset has come.
    pub(super) fn accept(&self, sequence: u32) {
        self.set_window(match self.is_stale.load(Relaxed) {
            true => ReplayWindow::closed_at(sequence),
            false => self.window().with(sequence),
        });
        self.is_stale.store(false, Relaxed);
    }

    pub(super) fn hear(&self, now: Time) {
        self.heard.store(now.as_nanos().saturating_add(1), Relaxed);
    }
}

pub(crate) fn is_in_emergency_lane(packet: &[u8]) -> bool {
    Header::parse(packet).is_some_and(|header| header.spi & SPI_EMERGENCY != 0)
}

pub(super) fn in_stage(sets: &[Arc<Set>], stage: Stage) -> Option<&Arc<Set>> {
    sets.iter().find(|set| set.stage() == stage)
}

/// The set for requests. An emergency call may have to do with the last that the handset has used.
pub(super) fn current<'a>(sets: impl IntoIterator<Item = &'a Arc<Set>>) -> Option<&'a Arc<Set>> {
    sets.into_iter().max_by_key(|set| {
        let stage = set.stage();
        let is_used = set.state.pairs.iter().any(|pair| pair.window().highest > 0);
        (stage == Stage::Current, stage.is_established(), is_used)
    })
}

/// The set that the handset last used for a connection between its `port` and one of ours.
pub(super) fn of_connection(
    sets: &[Arc<Set>],
    lineage: u32,
    at_server: bool,
    port: u16,
) -> Option<&Arc<Set>> {
    let fits = |set: &&Arc<Set>| set.lineage == lineage && set.peer_port(at_server) == port;
    // The other pair of ports is the same in every set, so a handset may change over early.
    sets.iter().filter(fits).max_by_key(|set| {
        let heard = set.pair(at_server).heard.load(Relaxed);
        (at_server || set.stage().is_established(), heard)
    })
}
