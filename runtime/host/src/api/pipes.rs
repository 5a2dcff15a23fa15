//! Pipes, and the log of the rows that they could not write. Every operation needs the role `admin`.

use runnel_storage::pipes::{self, Replay};
pub use runnel_storage::pipes::{DeployedPipe, EntryStatus, PipeLogEntry, Replayed, Status};
use runnel_storage::tags::LATEST;
use runnel_types::{Code, Fault};
use ulid::Ulid;

use super::{Access, Page, tables};
use crate::Result;

/// Lists the pipes of the version of a flow that a tag points at. The default tag is `latest`.
pub async fn of_flow(access: &Access, flow: String, tag: Option<String>) -> Result<Vec<DeployedPipe>> {
    access.open_as_admin().await?.read(move |tx| pipes::of_flow(tx, &flow, tag.as_deref().unwrap_or(LATEST))).await
}

/// Lists the pipes that write to a table.
pub async fn of_table(access: &Access, table: String) -> Result<Vec<DeployedPipe>> {
    let (tenant, table) = tables::open_table_as_admin(access, table).await?;
    tenant.read(move |tx| pipes::of_table(tx, &table)).await
}

/// Returns how much the pipe log holds.
pub async fn log_status(access: &Access) -> Result<Status> {
    Ok(access.open_as_admin().await?.maintenance.pipe_log().status().await?)
}

/// Lists the entries of the pipe log, oldest first.
pub async fn log_entries(
    access: &Access,
    status: Option<EntryStatus>,
    limit: Option<u32>,
    cursor: Option<String>,
) -> Result<Page<PipeLogEntry>> {
    let page = access.open_as_admin().await?.maintenance.pipe_log().entries(status, limit, cursor).await?;
    Ok(Page { items: page.items, next_cursor: page.next_cursor })
}

/// Deletes an entry of the pipe log, so that its row is never written.
pub async fn delete_log_entry(access: &Access, id: Ulid) -> Result<()> {
    if access.open_as_admin().await?.maintenance.pipe_log().remove(id).await? {
        return Ok(());
    }
    Err(Fault::new(Code::ENTRY_NOT_FOUND, format!("the pipe log has no entry {id}; it may have been replayed")))
}

/// Tries at once to write the pending rows of the pipe log, and with `include_discarded` the discarded rows too.
pub async fn replay_log(access: &Access, include_discarded: bool) -> Result<Replayed> {
    let which = if include_discarded { Replay::All } else { Replay::Pending };
    Ok(access.open_as_admin().await?.maintenance.pipe_log().replay(which).await?)
}
