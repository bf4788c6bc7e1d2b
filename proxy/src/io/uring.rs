//! The io_uring back end: one system call sends a batch, sleeps, and receives the next.
//!
//! Every send has `MSG_DONTWAIT`, so the kernel finishes it or fails it during submission. That
//! keeps messages in order, and no send refers to our memory once it has been submitted.
//!
//! The ring receives datagrams and the core's connections. It has one queue of pending work, where a
//! storm of handsets' connections would stand before an emergency, so those have their lanes' pollers.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use io_uring::types::{CancelBuilder, Fd, Fixed, RecvMsgOut, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};

use super::address::RawAddress;
use super::buffers::{BufferRing, DATAGRAM_BATCH, DATAGRAM_BUFFER};
use super::connections::{Command, ConnectionId};
use super::token::Token;
use super::{Backend, Lane, Worker};
use crate::engine::Outbox;
use crate::flow::Transport;
use crate::metrics::Reason;

/// Rings count as locked memory; these take about 100 KiB.
const SUBMISSIONS: u32 = 512;
const COMPLETIONS: u32 = 4_096;

/// The buffer group that the core's connections share. Each UDP socket has the group of its index.
const STREAM_GROUP: u16 = u16::MAX;
const STREAM_BUFFERS: u16 = 64;
const STREAM_BUFFER: usize = 8_192 + 64;

const SEND_FLAGS: i32 = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;

pub(crate) struct Uring {
    /// Declared first, so that it is closed before the memory that it refers to is freed.
    ring: Ring,
    /// By socket index.
    receivers: Vec<Option<Receiver>>,
    stream_buffers: BufferRing,
    /// Tells multishot receives how much room to leave for the source address.
    layout: Box<libc::msghdr>,
    /// Where the datagrams of this turn go.
    destinations: Vec<RawAddress>,
    completions: Vec<cqueue::Entry>,
    /// Connections whose receive has ended, mostly for want of buffers. They take turns.
    unread: VecDeque<ConnectionId>,
    bell_watched: bool,
    /// By lane.
    streams_watched: [bool; 3],
    /// Each with whether it is watched.
    xdp_sockets: Vec<(RawFd, bool)>,
    holds_sockets: bool,
    turn: u16,
}

/// The receiving end of a UDP socket.
struct Receiver {
    buffers: BufferRing,
    armed: bool,
    /// Datagrams of this batch that the worker has not been told of.
    unannounced: usize,
}

impl Uring {
    /// Whether the kernel grants the rings that so many workers and UDP listeners need.
    pub(crate) fn probe(workers: usize, listeners: usize) -> io::Result<()> {
        let make = |_| {
            let ring = Ring::new()?;
            // One group more, for connections.
            let groups = 0..=(listeners * super::Lane::ALL.len()) as u16;
            let register = |group| {
                // SAFETY: nothing is ever received through this ring.
                unsafe { BufferRing::register(&ring.inner, group, DATAGRAM_BATCH, STREAM_BUFFER) }
            };
            let buffers: Vec<_> = groups.map(register).collect::<io::Result<_>>()?;
            Ok((ring, buffers))
        };
        (0..workers)
            .map(make)
            .collect::<io::Result<Vec<_>>>()
            .map(drop)
    }
}

impl Backend for Uring {
    const NAME: &str = "io_uring";

    fn new(worker: &Worker) -> io::Result<Self> {
        let ring = Ring::new()?;
        ring.register_sockets(worker)?;
        let register = |group, count, size| {
            // SAFETY: nothing is received before `Self` exists, and that drops the ring first.
            unsafe { BufferRing::register(&ring.inner, group, count, size) }
        };
        let mut receivers = Vec::new();
        for (index, socket) in (0..).zip(worker.sockets()) {
            let buffers = (socket.transport == Transport::Udp)
                .then(|| register(index, DATAGRAM_BATCH, DATAGRAM_BUFFER));
            receivers.push(buffers.transpose()?.map(|buffers| Receiver {
                buffers,
                armed: false,
                unannounced: 0,
            }));
        }
        // SAFETY: a `msghdr` is integers and pointers that may be null.
        let mut layout: Box<libc::msghdr> = Box::new(unsafe { std::mem::zeroed() });
        layout.msg_namelen = RawAddress::SIZE as libc::socklen_t;
        Ok(Self {
            stream_buffers: register(STREAM_GROUP, STREAM_BUFFERS, STREAM_BUFFER)?,
            ring,
            receivers,
            layout,
            destinations: Vec::new(),
            completions: Vec::new(),
            unread: VecDeque::new(),
            bell_watched: false,
            streams_watched: [false; 3],
            xdp_sockets: Vec::new(),
            holds_sockets: true,
            turn: 0,
        })
    }

    fn turn(&mut self, worker: &mut Worker, datagrams: &Outbox) -> io::Result<()> {
        self.turn_with(worker, datagrams, None, |_, _| {})
    }

    fn stop_receiving(&mut self) -> io::Result<()> {
        match self.ring.cancel_all() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => tolerate(result.map(|()| 0)),
        }
    }

    fn is_receiving(&self) -> bool {
        self.receivers.iter().flatten().any(|it| it.armed)
    }

    fn hold_sockets(&mut self, worker: &Worker, holds: bool) -> io::Result<()> {
        match (std::mem::replace(&mut self.holds_sockets, holds), holds) {
            (false, true) => self.ring.register_sockets(worker),
            (true, false) => self.ring.inner.submitter().unregister_files(),
            _ => Ok(()),
        }
    }
}

impl Uring {
    /// Input on an XDP socket will end the sleep of a turn.
    pub(super) fn wake_for(&mut self, socket: RawFd) {
        self.xdp_sockets.push((socket, false));
    }

    /// A turn for a back end that has more input, of which it may `serve` each lane after ours.
    pub(super) fn turn_with(
        &mut self,
        worker: &mut Worker,
        datagrams: &Outbox,
        longest_sleep: Option<Duration>,
        mut serve: impl FnMut(&mut Worker, Lane),
    ) -> io::Result<()> {
        self.turn = self.turn.wrapping_add(1);
        // Until `enter` returns, nothing may move what these entries point to or close a socket.
        self.queue_datagrams(worker, datagrams)?;
        self.queue_commands(worker)?;
        if !worker.is_pausing {
            self.queue_receives(worker)?;
        }
        let timeout = match self.unread.is_empty() {
            true => worker.timeout().into_iter().chain(longest_sleep).min(),
            false => Some(Duration::ZERO),
        };
        // Only before a sleep: while nobody waits, the kernel need not tell of each frame.
        if timeout != Some(Duration::ZERO) {
            self.watch_xdp_sockets()?;
        }
        self.ring.enter(timeout)?;

        worker.begin_batch();
        let mut completions = std::mem::take(&mut self.completions);
        completions.extend(self.ring.inner.completion());
        for completion in &completions {
            if let Token::Receive(index) = Token::from_bits(completion.user_data())
                && let Some(receiver) = &mut self.receivers[usize::from(index)]
            {
                receiver.unannounced +=
                    usize::from(cqueue::buffer_select(completion.flags()).is_some());
            }
        }
        // Each socket's completions stay in order, since they all have one lane.
        for lane in Lane::ALL {
            for completion in &completions {
                if worker.lane_of(Token::from_bits(completion.user_data())) == lane {
                    self.complete(worker, datagrams, completion)?;
                }
            }
            serve(worker, lane);
        }
        completions.clear();
        self.completions = completions;
        Ok(())
    }

    fn watch_xdp_sockets(&mut self) -> io::Result<()> {
        for (index, (socket, is_watched)) in (0..).zip(&mut self.xdp_sockets) {
            if !std::mem::replace(is_watched, true) {
                let poll = opcode::PollAdd::new(Fd(*socket), libc::POLLIN as u32);
                // SAFETY: a poll has no pointer.
                unsafe { self.ring.push(poll.build(), Token::Frames(index)) }?;
            }
        }
        Ok(())
    }

    fn queue_datagrams(&mut self, worker: &Worker, datagrams: &Outbox) -> io::Result<()> {
        self.destinations.clear();
        self.destinations.extend(
            datagrams
                .transmits
                .iter()
                .map(|transmit| RawAddress::new(transmit.flow.remote)),
        );
        for ((position, transmit), destination) in
            (0..).zip(&datagrams.transmits).zip(&self.destinations)
        {
            let bytes = &datagrams.bytes[transmit.range.clone()];
            let socket = Fixed(worker.intake.sender(transmit) as u32);
            let send = opcode::Send::new(socket, bytes.as_ptr(), bytes.len() as u32)
                .dest_addr(destination.as_bytes().as_ptr().cast())
                .dest_addr_len(RawAddress::SIZE as libc::socklen_t)
                .flags(SEND_FLAGS)
                .build()
                .flags(squeue::Flags::SKIP_SUCCESS);
            // SAFETY: the bytes and the address stay as they are for the rest of the turn.
            unsafe {
                self.ring.push(
                    send,
                    Token::Send {
                        turn: self.turn,
                        position,
                    },
                )
            }?;
        }
        Ok(())
    }

    fn queue_commands(&mut self, worker: &mut Worker) -> io::Result<()> {
        while let Some(command) = worker.connections.commands.pop_front() {
            let connections = &worker.connections;
            let (entry, token) = match command {
                Command::Read(id) => {
                    match connections.watched(id) {
                        Some((_, Lane::InProgress)) => self.unread.push_back(id),
                        _ => worker.watch(id),
                    }
                    continue;
                }
                Command::Move(id, lane) => {
                    worker.change_lane(id, lane);
                    continue;
                }
                Command::Write(id) => {
                    let Some((socket, bytes)) = connections.unwritten(id) else {
                        continue;
                    };
                    let send = opcode::Send::new(
                        Fd(socket.as_raw_fd()),
                        bytes.as_ptr(),
                        bytes.len() as u32,
                    );
                    (send.flags(SEND_FLAGS).build(), Token::Write(id))
                }
                Command::AwaitWritable(id) => {
                    let Some((socket, Lane::InProgress)) = connections.watched(id) else {
                        worker.await_writable(id);
                        continue;
                    };
                    (
                        opcode::PollAdd::new(Fd(socket), libc::POLLOUT as u32).build(),
                        Token::Writable(id),
                    )
                }
            };
            // SAFETY: only a write has a pointer, and no connection changes before it is submitted.
            unsafe { self.ring.push(entry, token) }?;
        }
        Ok(())
    }

    /// Gives buffers back, and then starts the multishot requests that have ended.
    fn queue_receives(&mut self, worker: &Worker) -> io::Result<()> {
        if !std::mem::replace(&mut self.bell_watched, true) {
            let poll =
                opcode::PollAdd::new(Fd(worker.mailbox().bell()), libc::POLLIN as u32).multi(true);
            // SAFETY: a poll has no pointer.
            unsafe { self.ring.push(poll.build(), Token::Bell) }?;
        }
        for lane in [Lane::Emergency, Lane::New] {
            if !std::mem::replace(&mut self.streams_watched[lane as usize], true) {
                let poll =
                    opcode::PollAdd::new(Fd(worker.streams.descriptor(lane)), libc::POLLIN as u32);
                // SAFETY: a poll has no pointer.
                unsafe { self.ring.push(poll.build(), Token::Streams(lane)) }?;
            }
        }
        for ((index, receiver), socket) in (0..).zip(&mut self.receivers).zip(worker.sockets()) {
            let Some(receiver) = receiver else { continue };
            receiver.buffers.offer(worker.quota(index.into()));
            if !std::mem::replace(&mut receiver.armed, true) {
                let receive =
                    opcode::RecvMsgMulti::new(Fd(socket.socket.as_raw_fd()), &*self.layout, index);
                // SAFETY: the layout and the buffers outlive the ring.
                unsafe { self.ring.push(receive.build(), Token::Receive(index)) }?;
            }
        }
        self.stream_buffers.offer(STREAM_BUFFERS);
        // More would only run out of buffers again.
        for id in self
            .unread
            .drain(..self.unread.len().min(STREAM_BUFFERS.into()))
        {
            if let Some((socket, _)) = worker.connections.watched(id) {
                // SAFETY: the buffers outlive the ring.
                unsafe {
                    self.ring.push(
                        opcode::RecvMulti::new(Fd(socket), STREAM_GROUP).build(),
                        Token::Read(id),
                    )
                }?;
            }
        }
        Ok(())
    }

    fn complete(
        &mut self,
        worker: &mut Worker,
        datagrams: &Outbox,
        completion: &cqueue::Entry,
    ) -> io::Result<()> {
        let result = usize::try_from(completion.result())
            .map_err(|_| io::Error::from_raw_os_error(-completion.result()));
        let length = *result.as_ref().unwrap_or(&0);
        let buffer = cqueue::buffer_select(completion.flags());
        // Even a success can end a multishot request: an empty datagram does, or a full ring.
        let ended = !cqueue::more(completion.flags());
        match Token::from_bits(completion.user_data()) {
            Token::Receive(index) => {
                let Some(receiver) = &mut self.receivers[usize::from(index)] else {
                    return Ok(());
                };
                receiver.armed = !ended;
                if let count @ 1.. = std::mem::take(&mut receiver.unannounced) {
                    worker.begin_datagrams(index.into(), count);
                }
                let deliver = |bytes: &[u8]| {
                    if let Ok(datagram) = RecvMsgOut::parse(bytes, &self.layout)
                        && let Some(remote) = RawAddress::parse(datagram.name_data())
                    {
                        worker.handle_datagram(index.into(), remote, datagram.payload_data());
                    }
                };
                match (buffer, result) {
                    // SAFETY: the buffer is from this completion, and the group is the socket's.
                    (Some(buffer), _) => unsafe {
                        receiver.buffers.consume(buffer, length, deliver)
                    },
                    (None, Err(error)) if is_lasting(&error) => return Err(error),
                    (None, _) => {}
                }
            }
            Token::Read(id) => {
                if let Some(buffer) = buffer {
                    let deliver = |bytes: &[u8]| {
                        if !bytes.is_empty() {
                            worker
                                .connections
                                .handle_read(&mut worker.driver, id, Ok(bytes));
                        }
                    };
                    // SAFETY: the buffer is from this completion, and connections use this group.
                    unsafe { self.stream_buffers.consume(buffer, length, deliver) };
                }
                match result {
                    Ok(0) => worker
                        .connections
                        .handle_read(&mut worker.driver, id, Ok(&[])),
                    Err(error)
                        if !matches!(
                            error.raw_os_error(),
                            Some(libc::ENOBUFS | libc::ECANCELED)
                        ) =>
                    {
                        worker
                            .connections
                            .handle_read(&mut worker.driver, id, Err(error));
                    }
                    _ if ended => self.unread.push_back(id),
                    _ => {}
                }
            }
            Token::Streams(lane) => {
                self.streams_watched[lane as usize] = false;
                worker.read_lane(lane)?;
            }
            Token::Send { turn, position } => {
                match (result, datagrams.transmits.get(position as usize)) {
                    (Err(error), Some(transmit)) if turn == self.turn => {
                        worker.handle_send_error(datagrams, transmit, &error)
                    }
                    // The report was held up by a full ring, and the message is gone.
                    _ => worker.driver.count(Reason::SendFailed),
                }
            }
            Token::Write(id) => worker
                .connections
                .handle_written(&mut worker.driver, id, result),
            Token::Writable(id) => worker.connections.handle_writable(id),
            Token::Frames(index) => self.xdp_sockets[usize::from(index)].1 = false,
            Token::Accept(_) | Token::Tunnel => {}
            Token::Bell => {
                self.bell_watched = !ended;
                worker.mailbox().answer();
            }
        }
        Ok(())
    }
}

/// Whether a request would fail in the same way however often it were made.
fn is_lasting(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error(),
        Some(libc::EINVAL | libc::EBADF | libc::EFAULT | libc::EOPNOTSUPP)
    )
}

/// The two queues.
struct Ring {
    inner: IoUring,
}

impl Ring {
    fn new() -> io::Result<Self> {
        // DEFER_TASKRUN came in Linux 6.1, last of all that this back end uses.
        let inner = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_submit_all()
            .setup_cqsize(COMPLETIONS)
            .build(SUBMISSIONS)?;
        let mut ring = Self { inner };
        // A seccomp filter may allow the one system call and not the other.
        ring.enter(Some(Duration::ZERO))?;
        Ok(ring)
    }

    /// By socket index. A registered socket is not looked up and counted for every datagram.
    fn register_sockets(&self, worker: &Worker) -> io::Result<()> {
        let sockets = worker.sockets().iter().map(|it| it.socket.as_raw_fd());
        (self.inner.submitter()).register_files(&sockets.collect::<Vec<_>>())
    }

    /// Each request then completes, after whatever it had received.
    fn cancel_all(&self) -> io::Result<()> {
        let limit = Some(Timespec::new().sec(1));
        (self.inner.submitter()).register_sync_cancel(limit, CancelBuilder::any())
    }

    /// # Safety
    /// What `entry` points to must stay valid for as long as the kernel uses it.
    unsafe fn push(&mut self, entry: squeue::Entry, token: Token) -> io::Result<()> {
        let entry = entry.user_data(token.to_bits());
        // SAFETY: the caller vouches for the entry.
        while unsafe { self.inner.submission().push(&entry) }.is_err() {
            tolerate(self.inner.submit())?;
        }
        Ok(())
    }

    /// Submits every entry, and waits for a completion or the timeout.
    fn enter(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        let timespec = timeout.map(Timespec::from);
        let arguments = timespec.as_ref().map_or(SubmitArgs::new(), |timespec| {
            SubmitArgs::new().timespec(timespec)
        });
        let wanted = u32::from(timeout != Some(Duration::ZERO));
        // Deferred receives run only with GETEVENTS, whether or not we wait.
        let flags = (EnterFlags::GETEVENTS | EnterFlags::EXT_ARG).bits();
        loop {
            let queued = self.inner.submission().len() as u32;
            // SAFETY: `SubmitArgs` is the argument that EXT_ARG announces.
            tolerate(unsafe {
                self.inner
                    .submitter()
                    .enter(queued, wanted, flags, Some(&arguments))
            })?;
            if self.inner.submission().is_empty() {
                return Ok(());
            }
        }
    }
}

impl Drop for Ring {
    /// The kernel closes a ring in the background. Ending its requests here frees the addresses
    /// of the listeners by the time the server has stopped.
    fn drop(&mut self) {
        // An error means that there was nothing to cancel, or that the closing must do it.
        let _ = self.cancel_all();
        let _ = self.inner.submitter().unregister_files();
        let flags = EnterFlags::GETEVENTS.bits();
        // SAFETY: this submits nothing and passes no argument.
        while unsafe {
            self.inner
                .submitter()
                .enter::<libc::sigset_t>(0, 0, flags, None)
        }
        .is_ok()
        {
            if self.inner.completion().count() == 0 {
                break;
            }
        }
    }
}

/// Passes over the errors of `io_uring_enter` that only mean "not now".
fn tolerate(result: io::Result<usize>) -> io::Result<()> {
    match result.as_ref().map_err(io::Error::raw_os_error) {
        Ok(_) | Err(Some(libc::ETIME | libc::EINTR | libc::EBUSY)) => Ok(()),
        Err(Some(libc::EAGAIN | libc::ENOMEM)) => {
            // The kernel is short of memory.
            std::thread::sleep(Duration::from_millis(1));
            Ok(())
        }
        Err(_) => result.map(drop),
    }
}
