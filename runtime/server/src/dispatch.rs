//! Passes each request to its handler, or to the instance that owns its tenant.

use std::net::IpAddr;
use std::ops::ControlFlow;
use std::sync::Arc;

use axum::Router;
use axum::response::{IntoResponse, Response};
use http::{Method, Request, Uri};
use runnel_types::{Code, Fault};
use tower::ServiceExt;

use crate::connections::RequestBody;
use crate::forward::Forwarder;
use crate::rest::{ApiError, openapi};
use crate::{App, Route, chat, connect, gateway, health, metrics, rest, resume};

/// Every connection passes its requests to [`Self::answer`], which tries the forwarder, then the webhook gateway, and
/// then the router.
pub(crate) struct Dispatcher {
    app: App,
    router: Router,
    forwarder: Option<Forwarder>,
}

impl Dispatcher {
    /// Collects the table of routes, and builds the OpenAPI description, the forwarder and the router from it.
    pub(crate) fn new(app: App, extra_routes: Vec<Route>) -> Arc<Self> {
        let groups = [
            gateway::routes(),
            health::routes(),
            metrics::routes(),
            resume::routes(),
            chat::routes(),
            rest::routes(),
            connect::routes(&app),
            extra_routes,
        ];
        let table: Vec<_> = groups.into_iter().flatten().collect();
        app.openapi.get_or_init(|| openapi::Index::of(&table));
        let forwarder = Forwarder::new(&app, &table);
        let handlers = table.into_iter().filter_map(Route::into_handler);
        let router = handlers.fold(Router::new(), |router, (path, handler)| router.route(&path, handler));
        let router = router.fallback(unknown_route).method_not_allowed_fallback(wrong_method).with_state(app.clone());
        Arc::new(Self { app, router, forwarder })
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

async fn unknown_route(uri: Uri) -> ApiError {
    let message = format!("nothing is at {}; webhooks are under /t/ and the REST API is under /api/", uri.path());
    Fault::new(Code::ROUTE_NOT_FOUND, message).into()
}

async fn wrong_method(method: Method, uri: Uri) -> ApiError {
    let message = format!("{} does not take {method}; the Allow header lists what it takes", uri.path());
    Fault::new(Code::METHOD_NOT_ALLOWED, message).into()
}
