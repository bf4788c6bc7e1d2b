//! The control thread that keeps every name fresh. What it last found stays in use for as long as
//! it finds nothing better (RFC 8767).

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::{Hosts, TokioResolver};
use tokio::sync::oneshot;

use super::locate::Search;
use super::{Names, Query};
use crate::config::Config;
use crate::engine::Shared;
use crate::pool::Peers;

/// How long one question waits for its answer.
const TIMEOUT: Duration = Duration::from_secs(1);

/// Bounds on the time between two searches for a name, and on that after a failure.
const SOONEST: Duration = Duration::from_secs(1);
const LATEST: Duration = Duration::from_secs(3600);
const LATEST_RETRY: Duration = Duration::from_secs(16);

/// A name that no route has used for this long is forgotten.
const UNUSED: Duration = Duration::from_secs(600);

/// How long the start waits for the names of the configuration.
const START_PATIENCE: Duration = Duration::from_secs(3);

/// It stops when dropped.
pub(crate) struct Resolver {
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
    runtime: tokio::runtime::Handle,
    context: Context,
}

#[derive(Clone)]
struct Context {
    /// Only its listeners are read, which never change.
    config: Arc<Config>,
    names: Arc<Names>,
    resolver: TokioResolver,
    hosts: Arc<Hosts>,
}

/// One name, from search to search.
struct Watch {
    /// Its position among the entries of its [`Peers`].
    entry: usize,
    query: Query,
    /// The next wait, while searches fail.
    retry: Option<Duration>,
    has_targets: bool,
}

impl Resolver {
    /// Returns once the registrars and E-CSCFs have been looked up, or that has taken too long.
    pub(crate) fn start(shared: &Shared) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let context = Context {
            config: Arc::new(shared.config.clone()),
            names: Arc::clone(&shared.names),
            hosts: Arc::new(Hosts::from_system().unwrap_or_default()),
            resolver: resolver(&shared.config)?,
        };
        let handle = runtime.handle().clone();
        runtime.spawn(context.clone().serve_routes());
        let (stop, stopped) = oneshot::channel();
        let thread = thread::Builder::new()
            .name("mayday-dns".into())
            .spawn(move || _ = runtime.block_on(stopped))?;
        shared.names.is_served.store(true, Relaxed);
        let this = Self {
            stop: Some(stop),
            thread: Some(thread),
            runtime: handle,
            context,
        };
        this.watch_pools(shared, None);
        Ok(this)
    }

    /// Keeps the registrars and E-CSCFs fresh for as long as they are in use, unless they are those
    /// of `former`. Returns once they have been looked up, or that has taken too long.
    pub(crate) fn watch_pools(&self, shared: &Shared, former: Option<&Shared>) {
        let pools = [&shared.registrars, &shared.ecscfs];
        let is_new = |peers: &&Arc<Peers>| {
            former.is_none_or(|former| {
                ![&former.registrars, &former.ecscfs]
                    .iter()
                    .any(|known| Arc::ptr_eq(known, peers))
            })
        };
        for peers in pools.into_iter().filter(is_new) {
            for mut watch in watches(peers) {
                let (context, peers) = (self.context.clone(), Arc::downgrade(peers));
                self.runtime.spawn(async move {
                    loop {
                        let wait = match peers.upgrade() {
                            Some(peers) => watch.refresh(&context, &peers).await,
                            None => return,
                        };
                        tokio::time::sleep(wait).await;
                    }
                });
            }
        }
        let start = Instant::now();
        while pools.iter().any(|peers| peers.is_awaited()) && start.elapsed() < START_PATIENCE {
            thread::sleep(Duration::from_millis(2));
        }
    }
}

impl Drop for Resolver {
    fn drop(&mut self) {
        drop(self.stop.take());
        // A panic there has been reported already.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Context {
    async fn serve_routes(self) {
        let names = &self.names;
        loop {
            while let Some((key, peers)) = names.new.pop() {
                let context = self.clone();
                tokio::spawn(async move {
                    context.watch_while_used(peers).await;
                    let known = context.names.known.pin();
                    // A worker may have met the name again meanwhile.
                    let _ = known.remove_if(&key, |_, peers| peers.strong_count() == 0);
                });
            }
            names.bell.notified().await;
        }
    }

    async fn watch_while_used(&self, mut peers: Arc<Peers>) {
        let Some(mut watch) = watches(&peers).next() else {
            return;
        };
        let mut used = Instant::now();
        loop {
            tokio::time::sleep(watch.refresh(self, &peers).await).await;
            if Arc::strong_count(&peers) > 1 {
                used = Instant::now();
            } else if used.elapsed() >= UNUSED {
                match Arc::try_unwrap(peers) {
                    Ok(_) => return,
                    Err(in_use) => peers = in_use,
                }
            }
        }
    }
}

fn watches(peers: &Peers) -> impl Iterator<Item = Watch> {
    peers.queries().map(|(entry, query)| Watch {
        entry,
        query: query.clone(),
        retry: None,
        has_targets: peers.has_targets(entry),
    })
}

impl Watch {
    /// Searches once, and returns the time until the next search.
    async fn refresh(&mut self, context: &Context, peers: &Peers) -> Duration {
        let search = Search::run(
            &context.resolver,
            &context.hosts,
            &context.config,
            &self.query,
        )
        .await;
        let host = &self.query.host;
        let is_better = !(search.targets.is_empty() || search.is_guess && self.has_targets);
        self.has_targets |= is_better;
        context.names.note_tls_names(host, &search.targets);
        peers.update(self.entry, is_better.then_some(search.targets));
        if is_better && search.failure.is_none() {
            if self.retry.take().is_some() {
                tracing::info!("{host} resolves again");
            }
            return search.ttl.clamp(SOONEST, LATEST);
        }
        if self.retry.is_none() {
            let cause = (search.failure).map_or(
                "it has no address that core.listen can reach".into(),
                |error| error.to_string(),
            );
            let effect = match self.has_targets {
                true => "the addresses that are known stay in use",
                false => "it has no servers until it does",
            };
            tracing::warn!("{host} does not resolve: {cause}; {effect}");
        }
        let wait = self.retry.unwrap_or(SOONEST);
        self.retry = Some((2 * wait).min(LATEST_RETRY));
        wait
    }
}

fn resolver(config: &Config) -> io::Result<TokioResolver> {
    let servers = config.dns_servers.iter().map(|address| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        for connection in &mut server.connections {
            connection.port = address.port();
        }
        server
    });
    let listed = || {
        let servers = ResolverConfig::from_name_servers(servers.collect());
        TokioResolver::builder_with_config(servers, TokioRuntimeProvider::default())
    };
    // A system with no resolv.conf still has its hosts file.
    let system = config
        .dns_servers
        .is_empty()
        .then(TokioResolver::builder_tokio);
    let mut builder = system.and_then(Result::ok).unwrap_or_else(listed);
    let options = builder.options_mut();
    (options.timeout, options.attempts, options.cache_size) = (TIMEOUT, 1, 0);
    builder.build().map_err(io::Error::other)
}
