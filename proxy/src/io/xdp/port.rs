//! A worker's end of one queue of an interface: the frames that wait, sorted as in the sockets.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::frame;
use super::gate::{QueueGates, ROOM};
use super::interface::{Counts, Interface};
use super::socket::{Received, XdpSocket};
use crate::io::address::field;
use crate::io::buffers::DATAGRAM_BATCH;
use crate::io::intake::Fit;
use crate::io::{Lane, Worker};
use crate::metrics::Reason;
use crate::overload::Backlog;
use crate::time::Time;

/// So few frames are never shed, however long they have waited.
const LEAST_BACKLOG: u32 = 128;

pub(super) struct Port {
    pub(super) socket: XdpSocket,
    interface: Arc<Interface>,
    queue: u32,
    /// By the index of the socket that would have received them, each with the time it was seen.
    waiting: Vec<VecDeque<(Received, Time)>>,
    lanes: [Share; Lane::ALL.len()],
    /// Frames that have come through the gates. It wraps, as their counts do.
    seen: u32,
}

/// A lane's share of the chunks.
struct Share {
    room: u32,
    held: u32,
    /// What its gate had admitted before the ring was last emptied.
    admitted: u32,
    fit: Fit,
}

impl Port {
    pub(super) fn open(
        worker: &Worker,
        interface: &Arc<Interface>,
        queue: u32,
    ) -> io::Result<Self> {
        let room = |lane: Lane| VecDeque::with_capacity(ROOM[lane as usize] as usize);
        let this = Self {
            socket: interface.open(queue)?,
            interface: Arc::clone(interface),
            queue,
            waiting: worker.sockets().iter().map(|it| room(it.lane)).collect(),
            lanes: ROOM.map(|room| Share {
                room,
                held: 0,
                admitted: 0,
                fit: Fit::default(),
            }),
            seen: 0,
        };
        this.give_room();
        this.set_open(true);
        Ok(this)
    }

    fn gates(&self) -> &QueueGates {
        self.interface.gates.of(self.queue)
    }

    pub(super) fn counts(&self) -> &Counts {
        &self.interface.counts[self.queue as usize]
    }

    /// While it is closed, all waits in the kernel's sockets.
    pub(super) fn set_open(&self, is_open: bool) {
        (self.gates().iter()).for_each(|gate| gate.is_open.store(is_open.into(), SeqCst));
    }

    pub(super) fn has_input(&self) -> bool {
        self.lanes.iter().any(|lane| lane.held > 0) || self.socket.has_input()
    }

    /// Whether a frame has passed a gate, and has not been seen.
    pub(super) fn expects_input(&self) -> bool {
        let admitted = self.gates().iter().map(|gate| gate.admitted.load(SeqCst));
        admitted.fold(0, u32::wrapping_add) != self.seen
    }

    /// Empties the ring, so that an emergency frame at its end is served in this batch.
    pub(super) fn sort(&mut self, worker: &Worker) {
        for (lane, gate) in self
            .lanes
            .iter_mut()
            .zip(self.interface.gates.of(self.queue))
        {
            lane.admitted = gate.admitted.load(SeqCst);
        }
        let (sockets, now, before) = (worker.sockets(), worker.driver.now, self.seen);
        self.socket.receive(|frame, bytes| {
            // The program has written it.
            let index = usize::from(field(bytes, 0).map_or(0, u16::from_ne_bytes));
            let index = index.min(sockets.len() - 1);
            self.waiting[index].push_back((frame, now));
            self.lanes[sockets[index].lane as usize].held += 1;
            self.seen = self.seen.wrapping_add(1);
        });
        let received = &self.counts().received;
        received.set(received.get() + u64::from(self.seen.wrapping_sub(before)));
    }

    /// Passes on one batch from each queue of `lane`.
    pub(super) fn serve(&mut self, worker: &mut Worker, lane: Lane) {
        for (index, socket) in worker.sockets().iter().enumerate() {
            if socket.lane != lane || self.waiting[index].is_empty() {
                continue;
            }
            let count = self.waiting[index].len().min(worker.quota(index).into());
            self.measure(worker, index, count);
            for (frame, _) in self.waiting[index].drain(..count) {
                let handed = worker.driver.out.handovers.len();
                match frame::open(self.socket.bytes(&frame)) {
                    Some((remote, bytes)) => worker.handle_datagram(index, remote, bytes),
                    None => worker.driver.count(Reason::DamagedFrame),
                }
                if worker.driver.out.handovers.len() > handed {
                    keep_lane(worker, lane, handed);
                }
                self.socket.release(frame);
            }
            self.lanes[lane as usize].held -= count as u32;
        }
    }

    /// Tells the worker how far behind the `count` frames are that it takes from queue `index`.
    fn measure(&mut self, worker: &mut Worker, index: usize, count: usize) {
        let (socket, now) = (&worker.sockets()[index], worker.driver.now);
        let (waiting, share) = (&self.waiting[index], &mut self.lanes[socket.lane as usize]);
        let left = (waiting.len() - count) as u32;
        if socket.carrier.is_esp() {
            if count >= DATAGRAM_BATCH.into() {
                worker.driver.waiting.note_unread();
            }
            return;
        }
        let backlog = (left >= LEAST_BACKLOG).then(|| Backlog {
            delay: now - waiting[0].1,
            eighths: 8 * left / share.room,
        });
        let backlog = backlog.unwrap_or_default();
        let pressure = worker
            .intake
            .observe(now, index, (count, left > 0), backlog);
        let queued = share.held - count as u32;
        if socket.lane == Lane::New
            && let Some(room) = share.fit.resize(now, pressure, backlog.delay, queued)
        {
            let usual = ROOM[Lane::New as usize];
            share.room = room.map_or(usual, |room| room.clamp(2 * LEAST_BACKLOG, usual));
        }
    }

    /// Gives the kernel the chunks that have been served, and lets as many frames in. The limits
    /// are reckoned anew each time, so a frame that is lost behind its gate costs no room.
    pub(super) fn give_room(&self) {
        self.socket.refill();
        for (lane, gate) in self.lanes.iter().zip(self.gates()) {
            let limit = (lane.admitted).wrapping_add(lane.room.saturating_sub(lane.held));
            if gate.limit.load(Relaxed) != limit {
                gate.limit.store(limit, Relaxed);
            }
        }
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.set_open(false);
    }
}

/// The network card, and not the program, chooses the queue. So the handovers from `first` on must
/// keep their lane: an emergency passes the others, and new requests leave room for work in progress.
fn keep_lane(worker: &mut Worker, lane: Lane, first: usize) {
    let (crew, handovers) = (worker.crew, &mut worker.driver.out.handovers);
    match lane {
        Lane::Emergency => handovers[first..]
            .iter_mut()
            .for_each(|it| it.emergency = true),
        Lane::InProgress => {}
        Lane::New | Lane::Register => {
            let excess = handovers.extract_if(first.., |it| {
                !it.emergency && crew.mailbox(it.to).eighths() >= 7
            });
            (0..excess.count()).for_each(|_| worker.driver.count(Reason::HandoverFull));
        }
    }
}
