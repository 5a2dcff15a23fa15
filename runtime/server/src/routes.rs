//! Which handler takes which request.

use std::net::IpAddr;
use std::ops::ControlFlow;
use std::sync::Arc;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use http::{Method, Request, Uri};
use runnel_types::{Code, Fault};
use serde_json::{Value, json};
use tower::ServiceExt;

use crate::connections::RequestBody;
use crate::forward::Forwarder;
use crate::rest::{ApiError, ApiResult};
use crate::{App, chat, connect, dashboard, gateway, rest, resume};

pub(crate) struct Routes {
    app: App,
    router: Router,
    forwarder: Option<Forwarder>,
}

impl Routes {
    pub(crate) fn new(app: App) -> Arc<Self> {
        let router = Router::new()
            .route("/healthz", get(healthy))
            .route("/readyz", get(ready))
            .route("/metrics", get(crate::metrics::answer))
            .merge(resume::routes())
            .merge(chat::routes())
            .merge(dashboard::routes())
            .merge(rest::routes())
            .merge(connect::routes(&app))
            .fallback(unknown_route)
            .method_not_allowed_fallback(wrong_method)
            .with_state(app.clone());
        Arc::new(Self { forwarder: Forwarder::new(&app), app, router })
    }

    pub(crate) async fn answer(&self, peer: IpAddr, request: Request<RequestBody>) -> Response {
        let (peer, request) = match &self.forwarder {
            None => (peer, request),
            // Boxed, so that a server on its own does not carry this future in every request.
            Some(forwarder) => match Box::pin(forwarder.route(&self.app, peer, request)).await {
                ControlFlow::Continue(here) => here,
                ControlFlow::Break(answer) => return answer,
            },
        };
        // Webhooks are nearly all of the traffic, so they skip the router and its allocations.
        if request.uri().path().starts_with(gateway::PREFIX) {
            return gateway::answer(&self.app, peer, request).await.into_response();
        }
        self.router.clone().oneshot(request).await.into_response()
    }
}

async fn healthy() -> Json<Value> {
    Json(json!({ "status": "ok" }))
}

async fn ready(State(app): State<App>) -> ApiResult<Json<Value>> {
    if !app.host.is_ready() || !app.host.control().holds_lease() {
        return Err(Fault::new(Code::UNAVAILABLE, "the server takes no work at present").into());
    }
    if !app.host.can_write() {
        return Err(
            Fault::new(Code::UNAVAILABLE, "a database cannot be written to; the log names it and the cause").into()
        );
    }
    Ok(healthy().await)
}

async fn unknown_route(uri: Uri) -> ApiError {
    let message = format!("nothing is at {}; webhooks are under /t/ and the REST API is under /api/", uri.path());
    Fault::new(Code::ROUTE_NOT_FOUND, message).into()
}

async fn wrong_method(method: Method, uri: Uri) -> ApiError {
    let message = format!("{} does not take {method}; the Allow header lists what it takes", uri.path());
    Fault::new(Code::METHOD_NOT_ALLOWED, message).into()
}
