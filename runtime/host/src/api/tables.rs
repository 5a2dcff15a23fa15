//! Users' tables and their rows.
//!
//! Changing a schema and importing need the role `admin`. Any key may attempt the other operations, and the table's own
//! permissions then decide.

use runnel_storage::Actor;
pub use runnel_storage::tables::{
    Aggregate, AuditEntry, AuditTrail, Count, Deleted, Filter, Function, Get, Groups, Imported, InsertBatch, Measure,
    Operator, Order, Query, Rows, Save, Saved, SchemaEdit, TableInfo, Target,
};
use runnel_storage::tables::{Delete, Describe, Export, Import, List, Purge, Restore, Selection};
use serde_json::{Value, json};
use ulid::Ulid;

use super::{Access, Page};
use crate::{Result, TenantHandle, ddl};

/// Lists the tenant's tables.
pub async fn list(access: &Access) -> Result<Vec<TableInfo>> {
    access.perform(List).await
}

/// Returns a table's declaration.
pub async fn describe(access: &Access, table: String) -> Result<TableInfo> {
    access.perform(Describe { table }).await
}

/// Creates or drops a table, or adds or removes a column.
pub async fn edit_schema(access: &Access, edit: SchemaEdit) -> Result<()> {
    ddl::migrate(&*access.open_as_admin().await?, move |tx| Ok(((), edit.apply(tx)?))).await.map(drop)
}

/// Returns a page of the rows that match.
pub async fn query(access: &Access, request: Query) -> Result<Rows> {
    access.perform(request).await
}

/// Counts the rows that match.
pub async fn count(access: &Access, request: Count) -> Result<u64> {
    access.perform(request).await
}

/// Computes sums, extremes and averages by group.
pub async fn aggregate(access: &Access, request: Aggregate) -> Result<Groups> {
    access.perform(request).await
}

/// Returns a row, or `None` if there is no such row.
pub async fn get_row(access: &Access, request: Get) -> Result<Option<Value>> {
    access.perform(request).await
}

/// Inserts, updates or upserts a row. It returns `None` if the row to update does not exist.
pub async fn save_row(access: &Access, request: Save) -> Result<Option<Saved>> {
    access.perform(request).await
}

/// Inserts all the rows or none, and returns their ids.
pub async fn insert_rows(access: &Access, request: InsertBatch) -> Result<Vec<Ulid>> {
    access.perform(request).await
}

/// Deletes a row, and returns whether it existed. With `purge` it is gone for good, even if the table deletes softly.
pub async fn delete_row(access: &Access, table: String, id: String, purge: bool) -> Result<bool> {
    if purge {
        access.perform(Purge { table, id }).await
    } else {
        Ok(access.perform(Delete { table, selection: Selection::Id(id) }).await? > 0)
    }
}

/// Brings a softly deleted row back, and returns it. A key that may not read the row gets only its id.
pub async fn restore_row(access: &Access, table: String, id: String) -> Result<Option<Value>> {
    if !access.perform(Restore { table: table.clone(), id: id.clone() }).await? {
        return Ok(None);
    }
    let row = access.perform(Get { table, id: id.clone(), ..Get::default() }).await.ok().flatten();
    Ok(Some(row.unwrap_or_else(|| json!({ "_id": id }))))
}

/// Lists the changes to a table's rows, newest first.
pub async fn audit_trail(access: &Access, request: AuditTrail) -> Result<Page<AuditEntry>> {
    let page = access.perform(request).await?;
    Ok(Page { items: page.items, next_cursor: page.next_cursor })
}

/// Allows one import to receive and read its file, and keeps the tenant open meanwhile.
pub struct ImportPermit {
    tenant: TenantHandle,
    _permit: Option<tokio::sync::OwnedSemaphorePermit>,
}

impl ImportPermit {
    /// Returns the account that is charged for the memory that reading the file takes.
    pub fn memory(&self) -> runnel_types::memory::MemoryAccount {
        self.tenant.memory.clone()
    }
}

/// Waits until the tenant may begin another import. The caller keeps the permit until [`import`] has returned.
pub async fn begin_import(access: &Access) -> Result<ImportPermit> {
    let tenant = access.open_as_admin().await?;
    Ok(ImportPermit { _permit: tenant.admission.import_permit().await, tenant })
}

/// Stores all of `rows` or none. Each row comes with its line in the file, which errors name. With `update`, a row
/// whose `_id` exists overwrites the stored row.
///
/// The tenant's writer is held while `rows` is read, so the iterator must not wait for a client.
pub async fn import(
    access: &Access,
    table: String,
    update: bool,
    rows: impl Iterator<Item = Result<(u64, Value)>> + Send + 'static,
) -> Result<Imported> {
    let (tenant, actor) = (access.open_as_admin().await?, access.actor());
    let store = move |tx: &mut _| {
        let mut import = Import::begin(tx, &actor, &table, update)?;
        for row in rows {
            let (line, row) = row?;
            import.add(line, row)?;
        }
        import.finish()
    };
    tenant.write(store).await
}

/// Starts to read all the rows that match. The table's permissions are checked when a page is read.
pub async fn export(access: &Access, table: String, filters: Vec<Filter>) -> Result<ExportCursor> {
    let next = Some(Export { table, filters, after: None });
    Ok(ExportCursor { tenant: access.open().await?, actor: access.actor(), next })
}

/// An export in progress. It keeps the tenant open, so that all its pages come from the same database.
pub struct ExportCursor {
    tenant: TenantHandle,
    actor: Actor,
    next: Option<Export>,
}

impl ExportCursor {
    /// Reads the next page of rows, or returns `None` after the last page.
    pub async fn next_page(&mut self) -> Result<Option<Vec<Value>>> {
        let Some(request) = self.next.take() else { return Ok(None) };
        let rows = self.tenant.database().perform(request.clone(), self.actor.clone()).await?;
        let last_id = rows.last().and_then(|row| row["_id"].as_str()?.parse().ok());
        self.next = last_id.map(|id| Export { after: Some(id), ..request });
        Ok(Some(rows))
    }
}

/// Opens the tenant for a key with the role `admin`, and returns it with the declared name of a table that must exist.
pub(super) async fn open_table_as_admin(access: &Access, table: String) -> Result<(TenantHandle, String)> {
    let tenant = access.open_as_admin().await?;
    let name = tenant.database().perform(Describe { table }, access.actor()).await?.name;
    Ok((tenant, name))
}
