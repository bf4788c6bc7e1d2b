//! Starting and stopping the proxy.

mod error;
mod monitor;
mod rehearsal;
mod upgrade;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Barrier};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam::channel::{self, Sender};
use crossbeam::sync::WaitGroup;

use self::error::Cause;
pub use self::error::StartError;
use self::monitor::Event;
pub(crate) use self::rehearsal::{try_listeners, try_upgrade, try_uring};
use crate::admin::{self, AdminThread};
use crate::background::Background;
use crate::config::{self, Config, Listener};
use crate::control::Control;
use crate::dns::Resolver;
use crate::engine::{Shared, TableSizes};
use crate::flow::{ListenerId, WorkerId};
use crate::io::{
    AfXdp, Backend, Bell, ConnectionQuota, Crew, Epoll, Inherited, ListenerSocket, Mailbox,
    RxThread, Tunnel, Unopened, Uring, Worker, Xdp, allowed_cpus, listen, listen_protected,
    pin_thread, raise_descriptor_limit, steer,
};
use crate::state::{self, Keeper, Opened};
use crate::upgrade::{Inheritance, Work};

/// Descriptors left for all that is neither a worker's nor a connection.
const OTHER_DESCRIPTORS: usize = 32;

/// How long the start waits for a PCRF.
const PCRF_PATIENCE: Duration = Duration::from_millis(200);

/// A running proxy. It logs through [`tracing`], and stops when dropped.
///
/// Should a worker fail, the process exits with status 1: the handsets that it owned would
/// otherwise go unserved, unknown to whatever could restart the proxy or replace it.
pub struct Server {
    crew: Arc<Crew>,
    events: Sender<Event>,
    workers: Vec<JoinHandle<()>>,
    monitor: Option<JoinHandle<()>>,
    control: Arc<Control>,
    admin: Option<AdminThread>,
    keeper: Option<Keeper>,
    /// Like all fields, it is dropped after the workers have ended.
    _rx: Option<RxThread>,
    writers: [Background; 2],
    _xdp_watcher: Option<Background>,
}

impl Server {
    /// Opens the listeners and starts the workers. Returns once all of them are serving.
    ///
    /// Raises the process's soft limit on open files to the hard limit.
    pub fn start(config: Config) -> Result<Self, StartError> {
        Self::take_over(config, Inheritance::default())
    }

    /// The same, with what an upgrade has left.
    pub(crate) fn take_over(
        config: Config,
        mut inheritance: Inheritance,
    ) -> Result<Self, StartError> {
        let (crew, store) = assemble(config, &mut inheritance)?;
        let crew = Arc::new(crew);
        let Inheritance {
            mut sockets,
            paused,
            askers,
            work,
            ..
        } = inheritance;
        let (events, inbox) = channel::unbounded();
        let shared = crew.shared();
        let admin =
            (shared.config.admin.as_ref()).map(|it| (it.listen, sockets.take_listener(it.listen)));
        sockets.close(&crew);
        let predecessor = work.restore_node(&shared);
        let resolver = Resolver::start(&shared).map_err(Cause::system("start the DNS resolver"))?;
        let mut server = Self {
            control: Arc::new(Control::new(Arc::clone(&crew), resolver)),
            writers: [
                crate::records::start(&crew).map_err(Cause::system("start a thread"))?,
                crate::trace::start(&crew).map_err(Cause::system("start a thread"))?,
            ],
            keeper: (store
                .map(|store| Keeper::start(&crew, store, predecessor.has_left_all))
                .transpose())
            .map_err(Cause::system("start a thread"))?,
            _rx: RxThread::start(&crew).map_err(Cause::system("start a thread"))?,
            crew,
            events,
            workers: Vec::new(),
            monitor: None,
            admin: None,
            _xdp_watcher: None,
        };
        if predecessor.had_pcrf {
            await_pcrf(&shared);
        }
        let backend = server.start_backend(&Arc::new(work))?;
        let pause = paused.map(|paused| server.crew.now() - paused);
        sockets.steer_unchanged(&server.crew);
        server._xdp_watcher = Xdp::start(&server.crew).map_err(Cause::Xdp)?;
        let crew = Arc::clone(&server.crew);
        let monitor = thread::Builder::new()
            .name("mayday-monitor".into())
            .spawn(move || monitor::run(&crew, &inbox));
        server.monitor = Some(monitor.map_err(Cause::system("start a thread"))?);

        server.keeper.iter().for_each(Keeper::await_restore);
        await_pcrf(&shared);

        if let Some((address, inherited)) = admin {
            let started =
                (inherited.map_or_else(|| TcpListener::bind(address), Ok)).and_then(|listener| {
                    AdminThread::start(listener, askers, Arc::clone(&server.control))
                });
            server.admin = Some(started.map_err(|error| Cause::Admin(address, error))?);
        }

        let config = &shared.config;
        let listeners: Vec<_> = config.listeners.iter().map(describe).collect();
        tracing::info!(
            "ready backend={backend} workers={} listeners={}",
            config.node.workers,
            listeners.join(",")
        );
        if let Some(pause) = pause {
            let version = env!("CARGO_PKG_VERSION");
            tracing::info!("upgraded version={version} pause={pause:.1?}");
        }
        Ok(server)
    }

    /// Closes every listener and connection, and returns when the threads have ended.
    pub fn stop(self) {}

    /// Whether a PCRF can be asked now. For the lab; not a stable interface.
    #[cfg(feature = "internals")]
    #[doc(hidden)]
    pub fn has_pcrf(&self) -> bool {
        self.crew.shared().rx.is_up()
    }

    pub(crate) fn control(&self) -> &Arc<Control> {
        &self.control
    }

    pub(crate) fn log_tables(&self) {
        let TableSizes {
            transactions,
            dialogs,
            registrations,
            associations,
            subscriptions,
            gruus,
            connections,
            security_associations,
        } = self.crew.shared().table_sizes();
        tracing::info!(
            "tables transactions={transactions} dialogs={dialogs} registrations={registrations} \
             associations={associations} subscriptions={subscriptions} gruus={gruus} connections={connections} \
             security_associations={security_associations}"
        );
    }

    /// Returns the name of the back end in use.
    fn start_backend(&mut self, work: &Arc<Work>) -> Result<&'static str, Cause> {
        let choice = self.crew.shared().config.node.backend;
        if choice == config::Backend::AfXdp {
            self.start_workers::<AfXdp>(work)?.map_err(Cause::Xdp)?;
            return Ok(AfXdp::NAME);
        }
        if choice != config::Backend::Epoll {
            match self.start_workers::<Uring>(work)? {
                Ok(()) => return Ok(Uring::NAME),
                Err(error) if choice == config::Backend::IoUring => {
                    return Err(Cause::Uring(error));
                }
                Err(error) => {
                    tracing::warn!("falling back to epoll: {}", error::explain_uring(&error))
                }
            }
        }
        self.start_workers::<Epoll>(work)?
            .map_err(Cause::system("set up epoll"))?;
        Ok(Epoll::NAME)
    }

    /// Starts all workers or none. The inner error is the back end's.
    fn start_workers<B: Backend>(&mut self, work: &Arc<Work>) -> Result<io::Result<()>, Cause> {
        // Empty if the kernel has more CPUs than a set can name; the workers then float.
        let cpus = allowed_cpus().unwrap_or_default();
        let mut gates = Vec::new();
        let workers = self.crew.shared().config.node.workers;
        let (barrier, inherited) = (Arc::new(Barrier::new(workers)), WaitGroup::new());
        for index in 0..workers {
            let (id, cpu) = (
                WorkerId(index as u8),
                index.checked_rem(cpus.len()).map(|place| cpus[place]),
            );
            let (crew, events) = (Arc::clone(&self.crew), self.events.clone());
            let (report, outcome) = channel::bounded(1);
            let (gate, opened) = channel::bounded(1);
            let (work, barrier, inherited) =
                (Arc::clone(work), Arc::clone(&barrier), inherited.clone());
            let serve = move || {
                // First, so that the worker's memory comes from its own node.
                let pinned = cpu.map_or(Ok(()), pin_thread);
                let made = Worker::new(&crew, id).and_then(|worker| Ok((B::new(&worker)?, worker)));
                let (mut backend, mut worker) = match made {
                    Ok(made) => made,
                    Err(error) => return report.send(Err(error)).map_err(io::Error::other),
                };
                if report.send(Ok(pinned)).is_err() || opened.recv().is_err() {
                    return Ok(());
                }
                worker.inherit(&work, &barrier);
                drop((work, inherited));
                worker.run(&mut backend)
            };
            let thread = thread::Builder::new()
                .name(format!("mayday-{index}"))
                .spawn(move || {
                    let result = catch_unwind(AssertUnwindSafe(serve))
                        .unwrap_or_else(|_| Err(io::Error::other("it panicked")));
                    if let Err(error) = result {
                        // Nobody listens if the server is stopping anyway.
                        let _ = events.send(Event::WorkerFailed(id, error));
                    }
                });
            self.workers
                .push(thread.map_err(Cause::system("start a thread"))?);
            match outcome
                .recv()
                .map_err(|_| Cause::System("start a worker", io::Error::other("it panicked")))?
            {
                Ok(Ok(())) => {}
                Ok(Err(error)) => tracing::warn!("worker {index} is not pinned to a CPU: {error}"),
                Err(error) => {
                    drop(gates);
                    self.join_workers();
                    return Ok(Err(error));
                }
            }
            gates.push(gate);
        }
        for gate in gates {
            // The worker is waiting at the other end.
            let _ = gate.send(());
        }
        inherited.wait();
        Ok(Ok(()))
    }

    fn join_workers(&mut self) {
        for worker in self.workers.drain(..) {
            // Workers catch their own panics.
            let _ = worker.join();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // First, since it has errands for the workers.
        self.admin = None;
        self.crew.stop();
        self.join_workers();
        self.keeper.take().and_then(Keeper::stop);
        if let Some(monitor) = self.monitor.take()
            && self.events.send(Event::Stop).is_ok()
        {
            // A panic there has been reported already.
            let _ = monitor.join();
        }
    }
}

/// Or the first callers would go without their identities.
fn await_pcrf(shared: &Shared) {
    let start = Instant::now();
    while shared.config.pcrf.is_some() && !shared.rx.is_up() && start.elapsed() < PCRF_PATIENCE {
        thread::sleep(PCRF_PATIENCE / 100);
    }
}

/// Opens and makes all that the workers share.
fn assemble(
    config: Config,
    inheritance: &mut Inheritance,
) -> Result<(Crew, Option<Opened>), Cause> {
    let workers = config.node.workers;
    let descriptors =
        raise_descriptor_limit().map_err(Cause::system("read the limit on open files"))?;
    let tunnels = open_tunnels(&config, &mut inheritance.sockets)?;
    let mut sockets: Vec<_> = (0..workers).map(|_| Vec::new()).collect();
    for (id, listener) in (0..).map(ListenerId).zip(&config.listeners) {
        let group = open_listener(&config, id, &tunnels, &mut inheritance.sockets)?;
        for socket in &group {
            socket
                .mark(&config)
                .map_err(|error| Cause::Listen(*listener, error))?;
        }
        for (place, socket) in group.into_iter().enumerate() {
            sockets[place % workers].push(socket);
        }
    }

    let xdp = Xdp::attach(&config, &mut inheritance.sockets).map_err(Cause::Xdp)?;

    // Each worker also has a ring or an epoll, a poller for each lane, a bell and perhaps a TUN.
    let pcrfs = config.pcrf.as_ref().map_or(0, |pcrf| pcrf.peers.len());
    let admin = config.admin.as_ref().map_or(0, |_| admin::DESCRIPTORS);
    let of_xdp = xdp.as_ref().map_or(0, Xdp::descriptors);
    let taken = OTHER_DESCRIPTORS + admin + pcrfs + of_xdp + workers * (sockets[0].len() + 6);
    let quota = ConnectionQuota::new(
        config.limits.connections,
        descriptors.saturating_sub(taken),
        workers,
    );
    let has_tcp = config
        .listeners
        .iter()
        .any(|listener| listener.transport.is_reliable());
    if has_tcp && quota.limit() < config.limits.connections {
        tracing::warn!(
            "the limit of {descriptors} open files allows {} connections, fewer than limits.connections; \
             raise it with `ulimit -n` or LimitNOFILE",
            quota.limit()
        );
    }

    // After the sockets, so that what comes meanwhile waits in them.
    let (origin, store) = state::open(&config, inheritance.state.take()).map_err(Cause::State)?;
    let mailboxes: io::Result<_> = (0..workers).map(|_| Mailbox::new()).collect();
    let crew = Crew {
        shared: Shared::starting_from(config, origin).into(),
        sockets,
        tunnels,
        xdp,
        mailboxes: mailboxes.map_err(Cause::system("make an eventfd"))?,
        rx_bell: Bell::new().map_err(Cause::system("make an eventfd"))?,
        quota: Arc::new(quota),
        origin: inheritance.origin.unwrap_or_else(Instant::now),
        stopping: AtomicBool::new(false),
    };
    Ok((crew, store))
}

fn open_tunnels(config: &Config, inherited: &mut Inherited) -> Result<Vec<Tunnel>, Cause> {
    let listeners = ((0..).map(ListenerId).zip(&config.listeners))
        .filter(|(_, own)| own.protected && own.transport.is_reliable())
        .map(|(id, _)| id);
    let count = listeners.clone().next().map_or(0, |_| config.node.workers);
    let mut kept = inherited.tunnels.drain(..);
    let open = |_| match kept.next() {
        Some(tunnel) => tunnel.serving(listeners.clone()),
        None => Tunnel::new(listeners.clone()),
    };
    (0..count)
        .map(open)
        .collect::<io::Result<_>>()
        .map_err(Cause::Tunnel)
}

/// In groups of one socket for each worker.
fn open_listener(
    config: &Config,
    id: ListenerId,
    tunnels: &[Tunnel],
    inherited: &mut Inherited,
) -> Result<Vec<ListenerSocket>, Cause> {
    let listener = config.listener(id);
    if let Some(ipsec) = config.ipsec.as_ref().filter(|_| listener.protected) {
        return listen_protected((config, ipsec), id, tunnels, inherited).map_err(|unopened| {
            match unopened {
                Unopened::Raw(error) => Cause::Esp(*listener, error),
                Unopened::At(listener, error) => Cause::Listen(listener, error),
            }
        });
    }
    let group = listen(id, listener, config.node.workers, inherited)
        .map_err(|error| Cause::Listen(*listener, error))?;
    if !inherited.unchanged.contains(&id) {
        steer(config, listener, &group);
    }
    Ok(group)
}

fn describe_admin(address: SocketAddr) -> String {
    format!("http://{address}")
}

/// As in the configuration file.
fn describe(listener: &Listener) -> String {
    let within = if listener.protected { "esp+" } else { "" };
    format!("{within}{}:{}", listener.transport.name(), listener.address)
}
