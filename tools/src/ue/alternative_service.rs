//! The 3GPP body of a refusal (TS 24.229 7.6).

use crate::sip::Sip;
use crate::xml::Element;

pub(super) const MEDIA_TYPE: &str = "application/3gpp-ims+xml";

/// An `alternative-service` of the type `emergency`.
pub(super) struct AlternativeService {
    pub(super) reason: String,
    pub(super) asks_for_registration: bool,
    pub(super) offers_anonymous_call: bool,
}

impl AlternativeService {
    pub(super) fn of(response: &Sip) -> Option<Self> {
        let root = Element::parse(response.part(MEDIA_TYPE)?)?;
        root.attribute("version")
            .filter(|_| root.name == "ims-3gpp")?;
        let service = *root.all("alternative-service").first()?;
        let says = |name, value| service.all(name).iter().any(|it| it.text() == value);
        says("type", "emergency").then(|| Self {
            reason: service
                .all("reason")
                .into_iter()
                .map(Element::text)
                .collect(),
            asks_for_registration: says("action", "emergency-registration"),
            offers_anonymous_call: says("action", "anonymous-emergencycall"),
        })
    }
}
