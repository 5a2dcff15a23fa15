//! The HTTP clients, which can connect only to permitted addresses, and the code that sends one request.

use std::collections::HashMap;
use std::error::Error;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::{HeaderValue, Method, header};
use ipnet::IpNet;
use parking_lot::Mutex;
use reqwest::Client;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use runnel_types::{Code, Fault};
use rustls::ClientConfig;
use serde_json::json;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use url::Url;

use crate::egress::{denied, response_too_large};
use crate::memory::exchange_bytes;
use crate::{AddressRules, EgressPolicy, ExchangeMemory, HostPattern, Request, Response, Roots, Timeouts, hosts};

const DEFAULT_CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const DEFAULT_READ_TIMEOUT: Duration = Duration::from_secs(60);
/// The longest timeout that a request may ask for. Language models can take minutes to begin an answer.
const MAX_TIMEOUT: Duration = Duration::from_secs(10 * 60);
/// This is shorter than most servers keep an idle connection, so a pooled connection is seldom found closed.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_IDLE_PER_HOST: usize = 64;
/// Nearly all requests use the same client. When there are this many, all are dropped and built again on demand.
const MAX_CLIENTS: usize = 64;
/// Concurrent DNS look-ups are limited, because each holds one of the blocking threads that databases need too.
const MAX_LOOKUPS: usize = 64;

/// Keeps one client, and so one connection pool, for each set of denied networks and connect timeout. A request
/// therefore never reuses a connection that its own rules would have forbidden.
pub(super) struct Clients {
    allowed: Vec<IpNet>,
    roots: Roots,
    tls: OnceLock<Result<ClientConfig, rustls::Error>>,
    lookups: Arc<Semaphore>,
    pools: Mutex<HashMap<(Vec<IpNet>, Duration), Client>>,
}

impl Clients {
    pub(super) fn new(allowed: Vec<IpNet>, roots: Roots) -> Self {
        Self {
            allowed,
            roots,
            tls: OnceLock::new(),
            lookups: Arc::new(Semaphore::new(MAX_LOOKUPS)),
            pools: Mutex::default(),
        }
    }

    /// Returns the client to use for a URL. A literal IP address is checked here, since it never reaches the resolver.
    pub(super) fn get(&self, url: &Url, policy: &EgressPolicy, timeouts: Timeouts) -> Result<Client, Fault> {
        let denied_networks = policy.deny.iter().filter_map(|entry| entry.parse::<HostPattern>().ok()?.network(url));
        let rules = AddressRules { allowed: self.allowed.clone(), denied: denied_networks.collect() };
        if let Some(reason) = hosts::literal_address(url).and_then(|address| rules.refusal(address)) {
            return Err(denied(hosts::name(url), &reason));
        }
        let key = (rules.denied.clone(), timeouts.connect.unwrap_or(DEFAULT_CONNECT_TIMEOUT).min(MAX_TIMEOUT));
        let mut pools = self.pools.lock();
        if let Some(client) = pools.get(&key) {
            return Ok(client.clone());
        }
        let client = self
            .build(rules, key.1)
            .map_err(|error| Fault::new(Code::UNAVAILABLE, format!("the HTTP client could not start: {error}")))?;
        if pools.len() >= MAX_CLIENTS {
            pools.clear();
        }
        pools.insert(key, client.clone());
        Ok(client)
    }

    fn build(&self, rules: AddressRules, connect: Duration) -> Result<Client, Box<dyn Error>> {
        let client = Client::builder()
            .dns_resolver(Resolver { rules: Arc::new(rules), lookups: self.lookups.clone() })
            // A proxy would resolve names itself, so their addresses could not be checked.
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .tls_backend_preconfigured(self.tls.get_or_init(|| self.roots.client_config()).clone()?)
            .user_agent(concat!("runnel/", env!("CARGO_PKG_VERSION")))
            .gzip(true)
            .connect_timeout(connect)
            .pool_idle_timeout(IDLE_TIMEOUT)
            .pool_max_idle_per_host(MAX_IDLE_PER_HOST);
        Ok(client.build()?)
    }
}

/// A DNS resolver that returns only permitted addresses. The connection is made to exactly these addresses, without a
/// second look-up, which prevents DNS rebinding.
struct Resolver {
    rules: Arc<AddressRules>,
    lookups: Arc<Semaphore>,
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let (rules, lookups) = (self.rules.clone(), self.lookups.clone());
        Box::pin(async move {
            let (permit, host) = (lookups.acquire_owned().await?, name.as_str().to_owned());
            // The permit goes with the thread, which keeps running when the request is dropped.
            let found = tokio::task::spawn_blocking(move || {
                let _permit = permit;
                std::net::ToSocketAddrs::to_socket_addrs(&(host.as_str(), 0))
            });
            let (permitted, refused): (Vec<_>, Vec<_>) =
                found.await??.partition(|address| rules.refusal(address.ip()).is_none());
            match refused.first().and_then(|address| rules.refusal(address.ip())) {
                Some(reason) if permitted.is_empty() => Err(denied(name.as_str(), &reason).into()),
                _ => Ok(Box::new(permitted.into_iter()) as Addrs),
            }
        })
    }
}

/// Sends one request and reads its whole response. `limit` applies after decompression.
pub(super) async fn exchange(
    client: &Client,
    request: Request,
    limit: usize,
    memory: &mut impl ExchangeMemory,
) -> Result<Response, Fault> {
    let Request { method, url, mut headers, body, timeouts } = request;
    let (host, request_bytes) = (hosts::name(&url).to_owned(), body.len());
    if body.is_empty() && matches!(method, Method::POST | Method::PUT | Method::PATCH) {
        headers.insert(header::CONTENT_LENGTH, HeaderValue::from(0));
    }
    let mut outgoing = reqwest::Request::new(method, url);
    *outgoing.headers_mut() = headers;
    *outgoing.body_mut() = (!body.is_empty()).then(|| body.into());

    let wait = timeouts.first_byte.unwrap_or(DEFAULT_READ_TIMEOUT).min(MAX_TIMEOUT);
    let answer = timeout(wait, client.execute(outgoing)).await.map_err(|_| timed_out(&host, "answer", wait))?;
    let mut incoming = answer.map_err(|error| failure(&host, error))?;
    if incoming.content_length().is_some_and(|length| length > limit as u64) {
        return Err(response_too_large(limit));
    }

    let wait = timeouts.between_bytes.unwrap_or(DEFAULT_READ_TIMEOUT).min(MAX_TIMEOUT);
    let mut body = Vec::new();
    loop {
        let chunk =
            timeout(wait, incoming.chunk()).await.map_err(|_| timed_out(&host, "go on with its answer", wait))?;
        let Some(chunk) = chunk.map_err(|error| failure(&host, error))? else { break };
        if body.len() + chunk.len() > limit {
            return Err(response_too_large(limit));
        }
        memory.reserve(exchange_bytes(request_bytes, body.len() + chunk.len())).await?;
        body.extend_from_slice(&chunk);
        // Yield from time to time, because decompressing takes processor time and the next chunk is often ready.
        tokio::task::consume_budget().await;
    }
    let headers = (incoming.headers().iter())
        .map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned()));
    Ok(Response { status: incoming.status().as_u16(), headers: headers.collect(), body })
}

pub(super) fn timed_out(host: &str, action: &str, wait: Duration) -> Fault {
    Fault::new(Code::HTTP_TIMEOUT, format!("`{host}` did not {action} within {wait:?}"))
        .with_details(json!({ "host": host }))
}

fn failure(host: &str, error: reqwest::Error) -> Fault {
    // The URL may hold a secret.
    let error = error.without_url();
    let causes = || std::iter::successors(Some::<&dyn Error>(&error), |&cause| cause.source());
    if let Some(refusal) = causes().find_map(|cause| cause.downcast_ref::<Fault>()) {
        return refusal.clone();
    }
    let code = if error.is_timeout() { Code::HTTP_TIMEOUT } else { Code::HTTP_CONNECTION_FAILED };
    let cause = causes().last().map(ToString::to_string).unwrap_or_default();
    let action = if error.is_connect() { "connecting to" } else { "the exchange with" };
    Fault::new(code, format!("{action} `{host}` failed: {cause}")).with_details(json!({ "host": host }))
}
