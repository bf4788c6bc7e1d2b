//! The bytes of the record of an attempt in progress, for an upgrade.

use std::sync::Arc;

use super::{OpenRecord, Record, Try};
use crate::records::Records;
use crate::state::codec::{Reader, write_fields, write_text};

impl OpenRecord {
    /// Its end, reason and cancellation are noted only as it is closed.
    pub(crate) fn write(this: Option<&Self>, out: &mut Vec<u8>) {
        let record = this.and_then(|open| open.record.as_ref());
        write_fields!(out, record.is_some());
        let Some(record) = record else { return };
        write_text(out, &record.text);
        write_fields!(out, record.ends.to_vec(), record.source, record.sos);
        write_fields!(out, record.started, record.tries.len() as u8);
        for tried in &record.tries {
            write_fields!(out, tried.peer, tried.sent, tried.rang, tried.said);
            write_fields!(out, tried.is_unreachable);
        }
    }

    pub(crate) fn read(records: &Arc<Records>, input: &mut Reader) -> Option<Option<Self>> {
        if !input.get::<bool>()? {
            return Some(None);
        }
        let record = Record {
            text: input.text()?.to_vec(),
            ends: input.get::<Vec<u16>>()?.into(),
            source: input.get()?,
            sos: input.get()?,
            started: input.get()?,
            tries: input.list(|input| {
                Some(Try {
                    peer: input.get()?,
                    sent: input.get()?,
                    rang: input.get()?,
                    said: input.get()?,
                    is_unreachable: input.get()?,
                })
            })?,
            end: None,
            reason: None,
            is_cancelled: false,
        };
        Some(Some(Self::new(Box::new(record), records)))
    }
}
