//! An IP association: a handset's flow, and what was registered over it (TS 24.229 5.2.2.3).

use mayday_sip::Message;
use smallvec::SmallVec;

use super::Registration;
use crate::flow::{Destination, Endpoint, Transport};
use crate::security::Key;
use crate::time::Time;

/// Nearly always one, which then needs no allocation of its own.
pub(super) type RegistrationList = SmallVec<[Registration; 1]>;

/// Immutable once it is in the registry; its owner replaces it whole.
#[derive(Clone)]
pub(crate) struct Association {
    /// Its name in the registry and in flow tokens: the flow over which it was made.
    pub(crate) handset: Endpoint,
    /// The flow over which the handset is reached now.
    pub(crate) flow: Destination,
    /// With no NAT in between, the handset may use other flows from its address.
    pub(super) direct: bool,
    pub(super) sent_by: Key,
    /// False from the loss of the flow's connection until the handset opens another.
    pub(super) connected: bool,
    /// Whether its protection was settled by `sec-agree`, which every REGISTER must then repeat.
    pub(crate) agreed: bool,
    /// Whether the handset keeps its flow up, and registers again if it fails (RFC 5626 4.4).
    pub(super) outbound: bool,
    /// Oldest first, and never empty.
    pub(super) registrations: RegistrationList,
}

impl Association {
    /// Those that have not expired.
    pub(crate) fn registrations(
        &self,
        now: Time,
    ) -> impl DoubleEndedIterator<Item = &Registration> + Clone {
        self.registrations
            .iter()
            .filter(move |registration| registration.expires > now)
    }

    pub(crate) fn is_radio(&self) -> bool {
        self.registrations.iter().any(|known| known.radio)
    }

    pub(crate) fn is_direct(&self) -> bool {
        self.direct
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.connected
    }

    /// Whether only a new registration can make the handset reachable again (RFC 5626 5.3).
    pub(crate) fn has_failed(&self) -> bool {
        !self.connected
            && (self.flow.remote.transport == Transport::Tls || (self.outbound && !self.direct))
    }

    /// Whether a connection to `address` would reach the handset.
    pub(crate) fn listens_at(&self, address: Endpoint) -> bool {
        self.direct && self.flow.listening_port == address.port
    }

    pub(crate) fn has_user(&self, private: Key, now: Time) -> bool {
        self.registrations(now)
            .any(|registration| registration.subscriber.private == private)
    }

    /// The registration of one kind that a request falls within: the one that holds its
    /// P-Preferred-Identity, or else the oldest.
    pub(crate) fn registration_for(
        &self,
        message: &Message,
        sos: bool,
        now: Time,
    ) -> Option<&Registration> {
        let mut of_kind = self
            .registrations(now)
            .filter(|registration| registration.sos == sos);
        let mut oldest = of_kind.next()?;
        if oldest.deregistered {
            oldest = of_kind.find(|next| !next.deregistered).unwrap_or(oldest);
        }
        let is_preferred = |registration: &&Registration| {
            !registration.deregistered
                && registration.identities.preferred(message).next().is_some()
        };
        Some(
            of_kind
                .find(is_preferred)
                .filter(|_| !is_preferred(&oldest))
                .unwrap_or(oldest),
        )
    }

    /// The further names that it is found by: its present flow, and the UDP port at which a
    /// handset that came over TCP listens.
    pub(super) fn aliases(&self) -> impl Iterator<Item = Endpoint> {
        let listening = self
            .direct
            .then(|| Endpoint::udp(self.handset.ip, self.flow.listening_port));
        let listening = listening.filter(|_| self.flow.remote.transport == Transport::Tcp);
        let present = self.connected.then_some(self.flow.remote);
        [present, listening]
            .into_iter()
            .flatten()
            .filter(|&alias| alias != self.handset && !self.handset.is_protected())
    }
}
