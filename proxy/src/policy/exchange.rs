//! What the workers and the Rx client tell each other. Nobody waits for room or takes a lock.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crossbeam::queue::SegQueue;

use super::RxHealth;
use crate::flow::WorkerId;
use crate::security::Key;

/// Bytes of commands that may wait in one lane.
const BYTES: usize = 32 << 20;

/// Names an Rx session. No two of a process are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SessionId {
    pub(crate) worker: WorkerId,
    /// Counts the worker's sessions.
    pub(crate) serial: u64,
    /// The key of its dialog, or of the request that waits for it.
    pub(crate) owner: Key,
    /// Whether it goes before all others.
    pub emergency: bool,
}

/// From a worker. Those of one session stay in order.
#[derive(Debug)]
pub enum Command {
    /// The first of a session.
    Open(SessionId, Box<Opening>),
    /// A further session description has passed.
    Describe(SessionId, Description),
    /// The last of a session. Every one that was opened gets it, even after an [`Event`].
    Close(SessionId),
    /// The first of a session that another process opened, with its last [`Event::Accepted`].
    Resume(SessionId, Box<[u8]>),
    /// The last of one that another process has changed or ended.
    Abandon(SessionId),
}

/// What the first AAR says (TS 29.214 4.4.1).
#[derive(Debug)]
pub struct Opening {
    /// The handset's, by which the PCRF finds its IP-CAN session.
    pub address: IpAddr,
    /// Service-URN, such as `sos.fire`. With one, the AAR does not wait for a description.
    pub service: Option<Box<[u8]>>,
    /// Whether it asks for the EPS-level identities. [`Event::Identities`] then always follows.
    pub wants_identities: bool,
    /// AF-Charging-Identifier.
    pub icid: Option<Box<[u8]>>,
    /// The public user identity, for Subscription-Id.
    pub user: Option<Box<[u8]>>,
    /// The offer.
    pub description: Option<Description>,
}

/// An SDP body, as the network gave it.
#[derive(Debug)]
pub struct Description {
    /// Otherwise it is the far party's.
    pub from_handset: bool,
    /// Whether it is the offer of an INVITE or UPDATE, which holds only once it is answered.
    pub is_proposed: bool,
    /// At most [`Self::MAX_BYTES`].
    pub sdp: Box<[u8]>,
}

impl Description {
    /// What is longer is cut.
    pub const MAX_BYTES: usize = 16 << 10;
}

/// For the worker that opened the session.
#[derive(Debug)]
pub enum Event {
    /// They are empty if the PCRF gave none, refused, or did not answer in time.
    Identities(Box<EpsIdentities>),
    /// A call that is no emergency has not been authorised, and `pcrf.on_failure` refuses it.
    Refused,
    /// Its bearer is gone (TS 24.229 5.2.8.1).
    Lost,
    /// A PCRF has accepted it as it stands. The bytes are for its dialog's record.
    Accepted(Box<[u8]>),
}

/// As the AAA has them (TS 29.214 5.6.2). Each is empty if it is unknown.
#[derive(Clone, Debug, Default)]
pub struct EpsIdentities {
    /// Subscription-Id-Data of type END_USER_IMSI.
    pub imsi: Box<[u8]>,
    /// Subscription-Id-Data of type END_USER_E164.
    pub msisdn: Box<[u8]>,
    /// The IMEI or IMEISV, in digits or packed.
    pub equipment: Box<[u8]>,
}

/// The queues in both directions. Each pair has the emergency lane first.
pub struct Exchange {
    commands: [Lane; 2],
    /// By worker. The client tells of a session only so often, so they need no limit.
    events: Box<[[Events; 2]]>,
    /// Whether any PCRF has an open connection.
    is_up: AtomicBool,
    pub(crate) health: RxHealth,
}

type Events = SegQueue<(SessionId, Event)>;

#[derive(Default)]
struct Lane {
    commands: SegQueue<Command>,
    bytes: AtomicUsize,
}

impl Command {
    /// Its session.
    pub fn session(&self) -> SessionId {
        let (Self::Open(session, _)
        | Self::Describe(session, _)
        | Self::Close(session)
        | Self::Resume(session, _)
        | Self::Abandon(session)) = self;
        *session
    }

    fn size(&self) -> usize {
        const LEAST: usize = 256;
        let length = |text: &Option<Box<[u8]>>| text.as_ref().map_or(0, |text| text.len());
        LEAST
            + match self {
                Self::Open(_, opening) => {
                    (opening.description.as_ref()).map_or(0, |offer| offer.sdp.len())
                        + [&opening.service, &opening.icid, &opening.user]
                            .map(length)
                            .iter()
                            .sum::<usize>()
                }
                Self::Describe(_, description) => description.sdp.len(),
                Self::Resume(_, bytes) => bytes.len(),
                Self::Close(_) | Self::Abandon(_) => 0,
            }
    }
}

impl Exchange {
    pub(crate) fn new(workers: usize) -> Self {
        Self {
            commands: Default::default(),
            events: (0..workers).map(|_| Default::default()).collect(),
            is_up: AtomicBool::new(false),
            health: RxHealth::default(),
        }
    }

    /// Returns whether there was room. There always is for the last of a session.
    pub(crate) fn post(&self, command: Command) -> bool {
        let lane = &self.commands[usize::from(!command.session().emergency)];
        let has_room = matches!(command, Command::Close(_) | Command::Abandon(_))
            || lane.bytes.load(Relaxed) < BYTES;
        if has_room {
            lane.bytes.fetch_add(command.size(), Relaxed);
            lane.commands.push(command);
        }
        has_room
    }

    /// The next command, emergencies first.
    pub fn take_command(&self) -> Option<Command> {
        self.commands.iter().find_map(|lane| {
            let command = lane.commands.pop()?;
            lane.bytes.fetch_sub(command.size(), Relaxed);
            Some(command)
        })
    }

    pub(crate) fn has_commands(&self) -> bool {
        self.commands.iter().any(|lane| !lane.commands.is_empty())
    }

    /// The caller must then wake the session's worker.
    pub fn report(&self, session: SessionId, event: Event) {
        let lanes = &self.events[usize::from(session.worker.0)];
        lanes[usize::from(!session.emergency)].push((session, event));
    }

    pub(crate) fn take_event(&self, worker: WorkerId) -> Option<(SessionId, Event)> {
        (self.events[usize::from(worker.0)].iter()).find_map(SegQueue::pop)
    }

    pub(crate) fn has_events(&self, worker: WorkerId) -> bool {
        (self.events[usize::from(worker.0)].iter()).any(|lane| !lane.is_empty())
    }

    /// While it is not, no request waits for a PCRF.
    pub fn set_up(&self, is_up: bool) {
        self.is_up.store(is_up, Relaxed);
    }

    pub(crate) fn is_up(&self) -> bool {
        self.is_up.load(Relaxed)
    }
}
