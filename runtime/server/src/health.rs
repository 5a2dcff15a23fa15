//! `/healthz` and `/readyz`, for load balancers and supervisors.

use axum::Json;
use axum::extract::State;
use http::Method;
use runnel_types::{Code, Fault};
use serde_json::{Value, json};

use crate::{ApiResult, App, Route};

pub(crate) fn routes() -> Vec<Route> {
    vec![Route::new(Method::GET, "/healthz", healthy), Route::new(Method::GET, "/readyz", ready)]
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
