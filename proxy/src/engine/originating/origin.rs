//! Who sent a new request, and what its forwarded copy therefore says.

use crate::dialog::{Icid, creates_dialog};
use crate::emergency::Service;
use crate::engine::Shared;
use crate::flow::Endpoint;
use crate::policy::Eps;
use crate::registration::Registration;
use crate::security::policing::Policy;
use crate::security::{FlowToken, Key};
use crate::wire::forward::{Forward, Routing, Target};
use crate::wire::request::Request;
use crate::wire::route::RouteSet;

/// A new request from a handset, with what is known of its sender.
#[derive(Clone, Copy)]
pub(crate) struct Origin<'a> {
    pub(crate) request: &'a Request<'a>,
    pub(crate) key: Key,
    pub(crate) handset: Endpoint,
    pub(crate) registration: Option<&'a Registration>,
    /// With no registration, who the PCRF says it is.
    pub(crate) eps: Option<&'a Eps>,
}

impl<'a> Origin<'a> {
    /// `service` is that of an emergency request.
    pub(crate) fn edits(
        &self,
        shared: &Shared,
        route: &'a RouteSet,
        service: Option<Service<'a>>,
    ) -> Forward<'a> {
        Forward {
            target: service.map_or(Target::Received(self.request.uri), Target::Service),
            routing: Routing::Set(route),
            record_route: creates_dialog(self.request.method)
                .then(|| FlowToken::for_dialog(&shared.keys, self.handset, service.is_some())),
            policy: if self.registration.is_some() || self.eps.is_some() {
                Policy::FROM_HANDSET
            } else {
                Policy::FROM_UNREGISTERED
            },
        }
    }

    pub(crate) fn put_fields(
        &self,
        out: &mut Vec<u8>,
        shared: &Shared,
        icid: &Icid,
        (emergency, through_scscf): (bool, bool),
    ) {
        if let Some(registration) = self.registration {
            registration
                .identities
                .put_asserted(out, self.request.message, emergency);
        }
        if let Some(eps) = self.eps {
            eps.put_asserted(out, &shared.config);
        }
        shared
            .own
            .put_charging_vector(out, icid, !emergency || through_scscf);
    }
}
