//! The unit of stored state: one handset, or one dialog.

use std::net::IpAddr;

use smallvec::SmallVec;
use zeroize::Zeroizing;

use super::format::Name;
use crate::flow::{WorkerId, owner, steering_hash};

/// Records that are read together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Part {
    EmergencyDialogs,
    Dialogs,
    /// Those whose steering hash has this high byte.
    Handsets(u8),
}

impl Part {
    pub(crate) const COUNT: usize = 258;

    /// In the order of loading.
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..).map_while(Self::from_number)
    }

    pub(crate) fn of_handset(ip: IpAddr) -> Self {
        Self::Handsets((steering_hash(ip) >> 8) as u8)
    }

    /// As it is stored.
    pub(crate) fn number(self) -> u16 {
        match self {
            Self::EmergencyDialogs => 0,
            Self::Dialogs => 1,
            Self::Handsets(shard) => 2 + u16::from(shard),
        }
    }

    pub(crate) fn from_number(number: u16) -> Option<Self> {
        Some(match number {
            0 => Self::EmergencyDialogs,
            1 => Self::Dialogs,
            _ => Self::Handsets((number - 2).try_into().ok()?),
        })
    }
}

pub(crate) struct Record {
    pub(crate) part: Part,
    /// Its key within the part. Never empty.
    pub(crate) name: SmallVec<[u8; 24]>,
    /// `None` deletes it.
    pub(crate) value: Option<Value>,
}

pub(crate) struct Value {
    pub(crate) body: Vec<u8>,
    /// Those of its SAs. They are apart, so that a store can encrypt them and no export meets them.
    pub(crate) keys: SaKeys,
}

pub(crate) type SaKeys = Zeroizing<Vec<u8>>;

/// How much goes into a record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Extent {
    /// What is of use after a crash.
    Lasting,
    /// Early dialogs and temporary SAs too.
    InProgress,
}

impl Record {
    pub(crate) fn of(name: Name, value: Option<Value>) -> Self {
        Self {
            part: name.part(),
            name: name.bytes(),
            value,
        }
    }

    pub(crate) fn name(&self) -> Option<Name> {
        Name::parse(self.part, &self.name)
    }
}

/// One whose name cannot be read goes to the first worker, to be counted.
pub(crate) fn owner_of(record: &Record, workers: usize) -> WorkerId {
    owner(record.name().map_or(0, Name::steering), workers)
}
