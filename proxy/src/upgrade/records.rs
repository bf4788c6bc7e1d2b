//! The records of handsets and dialogs in a snapshot.

use zeroize::Zeroizing;

use super::write_framed;
use crate::flow::{WorkerId, owner};
use crate::state::codec::{Reader, write_fields, write_text};
use crate::state::{Part, Record, Value};

pub(super) fn write(records: &[Record]) -> Zeroizing<Vec<u8>> {
    let mut out = Zeroizing::new(Vec::new());
    for record in records {
        write_fields!(&mut out, record.name().map_or(0, |name| name.steering()));
        write_framed(&mut out, |out| {
            write_fields!(out, record.part.number());
            write_text(out, &record.name);
            if let Some(value) = &record.value {
                write_text(out, &value.body);
                write_text(out, &value.keys);
            }
        });
    }
    out
}

/// Those that `worker` owns, of so many `workers`.
pub(super) fn read(bytes: &[u8], worker: WorkerId, workers: usize) -> impl Iterator<Item = Record> {
    let mut input = Reader(bytes);
    let all = std::iter::from_fn(move || input.get().zip(input.text()));
    let own = all.filter(move |&(steering, _)| owner(steering, workers) == worker);
    own.filter_map(|(_, bytes)| {
        let mut input = Reader(bytes);
        Some(Record {
            part: Part::from_number(input.get()?)?,
            name: input.text()?.into(),
            value: input.text().zip(input.text()).map(|(body, keys)| Value {
                body: body.into(),
                keys: keys.to_vec().into(),
            }),
        })
    })
}
