//! What the Rx client shows of itself to other threads.

use super::Client;
use super::failures::TEXTS;
use super::peer::Health;
use crate::metrics::Cell;

#[derive(Default)]
pub(crate) struct RxHealth {
    /// A bit for each of `pcrf.peers`.
    up: Cell,
    failures: [Cell; TEXTS.len()],
}

impl RxHealth {
    pub(crate) fn update(&self, client: &Client) {
        let peers = client.peers.iter().enumerate();
        let bits = peers.map(|(index, peer)| u64::from(peer.health() != Health::Down) << index);
        self.up.set(bits.sum());
        for (cell, total) in self.failures.iter().zip(client.failures.totals()) {
            cell.set(total);
        }
    }

    pub(crate) fn is_up(&self, peer: usize) -> bool {
        self.up.get() >> peer & 1 == 1
    }

    /// With their labels.
    pub(crate) fn failures(&self) -> impl Iterator<Item = (&'static str, u64)> {
        (TEXTS.iter().zip(&self.failures)).map(|((label, _), cell)| (*label, cell.get()))
    }
}
