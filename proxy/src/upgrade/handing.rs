//! What the old binary puts into a snapshot.

use std::os::fd::RawFd;
use std::sync::atomic::Ordering::Relaxed;

use super::records;
use super::snapshot::{Head, Section, Snapshot};
use crate::engine::{Engine, Phase};
use crate::io::{Crew, Pause, monotonic_clock};
use crate::state::codec::{Clock, write_fields};

/// `admin` is the admin port's listener, and `askers` are connections to it. With `keeps_store`,
/// the new binary has the same `[state]`.
pub(crate) fn take_snapshot(
    (crew, pause): (&Crew, &Pause),
    admin: Option<RawFd>,
    askers: Vec<RawFd>,
    keeps_store: bool,
) -> Result<Snapshot, String> {
    let (shared, (mut sockets, tunnels)) = (crew.shared(), crew.descriptors());
    let unwritten = |error| format!("cannot write the state to memory: {error}");
    sockets.extend(admin);
    let head = Head {
        identity: shared.keeping.identity.clone(),
        epoch: shared.keeping.epoch.load(Relaxed),
        origin: (monotonic_clock().saturating_sub(crew.origin.elapsed())).as_nanos() as u64,
        paused: pause.began,
        sockets,
        tunnels,
        askers,
    };
    let mut snapshot = Snapshot::new(&head).map_err(unwritten)?;

    let (keeping, clock) = (&shared.keeping, Clock::at(crew.now()));
    let is_stored = keeps_store
        && match keeping.is_standby() {
            true => keeping.health.is_up.load(Relaxed),
            false => keeping.health.is_whole.load(Relaxed) && !keeping.wants_rewrite.load(Relaxed),
        };

    let (mut node, is_draining) = (Vec::new(), shared.phase() == Phase::Draining);
    let leaves_all =
        !is_stored && (shared.config.state.is_none() || keeping.health.is_loaded.load(Relaxed));
    write_fields!(&mut node, is_draining, shared.rx.is_up(), leaves_all);
    shared.registrars.write(&shared.config, &mut node);
    shared.ecscfs.write(&shared.config, &mut node);
    snapshot.add(Section::Node, &node).map_err(unwritten)?;

    // What a standby has would win over the active node's later changes.
    let is_follower = is_stored && keeping.is_standby();
    let read = move |engine: &mut Engine| {
        let unsaved = (!is_follower).then(|| engine.unsaved(clock, !is_stored));
        (
            records::write(&unsaved.unwrap_or_default()),
            engine.write_underway(),
        )
    };
    for (records, underway) in pause.read(read)? {
        (snapshot.add(Section::Records, &records)).map_err(unwritten)?;
        (snapshot.add(Section::Underway, &underway)).map_err(unwritten)?;
    }
    Ok(snapshot)
}
