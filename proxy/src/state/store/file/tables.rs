//! The two tables. Every value ends with the CRC-32 of its key and itself, since redb checks no
//! page that it reads.

use redb::{Database, ReadableDatabase, ReadableTable, Table, TableDefinition};
use zeroize::Zeroizing;

use super::fault::{Fault, Outcome};
use crate::state::codec::{Reader, write_fields, write_text};
use crate::state::store::{Identity, Page};
use crate::state::{Part, Record, VERSION, Value};

type Bytes = &'static [u8];

/// Its name, its types and its entry `version` stay the same in every format.
pub(super) const META: TableDefinition<Bytes, Bytes> = TableDefinition::new("meta");
/// By the part's number, with the high byte first, and the name.
const RECORDS: TableDefinition<Bytes, Bytes> = TableDefinition::new("records");

const PAGE_SIZE: usize = 1024;

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Meta {
    pub(super) identity: Identity,
    pub(super) epoch: u32,
    pub(super) is_whole: bool,
}

impl Meta {
    pub(super) fn of(identity: &Identity) -> Self {
        Self {
            identity: identity.clone(),
            epoch: 0,
            is_whole: true,
        }
    }
}

fn checksum(key: &[u8], value: &[u8]) -> [u8; 4] {
    let mut crc = crc32fast::Hasher::new();
    crc.update(key);
    crc.update(value);
    crc.finalize().to_le_bytes()
}

pub(super) fn put(
    table: &mut Table<Bytes, Bytes>,
    key: &[u8],
    value: &mut Vec<u8>,
    write: impl FnOnce(&mut Vec<u8>),
) -> Outcome<()> {
    value.clear();
    write(value);
    value.extend(checksum(key, value));
    table.insert(key, &value[..])?;
    Ok(())
}

fn parse<T>(key: &[u8], stored: &[u8], read: impl FnOnce(Reader) -> Option<T>) -> Outcome<T> {
    let checked = (stored.split_last_chunk()).filter(|(value, sum)| **sum == checksum(key, value));
    let parsed = checked.and_then(|(value, _)| read(Reader(value)));
    parsed.ok_or_else(|| Fault::damaged("a checksum is wrong"))
}

fn get<T>(
    table: &impl ReadableTable<Bytes, Bytes>,
    key: &[u8],
    read: impl FnOnce(Reader) -> Option<T>,
) -> Outcome<T> {
    let stored = table.get(key)?;
    let stored = stored.ok_or_else(|| Fault::damaged("its meta table is not whole"))?;
    parse(key, stored.value(), read)
}

pub(super) fn meta(database: &dyn ReadableDatabase) -> Outcome<Meta> {
    let table = database.begin_read()?.open_table(META)?;
    let version: u32 = get(&table, b"version", |mut input| input.get())?;
    if version > VERSION {
        return Err(Fault::Newer(format!(
            "its format version is {version}, and this one reads {VERSION}"
        )));
    }
    let identity = get(&table, b"identity", |mut input| {
        let (secret, created) = (input.get()?, input.get()?);
        Some(Identity { secret, created })
    })?;
    Ok(Meta {
        identity,
        epoch: get(&table, b"epoch", |mut input| input.get())?,
        is_whole: get(&table, b"whole", |mut input| input.get())?,
    })
}

fn key(part: Part, name: &[u8]) -> Vec<u8> {
    [&part.number().to_be_bytes(), name].concat()
}

/// One durable commit.
pub(super) fn write(database: &Database, records: &[Record], meta: Option<&Meta>) -> Outcome<()> {
    let mut transaction = database.begin_write()?;
    // Else the first opening after a kill would read the whole file.
    transaction.set_quick_repair(true);
    let buffer = &mut *Zeroizing::new(Vec::with_capacity(4096));
    if let Some(meta) = meta {
        let table = &mut transaction.open_table(META)?;
        let Identity { secret, created } = &meta.identity;
        put(table, b"version", buffer, |out| write_fields!(out, VERSION))?;
        put(table, b"identity", buffer, |out| {
            write_fields!(out, *secret, *created);
        })?;
        put(table, b"epoch", buffer, |out| {
            write_fields!(out, meta.epoch);
        })?;
        put(table, b"whole", buffer, |out| {
            write_fields!(out, meta.is_whole);
        })?;
    }
    let mut table = transaction.open_table(RECORDS)?;
    for record in records {
        let key = key(record.part, &record.name);
        match &record.value {
            Some(value) => put(&mut table, &key, buffer, |out| {
                write_text(out, &value.body);
                out.extend_from_slice(&value.keys);
            })?,
            None => drop(table.remove(&key[..])?),
        }
    }
    drop(table);
    Ok(transaction.commit()?)
}

/// The records after the one named `cursor`.
pub(super) fn page(database: &dyn ReadableDatabase, part: Part, cursor: &[u8]) -> Outcome<Page> {
    let table = database.begin_read()?.open_table(RECORDS)?;
    let start = key(part, cursor);
    let mut records = Vec::<Record>::new();
    // The range has no end, so that a key is checked before it ends the part.
    for entry in table.range(&start[..]..)? {
        let (key, stored) = entry?;
        let key = key.value();
        let value = parse(key, stored.value(), |mut input| {
            let body = input.text()?.into();
            let keys = Zeroizing::new(input.0.into());
            Some(Value { body, keys })
        })?;
        if key == start && records.is_empty() {
            continue;
        }
        let last = records.last().map_or(cursor, |last| &last.name);
        let name = match key.strip_prefix(&start[..2]) {
            Some(name) if name > last => name,
            None if key > &start[..] => break,
            _ => return Err(Fault::damaged("its keys are out of order")),
        };
        if records.len() == PAGE_SIZE {
            let next = Some(last.into());
            return Ok(Page { records, next });
        }
        records.push(Record {
            part,
            name: name.into(),
            value: Some(value),
        });
    }
    Ok(Page {
        records,
        next: None,
    })
}
