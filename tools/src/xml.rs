//! Reads the small XML bodies that the lab meets.

use quick_xml::Reader;
use quick_xml::escape::{resolve_xml_entity, unescape};
use quick_xml::events::Event;

const MAX_DEPTH: usize = 16;
const MAX_ELEMENTS: usize = 1024;

/// Names are local, so any namespace prefix will do.
#[derive(Default)]
pub(crate) struct Element {
    pub(crate) name: String,
    attributes: Vec<(String, String)>,
    text: String,
    pub(crate) children: Vec<Element>,
}

impl Element {
    /// The root. `None` for a document that is ill-formed, has a DOCTYPE or is beyond a limit.
    pub(crate) fn parse(body: &[u8]) -> Option<Self> {
        let body = String::from_utf8_lossy(body);
        let mut reader = Reader::from_str(&body);
        reader.config_mut().expand_empty_elements = true;
        let (mut open, mut count) = (vec![Self::default()], 0);
        loop {
            match reader.read_event().ok()? {
                Event::Start(start) if open.len() <= MAX_DEPTH && count < MAX_ELEMENTS => {
                    let attributes = start.attributes().flatten().filter_map(|attribute| {
                        let name = attribute.key.local_name().as_ref().to_owned();
                        Some((name, unescape(&attribute.value).ok()?.into_owned()))
                    });
                    open.push(Self {
                        name: start.local_name().as_ref().to_owned(),
                        attributes: attributes.collect(),
                        ..Self::default()
                    });
                    count += 1;
                }
                Event::Start(_) | Event::DocType(_) | Event::Eof => return None,
                Event::End(_) if open.len() == 2 => return open.pop(),
                Event::End(_) => {
                    let closed = open.pop()?;
                    open.last_mut()?.children.push(closed);
                }
                Event::Text(piece) => open.last_mut()?.text += &piece.xml10_content(),
                Event::CData(piece) => open.last_mut()?.text += &piece.xml10_content(),
                Event::GeneralRef(name) => match name.resolve_char_ref().ok()? {
                    Some(character) => open.last_mut()?.text.push(character),
                    None => open.last_mut()?.text += resolve_xml_entity(&name.xml10_content())?,
                },
                _ => {}
            }
        }
    }

    pub(crate) fn text(&self) -> &str {
        self.text.trim()
    }

    pub(crate) fn attribute(&self, name: &str) -> Option<&str> {
        let found = self.attributes.iter().find(|(own, _)| own == name);
        found.map(|(_, value)| value.as_str())
    }

    /// The elements of this name, at any depth below.
    pub(crate) fn all(&self, name: &str) -> Vec<&Self> {
        (self.children.iter())
            .flat_map(|child| match child.name == name {
                true => vec![child],
                false => child.all(name),
            })
            .collect()
    }
}
