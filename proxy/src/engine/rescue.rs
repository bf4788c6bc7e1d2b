//! A second chance for a faulty message: its mended copy is served if it belongs to an emergency.

use mayday_sip::{Message, StartLine};

use super::receive::Arrival;
use super::{Engine, Proxy, source_of};
use crate::emergency::Scope;
use crate::flow::{EMERGENCY_MARK, Flow, Side};
use crate::transaction::Branch;
use crate::wire::mend::Remains;
use crate::wire::request::Refusal;

impl Engine {
    /// Whether bytes from a handset that cannot be framed look so much like part of an emergency
    /// that they should be handled as a datagram, and the connection kept. With `stalled`, more of
    /// them may yet come.
    pub(crate) fn is_worth_rescue(&self, flow: Flow, bytes: &[u8], stalled: bool) -> bool {
        let source = source_of(&self.shared, flow);
        let has = |mark: &[u8]| memchr::memmem::find(bytes, mark).is_some();
        let is_listed = |uri| (self.shared.lists).classify(uri, || Scope::Unregistered);
        source.side == Side::Access
            && Remains::of(bytes, source).is_some_and(|remains| {
                (has(EMERGENCY_MARK) || has(b";sos") || remains.uri().and_then(is_listed).is_some())
                    && (!stalled || remains.is_finished())
            })
    }
}

impl Proxy<'_> {
    /// Returns whether that is the end of the message. If not, it is handled as it came.
    #[cold]
    pub(super) fn rescue(&mut self, arrival: Arrival) -> bool {
        let Arrival { source, bytes, .. } = arrival;
        let Some(remains) = Remains::of(bytes, source).filter(|_| !arrival.is_mended) else {
            return false;
        };
        let arrival = Arrival {
            // Whatever is no emergency is refused for it, and so comes back here.
            flaw: Some(Refusal::malformed("Message")),
            is_mended: true,
            ..arrival
        };
        let mut copy = std::mem::take(&mut self.state.scratch);
        copy.clear();
        remains.write(&mut copy, &self.shared.keys, source, None);
        let is_taken = Message::parse(&copy).is_ok_and(|mended| match mended.start_line() {
            StartLine::Request { .. } => self.serve(arrival, &mended),
            StartLine::Response { status, .. } => {
                let found = self.shared.own.branch_of(&mended, arrival.flow.listener);
                let is_emergency = found.is_some_and(|(branch, _)| branch.emergency);
                if is_emergency {
                    self.handle_response(arrival, &mended, status);
                }
                is_emergency
            }
        });
        self.state.scratch = copy;
        is_taken
    }

    /// A copy of a response, with what it lacks taken from the request while we still have that.
    #[cold]
    pub(super) fn complete(
        &mut self,
        arrival: Arrival,
        response: &Message,
        branch: Branch,
    ) -> Option<Vec<u8>> {
        let remains = Remains::of(response.as_bytes(), arrival.source)?;
        let transaction = self.state.transactions.take_by_branch(branch)?;
        let attempt = (transaction.downstream.as_ref())
            .and_then(|downstream| downstream.attempts.get(usize::from(branch.attempt)));
        let request = attempt
            .filter(|attempt| attempt.client.is_pending())
            // The 200 of a CANCEL must not pass for that of the INVITE.
            .filter(|attempt| !(attempt.client.has_sent_cancel() && remains.may_answer_cancel()))
            .and_then(|attempt| attempt.client.request());
        let copy = request.map(|request| {
            let mut copy = Vec::new();
            remains.write(&mut copy, &self.shared.keys, arrival.source, Some(&request));
            copy
        });
        self.state.transactions.settle(self.link.now, transaction);
        copy
    }
}
