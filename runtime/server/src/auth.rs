//! Reads the API key and the tenant's name from a request's headers.

use axum::extract::FromRequestParts;
use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{HeaderMap, HeaderName};
use runnel_host::Result;
use runnel_host::api::Access;
use runnel_types::{Code, Fault};

use crate::App;
use crate::rest::{ApiError, ApiResult};

const TENANT: HeaderName = HeaderName::from_static("runnel-tenant");

pub(crate) fn authenticate(app: &App, headers: &HeaderMap) -> Result<Access> {
    let header = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let Some((_, token)) = header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) else {
        let message = "this needs an API key; send it as `Authorization: Bearer KEY`";
        return Err(Fault::new(Code::UNAUTHENTICATED, message));
    };
    let named_tenant = headers.get(TENANT).map(|name| String::from_utf8_lossy(name.as_bytes()).into());
    app.host.authenticate(token.trim(), named_tenant)
}

/// The headers that [`authenticate`] reads, for checking a key again later.
pub(crate) fn key_headers(headers: &HeaderMap) -> HeaderMap {
    [AUTHORIZATION, TENANT].into_iter().filter_map(|name| Some((name.clone(), headers.get(name)?.clone()))).collect()
}

/// A handler gets the [`Access`] that was checked against its route's [`Role`](crate::Role).
impl FromRequestParts<App> for Access {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &App) -> ApiResult<Self> {
        Ok(parts
            .extensions
            .get()
            .cloned()
            .ok_or_else(|| Fault::new(Code::INTERNAL, "the call was not authenticated"))?)
    }
}
