//! The stateless stages of forwarding a new request, laid open so that they can be timed alone.

use std::sync::Arc;

use mayday_sip::Message;

use super::originating::{Origin, classify};
use super::{Shared, source_of};
use crate::dialog::Icid;
use crate::flow::Flow;
use crate::registration::Registration;
use crate::security::Key;
use crate::table::Slot;
use crate::time::Time;
use crate::transaction::Branch;
use crate::wire::request::{Request, Source, TopVia};

/// Handles the requests of one registered handset with the engine's code, but with no table.
pub struct Stages {
    shared: Arc<Shared>,
    source: Source,
    registration: Registration,
}

impl Stages {
    /// `None` unless a handset is registered over `flow`.
    pub fn new(shared: Arc<Shared>, flow: Flow, now: Time) -> Option<Self> {
        let source = source_of(&shared, flow);
        let registration = shared
            .registry
            .pin()
            .find(source.flow.remote)?
            .registrations(now)
            .next()?
            .clone();
        Some(Self {
            shared,
            source,
            registration,
        })
    }

    /// Reads the fields that a proxy needs, and tells whether this is an emergency request.
    pub fn classify(&self, message: &Message) -> Option<bool> {
        let top = TopVia::of(message, self.source)?;
        let request = Request::new(message, &top, None).ok()?;
        Some(classify(&self.shared, &request, Some(&self.registration)).is_some())
    }

    /// Does the same, then validates the request and appends its forwarded copy to `out`.
    pub fn rewrite(&self, message: &Message, out: &mut Vec<u8>) -> Option<()> {
        let (shared, registration) = (&*self.shared, Some(&self.registration));
        let top = TopVia::of(message, self.source)?;
        let request = &Request::new(message, &top, None).ok()?;
        let service = classify(shared, request, registration).map(|found| found.service);
        request.validate(service.is_some()).ok()?;
        let pool = service.map(|_| shared.ecscfs.pool());
        let route = match &pool {
            Some(pool) => &pool.members.first()?.route,
            None => &*self.registration.service_route,
        };
        let key = Key(request.cseq.into());
        let origin = Origin {
            request,
            key,
            handset: request.source(),
            registration,
            eps: None,
        };
        let via = (
            route.next_hop.listener,
            Branch {
                steering: 0,
                slot: Slot(0),
                key,
                attempt: 0,
                emergency: service.is_some(),
            },
        );
        origin
            .edits(shared, route, service)
            .write(out, request, &shared.own, via, |out| {
                origin.put_fields(out, shared, &Icid::Own(key), (service.is_some(), false));
            });
        Some(())
    }
}
