//! One connection to one server, made within a time.

use std::net::IpAddr;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use redis::io::tcp::TcpSettings;
use redis::{
    Client, ClientTlsConfig, Connection, ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo,
    RedisResult, TlsCertificates,
};

use crate::config::{Login, RedisTls};

pub(super) type Address = (String, u16);

const MAX_LOOKUPS: usize = 16;

pub(super) struct Dialer {
    tls: Option<RedisTls>,
    /// The system's resolver has no time limit, so a name is dialled on a thread of its own. These
    /// were not done in time.
    late: Vec<(Address, Receiver<RedisResult<Connection>>)>,
}

impl Dialer {
    pub(super) fn new(tls: Option<RedisTls>) -> Self {
        let late = Vec::new();
        Self { tls, late }
    }

    pub(super) fn dial(
        &mut self,
        address: &Address,
        login: &Login,
        deadline: Instant,
    ) -> RedisResult<Connection> {
        let (client, patience) = (self.client(address, login)?, left(deadline)?);
        if address.0.parse::<IpAddr>().is_ok() {
            return client.get_connection_with_timeout(patience);
        }
        let outcome = match self.late.iter().position(|(late, _)| late == address) {
            Some(place) => self.late.remove(place).1,
            None => {
                let (sender, outcome) = mpsc::channel();
                // The library counts the look-up against the time, and a slow one must get through too.
                let dial = move || client.get_connection_with_timeout(Duration::from_secs(15));
                (thread::Builder::new().name("redis-dial".into()))
                    .spawn(move || drop(sender.send(dial())))?;
                outcome
            }
        };
        outcome.recv_timeout(patience).unwrap_or_else(|error| {
            if error == RecvTimeoutError::Timeout {
                self.late.insert(0, (address.clone(), outcome));
                self.late.truncate(MAX_LOOKUPS);
            }
            Err(io::Error::from(io::ErrorKind::TimedOut).into())
        })
    }

    fn client(&self, address: &Address, login: &Login) -> RedisResult<Client> {
        let mut settings = RedisConnectionInfo::default()
            .set_skip_set_lib_name()
            .set_db(login.database);
        if let Some(user) = &login.user {
            settings = settings.set_username(user);
        }
        if let Some(password) = &login.password {
            settings = settings.set_password(&*password.reveal().map_err(io::Error::other)?);
        }
        let (host, port) = address.clone();
        let info = (address.clone().into_connection_info()?)
            .set_redis_settings(settings)
            .set_tcp_settings(TcpSettings::default().set_nodelay(true));
        let Some(tls) = &self.tls else {
            return Client::open(info);
        };
        let client_tls = tls.client.as_ref().map(|(certificate, key)| {
            io::Result::Ok(ClientTlsConfig {
                client_cert: read(certificate)?,
                client_key: read(key)?,
            })
        });
        let certificates = TlsCertificates {
            client_tls: client_tls.transpose()?,
            root_cert: tls.ca.as_deref().map(read).transpose()?,
        };
        let secure = ConnectionAddr::TcpTls {
            host,
            port,
            insecure: false,
            tls_params: None,
        };
        Client::build_with_tls(info.set_addr(secure), certificates)
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    fs::read(path).map_err(|error| io::Error::other(format!("`{}`: {error}", path.display())))
}

/// Lets no read or write on `connection` wait for longer than it is until `deadline`.
pub(super) fn until(
    deadline: Instant,
    connection: &mut Connection,
) -> RedisResult<&mut Connection> {
    let patience = Some(left(deadline)?);
    connection.set_read_timeout(patience)?;
    connection.set_write_timeout(patience)?;
    Ok(connection)
}

fn left(deadline: Instant) -> io::Result<Duration> {
    (deadline.checked_duration_since(Instant::now()))
        .filter(|left| !left.is_zero())
        .ok_or(io::ErrorKind::TimedOut.into())
}
