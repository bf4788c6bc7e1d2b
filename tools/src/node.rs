//! What the S-CSCF and the E-CSCF have in common. Neither has a socket or a clock of its own.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::Result;
use crate::net::{Action, Hop, Stack};
use crate::sip::Sip;
use crate::trace::{self, Trace};

/// How often a node is told the time.
const TICK: Duration = Duration::from_millis(20);

pub(crate) trait Node: Send + 'static {
    fn handle(&mut self, message: Sip, from: Hop, out: &mut Out);

    fn handle_timeout(&mut self, out: &mut Out);

    /// Obeys a line of the console, or says what is wrong with it.
    fn command(&mut self, words: &[&str], out: &mut Out) -> Result<()>;
}

/// The time, and what a node wants done.
pub(crate) struct Out {
    pub(crate) now: Instant,
    pub(crate) actions: Vec<Action>,
}

impl Out {
    pub(crate) fn at(now: Instant) -> Self {
        let actions = Vec::new();
        Self { now, actions }
    }

    pub(crate) fn send(&mut self, message: Sip, to: Hop) {
        self.actions.push(Action::Send(message, to));
    }

    pub(crate) fn note(&mut self, note: impl Into<String>) {
        self.actions.push(Action::Note(note.into()));
    }

    pub(crate) fn perform(self, stack: &mut Stack) {
        for action in self.actions {
            stack.perform(action);
        }
    }
}

/// The options of every node.
#[derive(clap::Args)]
pub(crate) struct Terminal {
    /// Print a line for each message
    #[arg(long)]
    trace: bool,
    /// Take commands from standard input
    #[arg(long)]
    console: bool,
}

impl Terminal {
    /// Serves until the process is ended.
    pub(crate) fn serve<N: Node>(
        &self,
        name: &str,
        listen: SocketAddr,
        node: impl FnOnce(SocketAddr) -> N,
    ) -> Result<()> {
        let mut running = Running::start(listen, trace::printer(self.trace), node)?;
        trace::print(&format!("{name} at {}, UDP and TCP", running.address));
        if self.console {
            for line in std::io::stdin().lines().map_while(|line| line.ok()) {
                if let Err(error) = running.command(&line) {
                    trace::print(&error.to_string());
                }
            }
        }
        running.thread.take().map(JoinHandle::join);
        Err(format!("the {name} has stopped").into())
    }
}

/// A node on a thread of its own, until this is dropped.
pub(crate) struct Running {
    pub(crate) address: SocketAddr,
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

struct Shared {
    stop: AtomicBool,
    /// With what its commands have asked for.
    node: Mutex<(Vec<Action>, Box<dyn Node>)>,
}

impl Running {
    pub(crate) fn start<N: Node>(
        listen: SocketAddr,
        trace: Trace,
        node: impl FnOnce(SocketAddr) -> N,
    ) -> Result<Self> {
        let mut stack = Stack::bind(&[listen], trace)?;
        let address = stack.address(0);
        let shared = Arc::new(Shared {
            stop: AtomicBool::new(false),
            node: Mutex::new((Vec::new(), Box::new(node(address)))),
        });
        let own = shared.clone();
        let thread = thread::spawn(move || {
            while !own.stop.load(Relaxed) {
                let batch = stack.receive(TICK);
                let mut guard = own.node.lock().unwrap_or_else(PoisonError::into_inner);
                let (asked, node) = &mut *guard;
                let mut out = Out::at(Instant::now());
                out.actions.append(asked);
                node.handle_timeout(&mut out);
                out.perform(&mut stack);
                for (message, from) in batch {
                    let mut out = Out::at(Instant::now());
                    node.handle(message, from, &mut out);
                    out.perform(&mut stack);
                }
            }
        });
        Ok(Self {
            address,
            shared,
            thread: Some(thread),
        })
    }

    pub(crate) fn command(&self, line: &str) -> Result<()> {
        let mut guard = (self.shared.node.lock()).unwrap_or_else(PoisonError::into_inner);
        let (asked, node) = &mut *guard;
        let mut out = Out::at(Instant::now());
        let outcome = node.command(&line.split_whitespace().collect::<Vec<_>>(), &mut out);
        asked.append(&mut out.actions);
        outcome
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}

/// For the command line: seconds, which may have a fraction, up to a week.
pub(crate) fn seconds(text: &str) -> std::result::Result<Duration, &'static str> {
    match text.parse() {
        Ok(seconds @ 0.0..=604_800.0) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("expected seconds, from 0 to 604800"),
    }
}
