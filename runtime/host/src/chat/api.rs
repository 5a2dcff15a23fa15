//! Requests to the chat services. Tokens travel as placeholders, so no error can hold one.

use std::time::Duration;

use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method};
use runnel_channels::chat::{Refusal, Remedy};
use runnel_channels::{telegram, whatsapp};
use runnel_flow::ChatSpec;
use runnel_outbound::{Request, Response, Secret, Timeouts};
use runnel_types::{Code, Fault};
use serde_json::Value;

use crate::Tenant;

/// Longer than Telegram holds a poll.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(70);

/// A service's address and the token for it, as they were when this was made.
#[derive(Clone)]
pub(super) struct Api {
    pub(super) url: String,
    pub(super) token: Secret,
}

impl Api {
    pub(super) fn new(tenant: &Tenant, spec: &ChatSpec) -> Self {
        // No run has the tenant's id, so no flow can learn this placeholder.
        let placeholder = tenant.key.placeholder(tenant.id(), &spec.token);
        Self { url: spec.api_url.clone(), token: tenant.catalogue.secret(&spec.token, placeholder) }
    }

    /// Calls a method of the Bot API.
    pub(super) async fn telegram(&self, tenant: &Tenant, method: &str, params: &Value) -> Result<Value, Refusal> {
        self.telegram_with(tenant, method, "application/json", params.to_string().into()).await
    }

    pub(super) async fn telegram_with(
        &self,
        tenant: &Tenant,
        method: &str,
        content_type: &str,
        body: Vec<u8>,
    ) -> Result<Value, Refusal> {
        let url = format!("{}/bot{}/{method}", self.url, self.token.placeholder);
        telegram::result(&self.send(tenant, request(&url, Some((content_type, body)))?).await?)
    }

    /// Posts to a path of the Graph API, or without a body gets it.
    pub(super) async fn whatsapp(&self, tenant: &Tenant, path: &str, body: Option<&Value>) -> Result<Value, Refusal> {
        let body = body.map(|body| ("application/json", body.to_string().into()));
        whatsapp::result(&self.send(tenant, self.authorized(request(&format!("{}/{path}", self.url), body)?)).await?)
    }

    pub(super) fn authorized(&self, mut request: Request) -> Request {
        let bearer = HeaderValue::try_from(format!("Bearer {}", self.token.placeholder));
        request.headers.extend(bearer.ok().map(|bearer| (AUTHORIZATION, bearer)));
        request
    }

    pub(super) async fn send(&self, tenant: &Tenant, request: Request) -> Result<Response, Refusal> {
        tenant.send(request, std::slice::from_ref(&self.token), None).await.map_err(refusal)
    }
}

/// A POST of the body, or a GET.
pub(super) fn request(url: &str, body: Option<(&str, Vec<u8>)>) -> Result<Request, Refusal> {
    let invalid =
        |error| refusal(Fault::new(Code::HTTP_INVALID_REQUEST, format!("a URL of the bot is not valid: {error}")));
    let content_type = body.as_ref().and_then(|(content_type, _)| HeaderValue::try_from(*content_type).ok());
    Ok(Request {
        method: if body.is_some() { Method::POST } else { Method::GET },
        url: url.parse().map_err(invalid)?,
        headers: HeaderMap::from_iter(content_type.map(|value| (CONTENT_TYPE, value))),
        body: body.map(|(_, body)| body).unwrap_or_default().into(),
        timeouts: Timeouts { first_byte: Some(ANSWER_TIMEOUT), ..Timeouts::default() },
    })
}

/// A fault that arose on this side or on the way.
pub(super) fn refusal(fault: Fault) -> Refusal {
    let passing =
        fault.is_any(&[Code::HTTP_TIMEOUT, Code::HTTP_CONNECTION_FAILED, Code::UNAVAILABLE, Code::LIMIT_EXCEEDED]);
    Refusal { fault, remedy: if passing { Remedy::Retry } else { Remedy::None } }
}
