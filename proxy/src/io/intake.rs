//! How much each UDP socket gives to a batch, and how far behind it is.

use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};

use socket2::Socket;

use super::buffers::DATAGRAM_BATCH;
use super::sockets::{DATAGRAM_BUFFER, size_receive_buffer};
use super::{Lane, ListenerSocket, check, protected};
use crate::engine::Transmit;
use crate::overload::{Backlog, Gauge, Pressure};
use crate::time::Time;

/// Datagrams that a batch takes from a socket of the normal lanes. Each new call brings five
/// more, so those in progress get the larger share and never fall behind the new ones.
#[derive(Clone, Copy)]
struct Quotas {
    in_progress: u16,
    new: u16,
    /// For a lane whose last batch was mostly shed, which costs far less than serving.
    new_while_shedding: u16,
    /// Retransmissions, and handovers from other workers.
    own: usize,
}

/// Long batches are the cheapest.
const LONG: Quotas = Quotas {
    in_progress: DATAGRAM_BATCH,
    new: 16,
    new_while_shedding: DATAGRAM_BATCH,
    own: 256,
};

/// An emergency message waits for the batch in hand, so short ones are used while there are any.
const SHORT: Quotas = Quotas {
    in_progress: 24,
    new: 3,
    new_while_shedding: 16,
    own: 24,
};
const SHORT_FOR: Duration = Duration::from_secs(2);

/// Below this backlog the delay is not asked for: the first asking makes the kernel stamp every packet.
pub(super) const LEAST_BACKLOG_BYTES: u32 = 256 << 10;

/// The wait in a lane of new requests that stays full.
const STANDING_DELAY: Duration = Duration::from_millis(100);

/// `SIOCGSTAMP`: the arrival time of the datagram last read.
const LAST_ARRIVAL: libc::Ioctl = 0x8906;

pub(super) struct Intake {
    /// By socket index.
    queues: Vec<Queue>,
    /// By listener: the index of its first socket.
    first: Vec<usize>,
    short_until: Time,
}

#[derive(Clone, Copy, Default)]
struct Queue {
    is_esp: bool,
    gauge: Gauge,
    pressure: Pressure,
    measured: Time,
    /// The datagrams of its last batch, and how many of them were new requests that were served.
    taken: usize,
    admitted: usize,
    is_behind: bool,
    fit: Fit,
}

/// Has the kernel drop new requests that would wait so long that their senders repeat them, or give up.
#[derive(Clone, Copy, Default)]
pub(super) struct Fit {
    /// While the queue is smaller than usual: when that may be judged again.
    shrunk_until: Option<Time>,
}

impl Fit {
    /// Any new size for a queue that holds `queued`, in the same unit. `Some(None)` is its usual one.
    pub(super) fn resize(
        &mut self,
        now: Time,
        pressure: Pressure,
        delay: Duration,
        queued: u32,
    ) -> Option<Option<u32>> {
        if queued == 0 {
            return self.shrunk_until.take().map(|_| None);
        }
        let is_late = pressure != Pressure::NONE && delay > STANDING_DELAY * 3 / 2;
        (is_late && self.shrunk_until.is_none_or(|until| until <= now)).then(|| {
            self.shrunk_until = Some(now + 2 * delay);
            Some((queued as f32 * STANDING_DELAY.div_duration_f32(delay)) as u32)
        })
    }
}

impl Intake {
    /// `sockets` are in the order of their listeners, then of their lanes.
    pub(super) fn new(sockets: &[ListenerSocket]) -> Self {
        let starts = (0..sockets.len())
            .filter(|&index| index == 0 || sockets[index - 1].listener != sockets[index].listener);
        Self {
            queues: (sockets.iter())
                .map(|socket| Queue {
                    is_esp: socket.carrier.is_esp(),
                    ..Queue::default()
                })
                .collect(),
            first: starts.collect(),
            short_until: Time::default(),
        }
    }

    /// The index of the socket that sends a datagram. Emergency ones have their own send buffer.
    pub(super) fn sender(&self, transmit: &Transmit) -> usize {
        let lane = if transmit.emergency {
            Lane::Emergency
        } else {
            Lane::InProgress
        };
        let first = self.first[usize::from(transmit.flow.listener.0)];
        let is_encapsulated = self.queues[first].is_esp && transmit.flow.remote.port() != 0;
        first + usize::from(is_encapsulated) * protected::LANES.len() + lane as usize
    }

    pub(super) fn note_emergency(&mut self, now: Time) {
        self.short_until = now + SHORT_FOR;
    }

    fn quotas(&self, now: Time) -> Quotas {
        if now < self.short_until { SHORT } else { LONG }
    }

    pub(super) fn own_quota(&self, now: Time) -> usize {
        self.quotas(now).own
    }

    /// How many new requests from connections a batch serves.
    pub(super) fn stream_quota(&self, now: Time) -> u16 {
        self.quotas(now).new
    }

    pub(super) fn quota(&self, now: Time, index: usize, lane: Lane) -> u16 {
        let (quotas, queue) = (self.quotas(now), &self.queues[index]);
        match lane {
            _ if queue.is_esp => DATAGRAM_BATCH,
            Lane::Emergency => DATAGRAM_BATCH,
            Lane::InProgress => quotas.in_progress,
            _ if 4 * queue.admitted < queue.taken => quotas.new_while_shedding,
            _ => quotas.new,
        }
    }

    /// Measures how long the `count` datagrams just taken from `socket`, which has `index`, waited.
    pub(super) fn measure(
        &mut self,
        now: Time,
        index: usize,
        socket: &ListenerSocket,
        count: usize,
    ) {
        // A batch that is not full has emptied the socket.
        let is_full = count >= self.quota(now, index, socket.lane).min(LONG.new).into();
        let backlog = is_full.then(|| backlog(&socket.socket)).flatten();
        let (backlog, bytes) = backlog.unwrap_or_default();
        let pressure = self.observe(now, index, (count, is_full), backlog);
        if socket.lane == Lane::New
            && let Some(size) = (self.queues[index].fit).resize(now, pressure, backlog.delay, bytes)
        {
            // The kernel doubles it. Failure only leaves the delay as it is.
            let size = size.map_or(DATAGRAM_BUFFER, |it| {
                (it / 2).max(LEAST_BACKLOG_BYTES) as usize
            });
            let _ = size_receive_buffer(&socket.socket, size);
        }
    }

    /// The same for a queue whose backlog is known, and of which more `is_left` or not.
    pub(super) fn observe(
        &mut self,
        now: Time,
        index: usize,
        (count, is_left): (usize, bool),
        backlog: Backlog,
    ) -> Pressure {
        let queue = &mut self.queues[index];
        (queue.pressure, queue.measured) = (queue.gauge.observe(now, backlog), now);
        (queue.taken, queue.admitted, queue.is_behind) = (count, 0, is_left);
        queue.pressure
    }

    pub(super) fn note_admitted(&mut self, index: usize) {
        self.queues[index].admitted += 1;
    }

    /// Whether new requests that came before a datagram of `socket` may still be unread.
    pub(super) fn is_overtaking(&self, now: Time, socket: &ListenerSocket) -> bool {
        socket.lane == Lane::Register && self.new_lane(now, socket).is_some_and(|new| new.is_behind)
    }

    /// The lane of new requests beside `socket`, if it has just been read.
    fn new_lane(&self, now: Time, socket: &ListenerSocket) -> Option<&Queue> {
        const FRESH: Duration = Duration::from_millis(10);
        let new = &self.queues[self.first[usize::from(socket.listener.0)] + Lane::New as usize];
        (now - new.measured < FRESH).then_some(new)
    }

    /// The pressure on those datagrams. A new request gains nothing by getting into a better lane.
    pub(super) fn pressure(&self, now: Time, index: usize, socket: &ListenerSocket) -> Pressure {
        let own = self.queues[index].pressure;
        let new = self
            .new_lane(now, socket)
            .map_or(Pressure::NONE, |new| new.pressure);
        match socket.lane {
            Lane::New => own.overflowing(),
            Lane::Register => own.yielding_to(new),
            _ if own == Pressure::NONE => new,
            _ => own,
        }
    }
}

/// With the bytes that it takes. `None` if there is none to speak of.
fn backlog(socket: &Socket) -> Option<(Backlog, u32)> {
    let [queued, capacity] = super::queues::memory_info(socket)?;
    if queued < LEAST_BACKLOG_BYTES {
        return None;
    }
    let mut arrival = libc::timeval {
        tv_sec: 0,
        tv_usec: 0,
    };
    // SAFETY: this request writes one `timeval`.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), LAST_ARRIVAL, &mut arrival) }).ok()?;
    let arrival = Duration::from_secs(arrival.tv_sec.try_into().ok()?)
        + Duration::from_micros(arrival.tv_usec.try_into().ok()?);
    let backlog = Backlog {
        // A step of the wall clock spoils only the datagrams that were queued across it.
        delay: SystemTime::UNIX_EPOCH
            .checked_add(arrival)?
            .elapsed()
            .ok()?,
        eighths: queued.checked_div(capacity / 8)?,
    };
    Some((backlog, queued))
}
