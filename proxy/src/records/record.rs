//! What a worker notes of an emergency attempt. It only copies; the writer reads the fields.

mod kept;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use mayday_sip::{HeaderName, Message, StartLine};
use smallvec::SmallVec;

use super::Records;
use crate::emergency::Service;
use crate::flow::Endpoint;
use crate::metrics::Reason;
use crate::time::Time;
use crate::wire::text::put;

/// Any more of a field is cut off.
const FIELD_BYTES: usize = 512;

pub(super) const IMEI_URN: &[u8] = b"urn:gsma:imei:";

#[derive(Clone, Copy)]
pub(super) enum Field {
    Method,
    Dialled,
    Urn,
    CallId,
    From,
    Contact,
    /// The values of P-Access-Network-Info, with commas between.
    Access,
    /// Whole P-Asserted-Identity fields.
    Asserted,
}

pub(crate) struct Record {
    text: Vec<u8>,
    /// By [`Field`], where it ends in `text`.
    ends: SmallVec<[u16; 8]>,
    pub(super) source: Endpoint,
    /// Whether the caller's registration, if it has one, is an emergency one.
    pub(super) sos: Option<bool>,
    pub(super) started: Time,
    pub(super) tries: SmallVec<[Try; 2]>,
    /// When the final response was sent, and its status, or 0 for silence.
    pub(super) end: Option<(Time, u16)>,
    pub(super) reason: Option<Reason>,
    pub(super) is_cancelled: bool,
}

/// One E-CSCF's part.
pub(super) struct Try {
    pub(super) peer: Endpoint,
    pub(super) sent: Time,
    pub(super) rang: Option<Time>,
    /// The last response.
    pub(super) said: Option<(Time, u16)>,
    pub(super) is_unreachable: bool,
}

impl Record {
    pub(crate) fn new(
        now: Time,
        (request, source): (&Message, Endpoint),
        service: Service,
        sos: Option<bool>,
        put_asserted: impl FnOnce(&mut Vec<u8>),
    ) -> Box<Self> {
        let mut record = Box::new(Self {
            text: Vec::with_capacity(FIELD_BYTES),
            ends: SmallVec::new(),
            source,
            sos,
            started: now,
            tries: SmallVec::new(),
            end: None,
            reason: None,
            is_cancelled: false,
        });
        let (method, uri) = match request.start_line() {
            StartLine::Request { token, uri, .. } => (token, uri),
            StartLine::Response { .. } => Default::default(),
        };
        record.copy(method);
        record.copy(uri);
        record.add(|out| put!(out, service));
        for name in [HeaderName::CallId, HeaderName::From] {
            record.copy(request.value(name).unwrap_or_default());
        }
        // Only the IMEI is wanted, which may stand in the middle of many feature tags.
        let contact = request.value(HeaderName::Contact).unwrap_or_default();
        let start = (contact.len() > FIELD_BYTES).then(|| imei_place(contact));
        let contact = &contact[start.flatten().unwrap_or(0)..];
        record.copy(&contact[..contact.len().min(FIELD_BYTES)]);
        record.add(|out| {
            for field in request.headers_named(HeaderName::PAccessNetworkInfo) {
                put!(out, field.value(), ",");
            }
        });
        record.add(put_asserted);
        record.text.shrink_to(8 * FIELD_BYTES);
        record
    }

    /// Of a field that is too long the end is kept too, since a URI follows its display name.
    fn copy(&mut self, value: &[u8]) {
        self.add(|out| match value.len() {
            ..=FIELD_BYTES => put!(out, value),
            length => put!(
                out,
                &value[..FIELD_BYTES / 4],
                &value[length - 3 * FIELD_BYTES / 4..]
            ),
        });
    }

    fn add(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.text.len();
        write(&mut self.text);
        self.text.truncate(start + FIELD_BYTES);
        self.ends.push(self.text.len() as u16);
    }

    pub(crate) fn dialled(&self) -> &[u8] {
        self.field(Field::Dialled)
    }

    pub(super) fn field(&self, field: Field) -> &[u8] {
        let index = field as usize;
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.text[start.into()..self.ends[index].into()]
    }

    pub(super) fn is_served(&self) -> bool {
        !self.tries.is_empty()
    }

    pub(crate) fn refused(mut self: Box<Self>, status: u16, reason: Reason) -> Box<Self> {
        (self.end, self.reason) = (Some((self.started, status)), Some(reason));
        self
    }
}

/// Where [`IMEI_URN`] starts.
pub(super) fn imei_place(contact: &[u8]) -> Option<usize> {
    (contact.windows(IMEI_URN.len())).position(|text| text.eq_ignore_ascii_case(IMEI_URN))
}

/// That of an attempt in progress. Dropping it submits it, so that not even a stop loses it.
pub(crate) struct OpenRecord {
    record: Option<Box<Record>>,
    records: Arc<Records>,
}

impl OpenRecord {
    pub(crate) fn new(record: Box<Record>, records: &Arc<Records>) -> Self {
        records.open.fetch_add(1, Relaxed);
        Self {
            record: Some(record),
            records: Arc::clone(records),
        }
    }

    pub(crate) fn note_sent(&mut self, now: Time, peer: Endpoint) {
        if let Some(record) = &mut self.record {
            record.tries.push(Try {
                peer,
                sent: now,
                rang: None,
                said: None,
                is_unreachable: false,
            });
        }
    }

    pub(crate) fn note_response(&mut self, now: Time, attempt: usize, status: u16) {
        if let Some(tried) = self.tried(attempt) {
            tried.said = Some((now, status));
            tried.rang = tried.rang.or((101..200).contains(&status).then_some(now));
        }
    }

    pub(crate) fn note_unreachable(&mut self, attempt: usize) {
        if let Some(tried) = self.tried(attempt) {
            tried.is_unreachable = true;
        }
    }

    pub(crate) fn note_reason(&mut self, reason: Reason) {
        if let Some(record) = &mut self.record {
            record.reason = Some(reason);
        }
    }

    pub(crate) fn close(mut self, now: Time, status: u16, is_cancelled: bool) {
        if let Some(record) = &mut self.record {
            (record.end, record.is_cancelled) = (Some((now, status)), is_cancelled);
        }
    }

    fn tried(&mut self, attempt: usize) -> Option<&mut Try> {
        self.record.as_mut()?.tries.get_mut(attempt)
    }
}

impl Drop for OpenRecord {
    fn drop(&mut self) {
        self.records.open.fetch_sub(1, Relaxed);
        if let Some(record) = self.record.take() {
            self.records.submit(record);
        }
    }
}
