//! Who a key is, and tickets, by which `runnel dev` hands a browser its key without putting it in a URL.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::State;
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use http::HeaderMap;
use http::header::AUTHORIZATION;
use runnel_control::ADMIN_ROLE;
use runnel_types::{Code, Fault};
use serde_json::{Value, json};
use subtle::ConstantTimeEq;
use tokio::sync::Mutex;
use ulid::Ulid;

use crate::App;
use crate::auth::authenticate;
use crate::rest::ApiResult;

/// Time to start a browser, or to copy the link into one.
const TICKET_LIFETIME: Duration = Duration::from_secs(600);
/// Past this many, the oldest is forgotten.
const MAX_TICKETS: usize = 16;

struct Ticket {
    token: String,
    key: String,
    issued: Instant,
}

type Tickets = Extension<Arc<Mutex<VecDeque<Ticket>>>>;

pub(super) fn routes() -> Router<App> {
    let tickets: Tickets = Extension(Arc::default());
    Router::new()
        .route("/api/dashboard/identity", get(identity))
        .route("/api/dashboard/tickets", post(issue))
        .route("/api/dashboard/tickets/redeem", post(redeem))
        .layer(tickets)
}

async fn identity(State(app): State<App>, headers: HeaderMap) -> ApiResult<Json<Value>> {
    let key = authenticate(&app, &headers)?.key().clone();
    let tenant = key.tenant.and_then(|id| app.host.control().tenant_by_id(id)).map(|tenant| tenant.name.clone());
    Ok(Json(json!({ "name": key.name, "roles": key.roles, "admin": key.has_role(ADMIN_ROLE), "tenant": tenant })))
}

async fn issue(State(app): State<App>, Extension(tickets): Tickets, headers: HeaderMap) -> ApiResult<Json<Value>> {
    authenticate(&app, &headers)?.require_operator()?;
    // A fresh ULID has 80 bits from a cryptographic generator.
    let token = format!("{:020x}{:020x}", Ulid::generate().random(), Ulid::generate().random());
    let mut tickets = tickets.lock().await;
    tickets.truncate(MAX_TICKETS - 1);
    tickets.push_front(Ticket { token: token.clone(), key: bearer(&headers).into(), issued: Instant::now() });
    Ok(Json(json!({ "ticket": token })))
}

async fn redeem(Extension(tickets): Tickets, headers: HeaderMap) -> ApiResult<Json<Value>> {
    let mut tickets = tickets.lock().await;
    tickets.retain(|ticket| ticket.issued.elapsed() < TICKET_LIFETIME);
    let given = bearer(&headers).as_bytes();
    let position = tickets.iter().position(|ticket| ticket.token.as_bytes().ct_eq(given).into());
    let spent = || Fault::new(Code::UNAUTHENTICATED, "this sign-in link is used or has expired; sign in with a key");
    Ok(Json(json!({ "key": position.and_then(|position| tickets.remove(position)).ok_or_else(spent)?.key })))
}

fn bearer(headers: &HeaderMap) -> &str {
    let header = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    header.map_or("", |(_, token)| token.trim())
}
