//! What the keeper, the workers and the metrics know of each other. Nobody takes a lock.

use std::net::IpAddr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

use crossbeam::queue::SegQueue;

use super::store::Identity;
use super::{Part, Record};
use crate::time::Time;

/// What a process starts from.
#[derive(Clone)]
pub(crate) struct Origin {
    pub(crate) identity: Identity,
    /// 0, unless a predecessor hands on its own.
    pub(crate) epoch: u32,
    /// Random, for what must differ between processes that share the secret.
    pub(crate) run: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// There is no store.
    Unkept,
    Active,
    /// The service address is on another node, whose state this one follows. It sends nothing unasked.
    Standby,
}

/// How much a part that is not loaded yet is wanted.
const LOADED: u8 = 0;
const UNASKED: u8 = 1;
const ASKED: u8 = 2;
const URGENT: u8 = 3;

pub(crate) struct Keeping {
    pub(crate) identity: Identity,
    pub(crate) run: u64,
    role: AtomicU8,
    /// Names our range of ESP sequence numbers; 0 while we have none.
    pub(crate) epoch: AtomicU32,
    /// Some SA is half way through its range.
    pub(crate) wants_epoch: AtomicBool,
    /// A change could not be noted, so the store must be compared with the tables.
    pub(crate) wants_rewrite: AtomicBool,
    is_restoring: AtomicBool,
    /// The store is being read, or was when it failed.
    pub(super) is_loading: AtomicBool,
    parts: [AtomicU8; Part::COUNT],
    pub(super) have_workers_ended: AtomicBool,
    /// What workers had left to write when they ended.
    pub(crate) last_changes: SegQueue<Vec<Record>>,
    pub(crate) health: Health,
}

#[derive(Default)]
pub(crate) struct Health {
    pub(crate) is_up: AtomicBool,
    /// Whether we have the right to write.
    pub(crate) is_holder: AtomicBool,
    /// Whether the tables have had all that the store held.
    pub(crate) is_loaded: AtomicBool,
    /// Whether the store had all that we had at `durable_until`.
    pub(crate) is_whole: AtomicBool,
    /// As [`Time`].
    pub(super) durable_until: AtomicU64,
    pub(crate) written: AtomicU64,
    pub(crate) restored: AtomicU64,
    pub(crate) unusable: AtomicU64,
    pub(crate) failures: AtomicU64,
    pub(crate) set_aside: AtomicU64,
}

impl Health {
    /// The store has every change up to then; on a standby, the tables have.
    pub(crate) fn durable_until(&self) -> Time {
        Time::from_nanos(self.durable_until.load(Relaxed))
    }
}

impl Keeping {
    pub(crate) fn new(origin: Origin) -> Self {
        Self {
            identity: origin.identity,
            run: origin.run,
            role: AtomicU8::new(Role::Unkept as u8),
            epoch: origin.epoch.into(),
            wants_epoch: false.into(),
            wants_rewrite: false.into(),
            is_restoring: false.into(),
            is_loading: false.into(),
            parts: [const { AtomicU8::new(LOADED) }; Part::COUNT],
            have_workers_ended: false.into(),
            last_changes: SegQueue::new(),
            health: Health::default(),
        }
    }

    pub(crate) fn role(&self) -> Role {
        [Role::Unkept, Role::Active, Role::Standby][usize::from(self.role.load(Relaxed))]
    }

    pub(crate) fn set_role(&self, role: Role) {
        self.role.store(role as u8, Relaxed);
    }

    pub(crate) fn is_standby(&self) -> bool {
        self.role.load(Relaxed) == Role::Standby as u8
    }

    /// Whether calls outlast this process.
    pub(crate) fn has_successor(&self) -> bool {
        self.role() != Role::Unkept
    }

    /// Whether messages may have to wait for their handset's state.
    #[inline]
    pub(crate) fn is_restoring(&self) -> bool {
        self.is_restoring.load(Relaxed)
    }

    /// Whether the handset at `ip` may be yet to come from the store.
    pub(crate) fn may_lack(&self, ip: IpAddr) -> bool {
        match self.is_restoring() {
            true => !self.is_loaded(Part::of_handset(ip)),
            false => self.is_loading.load(Relaxed),
        }
    }

    pub(crate) fn set_restoring(&self, is_restoring: bool) {
        let state = if is_restoring { UNASKED } else { LOADED };
        (self.parts.iter()).for_each(|part| part.store(state, Release));
        // Before any handset that is asked for, since such a call keeps expired SAs alive.
        self.ask_for(Part::EmergencyDialogs, true);
        self.is_restoring.store(is_restoring, Relaxed);
    }

    pub(crate) fn is_loaded(&self, part: Part) -> bool {
        self.part(part).load(Acquire) == LOADED
    }

    /// Has `part` loaded before those that nobody waits for. Returns whether it is still to come.
    pub(crate) fn ask_for(&self, part: Part, emergency: bool) -> bool {
        let wish = if emergency { URGENT } else { ASKED };
        let raise = |state| (state != LOADED).then_some(wish.max(state));
        self.part(part)
            .fetch_update(Acquire, Acquire, raise)
            .is_ok()
    }

    pub(super) fn urgency(&self, part: Part) -> u8 {
        self.part(part).load(Relaxed)
    }

    pub(crate) fn note_loaded(&self, part: Part) {
        self.part(part).store(LOADED, Release);
    }

    fn part(&self, part: Part) -> &AtomicU8 {
        &self.parts[usize::from(part.number())]
    }
}
