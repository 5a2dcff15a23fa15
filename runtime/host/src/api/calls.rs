//! Service calls, and the deliveries of tables' webhooks, which have the same shape. Every operation needs the role
//! `admin`, because a delivery contains a row whatever the table's permissions say.

use runnel_storage::calls::{self, Cancel};
pub use runnel_storage::calls::{Filter, Status, Submit, parse_time};
use runnel_types::{Code, Fault};
use serde_json::{Value, json};
use ulid::Ulid;

use super::{Access, Page, PageRequest, tables};
use crate::Result;
use crate::telemetry::trace;

/// Calls are stored under the name of the table whose webhook made them. Service calls have no table.
const NO_TABLE: &str = "";

/// The headers of a submission that tie the call to the work of its caller.
#[derive(Debug)]
pub struct CallerTrace {
    /// The header `X-Correlation-Id`.
    pub correlation_id: Option<String>,
    /// The header `traceparent`, which is ignored if it is malformed, as the standard requires.
    pub traceparent: Option<String>,
    /// The header `tracestate`.
    pub tracestate: Option<String>,
}

/// Schedules a call, and returns its id. The submission's own fields take precedence over the caller's headers.
pub async fn submit(access: &Access, mut request: Submit, caller: CallerTrace) -> Result<Ulid> {
    let malformed = || {
        let message = "`traceparent` must be like 00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
        Fault::new(Code::VALIDATION_ERROR, message).with_details(json!({ "field": "traceparent" }))
    };
    let spec = &mut request.spec;
    let given = spec.traceparent.as_deref().map(|given| trace::parse(given).ok_or_else(malformed)).transpose()?;
    let inherited = caller.traceparent.as_deref().and_then(trace::parse).filter(|_| given.is_none());
    let context = given.or(inherited);
    spec.traceparent = context.map(|(id, parent, flags)| format!("00-{id:032x}-{parent:016x}-{flags:02x}"));
    spec.tracestate = caller.tracestate.filter(|state| inherited.is_some() && state.len() <= trace::MAX_STATE_BYTES);
    let trace_id = context.map(|(id, ..)| format!("{id:032x}"));
    let from_header = caller.correlation_id.filter(|id| !id.is_empty());
    spec.correlation_id = spec.correlation_id.take().or(from_header).or(trace_id);
    Ok(access.perform_as_admin(request).await?.id)
}

/// Lists the calls that match, the latest due first.
pub async fn list(access: &Access, filter: Filter, page: PageRequest) -> Result<Page<Value>> {
    access.open_as_admin().await?.read(move |tx| calls::list(tx, NO_TABLE, &filter, &page)).await
}

/// Returns a call with its attempts.
pub async fn get(access: &Access, id: String) -> Result<Value> {
    access.open_as_admin().await?.read(move |tx| calls::get(tx, NO_TABLE, &id)).await
}

/// Cancels a call, and returns the call as it is afterwards.
pub async fn cancel(access: &Access, id: String) -> Result<Value> {
    access.perform_as_admin(Cancel { id: id.clone() }).await?;
    get(access, id).await
}

/// Lists what a table's webhooks have sent or will send.
pub async fn list_deliveries(access: &Access, table: String, filter: Filter, page: PageRequest) -> Result<Page<Value>> {
    let (tenant, table) = tables::open_table_as_admin(access, table).await?;
    tenant.read(move |tx| calls::list(tx, &table, &filter, &page)).await
}

/// Returns a delivery with its attempts.
pub async fn get_delivery(access: &Access, table: String, id: String) -> Result<Value> {
    let (tenant, table) = tables::open_table_as_admin(access, table).await?;
    tenant.read(move |tx| calls::get(tx, &table, &id)).await
}

/// Sends a delivery again.
pub async fn redeliver(access: &Access, table: String, id: String) -> Result<Value> {
    let (tenant, table) = tables::open_table_as_admin(access, table).await?;
    tenant.write(move |tx| calls::redeliver(tx, &table, &id)).await
}
