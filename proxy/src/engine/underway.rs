//! The requests that a worker has under way, as an upgrade carries them over.

use super::{Engine, Outbox, Proxy, source_of};
use crate::flow::{owner, steering_hash};
use crate::overload::Turn;
use crate::pool::PoolNumbers;
use crate::state::codec::{Reader, write_fields, write_text};
use crate::time::Time;
use crate::transaction::Transaction;
use crate::upgrade::{Way, write_framed};

impl Engine {
    /// Its transactions, and the requests that wait for DNS or the PCRF. It is left as it was.
    pub(crate) fn write_underway(&self) -> Vec<u8> {
        let (config, mut pools) = (&self.shared.config, PoolNumbers::default());
        let mut out = Vec::new();
        write_framed(&mut out, |out| {
            for transaction in self.state.transactions.worth_keeping() {
                write_fields!(out, steering_hash(transaction.handset.ip));
                write_framed(out, |out| transaction.write(config, &mut pools, out));
            }
        });
        write_text(&mut out, &pools.bytes);
        for (flow, request) in (self.state.parking.requests()).chain(self.state.queries.requests())
        {
            let from = source_of(&self.shared, flow).flow;
            write_fields!(&mut out, Way::of(config, from));
            write_text(&mut out, request);
        }
        out
    }

    /// Takes its own share of what one former worker wrote. Returns how much of that is lost.
    pub(crate) fn read_underway(&mut self, now: Time, bytes: &[u8], out: &mut Outbox) -> usize {
        let mut lost = 0;
        self.run(now, out, |proxy| {
            let mut input = Reader(bytes);
            let [transactions, pools] = [(); 2].map(|()| input.text().unwrap_or_default());
            lost = proxy.adopt_transactions(Reader(transactions), pools) + proxy.serve_anew(input);
        });
        lost
    }
}

impl Proxy<'_> {
    fn owns(&self, steering: u16) -> bool {
        owner(steering, self.shared.config.node.workers) == self.link.worker
    }

    fn adopt_transactions(&mut self, mut input: Reader, pools: &[u8]) -> usize {
        let (pools, mut lost) = (PoolNumbers::read(self.shared, pools), 0);
        while let Some((steering, bytes)) = input.get().zip(input.text()) {
            if self.owns(steering) {
                match Transaction::read(self.shared, &pools, &mut Reader(bytes)) {
                    Some(transaction) => self.state.transactions.adopt(&mut self.link, transaction),
                    None => lost += 1,
                }
            }
        }
        lost
    }

    /// The look-ups and questions that these requests waited for are made again.
    fn serve_anew(&mut self, mut input: Reader) -> usize {
        let mut lost = 0;
        self.state.shedder.turn = Turn::Due;
        while let Some((way, request)) = input.get::<Way>().zip(input.text()) {
            match way.resolve(&self.shared.config) {
                Some(from) if self.owns(steering_hash(from.remote.ip)) => {
                    self.link.emergency = false;
                    self.receive(from.flow(self.link.worker), request);
                }
                Some(_) => {}
                None => lost += usize::from(self.owns(0)),
            }
        }
        self.state.shedder.turn = Turn::Now;
        lost
    }
}
