//! `/metrics`, for Prometheus.

use axum::extract::State;
use axum::response::IntoResponse;
use http::HeaderMap;
use http::header::CONTENT_TYPE;

use crate::App;
use crate::auth::authenticate;
use crate::rest::ApiResult;

/// The server's admin key gets every tenant's series unless it names one, and any other key its own tenant's.
pub(crate) async fn answer(State(app): State<App>, headers: HeaderMap) -> ApiResult<impl IntoResponse> {
    let access = authenticate(&app, &headers)?;
    let sees_all = access.require_operator().is_ok() && !headers.contains_key("runnel-tenant");
    let only = if sees_all { None } else { Some(access.active_record()?) };
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], app.host.metrics(only.as_deref()).await?))
}
