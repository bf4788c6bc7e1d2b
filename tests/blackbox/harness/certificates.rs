//! A certificate authority for the lab, and TLS sessions under it.

use std::net::IpAddr;
use std::sync::{Arc, LazyLock};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{
    ClientConfig, ClientConnection, Connection, RootCertStore, ServerConfig, ServerConnection,
};

/// The one that the proxy and all parties trust.
pub(crate) static AUTHORITY: LazyLock<Authority> = LazyLock::new(|| Authority::new("lab"));

pub(crate) struct Authority(CertifiedIssuer<'static, KeyPair>);

/// A certificate and its key, in PEM.
#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) certificate: String,
    pub(crate) key: String,
}

impl Authority {
    pub(crate) fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub(crate) fn certificate(&self) -> String {
        self.0.pem()
    }

    /// For these host names or addresses.
    pub(crate) fn issue(&self, names: &[impl ToString]) -> Identity {
        self.issue_for_years(names, 2000..4000)
    }

    pub(crate) fn issue_for_years(
        &self,
        names: &[impl ToString],
        years: std::ops::Range<i32>,
    ) -> Identity {
        let names: Vec<_> = names.iter().map(ToString::to_string).collect();
        let (mut params, key) = (
            CertificateParams::new(names).unwrap(),
            KeyPair::generate().unwrap(),
        );
        params.not_before = rcgen::date_time_ymd(years.start, 1, 1);
        params.not_after = rcgen::date_time_ymd(years.end, 1, 1);
        Identity {
            certificate: params.signed_by(&key, &self.0).unwrap().pem(),
            key: key.serialize_pem(),
        }
    }
}

impl Identity {
    pub(crate) fn server(&self) -> Connection {
        let (chain, key) = self.parsed();
        let config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(chain, key);
        ServerConnection::new(Arc::new(config.unwrap()))
            .unwrap()
            .into()
    }

    /// A session with the proxy at `ip`, which is shown this certificate if it asks for one.
    pub(crate) fn client(&self, ip: IpAddr) -> Connection {
        let mut roots = RootCertStore::empty();
        roots.add(AUTHORITY.0.der().clone()).unwrap();
        let (chain, key) = self.parsed();
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key);
        ClientConnection::new(Arc::new(config.unwrap()), ip.into())
            .unwrap()
            .into()
    }

    fn parsed(&self) -> (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) {
        (
            vec![CertificateDer::from_pem_slice(self.certificate.as_bytes()).unwrap()],
            PrivateKeyDer::from_pem_slice(self.key.as_bytes()).unwrap(),
        )
    }
}

#[expect(
    deprecated,
    reason = "only because ring has no post-quantum key exchange"
)]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}
