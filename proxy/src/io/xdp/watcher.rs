//! The control thread that follows the kernel's tables.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::neighbours::Neighbours;
use super::netlink::Changes;
use super::routes::Routes;
use super::{Xdp, devices};
use crate::background::Background;
use crate::io::Crew;

/// The kernel gives no notice of a path MTU that it learns, and neighbours must be kept fresh.
const PERIOD: Duration = Duration::from_secs(1);

/// Reading a table takes at most one part in so many of the time, however large and restless it is.
const REST: u32 = 10;

/// When to read a table again.
struct Watch {
    changes: Changes,
    earliest: Instant,
    latest: Instant,
}

impl Watch {
    fn new(groups: &[u32]) -> io::Result<Self> {
        Ok(Self {
            changes: Changes::of(groups)?,
            earliest: Instant::now(),
            latest: Instant::now(),
        })
    }

    fn run(&mut self, read: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let start = Instant::now();
        if start < self.earliest || !(self.changes.are_there() || start >= self.latest) {
            return Ok(());
        }
        let result = read();
        // The thread may also have waited for a CPU, which is no reason to stay behind for long.
        self.earliest = Instant::now() + (start.elapsed() * REST).min(PERIOD);
        self.latest = start + PERIOD.max(start.elapsed() * REST);
        result
    }
}

struct Watcher {
    routes: Watch,
    neighbours: Watch,
    /// The indexes of our interfaces and their VLANs.
    devices: Vec<u32>,
}

impl Watcher {
    fn round(&mut self, crew: &Crew, xdp: &Xdp) -> io::Result<()> {
        let mut changed = None;
        let routes = self.routes.run(|| {
            let (all, listeners) = (devices::read()?, &crew.shared().config.listeners);
            let wires: Vec<_> = xdp.interfaces.iter().map(|it| it.link.device).collect();
            let sources: Vec<_> = listeners.iter().map(|it| it.address.ip()).collect();
            xdp.routes
                .store(Routes::read(&sources, &wires, &all)?.into());
            let ours = all.iter().filter(|it| wires.contains(&it.wire()));
            self.devices = ours.map(|it| it.index).collect();
            changed = Some(all);
            Ok(())
        });
        let neighbours = self.neighbours.run(|| {
            let new = Arc::new(Neighbours::read(&self.devices)?);
            new.keep_fresh(&xdp.neighbours.swap(Arc::clone(&new)))
        });
        // A table that is not followed may name a next hop that has gone. The kernel knows better.
        if routes.is_err() {
            xdp.routes.store(Arc::default());
        }
        if neighbours.is_err() {
            xdp.neighbours.store(Arc::default());
        }
        let mut result = (routes.and(neighbours)).map_err(super::unreadable);
        if let Some(devices) = changed {
            for interface in &xdp.interfaces {
                result = result.and(interface.follow(crew, &devices));
            }
        }
        result
    }
}

/// Returns once the tables have been read, and the programs take frames.
pub(super) fn start(crew: &Arc<Crew>, xdp: &Xdp) -> io::Result<Background> {
    let routing = [
        libc::RTNLGRP_LINK,
        libc::RTNLGRP_IPV4_IFADDR,
        libc::RTNLGRP_IPV4_ROUTE,
        libc::RTNLGRP_IPV4_RULE,
        libc::RTNLGRP_IPV6_IFADDR,
        libc::RTNLGRP_IPV6_ROUTE,
        libc::RTNLGRP_IPV6_RULE,
    ];
    let mut watcher = Watcher {
        routes: Watch::new(&routing).map_err(super::unreadable)?,
        neighbours: Watch::new(&[libc::RTNLGRP_NEIGH]).map_err(super::unreadable)?,
        devices: Vec::new(),
    };
    watcher.round(crew, xdp)?;
    let crew = Arc::downgrade(crew);
    Background::start("mayday-routes", move |is_last| {
        if let Some(crew) = crew.upgrade().filter(|_| !is_last)
            && let Some(xdp) = &crew.xdp
            && let Err(error) = watcher.round(&crew, xdp)
        {
            tracing::warn!("{error}");
        }
    })
    .map_err(|error| io::Error::other(format!("cannot start a thread: {error}")))
}
