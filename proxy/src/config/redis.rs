//! The keys of `[state]` that go with `url`. No error quotes a URL or a file, which may hold a secret.

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use redis::{ConnectionAddr, IntoConnectionInfo};
use zeroize::Zeroizing;

use super::outputs::file;
use super::reader::{Result, Section, Value};
use super::{text, tls};

const SENTINEL_PORT: u16 = 26379;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Redis {
    /// One server, some nodes of a cluster, or Sentinels.
    pub(crate) servers: Vec<(String, u16)>,
    pub(crate) login: Login,
    /// The name of the master, if `servers` are Sentinels.
    pub(crate) sentinel_master: Option<String>,
    pub(crate) sentinel_login: Login,
    pub(crate) tls: Option<RedisTls>,
    /// Which share of the handsets this is.
    pub(crate) name: String,
    /// From `key_file`.
    pub(crate) key: Option<StateKey>,
    /// Where a node without `key_file` keeps a key of its own.
    pub(crate) own_key_file: PathBuf,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Login {
    pub(crate) user: Option<String>,
    pub(crate) password: Option<Password>,
    pub(crate) database: i64,
}

/// The files are read for each connection, so that they can be renewed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RedisTls {
    /// Without it, the system's authorities count.
    pub(crate) ca: Option<PathBuf>,
    /// A certificate and its key.
    pub(crate) client: Option<(PathBuf, PathBuf)>,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Password {
    Given(String),
    /// Read for each connection, so that it can be changed.
    File(PathBuf),
}

impl Password {
    pub(crate) fn reveal(&self) -> std::result::Result<Zeroizing<String>, String> {
        match self {
            Self::Given(text) => Ok(text.clone().into()),
            Self::File(path) => match secret_text(path)? {
                text if text.is_empty() => Err(format!("`{}` is empty", path.display())),
                text => Ok(text),
            },
        }
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Password")
    }
}

/// That from which the keys of a state in Redis are derived.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct StateKey(pub(crate) Zeroizing<Vec<u8>>);

impl StateKey {
    pub(crate) const BYTES: usize = 32;

    pub(crate) fn load(path: &Path) -> std::result::Result<Self, String> {
        Self::parse(&secret_text(path)?).ok_or_else(|| {
            let path = path.display();
            format!(
                "`{path}` must hold 32 bytes in hex or base64; `openssl rand -hex 32` makes them"
            )
        })
    }

    fn parse(text: &str) -> Option<Self> {
        let digit = |byte: u8| char::from(byte).to_digit(16);
        let bytes = match text.as_bytes().as_chunks() {
            (pairs, []) if pairs.len() == Self::BYTES => (pairs.iter())
                .map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8))
                .collect(),
            _ => STANDARD.decode(text).ok(),
        };
        (bytes.filter(|bytes| bytes.len() == Self::BYTES)).map(|bytes| Self(bytes.into()))
    }
}

impl fmt::Debug for StateKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("StateKey")
    }
}

fn secret_text(path: &Path) -> std::result::Result<Zeroizing<String>, String> {
    let text = text::read(path, &path.display().to_string());
    let text = Zeroizing::new(text.map_err(|error| error.to_string())?);
    Ok(text.trim_start_matches('\u{feff}').trim().to_owned().into())
}

pub(super) fn read(
    section: &Section<'_>,
    urls: Value<'_>,
    folder: &Path,
    first_listener: SocketAddr,
) -> Result<Redis> {
    let sentinel_master = section.optional("sentinel_master", |value| value.text(name))?;
    let urls = urls.non_empty()?;
    let all = urls.list(|item| item.text(|text| Url::parse(text, sentinel_master.is_some())))?;
    let (is_tls, mut login) = (all[0].is_tls, all[0].login.clone());
    let agrees = |url: &Url| url.login == login || url.login == Login::default();
    if !all.iter().all(|url| url.is_tls == is_tls && agrees(url)) {
        return Err(urls.fault(
            "the scheme, user, password and database of the first hold for all, and another entry differs",
        ));
    }

    let password_in = |key| {
        section.optional(key, |value| {
            let password = Password::File(file(value, folder)?);
            password.reveal().map_err(|problem| value.fault(problem))?;
            Ok(password)
        })
    };
    if let Some(filed) = password_in("password_file")?
        && login.password.replace(filed).is_some()
    {
        let problem = "give either this or a password in `url`";
        return Err(section.fault("password_file", problem.into()));
    }
    if login.user.is_some() && login.password.is_none() {
        return Err(urls.fault(
            "a user needs a password, as in redis://USER:PASSWORD@HOST or in `password_file`",
        ));
    }
    let sentinel_login = Login {
        password: password_in("sentinel_password_file")?,
        ..Login::default()
    };
    if sentinel_login.password.is_some() && sentinel_master.is_none() {
        return Err(section.fault("sentinel_password_file", "needs `sentinel_master`".into()));
    }

    let key = section.optional("key_file", |value| {
        value.text(|text| match StateKey::parse(text) {
            Some(_) => Err("give the name of a file, not its content".into()),
            None => StateKey::load(&folder.join(text)),
        })
    })?;
    Ok(Redis {
        servers: all.into_iter().map(|url| url.server).collect(),
        login,
        sentinel_master,
        sentinel_login,
        tls: tls_files(section, folder, is_tls)?,
        name: (section.optional("name", |value| value.text(name))?)
            .unwrap_or_else(|| first_listener.to_string()),
        key,
        // Under systemd the configuration's folder is read-only.
        own_key_file: (std::env::var_os("STATE_DIRECTORY").as_deref())
            .map_or(folder, Path::new)
            .join("state.key"),
    })
}

fn tls_files(section: &Section<'_>, folder: &Path, is_tls: bool) -> Result<Option<RedisTls>> {
    let given = ["ca", "client_certificate", "client_key"].map(|key| section.get(key));
    if !is_tls {
        return match given.iter().flatten().next() {
            Some(value) => Err(value.fault("needs TLS, which is `rediss://` in `url`")),
            None => Ok(None),
        };
    }
    let [ca, certificate, key] = given;
    let client = (certificate.or(key)).map(|_| {
        let certificate = section.require("client_certificate", "\"redis-client.pem\"")?;
        let key = section.require("client_key", "\"redis-client.key\"")?;
        tls::checked_identity(certificate, key, folder)
    });
    Ok(Some(RedisTls {
        ca: (ca.map(|ca| tls::checked_authorities(ca, folder))).transpose()?,
        client: client.transpose()?,
    }))
}

/// A brace would end the hash tag that it stands in.
fn name(text: &str) -> std::result::Result<String, String> {
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"{}".contains(&byte);
    match (1..=64).contains(&text.len()) && text.bytes().all(is_plain) {
        true => Ok(text.into()),
        false => Err("a name is 1 to 64 visible ASCII characters, with no braces".into()),
    }
}

struct Url {
    server: (String, u16),
    is_tls: bool,
    login: Login,
}

impl Url {
    fn parse(text: &str, is_sentinel: bool) -> std::result::Result<Self, String> {
        const FORM: &str = "expected redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE], or rediss:// for TLS; \
            in a password, write / ? # % as %2F %3F %23 %25";
        let url = redis::parse_redis_url(text).filter(|_| !text.contains(['?', '#']));
        let url = url.ok_or(FORM)?;
        let is_default_port = url.port().is_none();
        let info = url.into_connection_info().map_err(|_| FORM)?;
        let (host, port, is_tls) = match info.addr().clone() {
            ConnectionAddr::Tcp(host, port) => (host, port, false),
            ConnectionAddr::TcpTls { host, port, .. } => (host, port, true),
            _ => return Err(FORM.into()),
        };
        let settings = info.redis_settings();
        if port == 0 || settings.db() < 0 || host.is_empty() || host.contains(',') {
            return Err(FORM.into());
        }
        Ok(Self {
            server: match is_sentinel && is_default_port {
                true => (host, SENTINEL_PORT),
                false => (host, port),
            },
            is_tls,
            login: Login {
                user: settings.username().map(str::to_owned),
                password: settings.password().map(|text| Password::Given(text.into())),
                database: settings.db(),
            },
        })
    }
}
