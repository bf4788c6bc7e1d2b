//! Finds the admin port, and asks it.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use serde_json::Value;

use crate::admin::CHANGE_HEADER;
use crate::cli::Result;
use crate::config::{Admin, Token};

const CONNECT_TIME: Duration = Duration::from_secs(10);

/// A reload may wait for DNS.
const ANSWER_TIME: Duration = Duration::from_secs(60);

const ANSWER_BYTES: u64 = 256 << 20;

#[derive(clap::Args)]
pub(super) struct Target {
    /// Take the port and the token from the [admin] section of this file
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The admin port [default: from --config, $MAYDAY_ADMIN, or 127.0.0.1:9060]
    #[arg(long, global = true, value_name = "HOST:PORT")]
    admin: Option<String>,
    /// A file that holds the token [default: from --config, or $MAYDAY_TOKEN]
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

pub(super) struct Client {
    /// Tried in order.
    addresses: Vec<SocketAddr>,
    token: Option<Token>,
}

impl Client {
    pub(super) fn new(target: &Target) -> Result<Self> {
        let variable = |name| std::env::var(name).ok().filter(|it| !it.is_empty());
        let file = target.config.as_ref().map(|path| -> Result<Admin> {
            let lacking = || {
                format!(
                    "{} has no [admin] section; add one, and restart Mayday",
                    path.display()
                )
            };
            Ok(Admin::load(path)?.ok_or_else(lacking)?)
        });
        let file = file.transpose()?;
        let addresses = match (&target.admin, &file) {
            (Some(name), _) => resolve(name)?,
            (None, Some(admin)) => vec![reachable(admin.listen)],
            (None, None) => {
                variable("MAYDAY_ADMIN").map_or(Ok(vec![Admin::DEFAULT]), |it| resolve(&it))?
            }
        };
        let token = match (&target.token_file, file.and_then(|admin| admin.token)) {
            (Some(path), _) => Some(Token::load(path)?),
            (None, None) => variable("MAYDAY_TOKEN")
                .map(|it| Token::new(&it))
                .transpose()?,
            (None, filed) => filed,
        };
        Ok(Self { addresses, token })
    }

    pub(super) fn get(&self, path: &str, parameters: &[(&str, &str)]) -> Result<Value> {
        self.ask("GET", path, parameters)
    }

    pub(super) fn post(&self, path: &str, parameters: &[(&str, &str)]) -> Result<Value> {
        self.ask("POST", path, parameters)
    }

    fn ask(&self, method: &str, path: &str, parameters: &[(&str, &str)]) -> Result<Value> {
        let (mut stream, address) = self.connect()?;
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(parameters)
            .finish();
        let mut request = format!(
            "{method} /api/v1/{path}?{query} HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n"
        );
        if method == "POST" {
            request += &format!("{CHANGE_HEADER}: 1\r\nContent-Length: 0\r\n");
        }
        if let Some(token) = &self.token {
            request += &format!("Authorization: Bearer {}\r\n", token.reveal());
        }
        let mut bytes = Vec::new();
        (stream.set_read_timeout(Some(ANSWER_TIME)))
            .and_then(|()| stream.write_all((request + "\r\n").as_bytes()))
            .and_then(|()| stream.take(ANSWER_BYTES).read_to_end(&mut bytes))
            .map_err(|error| format!("no answer from {address}: {error}"))?;
        match parse(&bytes).ok_or_else(|| format!("{address} does not answer as Mayday does"))? {
            (200, answer) => Ok(answer),
            (401, _) => Err(format!(
                "{address} needs its token; give it with --config, --token-file or MAYDAY_TOKEN"
            )
            .into()),
            (_, answer) => Err(answer["error"].as_str().unwrap_or("it was refused").into()),
        }
    }

    fn connect(&self) -> Result<(TcpStream, SocketAddr)> {
        let mut problem = "the name has no address".to_owned();
        for &address in &self.addresses {
            match TcpStream::connect_timeout(&address, CONNECT_TIME) {
                Ok(stream) => return Ok((stream, address)),
                Err(error) => {
                    problem = format!(
                        "cannot reach {address}: {error}. Is Mayday running, with an [admin] section in its file?"
                    );
                }
            }
        }
        Err(problem.into())
    }
}

fn resolve(name: &str) -> Result<Vec<SocketAddr>> {
    let bare = name.trim_start_matches("http://").trim_end_matches('/');
    if let Ok(ip) = bare.parse() {
        return Ok(vec![SocketAddr::new(ip, Admin::DEFAULT.port())]);
    }
    let addresses = bare.to_socket_addrs();
    Ok(addresses
        .map_err(|error| format!("`{name}` is no HOST:PORT that can be found: {error}"))?
        .collect())
}

/// Loopback stands in for a wildcard.
fn reachable(mut listen: SocketAddr) -> SocketAddr {
    match listen.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => listen.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => listen.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    listen
}

fn parse(bytes: &[u8]) -> Option<(u16, Value)> {
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let mut head = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(length) = head.parse(bytes).ok()? else {
        return None;
    };
    let body = serde_json::from_slice(&bytes[length..])
        .ok()
        .filter(Value::is_object)?;
    Some((head.code?, body))
}
