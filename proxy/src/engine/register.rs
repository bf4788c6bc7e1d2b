//! REGISTER requests, on their way to the registrar (TS 24.229 5.2.2).

use mayday_sip::HeaderName;

use super::forwarding::Routed;
use super::roamer::unreachable_home;
use super::{Phase, Proxy};
use crate::dialog::Icid;
use crate::emergency::is_access_of;
use crate::journal::What;
use crate::metrics::Reason;
use crate::overload::{Class, Rank};
use crate::pool::PeerSet;
use crate::registration::{Association, Registering};
use crate::security::policing::Policy;
use crate::security::{FlowToken, Key};
use crate::transaction::Purpose;
use crate::wire::forward::{Forward, Routing, Target};
use crate::wire::request::{Refusal, Request};
use crate::wire::text::put;

impl Proxy<'_> {
    pub(super) fn register(
        &mut self,
        request: &Request,
        key: Key,
        association: Option<&Association>,
    ) -> Result<(), Refusal> {
        let (shared, now) = (self.shared, self.link.now);
        let registering = Registering::new(&shared.keys, request)?;
        let mut registering = registering.within(association, request.message, now);
        self.link.emergency = registering.sos;
        self.link.radio |= is_access_of(request.message, &shared.config.radio.access_types);
        request.validate(registering.sos)?;
        if registering.sos
            && let Some(home) = unreachable_home(&shared.config, request.uri)
        {
            return Ok(self.register_roamer((request, key), registering, association, home)?);
        }
        registering.agreement = self.agree(request, &registering, association)?;
        self.check_rate(request, association.is_some())?;
        let renews =
            association.is_some_and(|association| registering.earlier(association, now).is_some());
        // For one that answers a challenge, the core has already done most of the work.
        let challenge = || registering.challenge_key(&shared.keys, request.source());
        let rank = if registering.answers_challenge && self.state.challenges.take(challenge(), now)
        {
            Rank::InProgress
        } else if renews {
            Rank::New(Class::Refresh)
        } else {
            Rank::New(Class::Registration)
        };
        if matches!(rank, Rank::New(Class::Registration))
            && !(registering.sos || registering.is_removal)
            && shared.phase() != Phase::Serving
        {
            return Err(Reason::Draining.into());
        }
        if let Rank::New(class) = rank {
            self.check_load(class)?;
        }
        self.check_room(request)?;
        let limit = shared.config.limits.registrations;
        if !renews && !shared.registry.has_room(limit, registering.sos) {
            return Err(Reason::RegistrationsFull.into());
        }

        let handset = registering.handset(association, request.source(), now);
        let pool = shared.registrars.pool();
        let peer = pool
            .choose(PeerSet::default(), now, key)
            .ok_or(Reason::RegistrarsFailed)?;
        let edits = Forward {
            target: Target::Received(request.uri),
            routing: Routing::Unchanged,
            record_route: None,
            policy: Policy::for_register(registering.integrity_protected(
                association,
                request.source().transport,
                now,
            )),
        };
        let hop = pool.hop(peer);
        self.check_throttle(request.method, hop.to, rank)?;
        let icid = Icid::new(key, now);
        let routed = Routed {
            request,
            key,
            handset,
            edits,
            hop,
            purpose: Purpose::Register(registering),
        };
        let transaction = routed.send(
            shared,
            &mut self.state.transactions,
            &mut self.link,
            |out| {
                shared.own.put_path(
                    out,
                    "Path",
                    FlowToken::new(&shared.keys, handset, registering.id),
                );
                if !request
                    .message
                    .values(HeaderName::Require)
                    .any(|tag| tag.eq_ignore_ascii_case(b"path"))
                {
                    put!(out, "Require: path\r\n");
                }
                put!(
                    out,
                    "P-Visited-Network-ID: ",
                    shared.config.node.network_id.as_str(),
                    "\r\n"
                );
                // TS 24.229 5.2.2.3 step 3.
                if let Some(access) = &shared.config.network_type
                    && request.message.header(HeaderName::Authorization).is_none()
                {
                    put!(
                        out,
                        "P-Access-Network-Info: ",
                        access.as_str(),
                        ";network-provided\r\n"
                    );
                }
                shared.own.put_charging_vector(out, &icid, true);
            },
        )?;
        let what = What::Forwarded {
            transport: request.top.source.flow.remote.transport,
            is_protected: handset.is_protected(),
            sos: registering.sos,
            has_answer: registering.answers_challenge,
        };
        self.note(handset.ip, request.message, what);
        self.keep(request, transaction, None);
        Ok(())
    }
}
