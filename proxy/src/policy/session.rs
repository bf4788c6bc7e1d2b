//! What a call keeps for the PCRF: its Rx session, and enough to end it (TS 24.229 5.2.8.1.2).

use mayday_sip::{HeaderName, Message, Method, NameAddr, Uri};

use super::{Command, Description, SessionId};
use crate::engine::Shared;
use crate::flow::Side;
use crate::metrics::Reason;
use crate::security::Key;
use crate::state::format;
use crate::wire::local::{Hangup, Participant};
use crate::wire::request::{Request, is_target_refresh, sdp_of};

/// No BYE is made from a longer value.
const MOST_BYTES: usize = 1024;

pub(crate) struct Session {
    pub(crate) id: SessionId,
    /// False if the Rx client had no room for it.
    is_open: bool,
    /// The transaction that sets the call up.
    pub(crate) invite: Key,
    call_id: Box<[u8]>,
    /// The far party, then the handset.
    parties: [Participant; 2],
    /// What the last [`Event::Accepted`](super::Event::Accepted) gave.
    pub(crate) rx: Option<Box<[u8]>>,
}

impl Session {
    pub(crate) fn new(id: SessionId, is_open: bool, invite: Key, request: &Request) -> Self {
        let mut session = Self {
            id,
            is_open,
            invite,
            call_id: kept(Some(request.call_id)),
            parties: Default::default(),
            rx: None,
        };
        session.learn_from(request);
        session
    }

    /// Takes a request within the call, or another INVITE that is to set it up.
    pub(crate) fn handle_request(&mut self, shared: &Shared, request: &Request) {
        let is_proposed = matches!(request.method, Method::Invite | Method::Update);
        if is_proposed || matches!(request.method, Method::Ack | Method::Prack) {
            self.describe(
                shared,
                request.message,
                is_from_handset(request),
                is_proposed,
            );
        }
        self.learn_from(request);
    }

    /// Takes a 1xx or 2xx. With `is_of_call`, it confirms or refreshes the fork that would be ended.
    pub(crate) fn handle_response(
        &mut self,
        shared: &Shared,
        response: &Message,
        from_handset: bool,
        is_of_call: bool,
    ) {
        self.describe(shared, response, from_handset, false);
        if is_of_call {
            let party = &mut self.parties[usize::from(from_handset)];
            party.address = kept(response.value(HeaderName::To));
            follow_contact(party, response);
        }
    }

    pub(crate) fn close(&self, shared: &Shared) {
        if self.is_open {
            shared.rx.post(Command::Close(self.id));
        }
    }

    /// Forgets it without a word to the PCRF.
    pub(crate) fn abandon(&self, shared: &Shared) {
        if self.is_open {
            shared.rx.post(Command::Abandon(self.id));
        }
    }

    pub(crate) fn keep(&self) -> format::Session {
        let [far, near] = self.parties.each_ref().map(|party| format::Party {
            address: party.address.clone(),
            target: party.target.clone(),
            cseq: party.cseq,
        });
        format::Session {
            invite: self.invite,
            call_id: self.call_id.clone(),
            far,
            near,
            rx: self.rx.clone(),
        }
    }

    /// `None` if there is no PCRF any more, or none had accepted it.
    pub(crate) fn restore(
        shared: &Shared,
        id: SessionId,
        stored: format::Session,
    ) -> Option<Box<Self>> {
        let rx = stored.rx.filter(|_| shared.config.pcrf.is_some())?;
        Some(Box::new(Self {
            id,
            is_open: shared.rx.post(Command::Resume(id, rx.clone())),
            invite: stored.invite,
            call_id: stored.call_id,
            parties: [stored.far, stored.near].map(|party| Participant {
                address: party.address,
                target: party.target,
                cseq: party.cseq,
            }),
            rx: Some(rx),
        }))
    }

    /// The BYE that the other party would send.
    pub(crate) fn hangup(&self, to_handset: bool) -> Option<Hangup<'_>> {
        let [from, to] = [!to_handset, to_handset].map(|which| &self.parties[usize::from(which)]);
        let is_whole = [&self.call_id, &from.address, &to.address].map(|text| !text.is_empty());
        (is_whole == [true; 3]).then_some(Hangup {
            call_id: &self.call_id,
            from,
            to,
        })
    }

    fn learn_from(&mut self, request: &Request) {
        let party = &mut self.parties[usize::from(is_from_handset(request))];
        party.cseq = party.cseq.max(request.cseq);
        if request.to_tag.is_empty() && request.method == Method::Invite {
            party.address = kept(request.message.value(HeaderName::From));
        }
        if is_target_refresh(request.method) {
            follow_contact(party, request.message);
        }
    }

    fn describe(&self, shared: &Shared, message: &Message, from_handset: bool, is_proposed: bool) {
        if self.is_open
            && let Some(description) = description_in(message, from_handset, is_proposed)
            && !shared.rx.post(Command::Describe(self.id, description))
        {
            shared.count(self.id.worker, Reason::RxFull);
        }
    }
}

pub(crate) fn description_in(
    message: &Message,
    from_handset: bool,
    is_proposed: bool,
) -> Option<Description> {
    let sdp = sdp_of(message).find(|sdp| !sdp.is_empty())?;
    Some(Description {
        from_handset,
        is_proposed,
        sdp: sdp[..sdp.len().min(Description::MAX_BYTES)].into(),
    })
}

fn is_from_handset(request: &Request) -> bool {
    request.top.source.side == Side::Access
}

fn follow_contact(party: &mut Participant, message: &Message) {
    if let Some(Ok(contact)) = message
        .values(HeaderName::Contact)
        .next()
        .map(NameAddr::parse)
        && Uri::parse(contact.uri).is_ok()
    {
        party.target = kept(Some(contact.uri));
    }
}

fn kept(text: Option<&[u8]>) -> Box<[u8]> {
    text.filter(|text| text.len() <= MOST_BYTES)
        .unwrap_or_default()
        .into()
}
