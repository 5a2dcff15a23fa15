//! A blocking client of the server's two APIs.

mod connect;
mod events;
mod rest;
mod target;
mod tenants;

use std::path::Path;
use std::time::Duration;

pub use reqwest::Method;
use reqwest::Url;
use reqwest::blocking::{RequestBuilder, Response};
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue};
use runnel_outbound::Roots;
use runnel_types::Fault;
use serde::Deserialize;
pub use target::{DATA_FOLDER, DEFAULT_ADDRESS, Target, URL_FILE};

use crate::error::{Error, Result};

/// Long enough for a distant server, short enough to notice a wrong address. Answers have no time limit, because
/// compiling a component or watching runs takes as long as it takes.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Client {
    http: reqwest::blocking::Client,
    base: Url,
}

impl Client {
    pub fn new(target: Target, tenant: Option<&str>) -> Result<Self> {
        Self::trusting(None, target, tenant)
    }

    /// A client that also trusts the authorities in a PEM file.
    pub fn trusting(authorities: Option<&Path>, target: Target, tenant: Option<&str>) -> Result<Self> {
        let base = Url::parse(&target.url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let base = base.ok_or_else(|| {
            Error::usage(format!("{:?} is no server URL; write one such as http://{DEFAULT_ADDRESS}", target.url))
        })?;
        let mut headers = HeaderMap::new();
        headers.insert(AUTHORIZATION, header_value("the API key", &format!("Bearer {}", target.key))?);
        if let Some(tenant) = tenant {
            headers.insert("runnel-tenant", header_value("the tenant's name", tenant)?);
        }

        let mut http = reqwest::blocking::Client::builder()
            .default_headers(headers)
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .tls_backend_preconfigured(tls(authorities)?)
            .timeout(None);
        if matches!(base.host_str(), Some("127.0.0.1" | "localhost" | "[::1]")) {
            http = http.no_proxy();
        }
        let http = http.build().map_err(|error| unreachable(&base, &error))?;
        Ok(Self { http, base })
    }

    /// Sends a request, and turns any answer but a success into an error.
    fn send(&self, request: RequestBuilder) -> Result<Response> {
        let response = request.send().map_err(|error| unreachable(&self.base, &error))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let refusal = runnel_types::json::from_stored::<Refusal>(&self.body(response)?);
        Err(match refusal {
            Ok(Refusal::Rest { error }) => error.into(),
            Ok(Refusal::Connect(error)) => Fault::from(error).into(),
            Err(_) => self.not_runnel(format!("status {status}")),
        })
    }

    fn body(&self, response: Response) -> Result<Vec<u8>> {
        response.bytes().map(Vec::from).map_err(|error| unreachable(&self.base, &error))
    }

    fn not_runnel(&self, found: impl ToString) -> Error {
        Error::NotRunnel { url: self.base.to_string(), found: found.to_string() }
    }
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Refusal {
    Rest { error: Fault },
    Connect(connect::WireError),
}

/// The roots come with the binary, so that it works on a system that has none.
fn tls(authorities: Option<&Path>) -> Result<rustls::ClientConfig> {
    let read = |path: &Path| {
        let file = std::fs::read(path).map_err(|error| format!("it cannot be read: {error}"));
        let roots = file.and_then(|file| Roots::with_pem(&file));
        roots.map_err(|why| Error::usage(format!("--ca-file {} is of no use: {why}", path.display())))
    };
    let roots = authorities.map(read).transpose()?.unwrap_or_default();
    roots.client_config().map_err(|error| Error::usage(error.to_string()))
}

fn header_value(what: &str, text: &str) -> Result<HeaderValue> {
    text.parse().map_err(|_| Error::usage(format!("{what} holds a control character; check how it was copied")))
}

fn unreachable(base: &Url, error: &dyn std::error::Error) -> Error {
    let cause = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
    Error::Unreachable { url: base.to_string(), cause: cause.to_string() }
}
