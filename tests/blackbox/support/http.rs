//! HTTP requests and their answers.

use std::sync::LazyLock;

use reqwest::blocking::{Body, Client, RequestBuilder};
use reqwest::header::{HeaderMap, HeaderName};
use serde_json::Value;

use super::patience;

static CLIENT: LazyLock<Client> = LazyLock::new(|| {
    // Fails only if a provider is installed already.
    #[expect(deprecated, reason = "the other provider needs more than a C compiler to build")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        // A kept connection would point at a server that a test has since killed.
        .pool_max_idle_per_host(0)
        .timeout(patience())
        .build()
        .unwrap()
});

/// A request that has not been sent yet.
pub struct Request {
    builder: RequestBuilder,
    headers: HeaderMap,
}

impl Request {
    /// A request without credentials.
    pub fn new(method: &str, url: &str) -> Self {
        Self { builder: CLIENT.request(method.parse().unwrap(), url), headers: HeaderMap::new() }
    }

    /// Sets a header, replacing an earlier value.
    #[must_use]
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.insert(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        self
    }

    /// Uses this API key.
    #[must_use]
    pub fn key(self, key: &str) -> Self {
        self.header("authorization", &format!("Bearer {key}"))
    }

    /// Sends a JSON body.
    #[must_use]
    pub fn json(self, body: &Value) -> Self {
        self.body("application/json", body.to_string())
    }

    /// Sends any body.
    #[must_use]
    pub fn body(mut self, content_type: &str, body: impl Into<Body>) -> Self {
        self.builder = self.builder.body(body);
        self.header("content-type", content_type)
    }

    /// Sends it to a server that may be gone.
    pub fn try_send(self) -> reqwest::Result<Reply> {
        let response = self.builder.headers(self.headers).send()?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Ok(Reply { status, headers, body: response.bytes()?.to_vec() })
    }

    /// Sends it.
    #[track_caller]
    pub fn send(self) -> Reply {
        self.try_send().unwrap()
    }
}

/// An answer, read to its end.
pub struct Reply {
    /// Its status code.
    pub status: u16,
    /// Its headers.
    pub headers: HeaderMap,
    /// Its body.
    pub body: Vec<u8>,
}

impl Reply {
    /// Insists on a status.
    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "unexpected status, with body: {}", self.text());
        self
    }

    /// Insists on a status and an error code, and gives the error: `{code, message, details}`.
    #[track_caller]
    pub fn expect_error(self, status: u16, code: &str) -> Value {
        let error = self.expect(status).json()["error"].take();
        assert_eq!(error["code"], code, "unexpected error: {error}");
        error
    }

    /// The body as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The body as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("not JSON ({error}): {}", self.text()))
    }

    /// A header's value.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    /// The run that a webhook started.
    #[track_caller]
    pub fn execution_id(&self) -> String {
        self.header("runnel-execution-id").unwrap_or_else(|| panic!("no run was started: {}", self.text())).to_owned()
    }
}
