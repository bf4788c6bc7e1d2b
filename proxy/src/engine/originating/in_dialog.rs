//! A handset's requests within a dialog.

use mayday_sip::{HeaderName, Method};

use crate::dialog::Dialog;
use crate::engine::Proxy;
use crate::engine::forwarding::Routed;
use crate::engine::receive::is_reconnection;
use crate::overload::Rank;
use crate::registration::{Association, Pinned};
use crate::security::policing::Policy;
use crate::security::{FlowToken, Key};
use crate::transaction::Purpose;
use crate::wire::forward::{Forward, Routing, Target};
use crate::wire::request::{Refusal, Request, is_target_refresh};
use crate::wire::route::sip_uri_in;

impl Proxy<'_> {
    /// Forwards an in-dialog request along the saved route, whatever Route says
    /// (TS 24.229 5.2.6.3.5). `None` if the sender has no such dialog.
    pub(super) fn continue_dialog(
        &mut self,
        request: &Request,
        key: Key,
        registry: &Pinned,
        association: Option<&Association>,
    ) -> Result<Option<()>, Refusal> {
        let (shared, now, source) = (self.shared, self.link.now, request.source());
        let in_route = || {
            let uri = sip_uri_in(request.message.values(HeaderName::Route).next()?)?;
            Some(FlowToken::verify(&shared.keys, uri.user)?.handset)
                .filter(|handset| handset.ip == source.ip)
        };
        let find = |handset| self.state.dialogs.find(shared, handset, request);
        let name = association.map_or(source, |association| association.handset);
        let of_user = |dialog: &Dialog| {
            association.filter(|known| {
                dialog
                    .user
                    .is_some_and(|user| known.has_user(user.private, now))
            })
        };
        let found = find(name)
            .or_else(|| find(source))
            .or_else(|| find(in_route()?))
            .and_then(|(found, dialog)| {
                Some((found, dialog, dialog.route(found.leg, request.method)?))
            })
            .filter(|(_, dialog, _)| dialog.emergency || !request.is_unproven())
            .filter(|(_, dialog, _)| {
                let is_flow = source == dialog.flow.name() || source == dialog.handset;
                of_user(dialog).is_some()
                    || (is_flow
                        && (dialog.emergency || dialog.association(registry, now).is_some()))
                    || (dialog.emergency && is_reconnection(dialog.flow, request.top))
            });
        if let Some(association) = found.and_then(|(_, dialog, _)| of_user(dialog)) {
            registry.reconnect(association, request.top.source.flow);
        }
        self.link.emergency = found.is_some_and(|(_, dialog, _)| dialog.emergency);
        let Some((found, dialog, route)) = found else {
            return Ok(None);
        };
        self.link.radio = dialog.radio;
        request.validate(self.link.emergency)?;
        let (awaited, hop) = (
            route.awaited(),
            route.first_hop(shared, now, request.call_id),
        );
        if self.await_peers(request, awaited) {
            return Ok(Some(()));
        }
        // Or one call could use up the emergency share of the tables.
        if self.link.emergency && request.method != Method::Ack {
            self.check_rate(request, association.is_some())?;
        }
        self.check_room(request)?;
        self.check_throttle(request.method, hop.to, Rank::InProgress)?;
        let Some((dialog, used)) = self
            .state
            .dialogs
            .handle_request(shared, now, found, request)
        else {
            return Ok(None);
        };
        let Some(route) = dialog.route(found.leg, request.method) else {
            return Ok(None);
        };

        let handset = dialog.handset;
        let edits = Forward {
            target: Target::Received(request.uri),
            routing: Routing::Set(route),
            record_route: is_target_refresh(request.method)
                .then(|| FlowToken::for_dialog(&shared.keys, handset, dialog.emergency)),
            policy: Policy::FROM_HANDSET,
        };
        let routed = Routed {
            request,
            key,
            handset,
            edits,
            hop,
            purpose: Purpose::Relay,
        };
        let transaction = routed.send(
            shared,
            &mut self.state.transactions,
            &mut self.link,
            |out| {
                shared
                    .own
                    .put_charging_vector(out, &dialog.icid, !dialog.emergency);
            },
        )?;
        self.keep(request, transaction, used);
        Ok(Some(()))
    }
}
