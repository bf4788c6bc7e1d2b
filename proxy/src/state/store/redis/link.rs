//! The way to the master that has our keys. They share one slot, so there is only one, and the
//! library's clients for Sentinel and Cluster, whose calls have no deadline as a whole, are not needed.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use redis::{Connection, RedisError, RedisResult, Value, cmd};

use super::dial::{Address, Dialer, until};
use crate::config::Redis;

const MAX_TRIES: usize = 4;
/// A master that Sentinel has replaced may go on taking writes, so we ask this often.
const SENTINEL_INTERVAL: Duration = Duration::from_secs(1);
const SENTINEL_PATIENCE: Duration = Duration::from_millis(200);

pub(super) struct Link {
    config: Redis,
    dialer: Dialer,
    master: Option<(Address, Connection)>,
    /// Rises with each connection to a master.
    generation: u64,
    /// The configured server to ask next. It stays the same until it fails us.
    turn: usize,
    /// To that server, if it is a Sentinel.
    sentinel: Option<Connection>,
    asked: Instant,
}

impl Link {
    pub(super) fn new(config: &Redis) -> Self {
        Self {
            config: config.clone(),
            dialer: Dialer::new(config.tls.clone()),
            master: None,
            generation: 0,
            turn: 0,
            sentinel: None,
            asked: Instant::now(),
        }
    }

    /// `command` may run more than once. It is also told the generation of its connection.
    pub(super) fn run<T>(
        &mut self,
        patience: Duration,
        mut command: impl FnMut(&mut Connection, u64) -> RedisResult<T>,
    ) -> Result<T, String> {
        self.heed_sentinel();
        let deadline = Instant::now() + patience;
        let (mut moved, mut problem) = (None, String::new());
        for _ in 0..MAX_TRIES {
            let is_old = self.master.is_some();
            let (address, mut connection) = match (self.master.take(), moved.take()) {
                (Some(master), _) => master,
                (None, Some(address)) => self
                    .connect(address, deadline)
                    .inspect_err(|_| self.pass())?,
                (None, None) => self.find(deadline)?,
            };
            let outcome =
                until(deadline, &mut connection).and_then(|it| command(it, self.generation));
            let error = match outcome {
                Ok(value) => {
                    self.master = Some((address, connection));
                    return Ok(value);
                }
                Err(error) => error,
            };
            problem = describe(&address, &error);
            match error.code() {
                Some("MOVED") => moved = redirection(&error, address),
                // It is the right server, and cannot serve us now. ASK and TRYAGAIN last while
                // our slot migrates, when some of its keys are here and some are there.
                Some(
                    "OOM" | "BUSY" | "LOADING" | "NOREPLICAS" | "MISCONF" | "ASK" | "TRYAGAIN",
                ) => {
                    self.master = Some((address, connection));
                    break;
                }
                // It may have been restarted or replaced since the last call.
                None | Some("READONLY") if is_old && !error.is_timeout() => {}
                _ => {
                    self.pass();
                    break;
                }
            }
        }
        Err(problem)
    }

    fn pass(&mut self) {
        self.turn = (self.turn + 1) % self.config.servers.len();
        self.sentinel = None;
    }

    /// Asks the configured servers in turn.
    fn find(&mut self, deadline: Instant) -> Result<(Address, Connection), String> {
        let mut untried = self.config.servers.len();
        loop {
            untried -= 1;
            // A silent one must leave time for the others.
            let left = deadline.saturating_duration_since(Instant::now());
            let share = deadline
                - if untried > 0 {
                    left / 2
                } else {
                    Duration::ZERO
                };
            let address = (self.ask_sentinel(share))
                .unwrap_or_else(|| Ok(self.config.servers[self.turn].clone()));
            let found = address.and_then(|address| self.connect(address, share));
            if found.is_err() {
                self.pass();
            }
            if found.is_ok() || untried == 0 {
                return found;
            }
        }
    }

    fn connect(
        &mut self,
        address: Address,
        deadline: Instant,
    ) -> Result<(Address, Connection), String> {
        let mut greet = || {
            let mut connection = self.dialer.dial(&address, &self.config.login, deadline)?;
            let hello: HashMap<String, Value> =
                cmd("HELLO").query(until(deadline, &mut connection)?)?;
            Ok((connection, hello))
        };
        let (connection, hello) = greet().map_err(|error| describe(&address, &error))?;
        let says = |key, word: &str| hello.get(key) == Some(&Value::BulkString(word.into()));
        let has_seeds = self.config.servers.len() > 1 && self.config.sentinel_master.is_none();
        let problem = if says("mode", "sentinel") {
            "it is a Sentinel, so [state] needs `sentinel_master`"
        } else if !says("mode", "cluster") && has_seeds {
            "it is in no cluster, and state.url lists several servers"
        } else if !says("mode", "cluster") && !says("role", "master") {
            "it is a replica"
        } else {
            self.generation += 1;
            return Ok((address, connection));
        };
        Err(at(&address, problem))
    }

    /// The address of the master, if there are Sentinels.
    fn ask_sentinel(&mut self, deadline: Instant) -> Option<Result<Address, String>> {
        let name = self.config.sentinel_master.as_ref()?;
        let (address, login) = (&self.config.servers[self.turn], &self.config.sentinel_login);
        let mut ask = || {
            let kept = self.sentinel.take();
            let mut connection =
                kept.map_or_else(|| self.dialer.dial(address, login, deadline), Ok)?;
            let master: Option<Address> =
                (cmd("SENTINEL").arg("get-master-addr-by-name").arg(name))
                    .query(until(deadline, &mut connection)?)?;
            self.sentinel = Some(connection);
            Ok(master)
        };
        let master = ask().map_err(|error| describe(address, &error));
        self.asked = Instant::now();
        let unknown = || at(address, &format!("this Sentinel knows no master `{name}`"));
        Some(master.and_then(|master| master.ok_or_else(unknown)))
    }

    fn heed_sentinel(&mut self) {
        if self.master.is_none() || self.asked.elapsed() < SENTINEL_INTERVAL {
            return;
        }
        match self.ask_sentinel(Instant::now() + SENTINEL_PATIENCE) {
            Some(Ok(named)) => drop(self.master.take_if(|(address, _)| *address != named)),
            Some(Err(_)) => self.pass(),
            None => {}
        }
    }
}

/// An empty host means that of the server that says so.
fn redirection(error: &RedisError, from: Address) -> Option<Address> {
    let (host, port) = error.redirect_node()?.0.rsplit_once(':')?;
    let host = match host.trim_matches(['[', ']']) {
        "" => from.0,
        host => host.into(),
    };
    Some((host, port.parse().ok()?))
}

fn describe(address: &Address, error: &RedisError) -> String {
    let problem = match error.code() {
        Some(code) => format!("{code} {}", error.detail().unwrap_or_default()),
        None if error.is_timeout() => "no answer in time".into(),
        // The library's text would quote the answer, and with it records.
        None if error.kind() == redis::ErrorKind::Parse => "its answer is not that of Redis".into(),
        None => error.to_string(),
    };
    at(address, &problem)
}

fn at((host, port): &Address, problem: &str) -> String {
    match host.contains(':') {
        true => format!("Redis at [{host}]:{port}: {problem}"),
        false => format!("Redis at {host}:{port}: {problem}"),
    }
}
