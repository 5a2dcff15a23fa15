//! The HTTP surface: gateway, Connect API and REST. It checks who is asking and translates; the host decides.

mod auth;
mod body;
mod chat;
mod connect;
mod connections;
mod dashboard;
mod forward;
mod gateway;
mod metrics;
pub mod proto;
mod rest;
mod resume;
mod routes;
mod status;
mod tls;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use runnel_host::Host;
use runnel_types::{Code, Fault};
use serde_json::Value;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::auth::Caller;
use crate::body::BodyLimit;
pub use crate::tls::{Tls, TlsError};

/// After the drain, the time in which callers of unfinished runs are told so.
const LAST_ANSWERS: Duration = Duration::from_secs(1);

/// What the operator decides about HTTP.
#[derive(Clone)]
pub struct ServerConfig {
    /// The largest request body.
    pub max_body_bytes: usize,
    /// The largest component that can be uploaded.
    pub max_component_bytes: usize,
    /// The largest file that can be imported into a table.
    pub max_import_bytes: usize,
    /// How long a client may take over its headers, stall in a body, or stay idle between requests.
    pub read_timeout: Duration,
    /// How long a stop waits for requests and runs.
    pub drain_timeout: Duration,
    /// How many connections are served at once.
    pub max_connections: usize,
    /// Present if clients speak HTTPS.
    pub tls: Option<Tls>,
    /// The proxies whose `X-Forwarded-For` is believed.
    pub trusted_proxies: Arc<[IpNet]>,
}

/// Answers requests until `stop` resolves, then drains them and shuts the host down.
pub async fn serve(listener: TcpListener, host: Arc<Host>, config: ServerConfig, stop: impl Future<Output = ()>) {
    let (stopping, tasks) = (CancellationToken::new(), TaskTracker::new());
    let routes = routes::Routes::new(App { host: host.clone(), config: config.clone() });
    tokio::select! {
        () = connections::accept(listener, routes, &config, &stopping, &tasks) => {}
        () = stop => {}
    }
    stopping.cancel();
    tasks.close();
    let requests = tokio::time::timeout(config.drain_timeout.saturating_add(LAST_ANSWERS), tasks.wait());
    if tokio::join!(requests, host.shutdown(config.drain_timeout)).0.is_err() {
        tracing::warn!("{} connections were still open and are cut off", tasks.len());
    }
}

/// What every handler has at hand.
#[derive(Clone)]
struct App {
    host: Arc<Host>,
    config: ServerConfig,
}

impl App {
    fn body_limit(&self) -> BodyLimit {
        let ServerConfig { max_body_bytes: bytes, read_timeout: stall, .. } = self.config;
        BodyLimit { bytes, stall, code: Code::BODY_TOO_LARGE, flag: "--max-body-size" }
    }

    fn parse_json(&self, bytes: &[u8]) -> Result<Value, Fault> {
        runnel_types::json::parse(bytes, self.host.limits().data.max_json_depth)
    }
}
