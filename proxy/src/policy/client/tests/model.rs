//! Random behaviour of the peers, against a model of their sessions.

use super::*;

/// A PCRF that serves its connection in order, when it is let.
#[derive(Default)]
struct Model {
    unread: std::collections::VecDeque<Sent>,
    open: BTreeSet<String>,
}

impl Model {
    fn serve(&mut self, bench: &mut Bench, peer: usize, most: usize, is_willing: bool) {
        if bench.client.link(peer).is_none() || bench.client.peers[peer].is_opening() {
            self.unread.clear();
            return bench.connect(peer, application::RX);
        }
        self.unread.extend(bench.sent(peer));
        for request in self.unread.drain(..most.min(self.unread.len())) {
            let session = request.text(avp::SESSION_ID).unwrap_or_default();
            assert!(
                (request.text(avp::DESTINATION_HOST)).is_none_or(|host| host == pcrf(peer).host)
            );
            match request.header().command {
                command::AA if is_willing => drop(self.open.insert(session.into())),
                command::SESSION_TERMINATION => drop(self.open.remove(session)),
                _ => {}
            }
            let is_refused = request.header().command == command::AA && !is_willing;
            bench.answer(peer, &request, if is_refused { 5063 } else { 2001 });
        }
    }
}

#[test]
fn whatever_the_peers_do_no_session_is_left_and_identities_come_once() {
    for seed in 0..100 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut bench, mut models) = (Bench::new(2), [(); 2].map(|()| Model::default()));
        let (mut open, mut queries) = (Vec::new(), 0);
        for _ in 0..150 {
            let (peer, some) = (random.usize(..2), random.usize(..open.len().max(1)));
            match random.u8(..12) {
                0 | 1 => {
                    open.push(bench.open(random.bool(), random.bool().then_some(OFFER)));
                    queries += usize::from(open[open.len() - 1].emergency);
                }
                2 | 3 if !open.is_empty() => {
                    let sdp = [OFFER, ANSWER, VIDEO][random.usize(..3)];
                    bench.describe(open[some], random.bool(), random.bool(), sdp);
                }
                4 if !open.is_empty() => bench.close(open.swap_remove(some)),
                5 => bench.wait(random.u64(..2500)),
                6 if random.u8(..4) == 0 => bench.client.handle_closed(bench.now, peer, "reset"),
                _ => models[peer].serve(&mut bench, peer, random.usize(..4), random.u8(..8) > 0),
            }
        }
        open.into_iter().for_each(|id| bench.close(id));
        for round in 0..200 {
            models[round % 2].serve(&mut bench, round % 2, usize::MAX, true);
            bench.wait(250);
        }
        bench.assert_empty();
        assert!(models.iter().all(|model| model.open.is_empty()), "{seed}");
        assert_eq!(
            bench.events().iter().filter(|event| *event == "//").count(),
            queries,
            "{seed}"
        );
    }
}
