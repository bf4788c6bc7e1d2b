//! Where state is kept. Only the keeper's thread calls a store, so a call may block, but not for ever.

mod file;
mod redis;

use std::fmt;

use super::{Part, Record};
use crate::config::{Location, State};

/// What a store holds beside its records. It never changes.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Identity {
    /// Behind flow tokens, and every keyed hash in the records.
    pub(crate) secret: [u8; 32],
    /// When the state began, in seconds of the calendar.
    pub(crate) created: u32,
}

/// A place in the log of a shared store. Each claim and each write of records makes a greater one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Position {
    /// That of the node that claimed or wrote.
    pub(crate) epoch: u32,
    pub(crate) serial: u64,
}

/// How a store stands.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Head {
    pub(crate) position: Position,
    /// Whether the node with the last claim has shown life lately.
    pub(crate) is_held: bool,
    /// False in a new shared store, and while its holder fills in what it has lost.
    pub(crate) is_whole: bool,
}

/// What [`Store::inspect`] finds.
pub(crate) struct Summary {
    pub(crate) version: u32,
    /// That of the last claim.
    pub(crate) epoch: u32,
    /// As [`Identity::created`].
    pub(crate) created: u32,
    /// As [`Head::is_whole`].
    pub(crate) is_whole: bool,
    /// In bytes, if the store can tell.
    pub(crate) size: Option<u64>,
}

/// Some records of a part.
pub(crate) struct Page {
    pub(crate) records: Vec<Record>,
    /// The cursor for the rest, if there is more.
    pub(crate) next: Option<Vec<u8>>,
}

#[derive(Debug)]
pub(crate) enum Error {
    /// It may work later. The same call can be made again, and the store reconnects by itself.
    Unavailable(String),
    /// It is not ours to touch: it has a newer format, or another process has the file.
    Refused(String),
    /// Another node has a later claim.
    Fenced,
    /// It has lost some or all of what was written, and must be opened and claimed again.
    Behind,
    /// The same, because it was damaged and has been set aside.
    SetAside(String),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Unavailable(text) | Self::Refused(text) | Self::SetAside(text) => text,
            Self::Fenced => "another node has taken the state over",
            Self::Behind => "the store has lost what was written to it",
        })
    }
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

pub(crate) trait Store: Send {
    /// The secret for a new state, if the store has a key from which all its nodes derive the same.
    fn secret(&self) -> Option<[u8; 32]> {
        None
    }

    /// Gives the stored identity; an empty store gets `own`. With `is_settled`, the workers already
    /// use `own`, so a state with another secret is of no use, and is an error.
    fn open(&mut self, own: &Identity, is_settled: bool) -> Result<Identity>;

    /// In place of [`Self::open`], for `mayday state`: after it [`Self::read`] works, and neither
    /// creates, claims or changes anything, also while a proxy writes. `None` if it holds no state.
    fn inspect(&mut self) -> Result<Option<Summary>>;

    /// Durably takes an epoch that nobody has had and that exceeds `above`, and with it the sole
    /// right to write. The head is the one just after the claim.
    fn claim(&mut self, above: u32) -> Result<Head>;

    /// At most some thousand records. An empty `cursor` is the start. A record may come twice.
    fn read(&mut self, part: Part, cursor: &[u8]) -> Result<Page>;

    /// Makes `records` durable, all or none and in their order, and notes [`Head::is_whole`]. With
    /// no records it also shows that we are alive, and finds out whether the claim still holds.
    fn write(&mut self, records: &[Record], is_whole: bool) -> Result<()>;

    /// The same store as other nodes see it, if they can.
    fn shared(&mut self) -> Option<&mut dyn SharedStore> {
        None
    }
}

pub(crate) trait SharedStore {
    fn head(&mut self) -> Result<Head>;

    /// As [`Store::claim`], but it gives no right to write, and fences nobody.
    fn reserve(&mut self, above: u32) -> Result<u32>;

    /// The next writes after `position`, and where they end; that is `position` itself if there are
    /// none. `None` if the log does not lead on from there.
    fn changes(&mut self, position: Position) -> Result<Option<(Vec<Record>, Position)>>;

    /// Ends our sign of life at once.
    fn release(&mut self) -> Result<()>;
}

/// Touches nothing until it is opened.
pub(crate) fn of(config: &State) -> Box<dyn Store> {
    match &config.location {
        Location::Redis(config) => Box::new(redis::RedisStore::new(config)),
        Location::File(path) => Box::new(file::FileStore::at(path)),
    }
}
