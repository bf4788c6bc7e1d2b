//! Records as Redis holds them. A value is its body as a text, and then its sealed keys if any. A
//! batch has the part, name and value of each record, and an empty value deletes.

use super::seal::{Owner, RANDOM, Seal};
use crate::state::codec::{Reader, write_fields, write_text};
use crate::state::{Part, Record, Value};

/// With no `seal`, keys are left out.
pub(super) fn write(records: &[Record], seal: Option<&Seal>) -> Result<Vec<u8>, getrandom::Error> {
    let values = records.iter().filter_map(|record| record.value.as_ref());
    let mut random = vec![[0; RANDOM]; values.filter(|it| !it.keys.is_empty()).count()];
    getrandom::fill(random.as_flattened_mut())?;
    let (mut batch, mut stored) = (Vec::new(), Vec::new());
    for Record { part, name, value } in records {
        stored.clear();
        if let Some(Value { body, keys }) = value {
            write_text(&mut stored, body);
            if let Some(seal) = seal.filter(|_| !keys.is_empty())
                && let Some(random) = random.pop()
            {
                let part = *part;
                seal.seal(&Owner { part, name, body }, keys, &random, &mut stored);
            }
        }
        write_fields!(&mut batch, part.number());
        write_text(&mut batch, name);
        write_text(&mut batch, &stored);
    }
    Ok(batch)
}

pub(super) fn read(batch: &[u8], seal: Option<&Seal>, records: &mut Vec<Record>) -> Option<()> {
    let mut input = Reader(batch);
    while !input.0.is_empty() {
        let part = Part::from_number(input.get()?)?;
        records.push(record(part, input.text()?, input.text()?, seal));
    }
    Some(())
}

/// A damaged value gets an empty body, and keys that do not open are empty.
pub(super) fn record(part: Part, name: &[u8], stored: &[u8], seal: Option<&Seal>) -> Record {
    let value = (!stored.is_empty()).then(|| {
        let mut input = Reader(stored);
        let body = input.text().unwrap_or_default();
        let keys = seal.and_then(|seal| seal.open(&Owner { part, name, body }, input.0));
        Value {
            body: body.into(),
            keys: keys.unwrap_or_default(),
        }
    });
    Record {
        part,
        name: name.into(),
        value,
    }
}
