//! What the keeper does next: claim, load, write or follow, and start again after a failure.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::sweep::{Aim, Sweep};
use super::workers::Workers;
use crate::engine::{Merge, Shared};
use crate::io::Crew;
use crate::state::store::{Error, Head, Position, Result, Store};
use crate::state::{Keeping, Record, Role};
use crate::time::Time;

/// Between writes. Changes coalesce meanwhile; with the write itself it must stay below 500 ms.
const ROUND: Duration = Duration::from_millis(150);

/// Between looks at the log of another node.
const POLL: Duration = Duration::from_millis(50);

/// Between signs of life when there is nothing to write.
const HEARTBEAT: Duration = Duration::from_millis(500);

/// After a failure.
const RETRY: Duration = Duration::from_millis(200);

/// Records in one write.
const BATCH: usize = 4096;

/// Every SA has only so many ranges, and one busy handset must not use up those of all others.
const LEAST_EPOCH: Duration = Duration::from_mins(5);

/// Epochs that standbys may have reserved in a store that has since lost its counter.
const RESERVED: u32 = 8;

pub(super) struct Steps {
    crew: Arc<Crew>,
    keeping: Arc<Keeping>,
    store: Box<dyn Store>,
    is_open: bool,
    /// As it was at the last step.
    role: Role,
    standing: Standing,
    /// How far the tables have followed the log. A holder has none once it has caught up.
    position: Option<Position>,
    /// Whether the tables have had all that the store held.
    is_loaded: bool,
    sweep: Option<Sweep>,
    /// Whether the store lacks something that only a rewrite brings.
    is_partial: bool,
    /// Whether a rewrite has noted all of that as changed.
    is_rewritten: bool,
    /// Whether a write has failed during the load, so that the next waits for its end.
    is_write_put_off: bool,
    /// Taken from the workers, and not written yet.
    batch: Vec<Record>,
    /// The time up to which the batch has all changes, and whether more were waiting.
    taken: (Time, bool),
    started: Instant,
    last_round: Instant,
    last_write: Instant,
    last_claim: Instant,
    /// The last failure that was logged.
    fault: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    /// The state is ours by right, and is claimed as soon as the store answers.
    Claimant,
    Holder,
    /// It is another node's. If we are active, we claim it once that one is silent.
    Follower,
}

impl Steps {
    pub(super) fn new(crew: Arc<Crew>, store: Box<dyn Store>, failure: Option<Error>) -> Self {
        let (keeping, now) = (Arc::clone(&crew.shared().keeping), Instant::now());
        let (role, is_loaded) = (keeping.role(), keeping.health.is_loaded.load(Relaxed));
        let mut steps = Self {
            crew,
            keeping,
            store,
            is_open: failure.is_none(),
            role,
            standing: match role {
                Role::Standby => Standing::Follower,
                _ => Standing::Claimant,
            },
            position: None,
            is_loaded,
            sweep: None,
            is_partial: is_loaded && role == Role::Active,
            is_rewritten: false,
            is_write_put_off: false,
            batch: Vec::new(),
            taken: Default::default(),
            started: now,
            last_round: now,
            last_write: now,
            last_claim: now,
            fault: None,
        };
        failure.inspect(|error| steps.report(error));
        steps
    }

    /// Returns how long to rest.
    pub(super) fn step(&mut self) -> Duration {
        self.follow_role();
        let outcome = self.work(&self.crew.shared());
        let is_loading = (self.sweep.as_ref()).is_some_and(|sweep| sweep.aim != Aim::Rewrite);
        self.keeping.is_loading.store(is_loading, Relaxed);
        let health = &self.keeping.health;
        health
            .is_holder
            .store(self.standing == Standing::Holder, Relaxed);
        let is_whole = self.standing == Standing::Holder && !self.is_partial && outcome.is_ok();
        health.is_whole.store(is_whole, Relaxed);
        health.is_loaded.store(self.is_loaded, Relaxed);
        outcome.unwrap_or_else(|error| self.fail(&error))
    }

    /// Returns what could not be written.
    pub(super) fn finish(mut self) -> Vec<Record> {
        let left = std::iter::from_fn(|| self.keeping.last_changes.pop()).flatten();
        // The batch may have been written in truth, so it must come again as it was.
        let mut batches = vec![std::mem::take(&mut self.batch), left.collect()];
        if self.is_writer() {
            let is_whole = !self.is_partial && !self.keeping.wants_rewrite.load(Relaxed);
            let write = |records: &[Record]| self.store.write(records, is_whole);
            if (batches.iter().flat_map(|batch| batch.chunks(BATCH)))
                .try_for_each(write)
                .is_ok()
            {
                batches.clear();
            }
            // Otherwise it lapses.
            let _ = self.store.shared().map(|store| store.release());
        }
        batches.into_iter().flatten().collect()
    }

    fn is_writer(&self) -> bool {
        self.standing == Standing::Holder && self.position.is_none()
    }

    fn follow_role(&mut self) {
        let role = self.keeping.role();
        if std::mem::replace(&mut self.role, role) == role {
            return;
        }
        if role == Role::Active {
            self.standing = Standing::Claimant;
            return;
        }
        // The other node may not have claimed yet. If it has, these are lost with the address.
        if self.is_writer() {
            while self.write().is_ok_and(|has_more| has_more) {}
            let _ = self.store.shared().map(|store| store.release());
        }
        self.step_down();
        Workers(&self.crew).forget_changes();
    }

    fn step_down(&mut self) {
        let unwritten = std::mem::take(&mut self.batch);
        Workers(&self.crew).touch(unwritten.iter().filter_map(Record::name));
        self.sweep.take_if(|_| self.position.is_none());
        (self.standing, self.is_partial, self.is_rewritten) = (Standing::Follower, false, false);
    }

    fn work(&mut self, shared: &Shared) -> Result<Duration> {
        if !self.is_open {
            self.store.open(&self.keeping.identity, true)?;
            self.is_open = true;
        }
        let is_vacant = |store: &mut dyn Store| match store.shared() {
            Some(store) => store.head().map(|head| !head.is_held),
            None => Ok(true),
        };
        if self.standing == Standing::Claimant
            || (self.standing == Standing::Follower
                && self.role == Role::Active
                && is_vacant(&mut *self.store)?)
        {
            match self.claim() {
                // A full disk can still be read, and no other node writes a file.
                Err(Error::Unavailable(_)) if !self.is_loaded && self.store.shared().is_none() => {
                    self.sweep.get_or_insert_with(|| Sweep::new(Aim::Load));
                    while self.advance_sweep(shared)? {}
                    return Ok(Duration::ZERO);
                }
                outcome => outcome?,
            }
        }
        match self.is_writer() {
            true => self.hold(shared),
            false => self.follow(shared),
        }
    }

    fn claim(&mut self) -> Result<()> {
        let before = self.store.shared().map(|store| store.head()).transpose()?;
        if let Some(head) = before {
            match self.position {
                // We know more than it does.
                Some(own) if self.is_loaded && (head.position < own || !head.is_whole) => {
                    (self.position, self.sweep, self.is_partial) = (None, None, true);
                }
                None if self.is_loaded && !self.is_partial && head.is_whole => {
                    if self.standing == Standing::Follower
                        || head.position.epoch > self.keeping.epoch.load(Relaxed)
                    {
                        // Another node has written since we did.
                        self.reload(head.position);
                    } else {
                        // The address went and came back, and what was unwritten then is not noted.
                        self.is_partial = true;
                    }
                }
                _ => {}
            }
        }
        let head = self.new_epoch()?;
        self.is_partial |= !head.is_whole;
        if !self.is_loaded && self.sweep.is_none() {
            self.sweep = Some(Sweep::new(Aim::Load));
        }
        self.standing = Standing::Holder;
        tracing::info!("the state is held here, in epoch {}", head.position.epoch);
        Ok(())
    }

    fn new_epoch(&mut self) -> Result<Head> {
        let margin = if self.is_partial && self.store.shared().is_some() {
            RESERVED
        } else {
            0
        };
        let head = self
            .store
            .claim(self.keeping.epoch.load(Relaxed).saturating_add(margin))?;
        self.keeping.epoch.store(head.position.epoch, Relaxed);
        self.keeping.wants_epoch.store(false, Relaxed);
        self.last_claim = Instant::now();
        Ok(head)
    }

    fn hold(&mut self, shared: &Shared) -> Result<Duration> {
        if self.keeping.wants_rewrite.swap(false, Relaxed) {
            (self.is_partial, self.is_rewritten) = (true, false);
            self.sweep.take_if(|sweep| sweep.aim == Aim::Rewrite);
        }
        if self.is_partial && self.sweep.is_none() && !self.is_rewritten {
            self.sweep = Some(Sweep::new(Aim::Rewrite));
        }
        self.is_write_put_off &= !self.is_loaded;
        let mut has_more = self.taken.1;
        let is_due = has_more || !self.batch.is_empty() || self.last_round.elapsed() >= ROUND;
        if is_due && !self.is_write_put_off {
            has_more = match self.write() {
                // A full store can still be read.
                Err(Error::Unavailable(_)) if !self.is_loaded => {
                    // Noted again, so that the load does not bring back what the batch deletes.
                    Workers(&self.crew).touch(self.batch.iter().filter_map(Record::name));
                    self.is_write_put_off = true;
                    return Ok(Duration::ZERO);
                }
                outcome => outcome?,
            };
            if self.keeping.wants_epoch.load(Relaxed) && self.last_claim.elapsed() >= LEAST_EPOCH {
                self.new_epoch()?;
            }
        }
        // A rewrite makes changes no faster than they are written, but messages wait for a load.
        let is_held_up = has_more && self.is_loaded;
        let is_sweeping = is_held_up || self.advance_sweep(shared)?;
        Ok(match has_more || is_sweeping {
            true => Duration::ZERO,
            false => ROUND.saturating_sub(self.last_round.elapsed()),
        })
    }

    /// Writes one batch. Returns whether more is waiting.
    fn write(&mut self) -> Result<bool> {
        if self.batch.is_empty() {
            self.last_round = Instant::now();
            self.taken = Workers(&self.crew).take_changes(&mut self.batch, BATCH);
        }
        let (until, has_more) = self.taken;
        let completes = self.is_rewritten && !has_more;
        if !self.batch.is_empty()
            || completes
            || self.last_write.elapsed() >= HEARTBEAT
            || self.fault.is_some()
        {
            self.store
                .write(&self.batch, !self.is_partial || completes)?;
            self.keeping
                .health
                .written
                .fetch_add(self.batch.len() as u64, Relaxed);
            self.batch.clear();
            self.last_write = Instant::now();
            self.note_success();
        }
        if completes {
            (self.is_partial, self.is_rewritten) = (false, false);
        }
        if !self.is_partial {
            self.keeping
                .health
                .durable_until
                .fetch_max(until.as_nanos(), Relaxed);
        }
        Ok(has_more)
    }

    /// Takes what the holder has written. As the holder, until we have all that the last one wrote.
    fn follow(&mut self, shared: &Shared) -> Result<Duration> {
        if self.advance_sweep(shared)? {
            return Ok(Duration::ZERO);
        }
        let (now, is_holder) = (self.crew.now(), self.standing == Standing::Holder);
        let store = self.store.shared().ok_or(Error::Behind)?;
        let changes = self
            .position
            .map(|position| store.changes(position))
            .transpose()?
            .flatten();
        let Some((records, position)) = changes else {
            let head = store.head()?;
            self.note_success();
            if is_holder && self.is_partial {
                self.position = None;
            } else if !self.is_loaded || (head.is_whole && Some(head.position) > self.position) {
                self.reload(head.position);
                return Ok(Duration::ZERO);
            } else if is_holder {
                (self.position, self.is_partial) = (None, true);
            }
            // Until the holder has filled in what the store has lost, ours is the better copy.
            return Ok(POLL);
        };
        // With a range in hand, we can take over even if the store is out of reach by then.
        if self.role == Role::Standby && position.epoch >= self.keeping.epoch.load(Relaxed) {
            self.keeping
                .epoch
                .store(store.reserve(position.epoch)?, Relaxed);
        }
        Workers(&self.crew).restore(records, Merge::Replace);
        self.note_success();
        if self.position.replace(position) != Some(position) {
            return Ok(Duration::ZERO);
        }
        if is_holder {
            self.position = None;
            return Ok(Duration::ZERO);
        }
        if self.role == Role::Standby {
            self.keeping
                .health
                .durable_until
                .store(now.as_nanos(), Relaxed);
        }
        Ok(POLL)
    }

    fn reload(&mut self, position: Position) {
        let aim = if self.is_loaded {
            Aim::Reload
        } else {
            Aim::Load
        };
        (self.position, self.sweep) = (Some(position), Some(Sweep::new(aim)));
    }

    /// Returns whether there was a sweep to go on with.
    fn advance_sweep(&mut self, shared: &Shared) -> Result<bool> {
        let Some(sweep) = &mut self.sweep else {
            return Ok(false);
        };
        if !sweep.step(&mut *self.store, shared, Workers(&self.crew))? {
            self.is_rewritten = sweep.aim == Aim::Rewrite;
            if self.is_rewritten {
                // So that its last changes are in the next batch.
                self.taken.1 = true;
            }
            self.sweep = None;
            self.note_success();
            if !std::mem::replace(&mut self.is_loaded, true) {
                self.keeping.set_restoring(false);
                let sizes = shared.table_sizes();
                tracing::info!(
                    "restored registrations={} dialogs={} security_associations={} seconds={:.3}",
                    sizes.registrations,
                    sizes.dialogs,
                    sizes.security_associations,
                    self.started.elapsed().as_secs_f64()
                );
            }
        }
        Ok(true)
    }

    fn note_success(&mut self) {
        self.keeping.health.is_up.store(true, Relaxed);
        if self.fault.take().is_some() {
            tracing::info!("the state store works again");
        }
    }

    fn fail(&mut self, error: &Error) -> Duration {
        self.report(error);
        match error {
            Error::Unavailable(_) | Error::Refused(_) => return RETRY,
            Error::Fenced => self.step_down(),
            Error::Behind | Error::SetAside(_) => {
                if self.standing == Standing::Holder {
                    self.step_down();
                    (self.standing, self.is_partial) = (Standing::Claimant, true);
                }
                // A reload would take the loss for deletions.
                self.sweep
                    .take_if(|sweep| sweep.aim == Aim::Reload)
                    .inspect(|_| self.position = None);
                self.is_open = false;
            }
        }
        POLL
    }

    fn report(&mut self, error: &Error) {
        let health = &self.keeping.health;
        self.keeping.set_restoring(false);
        health.failures.fetch_add(1, Relaxed);
        health.is_up.store(matches!(error, Error::Fenced), Relaxed);
        match error {
            Error::Fenced => tracing::warn!("{error}; this node no longer writes it"),
            Error::SetAside(_) => {
                health.set_aside.fetch_add(1, Relaxed);
                tracing::error!("{error}");
            }
            _ if self.fault.replace(error.to_string()).is_some() => {}
            _ => tracing::error!("the state store fails, and calls go on from memory: {error}"),
        }
    }
}
