//! The HTTP client for database servers and their providers.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use reqwest::blocking::Client;

use crate::{Error, Result};

/// The time limit of a request. It is long enough for a cloud database that has to start first.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

/// A host that does not accept a connection in this time is down.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// How much of an error response is quoted in a message. It is enough to recognise the error.
pub const MAX_QUOTED_CHARS: usize = 300;

/// All databases share this client and its connection pool. A blocking client must be neither built nor dropped on an
/// async thread, so it is built on a thread of its own and lives as long as the process.
static CLIENT: LazyLock<Result<Client>> = LazyLock::new(|| {
    let built = std::thread::spawn(build_client).join().unwrap_or_else(|_| Err("its thread panicked".into()));
    built.map_err(|cause| Error::Unavailable(format!("cannot make an HTTP client: {cause}")))
});

/// The process-wide client. It blocks, so it must not be used on an async thread.
pub fn client() -> Result<&'static Client> {
    CLIENT.as_ref().map_err(Error::clone)
}

fn build_client() -> Result<Client, Box<dyn std::error::Error + Send + Sync>> {
    Ok(Client::builder().tls_backend_preconfigured(tls()?).no_proxy().connect_timeout(CONNECT_TIMEOUT).build()?)
}

/// Returns a TLS configuration that trusts the root certificates that are built into the binary.
pub fn tls() -> Result<rustls::ClientConfig, rustls::Error> {
    let roots = rustls::RootCertStore { roots: webpki_roots::TLS_SERVER_ROOTS.to_vec() };
    #[expect(deprecated, reason = "ring has no post-quantum key exchange, but it builds with a C compiler alone")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let builder = rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

/// Returns the innermost cause of a failed request, without the request's URL.
pub fn cause(error: reqwest::Error) -> String {
    let error: &dyn std::error::Error = &error.without_url();
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}
