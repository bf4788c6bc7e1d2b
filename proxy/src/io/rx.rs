//! The thread of the Rx client: its connections, its clock, and the bells between it and the workers.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::os::fd::{AsRawFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, UNIX_EPOCH};

use libc::{POLLIN, POLLOUT, pollfd};
use socket2::{Domain, Socket, Type};

use super::{Crew, check};
use crate::config::Pcrf;
use crate::policy::Client;
use crate::time::Time;

/// Commands between two looks at the connections.
const COMMAND_BATCH: usize = 256;

/// Rest after a failure, so that it does not spin.
const PAUSE: Duration = Duration::from_secs(1);

/// When dropped, it ends the sessions and disconnects. The workers should have stopped by then.
pub(crate) struct RxThread {
    crew: Arc<Crew>,
    stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl RxThread {
    /// None if no PCRF is configured.
    pub(crate) fn start(crew: &Arc<Crew>) -> io::Result<Option<Self>> {
        let Some(config) = crew.shared().config.pcrf.clone() else {
            return Ok(None);
        };
        let stopping = Arc::new(AtomicBool::new(false));
        let thread = thread::Builder::new().name("mayday-rx".into()).spawn({
            let (crew, stopping) = (Arc::clone(crew), Arc::clone(&stopping));
            move || supervise(&crew, &config, &stopping)
        })?;
        Ok(Some(Self {
            crew: Arc::clone(crew),
            stopping,
            thread: Some(thread),
        }))
    }
}

impl Drop for RxThread {
    fn drop(&mut self) {
        self.stopping.store(true, Relaxed);
        self.crew.rx_bell.ring();
        // It catches its own panics.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Calls go on without a PCRF, so a fault here costs the Rx sessions and not the process.
fn supervise(crew: &Crew, config: &Pcrf, stopping: &AtomicBool) {
    while let Err(error) = catch_unwind(AssertUnwindSafe(|| serve(crew, config, stopping)))
        .unwrap_or_else(|_| Err(io::Error::other("it panicked")))
    {
        crew.shared().rx.set_up(false);
        tracing::error!("the Rx client has lost its sessions: {error}");
        if stopping.load(Relaxed) {
            return;
        }
        thread::sleep(PAUSE);
    }
}

fn serve(crew: &Crew, config: &Pcrf, stopping: &AtomicBool) -> io::Result<()> {
    let started = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as u32;
    let random = getrandom::u32().map_err(|error| io::Error::other(error.to_string()))?;
    let (mut client, mut shared) = (Client::new(config, started, random), crew.shared());
    client.keep_sessions(shared.keeping.identity.created);
    let exchange = Arc::clone(&shared.rx);
    let mut links: Vec<Option<Link>> = config.peers.iter().map(|_| None).collect();
    // The bell comes last.
    let mut watched = vec![watch(-1, 0); links.len() + 1];
    let mut buffer = vec![0; 1 << 16];
    loop {
        let now = crew.now();
        if !Arc::ptr_eq(&shared, &crew.shared.load()) {
            shared = crew.shared();
            shared
                .config
                .pcrf
                .iter()
                .for_each(|config| client.reconfigure(config));
        }
        client.set_standby(now, shared.keeping.is_standby());
        for (peer, link) in links.iter_mut().enumerate() {
            if let Some(link) = link.as_mut().filter(|_| watched[peer].revents != 0)
                && let Err(error) = link.receive(now, &mut client, peer, &mut buffer)
            {
                client.handle_closed(now, peer, &error.to_string());
            }
        }
        for command in std::iter::from_fn(|| exchange.take_command()).take(COMMAND_BATCH) {
            client.handle_command(now, command);
        }
        if stopping.load(Relaxed) && !exchange.has_commands() {
            client.stop(now, shared.keeping.has_successor());
        }
        client.handle_timeout(now);
        for (peer, link) in links.iter_mut().enumerate() {
            let sent = transmit(link, client.link(peer), config.peers[peer], config.source);
            watched[peer] = sent.unwrap_or_else(|error| {
                *link = None;
                client.handle_closed(now, peer, &error.to_string());
                watch(-1, 0)
            });
        }
        exchange.set_up(client.is_up());
        exchange.health.update(&client);
        for (session, event) in client.take_events() {
            exchange.report(session, event);
            crew.mailbox(session.worker).ring();
        }
        client.log(now);
        if client.has_stopped() {
            return Ok(());
        }

        watched[links.len()] = watch(crew.rx_bell.as_raw_fd(), POLLIN);
        let deadline = if exchange.has_commands() {
            now
        } else {
            client.poll_timeout()
        };
        sleep(&mut watched, deadline - crew.now())?;
        if watched[links.len()].revents != 0 {
            crew.rx_bell.silence();
            crew.rx_bell.answer();
        }
    }
}

struct Link {
    stream: TcpStream,
    is_connected: bool,
}

impl Link {
    fn connect(address: SocketAddr, source: Option<IpAddr>) -> io::Result<Self> {
        let socket = Socket::new(
            Domain::for_address(address),
            Type::STREAM.nonblocking(),
            None,
        )?;
        socket.set_tcp_nodelay(true)?;
        if let Some(source) = source {
            socket.bind(&SocketAddr::new(source, 0).into())?;
        }
        match socket.connect(&address.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
            _ => Ok(Self {
                stream: socket.into(),
                is_connected: false,
            }),
        }
    }

    fn receive(
        &mut self,
        now: Time,
        client: &mut Client,
        peer: usize,
        buffer: &mut [u8],
    ) -> io::Result<()> {
        if !std::mem::replace(&mut self.is_connected, true) {
            self.stream.take_error()?.map_or(Ok(()), Err)?;
            client.handle_connected(peer, self.stream.local_addr()?.ip());
        }
        match self.stream.read(buffer) {
            Ok(0) => return Err(io::Error::other("it closed the connection")),
            Ok(count) => client.handle_bytes(now, peer, &buffer[..count]),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

/// Opens, closes or writes to a link as `output` asks. Returns what to wait for on it.
fn transmit(
    link: &mut Option<Link>,
    output: Option<&mut Vec<u8>>,
    address: SocketAddr,
    source: Option<IpAddr>,
) -> io::Result<pollfd> {
    let Some(output) = output else {
        *link = None;
        return Ok(watch(-1, 0));
    };
    let link = match link {
        Some(link) => link,
        None => link.insert(Link::connect(address, source)?),
    };
    if !output.is_empty() {
        match link.stream.write(output) {
            Ok(count) => drop(output.drain(..count)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
    }
    let events = if link.is_connected && output.is_empty() {
        POLLIN
    } else {
        POLLIN | POLLOUT
    };
    Ok(watch(link.stream.as_raw_fd(), events))
}

/// The kernel passes over a negative descriptor.
fn watch(fd: RawFd, events: i16) -> pollfd {
    pollfd {
        fd,
        events,
        revents: 0,
    }
}

fn sleep(watched: &mut [pollfd], limit: Duration) -> io::Result<()> {
    let millis = i32::try_from(limit.as_nanos().div_ceil(1_000_000)).unwrap_or(i32::MAX);
    // SAFETY: the pointer and the count are those of a live slice.
    match check(unsafe { libc::poll(watched.as_mut_ptr(), watched.len() as _, millis) }) {
        Err(error) if error.kind() != ErrorKind::Interrupted => Err(error),
        _ => Ok(()),
    }
}
