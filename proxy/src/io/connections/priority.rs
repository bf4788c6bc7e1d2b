//! Which lane a connection is read in, and which connections are kept when there are too many.

use std::collections::hash_map::Entry;
use std::net::SocketAddr;

use socket2::Socket;

use super::connection::Connection;
use super::quota::Claim;
use super::{Command, ConnectionId, Connections, Ending};
use crate::engine::Shared;
use crate::flow::{Flow, ListenerId, Protection, Side, host_of};
use crate::io::driver::Driver;
use crate::io::tunnel::conduit_at;
use crate::io::{Lane, sockets};
use crate::metrics::Reason;

/// Other messages after which a handset's connection leaves the emergency lane, so that one
/// emergency request buys no lasting priority.
pub(super) const EMERGENCY_CREDIT: u8 = 16;

/// Connections that one host may have from the reserve for emergency callers.
const RESERVE_PER_HOST: u8 = 16;

/// The lane of a new connection. Only handsets' connections change theirs.
pub(super) fn first_lane(shared: &Shared, flow: Flow) -> Lane {
    let config = &shared.config;
    let side = config.listener(flow.listener).side;
    let ip = flow.remote.ip();
    match side {
        _ if flow.sa.protection == Protection::Emergency => Lane::Emergency,
        _ if config
            .emergency_sources(side)
            .any(|network| network.contains(&ip)) =>
        {
            Lane::Emergency
        }
        Side::Core if shared.ecscfs.has_address(ip) && !shared.registrars.has_address(ip) => {
            Lane::Emergency
        }
        Side::Core => Lane::InProgress,
        Side::Access => Lane::New,
    }
}

impl Connections {
    pub(in crate::io) fn handle_accepted(
        &mut self,
        driver: &mut Driver,
        listener: ListenerId,
        socket: Socket,
        remote: SocketAddr,
    ) {
        let mut flow = Flow::new(listener, remote, driver.worker);
        let config = &driver.shared.config;
        if config.listener(listener).protected {
            let behind =
                conduit_at(remote.ip()).and_then(|conduit| driver.shared.sas.behind(conduit));
            let Some((handset, sa)) = behind else {
                return driver.count(Reason::WrongSa);
            };
            (flow.remote, flow.sa) = ((handset.ip, remote.port()).into(), sa);
        }
        let Some(mut connection) = Connection::new(driver, socket, flow, true) else {
            return driver.count(Reason::TlsFailed);
        };
        let side = config.listener(listener).side;
        let emergency = side == Side::Core && connection.lane == Lane::Emergency;
        connection.claim = self.acquire(side, flow, emergency);
        if connection.claim.is_some() {
            self.insert(driver, connection);
        } else if side == Side::Core {
            driver.count(Reason::ConnectionsFull);
        } else {
            // Only its first request can tell whether it brings an emergency call.
            if self.trials.len() >= self.quota.trials
                && let Some(&oldest) = self.trials.front()
            {
                driver.count(Reason::ConnectionsFull);
                self.close(driver, oldest, Ending::Done);
            }
            // So it is read before later ones can take its place.
            connection.lane = Lane::Emergency;
            let id = self.insert(driver, connection);
            self.trials.push_back(id);
        }
    }

    /// Returns whether it waits for room to write.
    pub(in crate::io) fn set_lane(
        &mut self,
        driver: &Driver,
        id: ConnectionId,
        lane: Lane,
    ) -> bool {
        self.slab.get_mut(id).is_some_and(|connection| {
            connection.lane = lane;
            // An unmarked packet is still delivered.
            let ipv4 = connection.flow.remote.is_ipv4();
            let _ = sockets::mark(&connection.socket, ipv4, &driver.shared.config, lane);
            connection.is_blocked()
        })
    }

    /// A message of an emergency call or registration has come or gone over the connection.
    pub(super) fn note_emergency(&mut self, id: ConnectionId) {
        self.end_trial(id, true);
        if let Some(connection) = self.slab.get_mut(id) {
            connection.emergency_credit = EMERGENCY_CREDIT;
            if connection.lane == Lane::New {
                self.commands.push_back(Command::Move(id, Lane::Emergency));
            }
        }
    }

    /// `count` other messages have come over a handset's connection.
    pub(super) fn note_ordinary(&mut self, id: ConnectionId, count: usize) {
        if let Some(connection) = self.slab.get_mut(id)
            && connection.lane == Lane::Emergency
        {
            let credit = usize::from(connection.emergency_credit).saturating_sub(count);
            connection.emergency_credit = credit as u8;
            if credit == 0 {
                self.commands.push_back(Command::Move(id, Lane::New));
            }
        }
    }

    /// Keeps a connection that is on trial, if there is room for it.
    pub(super) fn end_trial(&mut self, id: ConnectionId, emergency: bool) {
        if let Some(connection) = self.slab.get(id).filter(|known| known.claim.is_none())
            && let claim @ Some(_) = self.acquire(Side::Access, connection.flow, emergency)
            && let Some(connection) = self.slab.get_mut(id)
        {
            connection.claim = claim;
            self.trials.retain(|&trial| trial != id);
        }
    }

    pub(super) fn acquire(&mut self, side: Side, flow: Flow, emergency: bool) -> Option<Claim> {
        let host = host_of(flow.remote.ip());
        let claim = self.quota.acquire(match (side, emergency) {
            (Side::Core, true) => &[Claim::Core, Claim::Ecscf],
            (Side::Core, false) => &[Claim::Core],
            (Side::Access, true) if self.callers.get(&host) != Some(&RESERVE_PER_HOST) => {
                &[Claim::Caller]
            }
            (Side::Access, _) => &[],
        })?;
        if claim == Claim::Caller {
            *self.callers.entry(host).or_default() += 1;
        }
        Some(claim)
    }

    pub(super) fn release(&mut self, flow: Flow, claim: Claim) {
        self.quota.release(claim);
        if claim == Claim::Caller
            && let Entry::Occupied(mut held) = self.callers.entry(host_of(flow.remote.ip()))
        {
            *held.get_mut() -= 1;
            if *held.get() == 0 {
                held.remove();
            }
        }
    }
}
