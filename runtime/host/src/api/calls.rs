//! Service calls, and the deliveries of tables' webhooks, which have the same shape. Every operation needs the role
//! `admin`, because a delivery contains a row whatever the table's permissions say.

use runnel_storage::calls::{self, Cancel};
pub use runnel_storage::calls::{Filter, Status, Submit, parse_time};
use serde_json::Value;
use ulid::Ulid;

use super::{Access, Page, PageRequest, tables};
use crate::Result;

/// Calls are stored under the name of the table whose webhook made them. Service calls have no table.
const NO_TABLE: &str = "";

/// Schedules a call, and returns its id.
pub async fn submit(access: &Access, request: Submit) -> Result<Ulid> {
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
