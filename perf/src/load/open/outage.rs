//! What is wrong with the network at each moment of a run.

use super::Micros;
use super::lane::Lane;
use super::plan::Scenario;
use crate::load::scramble;

/// How often the mixed scenario goes through all its outages; four times in each third.
const CYCLES: Micros = 12;
const LOSS_PERCENT: u64 = 5;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Outage {
    /// The first E-CSCF takes no new call and answers no probe.
    SilentEcscf,
    /// It answers both with 503.
    RefusingEcscf,
    SilentRegistrar,
    /// Of datagrams from the proxy, to handsets and to the core.
    Loss,
}

impl Lane<'_> {
    pub(super) fn outage(&self) -> Option<Outage> {
        use Outage::*;
        let length = self.tally.measured.end.max(1);
        match self.plan.scenario {
            _ if !self.running => None,
            Scenario::EcscfFailure => (self.now > length / 3).then_some(SilentEcscf),
            // As long a calm comes before each.
            Scenario::Mixed => {
                let stretch = self.now * 8 * CYCLES / length;
                let outage =
                    [SilentEcscf, RefusingEcscf, SilentRegistrar, Loss][stretch as usize / 2 % 4];
                (stretch % 2 == 1).then_some(outage)
            }
            _ => None,
        }
    }

    /// Whether the datagram at this place in the latest batch is lost.
    pub(super) fn loses(&self, place: usize) -> bool {
        self.outage() == Some(Outage::Loss)
            && (scramble(self.now << 8 | place as u64) >> 32) % 100 < LOSS_PERCENT
    }
}
