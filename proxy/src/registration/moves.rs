//! Where a handset has gone, for the responses that are still owed to its former connection.

use std::time::Duration;

use super::{Association, Pinned, sent_by};
use crate::flow::{Destination, Endpoint, Transport};
use crate::security::{Key, Keys};
use crate::table::Recent;
use crate::time::Time;
use crate::wire::request::TopVia;

/// Longer than a call usually may ring.
const LIFETIME: Duration = Duration::from_mins(4);

/// From a flow and the sent-by used on it, to the association where its user has registered since.
pub(crate) struct Moves(Recent<(Endpoint, Key)>);

impl Moves {
    pub(super) fn new() -> Self {
        Self(Recent::new())
    }

    pub(super) fn note(
        &mut self,
        keys: &Keys,
        now: Time,
        former: &Association,
        to: Endpoint,
        user: Key,
    ) {
        if former.flow.is_reliable() {
            self.0.insert(
                keys.key((former.flow.remote, former.sent_by)),
                (to, user),
                now + LIFETIME,
            );
        }
    }

    /// The live flow of the handset whose Via this is, if that is no longer the Via's source.
    pub(crate) fn successor(
        &self,
        keys: &Keys,
        registry: &Pinned,
        now: Time,
        top: &TopVia,
    ) -> Option<Destination> {
        let (former, sent_by) = (top.source.flow, sent_by(keys, top));
        let registered_again = || {
            let (handset, user) = self.0.get(keys.key((former.remote, sent_by)), now)?;
            registry
                .get(handset)
                .filter(|known| known.has_user(user, now))
        };
        let connected_again = || {
            let listening = Endpoint::udp(former.remote.ip, former.listening_port);
            let known = registry.find(listening).filter(|known| known.direct);
            known.filter(|known| known.sent_by == sent_by)
        };
        let flow = registered_again()
            .or_else(connected_again)
            .filter(|known| known.connected)?
            .flow;
        let is_as_safe =
            former.remote.transport != Transport::Tls || flow.remote.transport == Transport::Tls;
        (flow.remote != former.remote && is_as_safe).then_some(flow)
    }
}
