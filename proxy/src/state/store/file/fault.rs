//! What can go wrong with the file, and what becomes of it.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::panic::{self, AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::{Once, mpsc};
use std::thread;

use super::disk::Disk;
use crate::state::store::Error;

pub(super) enum Fault {
    Io(io::Error),
    InUse,
    NoFile,
    /// What has which version.
    Newer(String),
    Damaged(String),
    /// It has another secret than the workers.
    Foreign,
    /// Somebody else has deleted, replaced or written it.
    Replaced,
}

pub(super) type Outcome<T> = Result<T, Fault>;

const PANICKED: &str = "a page makes no sense";

/// redb trusts its pages, and may panic on a bad one.
pub(super) fn guarded<T>(work: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(Fault::damaged(PANICKED)))
}

/// As [`guarded`], for the first contact with redb's own tables. On a bad page of those it panics
/// again while it unwinds, which would abort the process at every start. So `work` has a thread, and
/// a panic leaves that asleep for good.
pub(super) fn isolated<T: Send + 'static>(
    work: impl FnOnce() -> Outcome<T> + Send + 'static,
) -> Outcome<T> {
    thread_local!(static LAST_WORD: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            let Ok(Some(last_word)) = LAST_WORD.try_with(Cell::take) else {
                return usual(panic);
            };
            last_word();
            loop {
                thread::park();
            }
        }));
    });
    let (sender, receiver) = mpsc::channel();
    thread::Builder::new()
        .name("state-check".into())
        .spawn(move || {
            let spare = sender.clone();
            let last_word = move || drop(spare.send(Err(Fault::damaged(PANICKED))));
            LAST_WORD.set(Some(Box::new(last_word)));
            let _ = sender.send(work());
        })?;
    (receiver.recv()).unwrap_or_else(|_| Err(Fault::damaged(PANICKED)))
}

impl Fault {
    pub(super) fn damaged(how: &str) -> Self {
        Self::Damaged(how.into())
    }

    /// The error, for a file that stays where it is.
    pub(super) fn report(self, path: &Path) -> Error {
        let path = path.display();
        match self {
            Self::InUse => Error::Refused(format!("{path} is in use by another process")),
            Self::NoFile => Error::Refused(format!("{path} is not a regular file")),
            Self::Newer(versions) => Error::Refused(format!(
                "{path} is from a newer Mayday ({versions}) and is left as it is; \
                 run that version, or move the file away to start without it"
            )),
            Self::Io(error) => Error::Unavailable(format!("{path}: {error}")),
            Self::Damaged(how) => Error::Unavailable(format!("{path} is damaged ({how})")),
            Self::Foreign => Error::Unavailable(format!("{path} has another secret")),
            Self::Replaced => Error::Unavailable(format!("{path} changed while it was read")),
        }
    }

    /// The error for a proxy, which first moves a file that is of no use out of its way.
    pub(super) fn settle(self, path: &Path, disk: &Disk) -> Error {
        match self {
            Self::Replaced => Error::Behind,
            Self::Damaged(_) | Self::Foreign => match (self.report(path), disk.set_aside()) {
                (why, Ok(aside)) => {
                    Error::SetAside(format!("{why}; it is now {}", aside.display()))
                }
                (why, Err(error)) => {
                    Error::Unavailable(format!("{why}, and cannot be set aside: {error}"))
                }
            },
            _ => self.report(path),
        }
    }
}

impl<E: Into<redb::Error>> From<E> for Fault {
    fn from(error: E) -> Self {
        use redb::Error::*;
        match error.into() {
            DatabaseAlreadyOpen | LockProtocolMismatch => Self::InUse,
            Io(error) => match error.kind() {
                ErrorKind::InvalidData => Self::damaged("it is no redb file"),
                // No call of ours has a bad argument, but an offset from a bad page can be one.
                ErrorKind::UnexpectedEof | ErrorKind::InvalidInput => {
                    Self::damaged("a page lies beyond its end")
                }
                _ => Self::Io(error),
            },
            Corrupted(how) => Self::Damaged(how),
            error @ (UpgradeRequired(_)
            | TableDoesNotExist(_)
            | TableIsMultimap(_)
            | TableTypeMismatch(_)
            | TypeDefinitionChanged(_)) => Self::Damaged(error.to_string()),
            error => Self::Io(io::Error::other(error.to_string())),
        }
    }
}
