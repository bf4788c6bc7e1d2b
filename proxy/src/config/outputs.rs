//! The sections `[records]` and `[trace]`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use super::reader::{Result, Section, Value};
use super::syntax;
use crate::trace::{MAX_SELECTORS, Selector};

const HEP_PORT: u16 = 9060;

#[derive(Clone, Debug)]
pub(crate) struct Trace {
    pub(crate) pcap: Option<PathBuf>,
    /// The size at which the file is rotated.
    pub(crate) pcap_size: u64,
    pub(crate) hep: Option<SocketAddr>,
    pub(crate) hep_id: u32,
    /// What is traced without being asked for.
    pub(crate) select: Vec<Selector>,
}

pub(super) fn records(section: &Section<'_>, folder: &Path) -> Result<Option<PathBuf>> {
    section.optional("path", |value| file(value, folder))
}

pub(super) fn trace(section: &Section<'_>, folder: &Path) -> Result<Trace> {
    let size = |value: &Value<'_>| value.quantity(|text| syntax::size(text, ["128KiB", "1TiB"]));
    let collector = |value: &Value<'_>| value.text(|text| syntax::server(text, HEP_PORT));
    let selectors = |value: &Value<'_>| value.list(|item| item.text(Selector::parse));
    let trace = Trace {
        pcap: section.optional("pcap", |value| file(value, folder))?,
        pcap_size: section.optional("pcap_size", size)?.unwrap_or(64 << 20) as u64,
        hep: section.optional("hep", collector)?,
        hep_id: (section.optional("hep_id", |value| value.integer(0..=u32::MAX))?).unwrap_or(1),
        select: section.optional("select", selectors)?.unwrap_or_default(),
    };
    if trace.select.len() > MAX_SELECTORS {
        return Err(section.fault("select", format!("more than {MAX_SELECTORS} entries")));
    }
    if !trace.select.is_empty() && !trace.has_output() {
        return Err(section.fault("select", "needs trace.pcap or trace.hep to write to".into()));
    }
    Ok(trace)
}

impl Trace {
    pub(crate) fn has_output(&self) -> bool {
        self.pcap.is_some() || self.hep.is_some()
    }
}

pub(super) fn file(value: &Value<'_>, folder: &Path) -> Result<PathBuf> {
    value.text(|text| match text {
        "" => Err("the name of a file is needed".into()),
        _ => Ok(folder.join(text)),
    })
}
