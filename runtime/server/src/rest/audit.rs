//! `/api/audit`: the writes to the store and to the links.

use axum::Json;
use http::Method;
use runnel_host::api::Access;
use runnel_host::api::audit::{self, Subject};
use runnel_types::{Code, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use ulid::Ulid;

use super::extract::Query;
use super::schema::{Cursor, Limit, Millis, Name, Object};
use crate::{ApiResult, Route};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::rest(Method::GET, "/api/audit/store", of_store)
            .doc("store", "auditStore", "Writes to the store, newest first.")
            .errors(&[Code::VALIDATION_ERROR]),
        Route::rest(Method::GET, "/api/audit/links", of_links)
            .doc("links", "auditLinks", "Writes to the links, newest first.")
            .errors(&[Code::VALIDATION_ERROR]),
    ]
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct AuditQuery {
    #[schemars(with = "Option<Name>")]
    namespace: Option<String>,
    #[schemars(with = "Option<Name>")]
    key: Option<String>,
    #[schemars(with = "Option<Limit>")]
    limit: Option<u32>,
    #[schemars(with = "Option<Cursor>")]
    cursor: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Writes {
    items: Vec<Write>,
    next_cursor: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct Write {
    #[schemars(with = "Millis")]
    at: Timestamp,
    action: String,
    namespace: String,
    key: Option<String>,
    #[schemars(with = "Option<String>")]
    execution_id: Option<Ulid>,
    api_key: Option<String>,
    #[schemars(with = "Object")]
    details: Value,
}

async fn of_store(access: Access, Query(query): Query<AuditQuery>) -> ApiResult<Json<Writes>> {
    list(&access, Subject::Store, query).await
}

async fn of_links(access: Access, Query(query): Query<AuditQuery>) -> ApiResult<Json<Writes>> {
    list(&access, Subject::Links, query).await
}

async fn list(access: &Access, subject: Subject, query: AuditQuery) -> ApiResult<Json<Writes>> {
    let AuditQuery { namespace, key, limit, cursor } = query;
    let page = audit::list(access, audit::List { subject, namespace, key, limit, cursor }).await?;
    Ok(Json(Writes { items: page.items.into_iter().map(Write::from).collect(), next_cursor: page.next_cursor }))
}

impl From<audit::DataAuditEntry> for Write {
    fn from(found: audit::DataAuditEntry) -> Self {
        let audit::DataAuditEntry { at, action, namespace, key, execution_id, api_key, details } = found;
        Self { at, action, namespace, key, execution_id, api_key, details }
    }
}
