//! Reads a tenant's domain events, or follows them as they become durable. Every operation needs the role `admin`.

use std::time::Duration;

use runnel_storage::events;
pub use runnel_storage::events::{Batch, Event, Kind, Selection};
use runnel_storage::quota::exempt;
use tokio::sync::watch;
use tokio::time::Instant;

use super::Access;
use crate::{Result, TenantHandle};

/// A watch renews its subscription this often, which is well before the subscription expires.
const RENEW_EVERY: Duration = Duration::from_secs(60);
/// Proxies close a connection that is silent for much longer.
const MAX_SILENCE: Duration = Duration::from_secs(15);

/// A live reader. It holds a position and no events, so a slow one costs no memory and misses nothing.
pub struct EventWatch {
    tenant: TenantHandle,
    selection: Selection,
    position: u64,
    is_behind: bool,
    renew_at: Instant,
    appended: watch::Receiver<()>,
}

/// Reads one page of events after a cursor.
pub async fn read(access: &Access, cursor: Option<String>, selection: Selection) -> Result<Batch> {
    let read =
        move |tx: &mut _| events::position(tx, cursor.as_deref()).and_then(|at| events::read(tx, at, &selection));
    access.open_as_admin().await?.read(read).await
}

/// Lists the kinds of event that are switched on.
pub async fn kinds(access: &Access) -> Result<Vec<Kind>> {
    access.open_as_admin().await?.read(events::switched_on).await
}

/// Switches these kinds of event on and the others off, and returns the kinds that are on.
pub async fn set_kinds(access: &Access, kinds: Vec<Kind>) -> Result<Vec<Kind>> {
    access.open_as_admin().await?.write(exempt(move |tx| events::switch_on(tx, &kinds))).await
}

/// Subscribes to the selected kinds of event, and follows them from a cursor.
pub async fn watch(access: &Access, cursor: Option<String>, selection: Selection) -> Result<EventWatch> {
    let tenant = access.open_as_admin().await?;
    let (appended, kinds) = (tenant.subscribers.events(), selection.kinds.clone());
    let start = move |tx: &mut _| events::subscribe(tx, &kinds).and_then(|()| events::position(tx, cursor.as_deref()));
    let position = tenant.write(exempt(start)).await?;
    let renew_at = Instant::now() + RENEW_EVERY;
    Ok(EventWatch { tenant, selection, position, is_behind: true, renew_at, appended })
}

impl EventWatch {
    /// Returns the next events, or an empty batch if none came for a while. It returns `None` once the tenant closes.
    pub async fn next(&mut self) -> Option<Result<Batch>> {
        if !self.is_behind {
            let appended = tokio::time::timeout(MAX_SILENCE, self.appended.changed());
            self.tenant.lifecycle.closing.run_until_cancelled(appended).await;
        }
        if !self.tenant.lifecycle.closing.is_cancelled() { Some(self.read().await) } else { None }
    }

    async fn read(&mut self) -> Result<Batch> {
        if self.renew_at <= Instant::now() {
            let kinds = self.selection.kinds.clone();
            self.tenant.write(exempt(move |tx| events::subscribe(tx, &kinds))).await?;
            self.renew_at = Instant::now() + RENEW_EVERY;
        }
        let (after, selection) = (self.position, self.selection.clone());
        let batch = self.tenant.read(move |tx| events::read(tx, after, &selection)).await?;
        (self.position, self.is_behind) = (batch.position, batch.more);
        Ok(batch)
    }
}
