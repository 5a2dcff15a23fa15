//! `/metrics`, for Prometheus.

use axum::response::IntoResponse;
use http::Method;
use http::header::CONTENT_TYPE;
use runnel_host::api::{Access, metrics};

use crate::{ApiResult, Role, Route};

pub(crate) fn routes() -> Vec<Route> {
    vec![Route::new(Method::GET, "/metrics", scrape).role(Role::AnyKey)]
}

async fn scrape(access: Access) -> ApiResult<impl IntoResponse> {
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], metrics::scrape(&access).await?))
}
