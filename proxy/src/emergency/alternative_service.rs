//! The 380 that sends an emergency caller elsewhere (TS 24.229 5.2.10.5, 7.6).

use std::io;

use quick_xml::Writer;
use quick_xml::events::{BytesDecl, BytesText, Event};

use super::{Caller, Service};
use crate::config::{Reject, RejectContact};
use crate::flow::ListenerId;
use crate::metrics::Reason;
use crate::wire::own::OwnNames;
use crate::wire::text::put;

/// The bodies, which depend on the configuration alone.
pub(crate) struct AlternativeService {
    body: Vec<u8>,
    body_asking_registration: Vec<u8>,
    contact: RejectContact,
}

impl AlternativeService {
    pub(crate) fn new(reject: &Reject) -> Self {
        let body = |action| body(&reject.reason, action).expect("writing to a vector cannot fail");
        Self {
            body: body(reject.action),
            body_asking_registration: body(true),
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
            None => {
                put!(out, "P-Asserted-Identity: ");
                own.put_uri(out, listener);
                put!(out, "\r\n");
            }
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
        put!(out, "Content-Type: application/3gpp-ims+xml\r\n");
        put!(out, "Content-Length: ", body.len() as u32, "\r\n\r\n", body);
    }
}

/// The schema fixes the order: type, reason, action (TS 24.229 7.6.2).
fn body(reason: &str, action: bool) -> io::Result<Vec<u8>> {
    let mut writer = Writer::new(Vec::new());
    writer.write_event(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)))?;
    let root = writer
        .create_element("ims-3gpp")
        .with_attribute(("version", "1"));
    root.write_inner_content(|writer| {
        writer
            .create_element("alternative-service")
            .write_inner_content(|writer| {
                let children = [
                    ("type", "emergency"),
                    ("reason", reason),
                    ("action", "emergency-registration"),
                ];
                for (name, text) in &children[..if action { 3 } else { 2 }] {
                    writer
                        .create_element(*name)
                        .write_text_content(BytesText::new(text))?;
                }
                Ok(())
            })?;
        Ok(())
    })?;
    Ok(writer.into_inner())
}
