//! The one guard that every outbound request passes.
//!
//! Each hop of a request is judged against the node's grants, the tenant's lists and the operator's address rules.
//! Secrets exist only within a hop: placeholders are swapped as it leaves, and values swapped back in what returns.
//! Redirects are therefore worked out from scrubbed text, and their secrets are judged like any others.

use std::sync::OnceLock;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, header};
use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use runnel_types::replies::Response;
use runnel_types::{ByteSize, Code, Fault};
use serde_json::json;
use url::Url;

use crate::client::{self, Clients};
use crate::{Roots, Secret, host_matches, hosts, redirect, secrets};

/// The default limit on the body of one request or response.
pub const DEFAULT_BODY_BYTES: usize = 10 * runnel_types::MIB;
/// As many as common HTTP clients follow.
const MAX_REDIRECTS: usize = 10;
/// The whole exchange with its redirects, so that a server cannot hold it open by trickling.
const MAX_EXCHANGE_TIME: Duration = Duration::from_secs(15 * 60);

/// Sends requests, over pooled connections, to the addresses that it permits and to no others.
pub struct Egress {
    clients: Clients,
    body_limit: usize,
    stand_in: OnceLock<StandIn>,
}

/// Answers requests in place of the network. It sees them with their secrets.
pub type StandIn = Box<dyn Fn(&Request) -> Result<Response, Fault> + Send + Sync>;

/// A tenant's own rules. Entries are [`HostPattern`](crate::HostPattern)s.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct EgressPolicy {
    /// If not empty, the only hosts that the tenant may reach. It never opens what the operator has closed.
    pub allow: Vec<String>,
    /// Hosts that the tenant may not reach. Addresses and networks here also apply to what names resolve to.
    pub deny: Vec<String>,
}

/// An outbound request. It may hold placeholders of secrets.
#[derive(Clone, Debug)]
pub struct Request {
    /// The method.
    pub method: Method,
    /// An `http` or `https` URL. Credentials in it are sent as Basic authorization.
    pub url: Url,
    /// The headers. The guard sets `Host`, `Content-Length` and `Accept-Encoding` itself.
    pub headers: HeaderMap,
    /// The body.
    pub body: Bytes,
    /// How long to wait.
    pub timeouts: Timeouts,
}

/// How long each hop may take. Longer times than ten minutes are cut to that.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timeouts {
    /// To open a connection; 10 seconds unless given.
    pub connect: Option<Duration>,
    /// From the start until the response's headers; 60 seconds unless given.
    pub first_byte: Option<Duration>,
    /// Between two pieces of the response's body; 60 seconds unless given.
    pub between_bytes: Option<Duration>,
}

/// On whose behalf a request is sent.
#[derive(Clone, Copy)]
pub struct Rules<'a> {
    /// The hosts in a node's `allow.http`. `None` is for senders that need no grant.
    pub granted: Option<&'a [String]>,
    /// The tenant's lists.
    pub policy: &'a EgressPolicy,
    /// The secrets whose placeholders the request may hold.
    pub secrets: &'a [Secret],
}

impl Egress {
    /// A guard that permits public addresses and the networks in `allowed`, and bodies of up to `body_limit` bytes.
    pub fn new(allowed: Vec<IpNet>, roots: Roots, body_limit: usize) -> Self {
        Self { clients: Clients::new(allowed, roots), body_limit, stand_in: OnceLock::new() }
    }

    /// From now on nothing is sent, and no address is judged. Only the first call counts.
    pub fn replace_network(&self, stand_in: StandIn) {
        self.stand_in.get_or_init(|| stand_in);
    }

    /// A client for an address that the operator chose, wherever that is. No tenant's request may go through it.
    pub fn for_operator(roots: Roots) -> Self {
        let everywhere = vec![IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        Self::new(everywhere, roots, DEFAULT_BODY_BYTES)
    }

    /// Sends a request and follows its redirects. Neither the response nor an error holds a secret.
    pub async fn send(&self, request: Request, rules: Rules<'_>) -> Result<Response, Fault> {
        let host = hosts::name(&request.url).to_owned();
        tokio::time::timeout(MAX_EXCHANGE_TIME, self.follow(prepare(request)?, rules))
            .await
            .unwrap_or_else(|_| Err(client::timed_out(&host, "finish its answer", MAX_EXCHANGE_TIME)))
    }

    /// Like [`Self::send`], but a redirect is the answer. The caller bounds the time of the whole exchange.
    pub async fn send_direct(&self, request: Request, rules: Rules<'_>) -> Result<Response, Fault> {
        self.hop(&prepare(request)?, rules).await
    }

    async fn follow(&self, mut request: Request, rules: Rules<'_>) -> Result<Response, Fault> {
        for _ in 0..=MAX_REDIRECTS {
            let response = self.hop(&request, rules).await?;
            if !redirect::follow(&mut request, &response, rules.secrets)? {
                return Ok(response);
            }
        }
        let message = format!("the request was redirected more than {MAX_REDIRECTS} times; check its URL");
        Err(Fault::new(Code::HTTP_TOO_MANY_REDIRECTS, message))
    }

    async fn hop(&self, request: &Request, rules: Rules<'_>) -> Result<Response, Fault> {
        check_host(&request.url, rules)?;
        let reveal = || secrets::reveal(request, rules.secrets, self.body_limit);
        let (answer, scrubber) = match self.stand_in.get() {
            Some(stand_in) => reveal().map(|(revealed, scrubber)| (stand_in(&revealed), scrubber))?,
            None => {
                let client = self.clients.get(&request.url, rules.policy, request.timeouts)?;
                let (revealed, scrubber) = reveal()?;
                (client::exchange(&client, revealed, self.body_limit).await, scrubber)
            }
        };
        match answer {
            Ok(response) => scrubber.response(response, self.body_limit).await,
            Err(fault) => Err(scrubber.fault(fault)),
        }
    }
}

fn prepare(mut request: Request) -> Result<Request, Fault> {
    if request.method == Method::CONNECT {
        return Err(invalid_request("CONNECT is not supported"));
    }
    // With an encoding that the guard cannot read, a secret could come back unseen.
    for name in [header::HOST, header::CONTENT_LENGTH, header::ACCEPT_ENCODING] {
        request.headers.remove(name);
    }
    let url = &request.url;
    if !url.username().is_empty() || url.password().is_some() {
        let credentials = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        let token = BASE64_STANDARD.encode(percent_decode_str(&credentials).collect::<Vec<_>>());
        let value =
            HeaderValue::try_from(format!("Basic {token}")).map_err(|error| invalid_request(error.to_string()))?;
        request.headers.entry(header::AUTHORIZATION).or_insert(value);
        hosts::remove_credentials(&mut request.url);
    }
    Ok(request)
}

fn check_host(url: &Url, rules: Rules<'_>) -> Result<(), Fault> {
    if !matches!(url.scheme(), "http" | "https") {
        return Err(invalid_request(format!("its URL starts with `{}:`; use http or https", url.scheme())));
    }
    let host = hosts::name(url);
    if rules.granted.is_some_and(|granted| !host_matches(granted, url)) {
        let message = format!("the node may not send to `{host}`; to let it, give it `allow: {{ http: [{host}] }}`");
        return Err(Fault::new(Code::PERMISSION_DENIED, message).with_details(json!({ "allow": "http", "name": host })));
    }
    let EgressPolicy { allow, deny } = rules.policy;
    if host_matches(deny, url) {
        return Err(denied(host, "is in the tenant's egress_deny; change that with `runnel tenant limits`"));
    }
    if !allow.is_empty() && !host_matches(allow, url) {
        return Err(denied(host, "is not in the tenant's egress_allow; add it with `runnel tenant limits`"));
    }
    Ok(())
}

pub(crate) fn denied(host: &str, reason: &str) -> Fault {
    Fault::new(Code::EGRESS_DENIED, format!("`{host}` {reason}")).with_details(json!({ "host": host }))
}

/// The error for a request that cannot be sent as it is written.
pub fn invalid_request(reason: impl AsRef<str>) -> Fault {
    Fault::new(Code::HTTP_INVALID_REQUEST, format!("the request cannot be sent: {}", reason.as_ref()))
}

/// The error for a request whose body is over `limit` bytes.
pub fn request_too_large(limit: usize) -> Fault {
    Fault::new(
        Code::HTTP_REQUEST_TOO_LARGE,
        format!("the request is larger than {}; send it in parts", ByteSize(limit)),
    )
}

pub(crate) fn response_too_large(limit: usize) -> Fault {
    Fault::new(
        Code::HTTP_RESPONSE_TOO_LARGE,
        format!("the response is larger than {}; ask for it in parts", ByteSize(limit)),
    )
}
