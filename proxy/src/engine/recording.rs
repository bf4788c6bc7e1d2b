//! Where emergency attempts get their records.

use mayday_sip::{Message, Method, StartLine};

use super::Proxy;
use super::originating::Origin;
use crate::emergency::{Scope, Service};
use crate::flow::Side;
use crate::metrics::Reason;
use crate::records::{OpenRecord, Record};
use crate::security::Key;
use crate::table::Sightings;
use crate::transaction::Transaction;
use crate::wire::request::TopVia;

impl Proxy<'_> {
    fn record_of(&self, origin: &Origin, service: Service) -> Box<Record> {
        let (request, registration) = (origin.request, origin.registration);
        let sos = registration.map(|registration| registration.sos);
        let sent = (request.message, request.source());
        Record::new(self.link.now, sent, service, sos, |out| {
            if let Some(registration) = registration {
                (registration.identities).put_asserted(out, request.message, true);
            }
            if let Some(eps) = origin.eps {
                eps.put_asserted(out, &self.shared.config);
            }
        })
    }

    /// For a request that has just gone to its first E-CSCF.
    pub(super) fn open_record(
        &self,
        origin: &Origin,
        service: Service,
        transaction: &mut Transaction,
    ) {
        if let Some(downstream) = &mut transaction.downstream {
            let mut record = OpenRecord::new(self.record_of(origin, service), &self.shared.records);
            for attempt in &downstream.attempts {
                record.note_sent(self.link.now, attempt.client.to.remote);
            }
            downstream.record = Some(record);
        }
    }

    pub(super) fn close_record(&self, transaction: &mut Transaction, status: u16) {
        if let Some(downstream) = &mut transaction.downstream
            && let Some(record) = downstream.record.take()
        {
            record.close(self.link.now, status, downstream.cancelled);
        }
    }

    /// For a request that gets 380 without having gone anywhere.
    pub(super) fn record_redirection(&mut self, origin: &Origin, service: Service, reason: Reason) {
        if is_first(&mut self.state.recorded, origin.key) {
            (self.shared.records)
                .submit_refused(|| self.record_of(origin, service).refused(380, reason));
        }
    }

    /// For any request that is refused without state. `status` is 0 for silence.
    pub(super) fn record_refusal(
        &mut self,
        request: &Message,
        top: &TopVia,
        status: u16,
        reason: Reason,
    ) {
        use Reason::{Malformed, TooLarge, UnregisteredEmergency, UnsupportedVersion};
        // These come before a request is classified or marked.
        let is_early = matches!(
            reason,
            UnregisteredEmergency | Malformed | TooLarge | UnsupportedVersion
        );
        let (shared, now, source) = (self.shared, self.link.now, top.source.flow.remote);
        if (self.link.emergency || is_early)
            && top.source.side == Side::Access
            && let StartLine::Request { method, uri, .. } = request.start_line()
            && !matches!(method, Method::Ack | Method::Cancel | Method::Register)
            && let Some(found) = shared.lists.classify(uri, || Scope::Unregistered)
            && is_first(
                &mut self.state.recorded,
                shared.keys.texts_key(source, [request.header_block()]),
            )
        {
            shared.records.submit_refused(|| {
                let registry = shared.registry.pin();
                let known = registry.find(top.source.flow.name());
                let within = |sos| known?.registration_for(request, sos, now);
                let registration = within(true).or(within(false));
                let sos = registration.map(|registration| registration.sos);
                let record = Record::new(now, (request, source), found.service, sos, |out| {
                    if let Some(registration) = registration {
                        registration.identities.put_asserted(out, request, true);
                    }
                });
                record.refused(status, reason)
            });
        }
    }
}

/// A request that has no transaction is refused anew with each retransmission.
fn is_first(recorded: &mut Sightings, request: Key) -> bool {
    !recorded.insert(request)
}
