//! The section `[admin]`.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;

use subtle::ConstantTimeEq;

use super::reader::{self, Result, Section, Value};
use super::{ConfigError, syntax, text};

#[derive(Clone, Debug)]
pub(crate) struct Admin {
    pub(crate) listen: SocketAddr,
    /// Present if `listen` is not on loopback.
    pub(crate) token: Option<Token>,
}

/// No error and no `Debug` shows it.
#[derive(Clone)]
pub(crate) struct Token(String);

impl Token {
    const LENGTH: std::ops::RangeInclusive<usize> = 16..=1024;

    pub(crate) fn new(text: &str) -> std::result::Result<Self, String> {
        let text = text.trim_start_matches('\u{feff}').trim();
        match Self::LENGTH.contains(&text.len()) && text.bytes().all(|it| it.is_ascii_graphic()) {
            true => Ok(Self(text.into())),
            false => Err(
                "a token is 16 to 1024 visible ASCII characters; `openssl rand -hex 24` makes one"
                    .into(),
            ),
        }
    }

    pub(crate) fn load(path: &Path) -> std::result::Result<Self, String> {
        let text = text::read(path, &path.display().to_string());
        Self::new(&text.map_err(|error| error.to_string())?)
    }

    pub(crate) fn matches(&self, offered: &str) -> bool {
        self.0.as_bytes().ct_eq(offered.as_bytes()).into()
    }

    pub(crate) fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Token")
    }
}

impl Admin {
    pub(crate) const DEFAULT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9060);

    /// Reads this section alone, so that a mistake elsewhere, or a TLS key that only the proxy may
    /// read, does not lock the operator out.
    pub(crate) fn load(path: &Path) -> std::result::Result<Option<Self>, ConfigError> {
        let name = path.display().to_string();
        let raw = text::read(path, &name)?;
        let text = text::normalize(&raw);
        let folder = path.parent().unwrap_or(Path::new(""));
        let admin = reader::parse(&text).and_then(|file| read(&Section::root(&file), folder));
        admin.map_err(|fault| fault.locate(&name, &text))
    }
}

pub(super) fn read(root: &Section<'_>, folder: &Path) -> Result<Option<Admin>> {
    let Some(section) = root.optional("admin", Value::section)? else {
        return Ok(None);
    };
    let listen = section.optional("listen", |value| {
        value.text(|text| match text.parse::<SocketAddr>() {
            // Unlike a SIP listener, it may be a wildcard.
            Ok(address) if address.port() != 0 => Ok(address),
            _ => syntax::server(text, Admin::DEFAULT.port()),
        })
    })?;
    let listen = listen.unwrap_or(Admin::DEFAULT);
    let inline = section.optional("token", |value| {
        let text = value.inner.as_str().ok_or("expected text in quotes".into());
        text.and_then(Token::new)
            .map_err(|problem| value.fault(problem))
    })?;
    if inline.is_some() && section.get("token_file").is_some() {
        return Err(section.fault("token", "give either this or `token_file`".into()));
    }
    let filed = section.optional("token_file", |value| {
        value.text(|path| Token::load(&folder.join(path)))
    })?;
    let token = inline.or(filed);
    if token.is_none() && !listen.ip().to_canonical().is_loopback() {
        let problem =
            format!("{listen} is not on loopback, so [admin] needs `token_file` or `token`");
        return Err(section.fault("listen", problem));
    }
    Ok(Some(Admin { listen, token }))
}
