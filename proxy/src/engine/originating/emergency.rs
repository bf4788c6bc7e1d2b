//! New emergency requests and test calls (TS 24.229 5.2.10).

use mayday_sip::Method;

use super::Origin;
use crate::emergency::{
    Caller, Match, Scope, Service, is_access_of, route_through_scscf, screen, visited_country,
};
use crate::engine::{Proxy, Shared};
use crate::journal::What;
use crate::metrics::Reason;
use crate::policy::Eps;
use crate::pool::PeerSet;
use crate::registration::Registration;
use crate::security::FlowToken;
use crate::transaction::{Purpose, Server};
use crate::wire::reply::{Answered, write_head};
use crate::wire::request::{Refusal, Request};

/// Tests a new request for an emergency, before any other procedure (TS 24.229 5.2.1).
pub(crate) fn classify<'a>(
    shared: &'a Shared,
    request: &Request<'a>,
    registration: Option<&Registration>,
) -> Option<Match<'a>> {
    shared.lists.classify(request.uri, || match registration {
        Some(registration) => Scope::Registered {
            home: registration.home,
            abroad: visited_country(request.message, &shared.config.node.mcc),
        },
        None => Scope::Unregistered,
    })
}

impl Proxy<'_> {
    /// It takes the way of an emergency call, as an ordinary one (RFC 6881 15).
    pub(super) fn originate_test(&mut self, origin: &Origin) -> Result<(), Reason> {
        let (shared, now) = (self.shared, self.link.now);
        let pool = shared.ecscfs.pool();
        let peer = (pool.choose(PeerSet::default(), now, origin.key))
            .filter(|_| shared.config.emergency.enabled)
            .ok_or(Reason::NoBinding)?;
        let caller = Caller {
            path: None,
            unaware: false,
            test: true,
            through_scscf: false,
        };
        let route = &pool.members[peer].route;
        self.send_new(
            origin,
            route,
            None,
            (Purpose::Emergency(caller), pool.hop(peer)),
        )
    }

    pub(super) fn originate_emergency(
        &mut self,
        origin: &Origin,
        found: Match,
    ) -> Result<(), Refusal> {
        let (
            shared,
            Origin {
                request,
                registration,
                ..
            },
        ) = (self.shared, *origin);
        // A registered caller must not be refused because the store is slow.
        if registration.is_none()
            && !shared.config.emergency.unregistered
            && !shared.keeping.may_lack(origin.handset.ip)
        {
            return Err(Reason::UnregisteredEmergency.into());
        }
        self.link.emergency = true;
        self.link.radio |= is_access_of(request.message, &shared.config.radio.access_types);
        request.validate(true)?;
        self.check_rate(request, registration.is_some())?;
        let service_route = route_through_scscf(&shared.config, request.message, registration);
        let caller = Caller {
            path: registration
                .map(|registration| FlowToken::new(&shared.keys, origin.handset, registration.id)),
            unaware: found.dialled && registration.is_some_and(|registration| !registration.sos),
            test: false,
            through_scscf: service_route.is_some(),
        };
        let sent =
            screen(&shared.config, request.message, found.service, registration).and_then(|()| {
                self.check_room(request)?;
                let eps = match registration {
                    Some(_) => Eps::default(),
                    None if let Some(eps) = self.identify(request, origin.key, found.service) => {
                        eps
                    }
                    None => return Ok(()),
                };
                let origin = &Origin {
                    eps: eps.names_user().then_some(&eps),
                    ..*origin
                };
                let mut pool = shared.ecscfs.pool();
                let mut peer = pool
                    .choose(PeerSet::default(), self.link.now, origin.key)
                    .ok_or(Reason::EcscfsFailed)?;
                if let Some(route) = service_route {
                    let scscf = route.first_hop(shared, self.link.now, request.call_id).to;
                    let route = route.followed_by(&pool.members[peer].route, scscf);
                    (pool, peer) = (pool.behind(route), 0);
                }
                self.send_new(
                    origin,
                    &pool.members[peer].route,
                    Some(found.service),
                    (Purpose::Emergency(caller), pool.hop(peer)),
                )
            });
        if let Err(reason) = sent {
            self.record_redirection(origin, found.service, reason);
            self.send_elsewhere(origin, caller, found.service, reason);
        }
        Ok(())
    }

    /// Answers 380, in a transaction if there is room for one, so that it is retransmitted.
    fn send_elsewhere(
        &mut self,
        origin: &Origin,
        caller: Caller,
        service: Service,
        reason: Reason,
    ) {
        let (
            shared,
            Origin {
                request,
                key,
                handset,
                ..
            },
        ) = (self.shared, *origin);
        let to = request.top.reply_to();
        let write = |out: &mut Vec<u8>| {
            write_head(
                out,
                Answered::Received(request.message, request.top),
                380,
                key,
            );
            shared.alternative_service.write_tail(
                out,
                &shared.own,
                to.listener,
                caller,
                service,
                reason,
            );
        };
        self.count(reason);
        self.count_refused(request.message, reason, Some(380));
        self.note(
            handset.ip,
            request.message,
            What::Refused(request.method, 380, reason),
        );
        if self.check_room(request).is_err() {
            self.link.send(to, write);
            return;
        }
        let mut transaction = self
            .state
            .transactions
            .create(key, request.method, handset, true);
        let server = transaction.server.insert(Server::new(
            &self.link,
            request.top,
            request.method == Method::Invite,
        ));
        server.respond(&mut self.link, 380, write);
        self.state.transactions.settle(self.link.now, transaction);
    }
}
