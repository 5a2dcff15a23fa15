//! TLS from a certificate file and a key file, which are read again when they are renewed.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

/// The reason why the certificate and key files cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    /// One of the files cannot be read.
    #[error("cannot read {path}: {cause}; give a PEM file that holds {holding}")]
    Unreadable {
        /// The path of the file.
        path: PathBuf,
        /// What the file should contain.
        holding: &'static str,
        /// The reason why it could not be read.
        cause: rustls::pki_types::pem::Error,
    },
    /// The key does not belong to the certificate.
    #[error("cannot use the certificate with the key: {0}; give the key that the first certificate was made for")]
    Unusable(#[from] rustls::Error),
}

/// What a server needs to speak TLS.
#[derive(Clone)]
pub struct Tls(pub(crate) TlsAcceptor);

impl Tls {
    /// Reads a certificate chain and its key.
    pub fn from_files(chain: &Path, key: &Path) -> Result<Self, TlsError> {
        #[expect(deprecated, reason = "the other provider needs more than a C compiler to build")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let files = Files { chain: chain.into(), key: key.into(), provider: provider.clone() };
        let current = Mutex::new((files.changed_at(), files.read()?));
        let builder = rustls::ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let mut config = builder.with_no_client_auth().with_cert_resolver(Arc::new(Renewing { files, current }));
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok(Self(Arc::new(config).into()))
    }
}

#[derive(Debug)]
struct Files {
    chain: PathBuf,
    key: PathBuf,
    provider: Arc<CryptoProvider>,
}

type ChangedAt = [Option<SystemTime>; 2];

impl Files {
    fn changed_at(&self) -> ChangedAt {
        [&self.chain, &self.key].map(|path| path.metadata().and_then(|file| file.modified()).ok())
    }

    fn read(&self) -> Result<Arc<CertifiedKey>, TlsError> {
        let unreadable = |path: &Path, holding, cause| TlsError::Unreadable { path: path.into(), holding, cause };
        let chain = CertificateDer::from_pem_file(&self.chain)
            .and_then(|_| CertificateDer::pem_file_iter(&self.chain)?.collect());
        let chain = chain.map_err(|cause| unreadable(&self.chain, "the certificate chain", cause))?;
        let key =
            PrivateKeyDer::from_pem_file(&self.key).map_err(|cause| unreadable(&self.key, "the private key", cause))?;
        Ok(Arc::new(CertifiedKey::from_der(chain, key, &self.provider)?))
    }
}

#[derive(Debug)]
struct Renewing {
    files: Files,
    current: Mutex<(ChangedAt, Arc<CertifiedKey>)>,
}

impl ResolvesServerCert for Renewing {
    /// Checks the files for changes on every handshake, which costs far less than the handshake itself.
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let changed_at = self.files.changed_at();
        let mut current = self.current.lock();
        if std::mem::replace(&mut current.0, changed_at) != changed_at {
            match self.files.read() {
                Ok(renewed) => current.1 = renewed,
                Err(error) => tracing::warn!(%error, "keeping the old certificate"),
            }
        }
        Some(current.1.clone())
    }
}
