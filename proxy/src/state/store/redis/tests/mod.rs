mod keys;
mod log;
mod servers;
mod setups;

use std::collections::BTreeMap;
use std::fs;

use tempfile::TempDir;

use self::servers::{Server, until};
use super::*;
use crate::config::{Config, Location};
use crate::state::Value;

const OWN: Identity = Identity {
    secret: [7; 32],
    created: 1_800_000_000,
};
const SA_KEYS: &[u8] = b"these are CK and IK of a handset";
const PART: Part = Part::Handsets(255);

/// A store, with the folder of its configuration.
struct Node {
    store: RedisStore,
    folder: TempDir,
}

impl Node {
    /// The folder has `files`, and `shared.key`.
    fn with(settings: &str, files: &[(&str, &str)]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let text = format!(
            "node.domain = 'ims.example'\naccess.listen = 'udp:127.0.0.1:5060'\ncore.listen = 'udp:127.0.0.2:5060'\n\
             core.registrars = 'sip:127.0.0.3'\nemergency.ecscf = 'sip:127.0.0.4'\n[state]\nname = 'n'\n{settings}"
        );
        let usual = [("mayday.toml", &*text), ("shared.key", &"5a".repeat(32))];
        for (name, content) in usual.iter().chain(files) {
            fs::write(folder.path().join(name), content).unwrap();
        }
        let config = Config::load(&folder.path().join("mayday.toml")).unwrap();
        let Location::Redis(config) = config.state.unwrap().location else {
            panic!("not in Redis");
        };
        let store = RedisStore::new(&config);
        Self { store, folder }
    }

    fn of(server: &Server) -> Self {
        Self::with(
            &format!("url = '{}'\nkey_file = 'shared.key'", server.url()),
            &[],
        )
    }

    fn identity(&self) -> Identity {
        let secret = self.store.secret().unwrap_or(OWN.secret);
        Identity { secret, ..OWN }
    }

    /// Calls again, as the keeper does, since on a busy machine any call may time out.
    fn call<T>(&mut self, mut call: impl FnMut(&mut RedisStore) -> Result<T>) -> Result<T> {
        until("the store", || match call(&mut self.store) {
            Err(Error::Unavailable(problem)) => {
                println!("{problem}");
                None
            }
            other => Some(other),
        })
    }

    fn opened(mut self) -> Self {
        let own = self.identity();
        self.call(|store| store.open(&own, false)).unwrap();
        self
    }

    fn claimed(self) -> Self {
        let mut node = self.opened();
        node.call(|store| store.claim(0)).unwrap();
        node
    }

    /// Waits until `open` fails with `text`, and gives all that it said.
    fn await_refusal(&mut self, is_settled: bool, text: &str) -> String {
        let own = self.identity();
        until(text, || {
            let problem = self.store.open(&own, is_settled).err().expect("it opened");
            println!("{problem}");
            assert!(matches!(problem, Error::Unavailable(_)));
            Some(problem.to_string()).filter(|problem| problem.contains(text))
        })
    }

    fn put(&mut self, name: &str, body: &str) -> Result<()> {
        self.call(|store| store.write(&[record(name, Some(body))], true))
    }

    fn head(&mut self) -> Head {
        self.call(|store| store.head()).unwrap()
    }

    fn values(&mut self) -> BTreeMap<String, Value> {
        let (mut values, mut cursor) = (BTreeMap::new(), Some(Vec::new()));
        while let Some(at) = cursor {
            let page = self.call(|store| store.read(PART, &at)).unwrap();
            let entry = |it: Record| (String::from_utf8_lossy(&it.name).into(), it.value.unwrap());
            values.extend(page.records.into_iter().map(entry));
            cursor = page.next;
        }
        values
    }

    /// As in `a=1 b=2`.
    fn contents(&mut self) -> String {
        let show = |(name, value): (_, Value)| format!("{name}={}", value.body.escape_ascii());
        Vec::from_iter(self.values().into_iter().map(show)).join(" ")
    }
}

fn record(name: &str, body: Option<&str>) -> Record {
    Record {
        part: PART,
        name: name.as_bytes().into(),
        value: body.map(|body| Value {
            body: body.into(),
            keys: SA_KEYS.to_vec().into(),
        }),
    }
}
