//! Host names (RFC 3263). A control thread looks them up, and workers read what it has found.

mod locate;
mod resolver;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use crossbeam::queue::ArrayQueue;
use papaya::HashMap;
use tokio::sync::Notify;

pub(crate) use resolver::Resolver;

use crate::flow::Transport;
use crate::pool::{Peers, Target};
use crate::security::{Key, Keys};

/// The most names from the core's routes that are kept fresh.
const MAX_NAMES: usize = 4096;

/// The parts of a URI that decide which servers it names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Query {
    /// In lower case.
    pub(crate) host: String,
    pub(crate) port: Option<u16>,
    pub(crate) transport: Option<Transport>,
}

/// Whether `host` could be looked up. It then is also safe to log.
pub(crate) fn is_host_name(host: &[u8]) -> bool {
    let labels = || {
        host.strip_suffix(b".")
            .unwrap_or(host)
            .split(|&byte| byte == b'.')
    };
    let is_label = |label: &[u8]| {
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
        (1..64).contains(&label.len()) && label.iter().all(is_plain)
    };
    // RFC 3261 25.1, which so tells a name from a faulty address.
    let ends_in_word = labels()
        .next_back()
        .and_then(<[u8]>::first)
        .is_some_and(u8::is_ascii_alphabetic);
    host.len() <= 253 && ends_in_word && labels().all(is_label)
}

/// The names in Service-Route and Record-Route. Only the core can put one there.
pub(crate) struct Names {
    /// The resolver and the routes that use a name keep it alive.
    known: HashMap<Key, Weak<Peers>, Keys>,
    /// Those that the resolver has not seen.
    new: ArrayQueue<(Key, Arc<Peers>)>,
    bell: Notify,
    /// The name that a TLS server's certificate must have: that of the URI, not of an SRV target
    /// (RFC 5922 7.3).
    tls_names: HashMap<SocketAddr, String, Keys>,
    /// With no resolver, a request need not wait for one.
    is_served: AtomicBool,
}

impl Names {
    pub(crate) fn new(keys: &Keys) -> Self {
        Self {
            known: HashMap::with_hasher(keys.clone()),
            new: ArrayQueue::new(MAX_NAMES),
            bell: Notify::new(),
            tls_names: HashMap::with_hasher(keys.clone()),
            is_served: AtomicBool::new(false),
        }
    }

    /// The name that last led to a TLS server, if one did.
    pub(crate) fn tls_name(&self, server: SocketAddr) -> Option<String> {
        self.tls_names.pin().get(&server).cloned()
    }

    fn note_tls_names(&self, host: &str, targets: &[Target]) {
        let names = self.tls_names.pin();
        // Each search puts its own back.
        if names.len() > MAX_NAMES * 16 {
            names.clear();
        }
        let servers = targets.iter().map(|target| target.to.remote);
        for server in servers.filter(|server| server.transport == Transport::Tls) {
            names.insert(server.address(), host.trim_end_matches('.').to_owned());
        }
    }

    /// The servers of a name, which are looked up if it is new.
    pub(crate) fn peers(
        &self,
        keys: &Keys,
        host: &[u8],
        port: Option<u16>,
        transport: Option<Transport>,
    ) -> Option<Arc<Peers>> {
        let key = keys.key((keys.caseless_key(host), port, transport));
        let known = self.known.pin();
        if let Some(peers) = known.get(&key).and_then(Weak::upgrade) {
            return Some(peers);
        }
        if !self.is_served.load(Relaxed) || known.len() >= MAX_NAMES || !is_host_name(host) {
            return None;
        }
        let query = Query {
            host: String::from_utf8_lossy(host).to_ascii_lowercase(),
            port,
            transport,
        };
        let peers = Arc::new(Peers::of_name(query));
        self.new.push((key, Arc::clone(&peers))).ok()?;
        known.insert(key, Arc::downgrade(&peers));
        self.bell.notify_one();
        Some(peers)
    }
}
