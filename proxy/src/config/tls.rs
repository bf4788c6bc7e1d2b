//! The `[tls]` section, and the files that it names. No error quotes a file, which may hold a key.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use rustls::client::danger::ServerCertVerifier;
use rustls::client::{Resumption, WebPkiServerVerifier};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{CertificateError, ClientConfig, Error, RootCertStore, ServerConfig};

use super::Listener;
use super::error::Fault;
use super::reader::{Result, Section, Value};
use crate::flow::{Side, Transport};

const MAX_FILE_BYTES: u64 = 4 << 20;

/// Our side of every TLS session.
#[derive(Clone)]
pub(crate) struct Tls {
    /// For connections that handsets open.
    pub(crate) access: Arc<ServerConfig>,
    /// For those that the core opens.
    pub(crate) core: Arc<ServerConfig>,
    /// For those that we open to the core.
    pub(crate) client: Arc<ClientConfig>,
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Tls").finish_non_exhaustive()
    }
}

pub(super) fn read(
    root: &Section<'_>,
    folder: &Path,
    listeners: &[Listener],
) -> Result<Option<Tls>> {
    let section = root.section("tls")?;
    let secure = || {
        listeners
            .iter()
            .filter(|listener| listener.transport == Transport::Tls)
    };
    if root.get("tls").is_none() && secure().next().is_none() {
        return Ok(None);
    }
    let provider = provider();
    let file = |key, example| PemFile::read(section.require(key, example)?, folder);
    let identity = identity(
        &file("certificate", "\"pcscf.pem\"")?,
        &file("key", "\"pcscf.key\"")?,
        &provider,
    )?;
    let verifies_clients = section
        .optional("verify_core_clients", Value::boolean)?
        .unwrap_or(false);
    let needs_ca = verifies_clients || secure().any(|listener| listener.side == Side::Core);
    let roots = match needs_ca || section.get("ca").is_some() {
        true => authorities(&file("ca", "\"ca.pem\"")?, &provider)?,
        false => RootCertStore::empty(),
    };
    assemble(provider, identity, roots.into(), verifies_clients)
        .map(Some)
        .map_err(|error| root.fault("tls", format!("cannot set up TLS: {error}")))
}

#[expect(
    deprecated,
    reason = "only because ring has no post-quantum key exchange"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

/// The path of a file of authorities that another part reads.
pub(super) fn checked_authorities(setting: Value<'_>, folder: &Path) -> Result<PathBuf> {
    let file = PemFile::read(setting, folder)?;
    authorities(&file, &provider())?;
    Ok(file.path)
}

/// The same for a certificate and its key.
pub(super) fn checked_identity(
    certificate: Value<'_>,
    key: Value<'_>,
    folder: &Path,
) -> Result<(PathBuf, PathBuf)> {
    let (certificate, key) = (
        PemFile::read(certificate, folder)?,
        PemFile::read(key, folder)?,
    );
    identity(&certificate, &key, &provider())?;
    Ok((certificate.path, key.path))
}

fn assemble(
    provider: Arc<CryptoProvider>,
    identity: CertifiedKey,
    roots: Arc<RootCertStore>,
    verifies_clients: bool,
) -> std::result::Result<Tls, Box<dyn std::error::Error>> {
    let identity = Arc::new(SingleCertAndKey::from(identity));
    let server = |verifier| {
        let mut config = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(identity.clone());
        // Tickets resume a session without a table that the workers would have to lock. Each side
        // has its own key for them, so that a handset's is worth nothing in the core.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.ticketer = ring::Ticketer::new()?;
        config.send_tls13_tickets = 1;
        Ok::<_, Error>(Arc::new(config))
    };
    let core_clients = match verifies_clients {
        true => {
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?
        }
        false => WebPkiClientVerifier::no_client_auth(),
    };
    let mut client = ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_client_cert_resolver(identity.clone());
    client.resumption = Resumption::disabled();
    Ok(Tls {
        access: server(WebPkiClientVerifier::no_client_auth())?,
        core: server(core_clients)?,
        client: client.into(),
    })
}

fn identity(
    certificate: &PemFile,
    key: &PemFile,
    provider: &Arc<CryptoProvider>,
) -> Result<CertifiedKey> {
    let chain = certificate.certificates()?;
    if let Some(problem) = lapse(&chain[0], provider) {
        return Err(certificate.fault(format!("has a certificate that {problem}")));
    }
    let secret = PrivateKeyDer::from_pem_slice(&key.bytes).map_err(|_| {
        key.fault(match memchr::memmem::find(&key.bytes, b"ENCRYPTED") {
            Some(_) => "is encrypted; remove its passphrase with `openssl pkey`",
            None => "is not PEM, or has no `BEGIN PRIVATE KEY` block",
        })
    })?;
    CertifiedKey::from_der(chain, secret, provider).map_err(|error| match error {
        Error::InconsistentKeys(_) => key.fault(format!(
            "does not match the first certificate in `{}`",
            certificate.path.display()
        )),
        Error::InvalidCertificate(cause) => certificate.fault(format!(
            "has a certificate that is not X.509 version 3: {cause}"
        )),
        _ => key
            .fault("has no usable key: RSA of 2048 to 4096 bits, ECDSA P-256 or P-384, or Ed25519"),
    })
}

fn authorities(file: &PemFile, provider: &Arc<CryptoProvider>) -> Result<RootCertStore> {
    let certificates = file.certificates()?;
    // A bundle may well have some that are out of date.
    let lapses: Option<Vec<_>> = certificates
        .iter()
        .map(|each| lapse(each, provider))
        .collect();
    if let Some(problems) = lapses {
        return Err(file.fault(format!(
            "has no valid certificate: the first {}",
            problems[0]
        )));
    }
    let mut roots = RootCertStore::empty();
    for (number, certificate) in (1..).zip(certificates) {
        (roots.add(certificate))
            .map_err(|_| file.fault(format!("has a damaged certificate, number {number}")))?;
    }
    Ok(roots)
}

/// Why a certificate is not valid now. The verifier looks at the dates before all else.
fn lapse(certificate: &CertificateDer, provider: &Arc<CryptoProvider>) -> Option<String> {
    let mut itself = RootCertStore::empty();
    itself.add(certificate.clone()).ok()?;
    let verifier = WebPkiServerVerifier::builder_with_provider(itself.into(), provider.clone());
    let (name, now) = (ServerName::try_from("invalid").ok()?, UnixTime::now());
    let span = |time: UnixTime| match time.as_secs().abs_diff(now.as_secs()) / 60 {
        minutes @ ..120 => format!("{minutes} min"),
        minutes @ ..2880 => format!("{} hours", minutes / 60),
        minutes => format!("{} days", minutes / 1440),
    };
    match verifier
        .build()
        .ok()?
        .verify_server_cert(certificate, &[], &name, &[], now)
        .err()?
    {
        Error::InvalidCertificate(CertificateError::ExpiredContext { not_after, .. }) => {
            Some(format!("expired {} ago", span(not_after)))
        }
        Error::InvalidCertificate(CertificateError::NotValidYetContext { not_before, .. }) => {
            Some(format!(
                "is not valid for another {}; check the clock",
                span(not_before)
            ))
        }
        _ => None,
    }
}

struct PemFile<'a> {
    setting: Value<'a>,
    path: PathBuf,
    bytes: Vec<u8>,
}

impl<'a> PemFile<'a> {
    fn read(setting: Value<'a>, folder: &Path) -> Result<Self> {
        let path = setting.text(|text| match text.contains("-----BEGIN") {
            true => Err("give the name of a file, not its content".into()),
            false => Ok(folder.join(text)),
        })?;
        let mut bytes = Vec::new();
        let read =
            File::open(&path).and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut bytes));
        let file = Self {
            setting,
            path,
            bytes,
        };
        match read {
            Ok(length) if length as u64 == MAX_FILE_BYTES => {
                Err(file.fault(format!("is larger than {} MiB", MAX_FILE_BYTES >> 20)))
            }
            Ok(_) => Ok(file),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(file.fault("is missing")),
            Err(error) => Err(file.fault(format!("cannot be read: {error}"))),
        }
    }

    /// At least one.
    fn certificates(&self) -> Result<Vec<CertificateDer<'static>>> {
        let all: std::result::Result<Vec<_>, _> =
            CertificateDer::pem_slice_iter(&self.bytes).collect();
        (all.ok().filter(|all| !all.is_empty()))
            .ok_or_else(|| self.fault("is not PEM, or has no `BEGIN CERTIFICATE` block"))
    }

    fn fault(&self, problem: impl fmt::Display) -> Fault {
        self.setting
            .fault(format!("`{}` {problem}", self.path.display()))
    }
}
