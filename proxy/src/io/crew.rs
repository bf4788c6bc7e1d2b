//! What the workers of one server have in common.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Instant, SystemTime};

use arc_swap::ArcSwap;
use crossbeam::channel;

use super::mailbox::Errand;
use super::sockets::Carrier;
use super::{Bell, ConnectionQuota, ListenerSocket, Mailbox, Tunnel, Xdp, steering};
use crate::engine::{Engine, Shared};
use crate::flow::WorkerId;
use crate::time::Time;

pub(crate) struct Crew {
    /// A worker takes a new one with its next errand.
    pub(crate) shared: ArcSwap<Shared>,
    /// By worker.
    pub(crate) sockets: Vec<Vec<ListenerSocket>>,
    /// By worker, if any listener is for TCP within ESP.
    pub(crate) tunnels: Vec<Tunnel>,
    /// With `node.backend = "af_xdp"`.
    pub(crate) xdp: Option<Xdp>,
    /// By worker.
    pub(crate) mailboxes: Vec<Mailbox>,
    /// Wakes the Rx client.
    pub(crate) rx_bell: Bell,
    pub(crate) quota: Arc<ConnectionQuota>,
    /// The origin of [`Time`].
    pub(crate) origin: Instant,
    pub(crate) stopping: AtomicBool,
}

impl Crew {
    pub(crate) fn shared(&self) -> Arc<Shared> {
        self.shared.load_full()
    }

    /// Puts `shared` in force, in the kernel too.
    pub(crate) fn reconfigure(&self, shared: Arc<Shared>) {
        let config = &shared.config;
        let mut steered = None;
        for socket in &self.sockets[0] {
            let listener = config.listener(socket.listener);
            let is_plain = socket.carrier == Carrier::Sip && !listener.protected;
            if is_plain && steered.replace(socket.listener) != Some(socket.listener) {
                steering::steer_again(config, listener, &socket.socket);
            }
        }
        for socket in self.sockets.iter().flatten() {
            // An unmarked packet is still delivered.
            let _ = socket.mark(config);
        }
        self.shared.store(shared);
        self.xdp.iter().for_each(|xdp| xdp.steer_again(self));
        self.rx_bell.ring();
    }

    pub(crate) fn wake_all(&self) {
        self.mailboxes.iter().for_each(Mailbox::ring);
        self.rx_bell.ring();
    }

    /// Makes every [`Worker::run`](super::Worker::run) return.
    pub(crate) fn stop(&self) {
        self.stopping.store(true, Relaxed);
        self.mailboxes.iter().for_each(Mailbox::ring);
    }

    /// Has `worker` run `errand`, which must be short. No answer comes if its queue is full.
    pub(crate) fn ask<T: Send + 'static>(
        &self,
        worker: WorkerId,
        errand: impl FnOnce(&mut Engine, Time) -> T + Send + 'static,
    ) -> channel::Receiver<T> {
        let (reply, answer) = channel::bounded(1);
        self.send_on(
            worker,
            Box::new(move |engine, now| _ = reply.try_send(errand(engine, now))),
        );
        answer
    }

    /// Whether half of its queue of errands is taken.
    pub(crate) fn is_swamped(&self, worker: WorkerId) -> bool {
        let errands = &self.mailbox(worker).errands;
        errands.len() > errands.capacity() / 2
    }

    pub(crate) fn send_on(&self, worker: WorkerId, errand: Errand) {
        let mailbox = self.mailbox(worker);
        let _ = mailbox.errands.push(errand);
        mailbox.ring();
    }

    pub(super) fn sockets(&self, worker: WorkerId) -> &[ListenerSocket] {
        &self.sockets[usize::from(worker.0)]
    }

    pub(super) fn mailbox(&self, worker: WorkerId) -> &Mailbox {
        &self.mailboxes[usize::from(worker.0)]
    }

    pub(crate) fn now(&self) -> Time {
        Time::after_origin(self.origin.elapsed())
    }

    /// What the system's clock, as it is set now, says of a past moment.
    pub(crate) fn wall_clock(&self, time: Time) -> SystemTime {
        SystemTime::now() - (self.now() - time)
    }
}
