//! Reads the API key and the tenant's name from a request's headers.

use axum::extract::FromRequestParts;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use http::request::Parts;
use runnel_host::Result;
use runnel_host::api::Access;
use runnel_types::{Code, Fault};

use crate::App;
use crate::rest::{ApiError, ApiResult};

pub(crate) fn authenticate(app: &App, headers: &HeaderMap) -> Result<Access> {
    let header = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let Some((_, token)) = header.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) else {
        let message = "this needs an API key; send it as `Authorization: Bearer KEY`";
        return Err(Fault::new(Code::UNAUTHENTICATED, message));
    };
    let named_tenant = headers.get("runnel-tenant").map(|name| String::from_utf8_lossy(name.as_bytes()).into());
    app.host.authenticate(token.trim(), named_tenant)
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
