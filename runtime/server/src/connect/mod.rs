//! The management API over Connect. Each service has one module, and `proto/` documents the methods.

// The generated traits return `impl Encodable`, while the implementations return the concrete message type.
#![allow(refining_impl_trait)]

/// Implements a service's unary methods by the functions of the same names.
macro_rules! methods {
    ($($name:ident($request:ty)),+ $(,)?) => {$(
        async fn $name(
            &self,
            context: connectrpc::RequestContext,
            request: connectrpc::ServiceRequest<'_, $request>,
        ) -> connectrpc::ServiceResult<<$request as crate::proto::Method>::Response> {
            let answer = $name(MethodContext::of(&context)?, request.to_owned_message()).await;
            answer.map(connectrpc::Response::new).map_err(super::connect_error)
        }
    )+};
}

mod deployment;
mod env;
mod execution;
mod key;
mod node;
mod replay;
mod report;
mod secret;
mod session;
mod tag;
mod tenant;
mod trigger;

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::Response;
use connectrpc::{ConnectError, ConnectRpcService, ErrorDetail, Limits, RequestContext};
use http::HeaderMap;
use runnel_host::Result;
use runnel_host::api::Access;
use runnel_types::{Code, Fault};
use serde_json::Value;
use tower::ServiceExt;

use crate::body::BodyLimit;
use crate::proto::{
    self, DeploymentServiceExt, EnvServiceExt, ExecutionServiceExt, KeyServiceExt, Method, NodeServiceExt,
    ReplayServiceExt, ReportServiceExt, SecretServiceExt, SessionServiceExt, TagServiceExt, TenantServiceExt,
    TriggerServiceExt,
};
use crate::{App, Role, Route, TenantLookup, status};

/// The bytes that an upload message may have besides its component.
const UPLOAD_OVERHEAD: usize = 1024;

/// Implements every service. It has no state, because a method finds all that it needs in its [`MethodContext`].
struct Api;

pub(crate) fn routes(app: &App) -> Vec<Route> {
    let services = [
        DeploymentServiceExt::register,
        EnvServiceExt::register,
        ExecutionServiceExt::register,
        KeyServiceExt::register,
        NodeServiceExt::register,
        ReplayServiceExt::register,
        ReportServiceExt::register,
        SecretServiceExt::register,
        SessionServiceExt::register,
        TagServiceExt::register,
        TenantServiceExt::register,
        TriggerServiceExt::register,
    ];
    let router = services.iter().fold(connectrpc::Router::new(), |router, register| register(Arc::new(Api), router));
    let router = Arc::new(router);
    // The service's own limits bound what a compressed body may grow to.
    let bounded = |limit: BodyLimit| {
        let limits = Limits::default().with_max_request_body_size(limit.bytes).with_max_message_size(limit.bytes);
        let service = ConnectRpcService::from_arc(router.clone()).with_limits(limits);
        move |State(app), access, request| answer(MethodContext { app, access }, service, limit, request)
    };
    let handler = bounded(app.body_limit());
    vec![
        Route::connect("/runnel.v1.{service}/{method}", handler.clone()),
        Route::connect("/runnel.v1.KeyService/{method}", handler.clone()).tenant(TenantLookup::RecordByKey),
        Route::connect("/runnel.v1.TenantService/{method}", handler.clone()).tenant(TenantLookup::RecordByHeader),
        Route::connect(proto::ComponentUploadRequest::PATH, bounded(upload_limit(app))),
        // A key without the role `admin` may move or split `production`, if it has the role that the tenant requires.
        Route::connect(proto::TagMoveRequest::PATH, handler.clone()).role(Role::AnyKey),
        Route::connect(proto::TagSplitRequest::PATH, handler).role(Role::AnyKey),
        Route::without_handler("/runnel.v1.{service}/{*rest}", TenantLookup::DataByKey),
        Route::without_handler("/runnel.v1.KeyService/{*rest}", TenantLookup::RecordByKey),
        Route::without_handler("/runnel.v1.TenantService/{*rest}", TenantLookup::RecordByHeader),
    ]
}

/// The limit leaves room for base64, in which JSON carries bytes. The sandbox applies the exact limit.
fn upload_limit(app: &App) -> BodyLimit {
    let bytes = app.config.max_component_bytes.div_ceil(3).saturating_mul(4).saturating_add(UPLOAD_OVERHEAD);
    BodyLimit { bytes, code: Code::COMPONENT_TOO_LARGE, flag: "--max-component-size", ..app.body_limit() }
}

async fn answer(context: MethodContext, service: ConnectRpcService, limit: BodyLimit, request: Request) -> Response {
    let (mut head, body) = request.into_parts();
    head.extensions.insert(context);
    match limit.read(body).await {
        Ok(body) => {
            let Ok(response) = service.oneshot(Request::from_parts(head, Body::from(body))).await;
            response.map(Body::new)
        }
        Err(fault) => error_response(fault, &head.headers),
    }
}

/// Refuses a request in the variant of the protocol that its headers ask for.
pub(crate) fn error_response(fault: Fault, request_headers: &HeaderMap) -> Response {
    connect_error(fault).into_http_response(request_headers).map(Body::new)
}

fn connect_error(fault: Fault) -> ConnectError {
    let error = ConnectError::new(status::of(&fault).1, fault.to_string());
    error.with_detail(ErrorDetail::from_message("runnel.v1.Fault", &proto::Fault::from(fault)))
}

/// What every method gets besides its request: the server, and the authenticated key.
#[derive(Clone)]
struct MethodContext {
    app: App,
    access: Access,
}

impl MethodContext {
    fn of(context: &RequestContext) -> Result<Self, ConnectError> {
        context.extensions().get().cloned().ok_or_else(|| ConnectError::internal("the call was not authenticated"))
    }

    /// Reads a `*_json` field, which may be empty.
    fn json(&self, field: &str, text: &str) -> Result<Option<Value>> {
        let parsed = (!text.is_empty()).then(|| self.app.parse_json(text.as_bytes())).transpose();
        parsed.map_err(|fault| Fault { message: format!("`{field}`: {}", fault.message), ..fault })
    }
}

/// Converts each item of a list.
fn each<From, To>(items: Vec<From>, convert: impl FnMut(From) -> To) -> Vec<To> {
    items.into_iter().map(convert).collect()
}

fn fault(fault: Option<Fault>) -> buffa::MessageField<proto::Fault, buffa::Inline<proto::Fault>> {
    fault.map(proto::Fault::from).into()
}
