//! Names for connections that stay safe to use after the connection is gone.

/// The kernel may report on a connection after its place has gone to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::io) struct ConnectionId(u64);

impl ConnectionId {
    /// The rest of a 64-bit word is free for a back end's own use.
    pub(in crate::io) const BITS: u32 = 56;

    /// Ignores the free bits.
    pub(in crate::io) fn from_bits(bits: u64) -> Self {
        Self(bits & ((1 << Self::BITS) - 1))
    }

    pub(in crate::io) fn to_bits(self) -> u64 {
        self.0
    }

    fn place(self) -> usize {
        self.0 as u32 as usize
    }

    fn successor(self) -> Self {
        Self::from_bits(self.0 + (1 << 32))
    }
}

pub(super) struct Slab<T> {
    places: Vec<Option<(ConnectionId, T)>>,
    /// The next name of each vacant place.
    vacant: Vec<ConnectionId>,
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Self {
            places: Vec::new(),
            vacant: Vec::new(),
        }
    }
}

impl<T> Slab<T> {
    pub(super) fn insert(&mut self, value: T) -> ConnectionId {
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.places.push(None);
            ConnectionId(self.places.len() as u64 - 1)
        });
        self.places[id.place()] = Some((id, value));
        id
    }

    pub(super) fn get(&self, id: ConnectionId) -> Option<&T> {
        let (holder, value) = self.places.get(id.place())?.as_ref()?;
        (*holder == id).then_some(value)
    }

    pub(super) fn get_mut(&mut self, id: ConnectionId) -> Option<&mut T> {
        let (holder, value) = self.places.get_mut(id.place())?.as_mut()?;
        (*holder == id).then_some(value)
    }

    pub(super) fn remove(&mut self, id: ConnectionId) -> Option<T> {
        let (_, value) = self
            .places
            .get_mut(id.place())?
            .take_if(|(holder, _)| *holder == id)?;
        self.vacant.push(id.successor());
        Some(value)
    }

    pub(super) fn len(&self) -> usize {
        self.places.len() - self.vacant.len()
    }
}
