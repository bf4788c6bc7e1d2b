//! Keyed hashing. Peers choose what is hashed, so they must not be able to predict the result.

use std::hash::{BuildHasher, Hash, Hasher};

use siphasher::sip::{SipHasher13, SipHasher24};

use super::lasting::Lasting;

/// A keyed hash that stands for what was hashed. At 64 bits, a new entry in a table of ten million
/// meets an equal key less than once in 10^12 times.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key(pub(crate) u64);

#[derive(Clone)]
pub(crate) struct Keys {
    table: SipHasher13,
    mac: SipHasher24,
}

impl Keys {
    pub(crate) fn new(secret: [u8; 32]) -> Self {
        let half = |offset: usize| std::array::from_fn(|index| secret[offset + index]);
        Self {
            table: SipHasher13::new_with_key(&half(0)),
            mac: SipHasher24::new_with_key(&half(16)),
        }
    }

    /// Only for this process. All other keys are the same in every release.
    pub(crate) fn key(&self, value: impl Hash) -> Key {
        Key(self.hash_one(value))
    }

    pub(crate) fn lasting_key(&self, value: impl Lasting) -> Key {
        let mut hasher = self.table;
        value.feed(&mut hasher);
        Key(hasher.finish())
    }

    /// The key of `value` and some texts, none of which holds a bare line feed.
    pub(crate) fn texts_key<const N: usize>(&self, value: impl Lasting, texts: [&[u8]; N]) -> Key {
        let mut hasher = self.table;
        value.feed(&mut hasher);
        // The hasher charges by the write, so texts of the usual size go in one.
        let (mut joined, mut length) = ([b'\n'; 160], 0);
        for text in texts {
            match joined.get_mut(length..=length + text.len()) {
                Some(room) => {
                    room[..text.len()].copy_from_slice(text);
                    length += room.len();
                }
                None => (length as u64, text).feed(&mut hasher),
            }
        }
        hasher.write(&joined[..length]);
        Key(hasher.finish())
    }

    /// The key of `value` and of text that is not in one piece.
    pub(crate) fn bytes_key(&self, value: impl Lasting, text: impl Iterator<Item = u8>) -> Key {
        let mut hasher = self.table;
        value.feed(&mut hasher);
        text.for_each(|byte| hasher.write_u8(byte));
        Key(hasher.finish())
    }

    /// The key of text in which case does not count.
    pub(crate) fn caseless_key(&self, text: &[u8]) -> Key {
        self.bytes_key((), text.iter().map(u8::to_ascii_lowercase))
    }

    pub(super) fn mac(&self, value: impl Lasting) -> u64 {
        let mut hasher = self.mac;
        value.feed(&mut hasher);
        hasher.finish()
    }
}

impl BuildHasher for Keys {
    type Hasher = SipHasher13;

    fn build_hasher(&self) -> SipHasher13 {
        self.table
    }
}
