//! Bringing the workers to rest for an upgrade, with no datagram left between kernel and core.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Receiver, Sender};

use super::{Backend, Crew, Worker};
use crate::engine::{Engine, Outbox};
use crate::time::Time;

/// A worker that has not come to rest in this time has stalled, and the others go on.
const PATIENCE: Duration = Duration::from_secs(5);

/// Reading a table of millions takes seconds.
const READING_TIME: Duration = Duration::from_secs(60);

/// Each has a sender for its answer.
pub(super) enum Order {
    /// Finish what has been received, and send what that gives.
    Settle(Sender<()>),
    /// Comes after the last `Settle`.
    Read(Box<dyn FnOnce(&mut Engine) + Send>),
}

/// While it exists, the workers receive nothing and run no timers.
pub(crate) struct Pause {
    pub(crate) began: Time,
    /// By worker.
    orders: Vec<Sender<Order>>,
}

impl Pause {
    /// Returns once all that the workers had taken from the kernel is served and sent.
    pub(crate) fn begin(crew: &Crew) -> Result<Self, String> {
        let order = |mailbox: &super::Mailbox| {
            let (orders, inbox) = channel::unbounded();
            mailbox.pauses.push(inbox);
            mailbox.ring();
            orders
        };
        let this = Self {
            began: crew.now(),
            orders: crew.mailboxes.iter().map(order).collect(),
        };
        // What one hands to another may come after that one has settled.
        loop {
            this.ask(PATIENCE, Order::Settle)?;
            if !crew.mailboxes.iter().any(|it| it.has_handovers()) {
                return Ok(this);
            }
        }
    }

    /// What `read` gives at each worker.
    pub(crate) fn read<T: Send + 'static>(
        &self,
        read: impl Fn(&mut Engine) -> T + Copy + Send + 'static,
    ) -> Result<Vec<T>, String> {
        self.ask(READING_TIME, |reply| {
            Order::Read(Box::new(move |engine| {
                _ = reply.send(read(engine));
            }))
        })
    }

    fn ask<T>(
        &self,
        limit: Duration,
        order: impl Fn(Sender<T>) -> Order,
    ) -> Result<Vec<T>, String> {
        let deadline = Instant::now() + limit;
        let send = |orders: &Sender<Order>| {
            let (reply, answer) = channel::bounded(1);
            let _ = orders.send(order(reply));
            answer
        };
        let answers: Vec<_> = self.orders.iter().map(send).collect();
        let answers = answers.iter().map(|it| it.recv_deadline(deadline));
        (answers.enumerate())
            .map(|(id, answer)| answer.map_err(|_| format!("worker {id} does not answer")))
            .collect()
    }
}

impl Worker<'_> {
    /// Follows `orders` until their [`Pause`] is dropped.
    pub(super) fn pause(
        &mut self,
        backend: &mut impl Backend,
        orders: &Receiver<Order>,
        sending: &mut Outbox,
    ) -> io::Result<()> {
        self.is_pausing = true;
        backend.stop_receiving()?;
        for order in orders {
            match order {
                Order::Settle(reply) => {
                    self.settle(backend, sending)?;
                    let _ = reply.send(());
                }
                Order::Read(read) => {
                    backend.hold_sockets(self, false)?;
                    self.driver.call(|engine, _, _| read(engine));
                }
            }
        }
        self.is_pausing = false;
        self.driver.now = self.crew.now();
        backend.hold_sockets(self, true)
    }

    fn settle(&mut self, backend: &mut impl Backend, sending: &mut Outbox) -> io::Result<()> {
        loop {
            self.take_handovers(false);
            self.driver.serve_waiting();
            self.prepare_output(sending);
            self.wake_rx();
            backend.turn(self, sending)?;
            let is_busy = self.has_output()
                || !self.driver.waiting.is_empty()
                || self.mailbox().has_handovers()
                || backend.is_receiving();
            if !is_busy || self.crew.stopping.load(Relaxed) {
                return Ok(());
            }
        }
    }
}
