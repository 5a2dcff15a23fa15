//! `/healthz` and `/readyz`, for load balancers and supervisors.

use axum::Json;
use axum::extract::State;
use http::Method;
use serde_json::{Value, json};

use crate::{ApiResult, App, Route};

pub(crate) fn routes() -> Vec<Route> {
    vec![Route::new(Method::GET, "/healthz", healthy), Route::new(Method::GET, "/readyz", ready)]
}

async fn healthy() -> Json<Value> {
    Json(json!({ "status": "ok" }))
}

async fn ready(State(app): State<App>) -> ApiResult<Json<Value>> {
    app.host.check_readiness().await?;
    Ok(healthy().await)
}
