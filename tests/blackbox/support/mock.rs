//! A scriptable HTTP server on loopback, which records what it is sent.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::Value;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

use super::eventually;

/// A request that a [`Mock`] was sent.
#[derive(Clone, Debug)]
pub struct Received {
    /// How many requests came before it.
    pub index: usize,
    /// Which connection brought it, counting from 0.
    pub connection: usize,
    /// Its method.
    pub method: String,
    /// Its path and query, as sent.
    pub target: String,
    /// Its headers, by lower-case name.
    pub headers: BTreeMap<String, String>,
    /// Its body.
    pub body: Vec<u8>,
}

impl Received {
    /// The target without its query.
    pub fn path(&self) -> &str {
        self.target.split_once('?').map_or(&self.target, |(path, _)| path)
    }

    /// A header's value, by lower-case name.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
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
}

/// What a [`Mock`] answers.
#[derive(Clone, Debug)]
pub struct MockReply {
    status: u16,
    headers: Vec<(String, String)>,
    body: Vec<u8>,
    delay: Duration,
}

impl MockReply {
    /// An answer without a body.
    pub fn status(status: u16) -> Self {
        Self { status, headers: Vec::new(), body: Vec::new(), delay: Duration::ZERO }
    }

    /// An answer in JSON.
    pub fn json(status: u16, body: &Value) -> Self {
        Self::status(status).body("application/json", body.to_string())
    }

    /// An answer that never comes.
    pub fn never() -> Self {
        Self::status(200).after(Duration::MAX)
    }

    /// Sets the body.
    #[must_use]
    pub fn body(mut self, content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        self.body = body.into();
        self.header("content-type", content_type)
    }

    /// Adds a header.
    #[must_use]
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Holds the answer back for a while.
    #[must_use]
    pub fn after(mut self, delay: Duration) -> Self {
        self.delay = delay;
        self
    }
}

struct State {
    script: Box<dyn Fn(&Received) -> MockReply + Send + Sync>,
    requests: Mutex<Vec<Received>>,
}

/// Somebody else's server. It stops when dropped.
pub struct Mock {
    address: SocketAddr,
    state: Arc<State>,
    runtime: Option<Runtime>,
}

impl Mock {
    /// Starts a server that answers with `script`, which may block.
    pub fn start(script: impl Fn(&Received) -> MockReply + Send + Sync + 'static) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap();
        let state = Arc::new(State { script: Box::new(script), requests: Mutex::default() });
        runtime.spawn(accept(listener, state.clone()));
        Self { address, state, runtime: Some(runtime) }
    }

    /// Its port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.address.port()
    }

    /// The URL of a path that starts with `/`, or its origin if the path is empty.
    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    /// The requests so far, answered or not, in order of arrival.
    pub fn requests(&self) -> Vec<Received> {
        self.state.requests.lock().unwrap().clone()
    }

    /// Waits until at least `count` requests have come, and gives them all.
    #[track_caller]
    pub fn wait_for_requests(&self, count: usize) -> Vec<Received> {
        eventually(&format!("{count} requests"), || Some(self.requests()).filter(|seen| seen.len() >= count))
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        // A script may still be blocked.
        self.runtime.take().unwrap().shutdown_background();
    }
}

async fn accept(listener: TcpListener, state: Arc<State>) {
    for connection in 0.. {
        let (stream, _) = listener.accept().await.unwrap();
        let state = state.clone();
        let service = service_fn(move |request| answer(state.clone(), connection, request));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

async fn answer(
    state: Arc<State>,
    connection: usize,
    request: hyper::Request<Incoming>,
) -> Result<hyper::Response<Full<Bytes>>, Infallible> {
    let (head, body) = request.into_parts();
    let body = body.collect().await.map(|body| body.to_bytes().to_vec()).unwrap_or_default();
    let headers = head.headers.iter();
    let headers = headers.map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into()));
    let received = {
        let mut requests = state.requests.lock().unwrap();
        let (index, method, target) = (requests.len(), head.method.to_string(), head.uri.to_string());
        requests.push(Received { index, connection, method, target, headers: headers.collect(), body });
        requests[index].clone()
    };
    let reply = tokio::task::spawn_blocking(move || (state.script)(&received)).await;
    let reply = reply.unwrap_or_else(|panic| MockReply::status(500).body("text/plain", panic.to_string()));
    tokio::time::sleep(reply.delay).await;
    let response = hyper::Response::builder().status(reply.status);
    let response =
        reply.headers.into_iter().fold(response, |response, (name, value)| response.header(name, value.into_bytes()));
    Ok(response.body(Full::from(reply.body)).unwrap())
}
