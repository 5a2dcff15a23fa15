//! Creates and destroys remote databases through sqld's admin API and Turso's Platform API.
//!
//! Every call here is safe to repeat, because a database's name is chosen before the first attempt.

use std::time::Duration;

use reqwest::header::AUTHORIZATION;
use reqwest::{Method, StatusCode, Url};
use runnel_db::{Location, http};
use serde_json::{Value, json};

use crate::{Error, Provider, Result};

/// The delays before each retry of a call that failed in the network or on the provider's side.
const RETRY_PAUSES: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(1)];

/// The namespace that every sqld has.
const DEFAULT_NAMESPACE: &str = "default";

/// The providers that can store tenants' databases. The type does not implement `Debug`, because it holds tokens.
#[derive(Clone, Default)]
pub struct Providers {
    /// The provider that stores the databases of new tenants.
    pub default: Provider,
    /// The settings for sqld, if the operator has configured it.
    pub sqld: Option<Sqld>,
    /// The settings for Turso, if the operator has configured it.
    pub turso: Option<Turso>,
}

/// The settings for a sqld server that has namespaces enabled.
#[derive(Clone)]
pub struct Sqld {
    /// The URL at which sqld accepts SQL statements.
    pub url: String,
    /// The bearer token for `url`.
    pub token: Option<String>,
    /// The URL of a read replica, which takes the same token.
    pub replica_url: Option<String>,
    /// The URL of sqld's admin API, which creates and deletes namespaces.
    pub admin_url: String,
    /// The key that sqld was given in `--admin-auth-key`.
    pub admin_key: Option<String>,
}

/// The settings for a group of databases on Turso.
#[derive(Clone)]
pub struct Turso {
    /// The Platform API's origin.
    pub api_url: String,
    /// The organization's slug.
    pub organization: String,
    /// The group of the tenants that name no other. It must already exist.
    pub group: String,
    /// A Platform API token.
    pub token: String,
}

impl Providers {
    pub(crate) fn check(&self) -> Result<()> {
        self.require(self.default)
    }

    pub(crate) fn require(&self, provider: Provider) -> Result<()> {
        match provider {
            Provider::Local => Ok(()),
            Provider::Sqld => self.sqld().map(drop),
            Provider::Turso => self.turso().map(drop),
        }
    }

    pub(crate) fn sqld(&self) -> Result<&Sqld> {
        let missing = "a database on sqld needs a server that was started with --sqld-url and --sqld-admin-url";
        self.sqld.as_ref().ok_or_else(|| Error::Invalid(missing.into()))
    }

    pub(crate) fn turso(&self) -> Result<&Turso> {
        let missing = "a database on Turso needs a server that was started with --turso-org, --turso-group and RUNNEL_TURSO_TOKEN";
        self.turso.as_ref().ok_or_else(|| Error::Invalid(missing.into()))
    }

    /// Parses the URL of a control database, in which `?namespace=NAME` selects a namespace of a sqld. If that is the
    /// configured sqld, the namespace is created.
    pub(crate) fn control_database(&self, text: &str, token: Option<String>) -> Result<Location> {
        let invalid = || {
            let example = "http://127.0.0.1:8080 or libsql://control-acme.turso.io";
            Error::Invalid(format!("--control-db takes a URL such as {example}, and no parameter but `namespace`"))
        };
        let mut url = Url::parse(text).ok().filter(Url::has_host).ok_or_else(invalid)?;
        if url.query_pairs().any(|(name, _)| name != "namespace") {
            return Err(invalid());
        }
        let named = url.query_pairs().next().map(|(_, name)| name.into_owned());
        url.set_query(None);
        let ours = self.sqld.as_ref().filter(|sqld| Url::parse(&sqld.url).is_ok_and(|other| other == url));
        if let (Some(sqld), Some(name)) = (ours, &named) {
            sqld.create(name)?;
        }
        // Without a namespace, sqld would use the first label of the host, even if the host is an IP address.
        let is_plain_sqld = ours.is_some() || url.domain().is_none();
        let namespace = named.or_else(|| is_plain_sqld.then(|| DEFAULT_NAMESPACE.into()));
        Ok(Location::Remote { url: url.into(), token: token.or_else(|| ours?.token.clone()), namespace })
    }
}

impl Sqld {
    pub(crate) fn location(&self, name: &str) -> Location {
        Location::Remote { url: self.url.clone(), token: self.token.clone(), namespace: Some(name.into()) }
    }

    pub(crate) fn replica_location(&self, name: &str) -> Option<Location> {
        Some(Location::Remote {
            url: self.replica_url.clone()?,
            token: self.token.clone(),
            namespace: Some(name.into()),
        })
    }

    pub(crate) fn create(&self, name: &str) -> Result<()> {
        let answer = self.call(Method::POST, &[name, "create"], Some(json!({})))?;
        if answer.status == StatusCode::BAD_REQUEST && answer.text.contains("already exists") {
            return Ok(());
        }
        answer.success().map(drop)
    }

    pub(crate) fn destroy(&self, name: &str) -> Result<()> {
        self.call(Method::DELETE, &[name], None)?.success_or_not_found()
    }

    fn call(&self, method: Method, path: &[&str], body: Option<Value>) -> Result<ApiResponse> {
        let api = Api {
            base: &self.admin_url,
            prefix: &["v1", "namespaces"],
            // sqld wants the key as it is, not in base64.
            authorization: self.admin_key.as_ref().map(|key| format!("Basic {}", key.trim())),
            remedy: "check --sqld-admin-url and RUNNEL_SQLD_ADMIN_KEY, and that sqld runs with --enable-namespaces",
        };
        api.call(method, path, body)
    }
}

impl Turso {
    /// Fails unless the organization has this group.
    pub(crate) fn check_group(&self, group: &str) -> Result<()> {
        let is_name =
            !group.is_empty() && group.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        match is_name.then(|| self.call_on("groups", Method::GET, &[group], None)).transpose()? {
            Some(answer) if answer.status != StatusCode::NOT_FOUND => answer.success().map(drop),
            _ => Err(Error::Invalid(format!(
                "the organization `{}` has no group `{group:.64}` on Turso; `turso group list` shows its groups",
                self.organization
            ))),
        }
    }

    /// Creates a database unless it exists, and returns its URL and a token for it.
    pub(crate) fn create(&self, name: &str, group: Option<&str>) -> Result<(String, String)> {
        let group = group.unwrap_or(&self.group);
        let mut answer = self.call(Method::POST, &[], Some(json!({ "name": name, "group": group })))?;
        if answer.status == StatusCode::CONFLICT {
            answer = self.call(Method::GET, &[name], None)?;
        }
        let host = answer.field("/database/Hostname")?;
        let token = self.call(Method::POST, &[name, "auth", "tokens"], None)?.field("/jwt")?;
        // Databases are reached without TLS only if the Platform API itself is.
        let scheme = if self.api_url.starts_with("http://") { "http" } else { "https" };
        Ok((format!("{scheme}://{host}"), token))
    }

    pub(crate) fn destroy(&self, name: &str) -> Result<()> {
        self.call(Method::DELETE, &[name], None)?.success_or_not_found()
    }

    fn call(&self, method: Method, path: &[&str], body: Option<Value>) -> Result<ApiResponse> {
        self.call_on("databases", method, path, body)
    }

    fn call_on(&self, collection: &str, method: Method, path: &[&str], body: Option<Value>) -> Result<ApiResponse> {
        let api = Api {
            base: &self.api_url,
            prefix: &["v1", "organizations", &self.organization, collection],
            authorization: Some(format!("Bearer {}", self.token.trim())),
            remedy: "check --turso-org, --turso-group and RUNNEL_TURSO_TOKEN",
        };
        api.call(method, path, body)
    }
}

struct Api<'a> {
    base: &'a str,
    prefix: &'a [&'a str],
    authorization: Option<String>,
    remedy: &'static str,
}

struct ApiResponse {
    request: String,
    status: StatusCode,
    text: String,
    remedy: &'static str,
}

impl Api<'_> {
    fn call(&self, method: Method, path: &[&str], body: Option<Value>) -> Result<ApiResponse> {
        let remedy = self.remedy;
        let mut url = Url::parse(self.base).map_err(|error| Error::Invalid(format!("{error}; {remedy}")))?;
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(self.prefix).extend(path);
        }
        let request = format!("{method} {}{}", url.origin().ascii_serialization(), url.path());
        let mut pauses = RETRY_PAUSES.into_iter();
        loop {
            let mut attempt = http::client()?.request(method.clone(), url.clone()).timeout(http::REQUEST_TIMEOUT);
            if let Some(authorization) = &self.authorization {
                attempt = attempt.header(AUTHORIZATION, authorization);
            }
            if let Some(body) = &body {
                attempt = attempt.json(body);
            }
            let answer = attempt.send().and_then(|response| Ok((response.status(), response.text()?)));
            let is_final = |status: &StatusCode| !status.is_server_error() && *status != StatusCode::TOO_MANY_REQUESTS;
            match pauses.next().filter(|_| !answer.as_ref().is_ok_and(|(status, _)| is_final(status))) {
                Some(pause) => std::thread::sleep(pause),
                None => {
                    let failed =
                        |error| Error::Unavailable(format!("{request} failed: {}; {remedy}", http::cause(error)));
                    let (status, text) = answer.map_err(failed)?;
                    return Ok(ApiResponse { request, status, text, remedy });
                }
            }
        }
    }
}

impl ApiResponse {
    fn success(self) -> Result<Self> {
        if self.status.is_success() {
            return Ok(self);
        }
        let Self { request, status, text, remedy } = self;
        Err(Error::Unavailable(format!("{request} gave {status}: {text:.*}; {remedy}", http::MAX_QUOTED_CHARS)))
    }

    fn success_or_not_found(self) -> Result<()> {
        if self.status == StatusCode::NOT_FOUND { Ok(()) } else { self.success().map(drop) }
    }

    fn field(self, pointer: &str) -> Result<String> {
        let Self { request, text, .. } = self.success()?;
        let found =
            serde_json::from_str(&text).ok().and_then(|body: Value| Some(body.pointer(pointer)?.as_str()?.into()));
        found.ok_or_else(|| Error::Unavailable(format!("the answer to {request} lacks {pointer}")))
    }
}
