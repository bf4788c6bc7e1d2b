//! The unit of stored state: one handset, or one dialog.

use smallvec::SmallVec;
use zeroize::Zeroizing;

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
    pub(crate) keys: Zeroizing<Vec<u8>>,
}
