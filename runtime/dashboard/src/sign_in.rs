//! Signing in. The dashboard asks here whom a key belongs to, and `runnel dev` gets single-use tickets with which a
//! browser fetches the key, so that the key is never in a URL.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use http::header::AUTHORIZATION;
use http::{HeaderMap, Method};
use runnel_control::ADMIN_ROLE;
use runnel_host::api::Access;
use runnel_server::{ApiResult, Role, Route, TenantLookup};
use runnel_types::{Code, Fault};
use serde_json::{Value, json};
use subtle::ConstantTimeEq;
use tokio::sync::Mutex;
use ulid::Ulid;

/// A ticket lasts long enough to start a browser, or to copy the link into one.
const TICKET_LIFETIME: Duration = Duration::from_secs(600);
/// When there are more tickets than this, the oldest is forgotten.
const MAX_TICKETS: usize = 16;

struct Ticket {
    token: String,
    key: String,
    issued: Instant,
}

type Tickets = Arc<Mutex<VecDeque<Ticket>>>;

pub(super) fn routes() -> Vec<Route> {
    let issued = Tickets::default();
    let redeemable = issued.clone();
    vec![
        Route::new(Method::GET, "/api/dashboard/identity", identity).role(Role::AnyKey),
        Route::new(Method::POST, "/api/dashboard/tickets", move |headers| issue(issued, headers)).role(Role::Operator),
        Route::new(Method::POST, "/api/dashboard/tickets/redeem", move |headers| redeem(redeemable, headers)),
        Route::without_handler("/api/dashboard/{*rest}", TenantLookup::None),
    ]
}

async fn identity(access: Access) -> ApiResult<Json<Value>> {
    let key = access.key();
    let tenant = access.own_tenant().map(|tenant| tenant.name.clone());
    Ok(Json(json!({ "name": key.name, "roles": key.roles, "admin": key.has_role(ADMIN_ROLE), "tenant": tenant })))
}

async fn issue(tickets: Tickets, headers: HeaderMap) -> ApiResult<Json<Value>> {
    // A fresh ULID has 80 bits from a cryptographic generator.
    let token = format!("{:020x}{:020x}", Ulid::generate().random(), Ulid::generate().random());
    let mut tickets = tickets.lock().await;
    tickets.truncate(MAX_TICKETS - 1);
    tickets.push_front(Ticket { token: token.clone(), key: bearer(&headers).into(), issued: Instant::now() });
    Ok(Json(json!({ "ticket": token })))
}

async fn redeem(tickets: Tickets, headers: HeaderMap) -> ApiResult<Json<Value>> {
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
