//! Forwards a request to the instance that owns its tenant.

use std::net::IpAddr;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use http::header::{CONNECTION, EXPECT, TE, TRAILER, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Request};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use runnel_control::Instance;
use runnel_outbound::Roots;
use runnel_types::{Code, Fault};
use tokio::time::{Instant, sleep};

use crate::App;
use crate::connections::RequestBody;
use crate::rest::ApiError;
use crate::tenant_lookup::{Target, TenantRules};

/// Carries the sender's address and the number of hops, sealed so that only an instance can have written them.
const FORWARDED: HeaderName = HeaderName::from_static("runnel-forwarded");
/// The first hop may follow an outdated record of the owner, and the second corrects it. More would be a loop.
const MAX_HOPS: u8 = 2;
/// How often the forwarder checks that the other instance is alive, and retries a connection that failed.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// After a dead instance's lease has expired, another instance takes its tenant over within this time.
const FAILOVER_TIME: Duration = Duration::from_secs(3);
/// An instance that does not accept a connection in this time is down.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// This is shorter than the time for which an instance keeps an idle connection, so that no connection is reused just
/// as it closes.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(5);

/// When several instances share a control database, the dispatcher gives every request to [`Self::route`] first.
pub(crate) struct Forwarder {
    client: reqwest::Client,
    lease: Duration,
}

impl Forwarder {
    /// Returns `None` if this instance shares its control database with no other.
    pub(crate) fn new(app: &App) -> Option<Self> {
        let lease = app.host.control().lease_time()?;
        let client = reqwest::Client::builder()
            .tls_backend_preconfigured(
                Roots::default().client_config().expect("ring supports the default versions of TLS"),
            )
            .no_proxy()
            .no_gzip()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(POOL_IDLE_TIMEOUT);
        Some(Self { client: client.build().expect("nothing in this client's settings can fail"), lease })
    }

    /// Returns the response of the instance that owns the tenant. If this instance must answer, it returns the request
    /// with the address of its original sender.
    pub(crate) async fn route(
        &self,
        app: &App,
        rules: &TenantRules,
        peer: IpAddr,
        request: Request<RequestBody>,
    ) -> ControlFlow<Response, (IpAddr, Request<RequestBody>)> {
        let (mut head, body) = request.into_parts();
        let (peer, hops) = head.headers.remove(FORWARDED).and_then(|seal| unseal(app, &seal)).unwrap_or((peer, 0));
        // The body is read only once a connection is open, so a request that could not connect can still go elsewhere.
        let body = Arc::new(Mutex::new(Some(body)));
        let deadline = Instant::now() + self.lease + FAILOVER_TIME;
        let mut is_stale = hops > 0;
        while let Some(owner) = remote_owner(app, rules, &head, is_stale).await {
            if hops >= MAX_HOPS {
                return Break(unavailable("the tenant is changing hands; try again shortly"));
            }
            let sent = tokio::select! {
                sent = self.send(app, &owner, &head, &body, (peer, hops + 1)) => sent,
                () = wait_for_lease_end(app, &owner) => return Break(outcome_unknown(&owner, "it fell silent")),
            };
            match sent {
                Ok(response) => return Break(response),
                Err(error) if !error.is_connect() => return Break(outcome_unknown(&owner, &root_cause(error))),
                Err(error) if Instant::now() >= deadline => {
                    tracing::error!(url = owner.url, cause = root_cause(error), "check that instance's --instance-url");
                    return Break(unavailable(
                        "the instance that has this tenant cannot be reached; try again shortly",
                    ));
                }
                Err(_) => sleep(POLL_INTERVAL).await,
            }
            is_stale = true;
        }
        match take_body(&body) {
            Some(body) => Continue((peer, Request::from_parts(head, body))),
            None => Break(unavailable("the tenant is changing hands; try again shortly")),
        }
    }

    async fn send(
        &self,
        app: &App,
        to: &Instance,
        head: &Parts,
        body: &Arc<Mutex<Option<RequestBody>>>,
        origin: (IpAddr, u8),
    ) -> reqwest::Result<Response> {
        let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
        let mut headers = end_to_end(head.headers.clone());
        headers.extend(seal(app, origin).map(|seal| (FORWARDED, seal)));
        let url = format!("{}{target}", to.url.trim_end_matches('/'));
        let mut request = self.client.request(head.method.clone(), url).headers(headers);
        if body.lock().is_ok_and(|body| body.as_ref().is_some_and(|body| !body.is_end_stream())) {
            let body = body.clone();
            let frames =
                stream::once(async move { stream::iter(take_body(&body)).flat_map(BodyExt::into_data_stream) });
            request = request.body(reqwest::Body::wrap_stream(frames.flatten()));
        }
        let (mut head, body) = http::Response::from(request.send().await?).into_parts();
        head.headers = end_to_end(head.headers);
        Ok(Response::from_parts(head, Body::new(body)))
    }
}

/// Returns the message of the innermost error of a failed request.
fn root_cause(error: reqwest::Error) -> String {
    let error: &dyn std::error::Error = &error.without_url();
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}

fn take_body(body: &Mutex<Option<RequestBody>>) -> Option<RequestBody> {
    body.lock().ok()?.take()
}

/// Waits until an instance has left or its lease has run out, and its last answers have had time to come.
async fn wait_for_lease_end(app: &App, instance: &Instance) {
    while app.host.control().is_live(instance.id) {
        sleep(POLL_INTERVAL).await;
    }
    sleep(crate::RESPONSE_GRACE).await;
}

fn seal(app: &App, (peer, hops): (IpAddr, u8)) -> Option<HeaderValue> {
    let sealed = app.host.control().shared_cipher().seal(FORWARDED.as_str(), format!("{hops} {peer}").as_bytes());
    hex::encode(sealed.ok()?).try_into().ok()
}

fn unseal(app: &App, seal: &HeaderValue) -> Option<(IpAddr, u8)> {
    let text = app.host.control().shared_cipher().open(FORWARDED.as_str(), &hex::decode(seal).ok()?).ok()?;
    let (hops, peer) = str::from_utf8(&text).ok()?.split_once(' ')?;
    Some((peer.parse().ok()?, hops.parse().ok()?))
}

/// Removes the hop-by-hop headers, which concern one connection only.
fn end_to_end(mut headers: HeaderMap) -> HeaderMap {
    for name in [CONNECTION, EXPECT, TE, TRAILER, TRANSFER_ENCODING, UPGRADE, HeaderName::from_static("keep-alive")] {
        headers.remove(name);
    }
    headers
}

fn outcome_unknown(owner: &Instance, cause: &str) -> Response {
    tracing::warn!(url = owner.url, cause, "a forwarded request got no answer");
    unavailable(
        "the instance that has this tenant did not answer, and may or may not have taken the request; \
         one with an Idempotency-Key can safely be sent again",
    )
}

fn unavailable(message: &str) -> Response {
    ApiError::from(Fault::new(Code::UNAVAILABLE, message)).into_response()
}

/// Returns the other instance that must answer, or `None` if this one must. `is_stale` says that what this instance
/// knows about owners may be out of date.
async fn remote_owner(app: &App, rules: &TenantRules, head: &Parts, is_stale: bool) -> Option<Instance> {
    let mut target = rules.target(app, head);
    let needs_refresh = match target {
        Target::Data(id, _) if app.host.control().tenant_by_id(id).is_some_and(|tenant| tenant.is_active()) => {
            is_stale && !app.host.is_open(id)
        }
        Target::None => false,
        _ => true,
    };
    // If the control database cannot be reached, the copy in memory decides.
    if needs_refresh && app.host.refresh().await.is_ok() {
        target = rules.target(app, head);
    }
    match target {
        Target::Data(id, _) => app.host.take_or_find(id).await,
        Target::Record(id) => app.host.holder_of(id),
        Target::Unknown | Target::None => None,
    }
}
