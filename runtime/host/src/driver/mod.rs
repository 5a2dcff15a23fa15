//! Carries out the engine's commands for one run, from when it gets a slot until it ends or parks.

mod context;
mod drive;
mod dry;
mod nodes;
mod replay;
mod rerun;
mod translate;

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use drive::Driver;
pub use dry::DryRun;
pub(crate) use dry::dry_run;
use futures_util::FutureExt;
pub use rerun::{Candidate, Difference, DifferenceKind, Export, Replayed};
use runnel_storage::executions::{self, Ending};
use runnel_storage::{Error, Journal, Result};
use runnel_types::{Code, Fault};
use ulid::Ulid;

use crate::Tenant;
use crate::scheduler::Slot;
use crate::tenant::Presence;

/// Drives a run that has just been admitted, and may not be stored yet.
pub(crate) fn spawn_new(tenant: Arc<Tenant>, journal: Journal, slot: Slot) {
    let id = journal.start().id;
    let presence = Presence::claim(tenant.clone(), id);
    tokio::spawn(async move {
        let drive = async { Driver::begin(&tenant, journal.clone(), &presence, slot).await?.drive().await };
        if let Err(error) = caught(drive).await {
            // Its caller may have been told that it is accepted, so it needs a row to fail or go on from.
            journal.save();
            give_up(&tenant, id, error).await;
        }
    });
}

/// Loads a run and drives it, if it has work to do.
pub(crate) fn spawn_stored(tenant: Arc<Tenant>, id: Ulid, slot: Slot) {
    let presence = Presence::claim(tenant.clone(), id);
    tokio::spawn(async move {
        let drive = async {
            match Journal::load(tenant.database(), id).await? {
                Some(loaded) => Driver::resume(&tenant, loaded, &presence, slot).await?.drive().await,
                None => Ok(()),
            }
        };
        if let Err(error) = caught(drive).await {
            give_up(&tenant, id, error).await;
        }
    });
}

/// A defect that one run trips over fails that run alone.
async fn caught(drive: impl Future<Output = Result<()>>) -> Result<()> {
    let defect =
        || Fault::new(Code::INTERNAL, "the run met a defect in Runnel; the server's log has the details").into();
    AssertUnwindSafe(drive).catch_unwind().await.unwrap_or_else(|_| Err(defect()))
}

async fn give_up(tenant: &Tenant, id: Ulid, error: Error) {
    match error {
        // Whatever made the run stale, or closed the database, also sees to what becomes of the run.
        Error::Stale | Error::Closed => {}
        error if error.is_transient() => tenant.upkeep.recover(),
        error => {
            tracing::error!(tenant = tenant.name(), execution = %id, %error, "a run cannot go on");
            let ending = Ending::Failed(error.into());
            if tenant.write(move |tx| executions::abort(tx, id, &ending)).await.is_err() {
                tenant.upkeep.recover();
            }
        }
    }
}
