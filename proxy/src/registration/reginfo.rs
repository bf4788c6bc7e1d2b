//! Reads the body of a reg-event NOTIFY (RFC 3680 5; TS 24.229 5.2.4, 7.10.2).
//!
//! Elements are known by their place and local name, so any namespace prefix will do. No entity
//! is expanded but those that XML predefines.

use quick_xml::Reader;
use quick_xml::escape::{resolve_xml_entity, unescape};
use quick_xml::events::{BytesStart, Event};

/// With the limit on a message, these bound the work on one document.
const MAX_DEPTH: usize = 16;
const MAX_ELEMENTS: usize = 4096;
const MAX_RECORDS: usize = 256;
const MAX_URI_BYTES: usize = 1024;

/// One `reginfo` document.
pub(crate) struct Reginfo {
    pub(super) version: u32,
    /// Whether it gives the whole state, and not only what has changed.
    pub(super) full: bool,
    /// Whether its NOTIFY ends the subscription.
    pub(crate) is_last: bool,
    pub(super) records: Vec<Record>,
}

/// One `registration` element.
pub(super) struct Record {
    /// `wildcardedIdentity`, or else `aor`.
    pub(super) identity: String,
    pub(super) terminated: bool,
    pub(super) contacts: Vec<Contact>,
}

pub(super) struct Contact {
    pub(super) uri: String,
    pub(super) terminated: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Element {
    Reginfo,
    Registration,
    Wildcard,
    Contact,
    Uri,
    Other,
}

impl Reginfo {
    /// `None` for a document that is ill-formed, unfinished or beyond a limit.
    pub(crate) fn parse(body: &[u8]) -> Option<Self> {
        // A display name in another encoding does no harm.
        let body = String::from_utf8_lossy(body);
        let mut reader = Reader::from_str(&body);
        reader.config_mut().expand_empty_elements = true;
        let mut document = Self {
            version: 0,
            full: false,
            is_last: false,
            records: Vec::new(),
        };
        let (mut open, mut elements, mut text) = (Vec::new(), 0, String::new());
        loop {
            let has_text = matches!(open.last(), Some(Element::Uri | Element::Wildcard));
            match reader.read_event().ok()? {
                Event::Start(start) if open.len() < MAX_DEPTH && elements < MAX_ELEMENTS => {
                    open.push(document.open(open.last().copied(), &start)?);
                    elements += 1;
                }
                Event::Start(_) | Event::DocType(_) | Event::Eof => return None,
                Event::End(_) => match open.pop()? {
                    Element::Reginfo => return Some(document),
                    Element::Wildcard => document.records.last_mut()?.identity = uri(&mut text)?,
                    Element::Uri => {
                        document.records.last_mut()?.contacts.last_mut()?.uri = uri(&mut text)?;
                    }
                    _ => {}
                },
                Event::Text(piece) if has_text => text += &piece.xml10_content(),
                Event::CData(piece) if has_text => text += &piece.xml10_content(),
                Event::GeneralRef(name) if has_text => match name.resolve_char_ref().ok()? {
                    Some(character) => text.push(character),
                    None => text += resolve_xml_entity(&name.xml10_content())?,
                },
                _ => {}
            }
        }
    }

    fn open(&mut self, parent: Option<Element>, start: &BytesStart) -> Option<Element> {
        let attribute = |name| {
            let value = start.try_get_attribute(name).ok()??.value;
            Some(unescape(&value).ok()?.trim().to_owned())
        };
        let is_in_state = |state: &str| attribute("state").is_some_and(|own| own == state);
        Some(match (parent, start.local_name().as_ref()) {
            (None, "reginfo") => {
                (self.version, self.full) =
                    (attribute("version")?.parse().ok()?, is_in_state("full"));
                Element::Reginfo
            }
            (None, _) => return None,
            (Some(Element::Reginfo), "registration") => {
                self.records.push(Record {
                    identity: uri(&mut attribute("aor")?)?,
                    terminated: is_in_state("terminated"),
                    contacts: Vec::new(),
                });
                (self.records.len() <= MAX_RECORDS).then_some(Element::Registration)?
            }
            (Some(Element::Registration), "wildcardedIdentity") => Element::Wildcard,
            (Some(Element::Registration), "contact") => {
                self.records.last_mut()?.contacts.push(Contact {
                    uri: String::new(),
                    terminated: is_in_state("terminated"),
                });
                Element::Contact
            }
            (Some(Element::Contact), "uri") => Element::Uri,
            _ => Element::Other,
        })
    }
}

/// Takes the URI in `text`, which some registrars put in angle brackets.
fn uri(text: &mut String) -> Option<String> {
    let text = std::mem::take(text);
    let uri = text.trim().trim_start_matches('<').trim_end_matches('>');
    // It may end up in a header field.
    let is_safe = uri.len() <= MAX_URI_BYTES && !uri.contains(char::is_control);
    is_safe.then(|| uri.to_owned())
}
