//! Passing a request on to the instance that has its tenant.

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
use percent_encoding::percent_decode_str;
use runnel_control::Instance;
use runnel_db::http as client;
use runnel_types::{Code, Fault};
use tokio::time::{Instant, sleep};
use ulid::Ulid;

use crate::App;
use crate::auth::authenticate;
use crate::connections::RequestBody;
use crate::rest::ApiError;

/// Carries the sender's address and the number of hops, sealed so that only an instance can have written them.
const FORWARDED: HeaderName = HeaderName::from_static("runnel-forwarded");
/// One hop may follow outdated knowledge. Any more would be a circle.
const MAX_HOPS: u8 = 2;
/// How often it is checked whether the other instance still lives.
const POLL: Duration = Duration::from_millis(250);
/// The time, beyond the lease, in which a dead instance's tenant finds a new one.
const TAKEOVER: Duration = Duration::from_secs(3);
/// Shorter than an instance keeps an idle connection, so that none is used just as it closes.
const POOL_IDLE: Duration = Duration::from_secs(5);

pub(crate) struct Forwarder {
    client: reqwest::Client,
    lease: Duration,
}

/// The tenant that a request is about.
enum Subject {
    /// Its database is needed, so it is taken if nobody has it.
    Data(Ulid),
    /// Any instance can act, but the one that has it open does so with effect at once.
    Record(Ulid),
    /// What the request names may have been made at another instance just now.
    Unknown,
    /// Any instance answers for itself.
    None,
}

impl Forwarder {
    /// `None` if this instance shares its control database with no other.
    pub(crate) fn new(app: &App) -> Option<Self> {
        let lease = app.host.control().lease_time()?;
        let client = reqwest::Client::builder()
            .tls_backend_preconfigured(client::tls().expect("ring supports the default versions of TLS"))
            .no_proxy()
            .no_gzip()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(client::CONNECT_TIMEOUT)
            .pool_idle_timeout(POOL_IDLE);
        Some(Self { client: client.build().expect("nothing in this client's settings can fail"), lease })
    }

    /// Gives the answer of the instance that has the request's tenant, or else the request with its true sender.
    pub(crate) async fn route(
        &self,
        app: &App,
        peer: IpAddr,
        request: Request<RequestBody>,
    ) -> ControlFlow<Response, (IpAddr, Request<RequestBody>)> {
        let (mut head, body) = request.into_parts();
        let (peer, hops) = head.headers.remove(FORWARDED).and_then(|seal| unseal(app, &seal)).unwrap_or((peer, 0));
        // It is read only once a connection stands, so a request that found none can still go elsewhere.
        let body = Arc::new(Mutex::new(Some(body)));
        let deadline = Instant::now() + self.lease + TAKEOVER;
        let mut is_stale = hops > 0;
        while let Some(holder) = holder(app, &head, is_stale).await {
            if hops >= MAX_HOPS {
                return Break(unavailable("the tenant is changing hands; try again shortly"));
            }
            let sent = tokio::select! {
                sent = self.send(app, &holder, &head, &body, (peer, hops + 1)) => sent,
                () = death(app, &holder) => return Break(outcome_unknown(&holder, "it fell silent")),
            };
            match sent {
                Ok(response) => return Break(response),
                Err(error) if !error.is_connect() => return Break(outcome_unknown(&holder, &client::cause(error))),
                Err(error) if Instant::now() >= deadline => {
                    tracing::error!(
                        url = holder.url,
                        cause = client::cause(error),
                        "check that instance's --instance-url"
                    );
                    return Break(unavailable(
                        "the instance that has this tenant cannot be reached; try again shortly",
                    ));
                }
                Err(_) => sleep(POLL).await,
            }
            is_stale = true;
        }
        match take(&body) {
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
            let frames = stream::once(async move { stream::iter(take(&body)).flat_map(BodyExt::into_data_stream) });
            request = request.body(reqwest::Body::wrap_stream(frames.flatten()));
        }
        let (mut head, body) = http::Response::from(request.send().await?).into_parts();
        head.headers = end_to_end(head.headers);
        Ok(Response::from_parts(head, Body::new(body)))
    }
}

fn take(body: &Mutex<Option<RequestBody>>) -> Option<RequestBody> {
    body.lock().ok()?.take()
}

/// The other instance that should answer.
async fn holder(app: &App, head: &Parts, is_stale: bool) -> Option<Instance> {
    let mut found = subject(app, head);
    let is_doubtful = match found {
        Subject::Data(id) if app.host.control().tenant_by_id(id).is_some_and(|tenant| tenant.is_active()) => {
            is_stale && !app.host.is_open(id)
        }
        Subject::None => false,
        _ => true,
    };
    // Without the control database, what is in memory has to do.
    if is_doubtful && app.host.refresh().await.is_ok() {
        found = subject(app, head);
    }
    match found {
        Subject::Data(id) => app.host.take_or_find(id).await,
        Subject::Record(id) => app.host.holder_of(id),
        Subject::Unknown | Subject::None => None,
    }
}

fn subject(app: &App, head: &Parts) -> Subject {
    let control = app.host.control();
    let path = percent_decode_str(head.uri.path()).decode_utf8_lossy();
    let named = |name: &str| Some(control.tenant(name)?.id);
    let routed = |id: &str| control.route(id.split(':').next()?.parse().ok()?);
    let keyed = || Some(authenticate(app, &head.headers).ok()?.record().ok()?.id);
    let segments: Vec<_> = path.trim_end_matches('/').splitn(6, '/').skip(1).collect();
    let found = match segments[..] {
        ["t", id] | ["tg" | "wa", id, ..] => routed(id).map(Subject::Data),
        ["t", name, ..] => named(name).map(Subject::Data),
        ["resume", token] => app.host.tenant_of_link(token).map(Subject::Data),
        ["api", "dashboard", ..] => Some(Subject::None),
        ["api", "admin", "tenants", name, ..] => named(name).map(Subject::Record),
        ["runnel.v1.TenantService", ..] if !head.headers.contains_key("runnel-tenant") => None,
        ["runnel.v1.TenantService" | "runnel.v1.KeyService", ..] => keyed().map(Subject::Record),
        [first, ..] if first == "api" || first.starts_with("runnel.v1.") => keyed().map(Subject::Data),
        _ => Some(Subject::None),
    };
    found.unwrap_or(Subject::Unknown)
}

/// Waits until an instance has left or its lease has run out, and its last answers have had time to come.
async fn death(app: &App, instance: &Instance) {
    while app.host.control().is_live(instance.id) {
        sleep(POLL).await;
    }
    sleep(crate::LAST_ANSWERS).await;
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

/// Without the headers that concern one connection only.
fn end_to_end(mut headers: HeaderMap) -> HeaderMap {
    for name in [CONNECTION, EXPECT, TE, TRAILER, TRANSFER_ENCODING, UPGRADE, HeaderName::from_static("keep-alive")] {
        headers.remove(name);
    }
    headers
}

fn outcome_unknown(holder: &Instance, cause: &str) -> Response {
    tracing::warn!(url = holder.url, cause, "a forwarded request got no answer");
    unavailable(
        "the instance that has this tenant did not answer, and may or may not have taken the request; \
         one with an Idempotency-Key can safely be sent again",
    )
}

fn unavailable(message: &str) -> Response {
    ApiError::from(Fault::new(Code::UNAVAILABLE, message)).into_response()
}
