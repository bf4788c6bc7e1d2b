//! The state in Redis or Valkey. Each step is one run of `state.lua`, and so is atomic.

mod batch;
mod dial;
mod link;
mod seal;
#[cfg(test)]
mod tests;

use std::cell::OnceCell;
use std::time::Duration;

use redis::{Script, ToRedisArgs, cmd};

use self::link::Link;
use self::seal::{Seal, check_value};
use super::{Error, Head, Identity, Page, Position, Result, SharedStore, Store, Summary};
use crate::config::Redis;
use crate::state::codec::{Reader, write_fields};
use crate::state::{Part, Record, VERSION};

const PATIENCE: Duration = Duration::from_secs(1);
/// For the first call, which the start of the proxy waits for.
const FIRST_PATIENCE: Duration = Duration::from_millis(500);
const REPLICA_WAIT_MS: u32 = 200;
const LOG_BYTES: usize = 32 << 20;
const CHANGES_BYTES: usize = 1 << 20;
const PAGE_RECORDS: usize = 1000;
/// Those before the hashes of the parts.
const FIRST_KEYS: [&str; 3] = ["meta", "log", "lease"];

pub(super) struct RedisStore {
    config: Redis,
    link: Link,
    script: Script,
    keys: Vec<String>,
    seal: OnceCell<Option<Seal>>,
    patience: Duration,
    log_bytes: usize,
    /// That of the secret of the state that we opened.
    check: [u8; 32],
    /// The highest that anyone has taken, as far as we saw. Redis may forget it.
    last_epoch: u32,
    claim: Option<Claim>,
}

#[derive(Clone, Copy)]
struct Claim {
    /// Random. After Redis has lost its data, an epoch alone may not tell two nodes apart.
    holder: u64,
    position: Position,
}

struct Reply {
    /// False if the epoch that we asked for is taken.
    is_done: bool,
    head: Head,
    rest: Vec<Vec<u8>>,
}

impl RedisStore {
    pub(super) fn new(config: &Redis) -> Self {
        let parts = Part::all().map(|part| part.number().to_string());
        let names = FIRST_KEYS.map(String::from).into_iter().chain(parts);
        Self {
            config: config.clone(),
            link: Link::new(config),
            script: Script::new(include_str!("state.lua")),
            keys: (names.map(|key| format!("mayday:{{{}}}:{key}", config.name))).collect(),
            seal: OnceCell::new(),
            patience: FIRST_PATIENCE,
            log_bytes: LOG_BYTES,
            check: [0; 32],
            last_epoch: 0,
            claim: None,
        }
    }

    fn seal(&self) -> Option<&Seal> {
        let make = || {
            let given = self.config.key.clone();
            let key = given.map_or_else(|| seal::own_key(&self.config.own_key_file), Ok);
            let key = key.inspect_err(|problem| {
                tracing::warn!("SAs are not kept, since there is no key to encrypt them: {problem}; set state.key_file");
            });
            Some(Seal::new(&key.ok()?, &self.config.name))
        };
        self.seal.get_or_init(make).as_ref()
    }

    fn step(&mut self, step: &str, arguments: impl ToRedisArgs) -> Result<Reply> {
        // A standby asks for changes all the time, and they need no part.
        let keys = match step {
            "changes" => &self.keys[..FIRST_KEYS.len()],
            _ => &self.keys,
        };
        let mut call = self.script.key(keys);
        call.arg((step, VERSION, &self.check[..])).arg(arguments);
        let patience = std::mem::replace(&mut self.patience, PATIENCE);
        let (outcome, epochs, position, is_whole, is_held, rest): (
            String,
            u32,
            Vec<u8>,
            _,
            _,
            Vec<Vec<u8>>,
        ) = (self
            .link
            .run(patience, |connection, _| call.invoke(connection)))
        .map_err(Error::Unavailable)?;
        self.last_epoch = self.last_epoch.max(epochs);
        match &*outcome {
            "fenced" => Err(Error::Fenced),
            "behind" => Err(Error::Behind),
            "version" => Err(Error::Refused(format!(
                "the state `{}` in Redis has format version {}, and this release reads version {VERSION}; \
                 run a newer release, or set another state.name",
                self.config.name,
                rest.concat().escape_ascii(),
            ))),
            _ => Ok(Reply {
                is_done: outcome == "ok",
                head: Head {
                    position: parse_position(&position)
                        .ok_or_else(|| self.unusable("is damaged"))?,
                    is_held,
                    is_whole,
                },
                rest,
            }),
        }
    }

    fn unusable(&self, why: &str) -> Error {
        let name = &self.config.name;
        Error::Unavailable(format!(
            "the state `{name}` in Redis {why}; to give that state up, delete the key `{}`",
            self.keys[0]
        ))
    }

    /// Its check value, when it began, and its secret if that is stored.
    fn identity(&self, reply: Reply) -> Result<([u8; 32], u32, Option<[u8; 32]>)> {
        let parse = || {
            let [check, created, secret] = reply.rest.try_into().ok()?;
            let created = str::from_utf8(&created).ok()?.parse().ok()?;
            Some((check.try_into().ok()?, created, secret.try_into().ok()))
        };
        parse().ok_or_else(|| self.unusable("is damaged"))
    }

    /// Gives the epoch, and the head after `step`.
    fn take_epoch(&mut self, step: &str, above: u32, holder: u64) -> Result<(u32, Head)> {
        // This also keeps claims from piling up before a stalled server.
        self.head()?;
        for _ in 0..8 {
            let epoch = (self.last_epoch.max(above).checked_add(1))
                .ok_or_else(|| self.unusable("has used up its epochs"))?;
            let reply = self.step(step, (epoch, holder, self.log_bytes))?;
            if reply.is_done {
                self.await_replicas();
                return Ok((epoch, reply.head));
            }
        }
        Err(Error::Unavailable(
            "other nodes keep taking the next epoch".into(),
        ))
    }

    /// So that a failover does not give the epoch out again. A dead replica must not stop us.
    fn await_replicas(&mut self) {
        let _ = self.link.run(PATIENCE, |connection, _| {
            let (_, _, replicas): (String, u64, Vec<redis::Value>) =
                cmd("ROLE").query(connection)?;
            cmd("WAIT")
                .arg((replicas.len(), REPLICA_WAIT_MS))
                .exec(connection)
        });
    }
}

impl Store for RedisStore {
    fn secret(&self) -> Option<[u8; 32]> {
        self.seal().map(|seal| *seal.secret)
    }

    fn open(&mut self, own: &Identity, is_settled: bool) -> Result<Identity> {
        let (derived, has_key_file) = (self.secret(), self.config.key.is_some());
        let in_clear: &[u8] = if has_key_file { &[] } else { &own.secret };
        self.check = check_value(&own.secret);
        let reply = self.step("open", (own.created, in_clear))?;
        let (check, created, stored) = self.identity(reply)?;
        let mut known = [stored.filter(|_| !has_key_file), derived, Some(own.secret)].into_iter();
        let Some(secret) = known.find_map(|secret| secret.filter(|it| check_value(it) == check))
        else {
            return Err(self.unusable(
                "was made with another key; give every node of this name the same state.key_file",
            ));
        };
        if is_settled && secret != own.secret {
            return Err(self.unusable(
                "has another secret than the one that this node began to serve with; restart the node \
                 to take that state up, and give all nodes of this name one state.key_file",
            ));
        }
        self.check = check;
        Ok(Identity { secret, created })
    }

    fn inspect(&mut self) -> Result<Option<Summary>> {
        let reply = match self.step("identity", None::<u8>) {
            Err(Error::Behind) => return Ok(None),
            reply => reply?,
        };
        Ok(Some(Summary {
            version: VERSION,
            epoch: reply.head.position.epoch,
            is_whole: reply.head.is_whole,
            created: self.identity(reply)?.1,
            size: None,
        }))
    }

    fn claim(&mut self, above: u32) -> Result<Head> {
        let holder = getrandom::u64().map_err(no_randomness)?;
        let (_, head) = self.take_epoch("claim", above, holder)?;
        let position = head.position;
        self.claim = Some(Claim { holder, position });
        Ok(head)
    }

    fn read(&mut self, part: Part, cursor: &[u8]) -> Result<Page> {
        let key = &self.keys[FIRST_KEYS.len() + usize::from(part.number())];
        let mut cursor = Reader(cursor);
        let (began_on, place) = (cursor.get::<u64>(), cursor.get::<u64>());
        let scan = self.link.run(PATIENCE, |connection, generation| {
            // A cursor means nothing to another server, so the part begins again.
            let place = place.filter(|_| began_on == Some(generation)).unwrap_or(0);
            let page: (u64, Vec<Vec<u8>>) = cmd("HSCAN")
                .arg((key, place, "COUNT", PAGE_RECORDS))
                .query(connection)?;
            Ok((generation, page))
        });
        let (generation, (place, fields)) = scan.map_err(Error::Unavailable)?;
        // After `inspect` there is none, and none must be made.
        let seal = self.seal.get().and_then(Option::as_ref);
        let records = (fields.as_chunks().0.iter())
            .filter(|[name, value]| !name.is_empty() && !value.is_empty())
            .map(|[name, value]| batch::record(part, name, value, seal));
        Ok(Page {
            records: records.collect(),
            next: (place != 0).then(|| {
                let mut next = Vec::new();
                write_fields!(&mut next, generation, place);
                next
            }),
        })
    }

    fn write(&mut self, records: &[Record], is_whole: bool) -> Result<()> {
        let Claim { holder, position } = self.claim.ok_or(Error::Behind)?;
        let batch = batch::write(records, self.seal()).map_err(no_randomness)?;
        let serial = position.serial + 1;
        let (from, to) = (
            entry_id(position),
            entry_id(Position { serial, ..position }),
        );
        let arguments = (holder, from, to, is_whole, &batch[..], self.log_bytes);
        let position = self.step("write", arguments)?.head.position;
        self.claim = Some(Claim { holder, position });
        Ok(())
    }

    fn shared(&mut self) -> Option<&mut dyn SharedStore> {
        Some(self)
    }
}

impl SharedStore for RedisStore {
    fn head(&mut self) -> Result<Head> {
        Ok(self.step("head", None::<u8>)?.head)
    }

    fn reserve(&mut self, above: u32) -> Result<u32> {
        Ok(self.take_epoch("reserve", above, 0)?.0)
    }

    fn changes(&mut self, position: Position) -> Result<Option<(Vec<Record>, Position)>> {
        let found = match self.step("changes", (entry_id(position), CHANGES_BYTES)) {
            Err(Error::Behind) => return Ok(None),
            reply => reply?.rest,
        };
        Ok(found.split_first().and_then(|(end, batches)| {
            let mut records = Vec::new();
            for batch in batches {
                batch::read(batch, self.seal(), &mut records)?;
            }
            Some((records, parse_position(end)?))
        }))
    }

    fn release(&mut self) -> Result<()> {
        match self.claim {
            Some(claim) => self.step("release", claim.holder).map(drop),
            None => Ok(()),
        }
    }
}

fn entry_id(position: Position) -> String {
    format!("{}-{}", position.epoch, position.serial)
}

fn parse_position(id: &[u8]) -> Option<Position> {
    let (epoch, serial) = str::from_utf8(id).ok()?.split_once('-')?;
    Some(Position {
        epoch: epoch.parse().ok()?,
        serial: serial.parse().ok()?,
    })
}

fn no_randomness(error: getrandom::Error) -> Error {
    Error::Unavailable(format!("no random numbers: {error}"))
}
