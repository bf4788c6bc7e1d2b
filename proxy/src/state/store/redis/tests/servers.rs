//! Real servers, each on a loopback address of its own.

use std::fs;
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};

use redis::{Client, FromRedisValue, RedisResult, ToRedisArgs, cmd};
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

pub(super) fn until<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub(super) struct Server {
    pub(super) ip: String,
    pub(super) port: u32,
    arguments: Vec<&'static str>,
    /// Of the default user.
    password: &'static str,
    process: Option<Child>,
    folder: TempDir,
}

impl Server {
    /// In `settings`, `$IP` and `$PORT` are its own.
    pub(super) fn start(settings: &str, password: &'static str) -> Self {
        static NUMBER: AtomicU8 = AtomicU8::new(1);
        let (id, number) = (std::process::id(), NUMBER.fetch_add(1, Ordering::Relaxed));
        let ip = format!("127.62.{}.{number}", id % 256);
        // The next is for TLS, and the third is the cluster's bus.
        let port = (2000 + id / 256..)
            .find(|port| [0, 1, 10_000].iter().all(|up| is_free(&ip, port + up)))
            .unwrap();
        let is_sentinel = settings.contains("sentinel monitor");
        let folder = tempfile::tempdir().unwrap();
        let text = format!(
            "bind $IP\nport $PORT\nprotected-mode no\nsave ''\nrequirepass '{password}'\nmasterauth '{password}'\n\
             replica-announce-ip $IP\ncluster-announce-ip $IP\nrepl-diskless-sync-delay 0\n{settings}\n"
        );
        let text = text.replace("$IP", &ip).replace("$PORT", &port.to_string());
        fs::write(folder.path().join("redis.conf"), text).unwrap();
        let mut server = Self {
            ip,
            port,
            arguments: Vec::from_iter(is_sentinel.then_some("--sentinel")),
            password,
            process: None,
            folder,
        };
        server.restart();
        server
    }

    pub(super) fn restart(&mut self) {
        self.kill();
        let process = Command::new("setpriv")
            .args(["--pdeathsig", "KILL", "redis-server", "./redis.conf"])
            .args(&self.arguments)
            .current_dir(&self.folder)
            .stdout(Stdio::null())
            .spawn();
        let process = self.process.insert(process.expect("cannot start setpriv"));
        let url = format!("redis://:{}@{}:{}", self.password, self.ip, self.port);
        until("redis-server", || {
            assert!(
                process.try_wait().unwrap().is_none(),
                "redis-server did not start"
            );
            ask::<String>(&url, "PING").ok()
        });
    }

    pub(super) fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    pub(super) fn signal(&self, name: &str) {
        let id = self.process.as_ref().unwrap().id();
        let kill = Command::new("sh")
            .args(["-c", &format!("kill -{name} {id}")])
            .status();
        assert!(kill.unwrap().success());
    }

    pub(super) fn url(&self) -> String {
        format!("redis://{}:{}", self.ip, self.port)
    }

    pub(super) fn try_ask<T: FromRedisValue>(&self, words: impl ToRedisArgs) -> RedisResult<T> {
        ask(
            &format!("redis://:{}@{}:{}", self.password, self.ip, self.port),
            words,
        )
    }

    pub(super) fn ask<T: FromRedisValue>(&self, line: &str) -> T {
        self.try_ask(Vec::from_iter(line.split(' '))).unwrap()
    }

    pub(super) fn order(&self, line: &str) {
        self.ask::<()>(line);
    }

    /// Asks again after an error too: Sentinel cuts off the clients of a server whose role it changes.
    pub(super) fn await_saying(&self, line: &str, text: &str) {
        until(text, || {
            let said = self.try_ask::<String>(Vec::from_iter(line.split(' ')));
            said.ok().filter(|said| said.contains(text))
        });
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Some other service may listen on all addresses. The probe does not listen, so it is in nobody's way.
fn is_free(ip: &str, port: u32) -> bool {
    let address: SocketAddr = format!("{ip}:{port}").parse().unwrap();
    let probe = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    probe.set_reuse_address(true).unwrap();
    probe.bind(&address.into()).is_ok()
}

fn ask<T: FromRedisValue>(url: &str, words: impl ToRedisArgs) -> RedisResult<T> {
    let words = words.to_redis_args();
    (cmd(str::from_utf8(&words[0]).unwrap()).arg(&words[1..]))
        .query(&mut Client::open(url)?.get_connection()?)
}
