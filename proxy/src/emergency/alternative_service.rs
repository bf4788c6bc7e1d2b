//! The 380 that sends an emergency caller elsewhere, and the refusal that invites an anonymous call
//! (TS 24.229 5.2.10.5, 7.6).

use std::io;

use quick_xml::Writer;
use quick_xml::events::{BytesDecl, BytesText, Event};

use super::{Caller, Service};
use crate::config::{Emergency, RejectContact};
use crate::flow::ListenerId;
use crate::metrics::Reason;
use crate::wire::own::OwnNames;
use crate::wire::text::put;

/// The bodies, which depend on the configuration alone.
pub(crate) struct AlternativeService {
    body: Vec<u8>,
    body_asking_registration: Vec<u8>,
    /// For a refused REGISTER. Absent unless callers with no registration are served.
    body_of_refusal: Option<Vec<u8>>,
    contact: RejectContact,
}

impl AlternativeService {
    pub(crate) fn new(emergency: &Emergency) -> Self {
        let reject = &emergency.reject;
        let body = |has_action: bool, action| {
            body(&reject.reason, has_action.then_some(action))
                .expect("writing to a vector cannot fail")
        };
        Self {
            body: body(reject.action, "emergency-registration"),
            body_asking_registration: body(true, "emergency-registration"),
            body_of_refusal: (emergency.enabled && emergency.unregistered)
                .then(|| body(emergency.anonymous_action, "anonymous-emergencycall")),
            contact: reject.contact,
        }
    }

    /// Appends all that follows the fields which echo the request.
    pub(crate) fn write_tail(
        &self,
        out: &mut Vec<u8>,
        own: &OwnNames,
        listener: ListenerId,
        caller: Caller,
        service: Service,
        reason: Reason,
    ) {
        // The handset believes the 380 only if this equals its Path (TS 24.229 5.1.6.8.1).
        match caller.path {
            Some(token) => own.put_path(out, "P-Asserted-Identity", token),
            None => put_own_identity(out, own, listener),
        }
        match self.contact {
            RejectContact::None => {}
            RejectContact::Sos => put!(out, "Contact: <", Service::SOS, ">\r\n"),
            RejectContact::Service => put!(out, "Contact: <", service, ">\r\n"),
        }
        let body = match reason {
            Reason::EmergencyRegistrationRequired => &self.body_asking_registration[..],
            _ => &self.body[..],
        };
        put_body(out, body);
    }

    /// The same for a 420 or 403 to an emergency REGISTER.
    pub(crate) fn write_refusal_tail(
        &self,
        out: &mut Vec<u8>,
        own: &OwnNames,
        listener: ListenerId,
    ) {
        let Some(body) = &self.body_of_refusal else {
            return put!(out, "Content-Length: 0\r\n\r\n");
        };
        put_own_identity(out, own, listener);
        put!(out, "Content-Disposition: render;handling=optional\r\n");
        put_body(out, body);
    }
}

fn put_own_identity(out: &mut Vec<u8>, own: &OwnNames, listener: ListenerId) {
    put!(out, "P-Asserted-Identity: ");
    own.put_uri(out, listener);
    put!(out, "\r\n");
}

fn put_body(out: &mut Vec<u8>, body: &[u8]) {
    put!(out, "Content-Type: application/3gpp-ims+xml\r\n");
    put!(out, "Content-Length: ", body.len() as u32, "\r\n\r\n", body);
}

/// The schema fixes the order: type, reason, action (TS 24.229 7.6.2).
fn body(reason: &str, action: Option<&str>) -> io::Result<Vec<u8>> {
    let mut writer = Writer::new(Vec::new());
    writer.write_event(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)))?;
    let root = writer
        .create_element("ims-3gpp")
        .with_attribute(("version", "1"));
    root.write_inner_content(|writer| {
        writer
            .create_element("alternative-service")
            .write_inner_content(|writer| {
                let children = [("type", "emergency"), ("reason", reason)];
                for (name, text) in children.into_iter().chain(Some("action").zip(action)) {
                    writer
                        .create_element(name)
                        .write_text_content(BytesText::new(text))?;
                }
                Ok(())
            })?;
        Ok(())
    })?;
    Ok(writer.into_inner())
}
