//! What may come over a handset's security associations (TS 24.229 5.2.2.2, TS 33.203 7.4.2a).

use mayday_sip::HeaderName::{SecurityClient, SecurityVerify};
use mayday_sip::{List, parse_ip};

use super::{Engine, Proxy};
use crate::config::Ipsec;
use crate::emergency::Scope;
use crate::flow::{Flow, Protection, TOKEN_PREFIX};
use crate::ipsec::{self, Negotiation, Proof, Proposal, Stage};
use crate::metrics::Reason;
use crate::registration::Registering;
use crate::security::agreement::{Mechanism, meaning};
use crate::time::Time;
use crate::wire::request::{Request, Source};

impl Engine {
    /// Drops a new call that would be shed with no answer, knowing it by its first line. The less
    /// that costs, the larger the flood in which an emergency call is found.
    pub fn drops_unparsed(&mut self, now: Time, bytes: &[u8]) -> bool {
        let mut words = bytes.splitn(3, |&byte| byte == b' ');
        let is_dropped = words.next() == Some(b"INVITE")
            && self.state.shedder.drops_calls(now)
            && (words.next().zip(words.next())).is_some_and(|(uri, rest)| {
                rest.starts_with(b"SIP/2.0\r\n")
                    && (self.shared.lists.classify(uri, || Scope::Unregistered)).is_none()
            })
            // Within a dialog, Route has our token.
            && memchr::memmem::find(bytes, TOKEN_PREFIX).is_none();
        if is_dropped {
            self.shared.count(self.worker, Reason::Overload);
        }
        is_dropped
    }
}

impl Proxy<'_> {
    /// Adds to `source` what its SAs prove. Returns whether the message may go on.
    pub(super) fn admit_protected(
        &mut self,
        flow: Flow,
        source: &mut Source,
        bytes: &[u8],
    ) -> bool {
        let (shared, handset) = (self.shared, source.flow.name());
        source.proof = shared.sas.proof(flow, source.flow.is_reliable());
        // A REGISTER is answered on its own SAs, and its repetition does not show that the handset
        // has taken them into use.
        let Some(proof) = source.proof.filter(|_| !bytes.starts_with(b"REGISTER ")) else {
            return source.proof.is_some();
        };
        if !proof.stage.is_established() {
            // It may be an emergency call.
            return !shared.sas.is_anothers(handset, proof.user);
        }
        if proof.stage == Stage::New {
            (self.state.registrations.sas).change_over(shared, self.link.now, handset);
        }
        if !source.flow.is_reliable() {
            source.flow.sa = 0;
        }
        true
    }

    /// An emergency caller goes without IPsec rather than cut off another behind the same NAT.
    pub(super) fn propose(
        &self,
        ipsec: &Ipsec,
        request: &Request,
        registering: &Registering,
        behind_nat: bool,
    ) -> Option<Proposal> {
        let proposal = Proposal::choose(ipsec, &self.shared.keys, request.message, behind_nat)?;
        let handset = proposal.handset(request.source(), true);
        let displaces = registering.sos
            && (self.shared.sas).is_neighbours(handset, &proposal, registering.user());
        (!displaces).then_some(proposal)
    }

    /// Checks a REGISTER in clear text that is to get `proposal`.
    pub(super) fn begin_ipsec(
        &self,
        request: &Request,
        registering: &Registering,
        proposal: Proposal,
    ) -> Result<Negotiation, Reason> {
        let (shared, sos) = (self.shared, registering.sos);
        self.check_ports(request, registering, &proposal)?;
        // The answer to a challenge belongs on the temporary SAs, but a handset that is out of
        // sequence has no keys for them (TS 24.229 5.1.1.5.3).
        if !sos
            && registering.answers_challenge
            && !registering.resynchronises
            && request.message.header(SecurityVerify).is_some()
            && (shared.sas).awaits(proposal.handset(request.source(), sos), proposal.client)
        {
            return Err(Reason::AgreementFailed);
        }
        if !shared.sas.has_room(shared.config.limits.registrations, sos) {
            return Err(Reason::RegistrationsFull);
        }
        Ok(Negotiation {
            proposal: Some(proposal),
            carrier: None,
            is_initial: false,
            is_protected: false,
        })
    }

    /// Checks a REGISTER that came within ESP.
    pub(super) fn continue_ipsec(
        &mut self,
        ipsec: &Ipsec,
        (request, proof): (&Request, Proof),
        registering: &Registering,
    ) -> Result<Negotiation, Reason> {
        let (shared, now, handset) = (self.shared, self.link.now, request.source());
        // TS 33.203 7.1 rule 2. A name is not looked up for a handset.
        let is_elsewhere = parse_ip(request.top.via.host).is_some_and(|ip| ip != handset.ip);
        if registering.user() != proof.user
            || (is_elsewhere && !proof.encapsulated && !registering.sos)
        {
            return Err(Reason::WrongUser);
        }
        if handset.protection == Protection::Emergency && !registering.sos {
            return Err(Reason::EmergencyOnly);
        }
        let mut negotiation = Negotiation {
            proposal: None,
            carrier: Some(proof.spi),
            is_initial: false,
            is_protected: match proof.stage.is_established() {
                true => shared.sas.is_latest(handset, proof.spi),
                false => registering.answers_challenge,
            },
        };
        if !proof.stage.is_established() {
            let (proposal, is_initial) = (shared.sas)
                .with_spi(proof.spi, |set| (set.proposal, set.is_initial))
                .ok_or(Reason::WrongSa)?;
            let client = Mechanism::listed(request.message, SecurityClient);
            if proof.stage == Stage::Failed
                || meaning(&shared.keys, client) != Some(proposal.client)
                || !self.repeats_our_list(ipsec, request, proof)
            {
                (self.state.registrations.sas).fail(shared, now, handset, proof.spi);
                return Err(Reason::AgreementFailed);
            }
            (negotiation.proposal, negotiation.is_initial) = (Some(proposal), is_initial);
            return Ok(negotiation);
        }
        if proof.stage == Stage::New {
            self.state
                .registrations
                .sas
                .change_over(shared, now, handset);
        }
        negotiation.proposal = self.propose(ipsec, request, registering, proof.encapsulated);
        match &negotiation.proposal {
            Some(proposal) => self.check_ports(request, registering, proposal)?,
            None if registering.sos || registering.is_removal => {}
            None => return Err(Reason::AgreementFailed),
        }
        Ok(negotiation)
    }

    /// An emergency caller is never turned away for them.
    fn check_ports(
        &self,
        request: &Request,
        registering: &Registering,
        proposal: &Proposal,
    ) -> Result<(), Reason> {
        let handset = proposal.handset(request.source(), false);
        let sas = &self.state.registrations.sas;
        match !registering.sos && sas.is_taken(self.shared, handset, proposal, registering.user()) {
            true => Err(Reason::PortsInUse),
            false => Ok(()),
        }
    }

    fn repeats_our_list(&mut self, ipsec: &Ipsec, request: &Request, proof: Proof) -> bool {
        let (keys, scratch) = (&self.shared.keys, &mut self.link.out.bytes);
        let start = scratch.len();
        ipsec::put_security_server(scratch, ipsec, Some((proof.spi, proof.encapsulated)));
        let server = List::new(&scratch[start..]);
        // Most handsets return it as it came, which is far cheaper to see.
        let is_same = server.clone().eq(request.message.values(SecurityVerify))
            || meaning(keys, server.map(Mechanism::new))
                == meaning(keys, Mechanism::listed(request.message, SecurityVerify));
        scratch.truncate(start);
        is_same
    }
}
