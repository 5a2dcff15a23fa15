//! Flows as a whole: listing, running, fetching and deleting them, and the tenant's default failure handler.

use runnel_channels::internal;
use runnel_storage::executions::{self, Summary};
pub use runnel_storage::flows::FlowInfo;
pub use runnel_storage::flows::sources::Source;
use runnel_storage::flows::{self, sources};
use runnel_storage::quota::exempt;
pub use runnel_storage::reactions::DefaultHandler;
use runnel_storage::tags::{self, LATEST};
use runnel_storage::{Error, Tx, deployments, reactions};
use runnel_types::memory::MemoryReservation;
use runnel_types::{Fault, Json};

use super::Access;
use super::deployments::Deployment;
use crate::Result;

/// How many runs one operation cancels. They are few enough that other runs do not wait long for the writer.
const CANCEL_BATCH: usize = 100;
/// The memory that reading a file is charged, in multiples of its size. The reply holds it too, perhaps in base64.
const FILE_COPIES: usize = 3;

/// Lists one flow, or all flows.
pub async fn list(access: &Access, flow: Option<String>) -> Result<Vec<FlowInfo>> {
    access.open_as_admin().await?.read(move |tx| flows::list(tx, flow.as_deref())).await
}

/// Starts a run without a trigger, and returns once it is stored. The default tag is `latest`.
pub async fn run(access: &Access, flow: &str, tag: Option<&str>, input: Json) -> Result<Summary> {
    let tenant = access.open_as_admin().await?;
    let binding = tenant.catalogue.binding(flow, tag.unwrap_or(LATEST)).await?;
    let now = tenant.now();
    let id = tenant.runs.new_id(now);
    let start = binding.start(id, now, internal::manual(input, now));
    let start = tenant.read(move |tx| flows::check_input(tx, &start).map(|()| start)).await?;
    let _place = tenant.admission.admit(&tenant.record().limits, false).await?;
    let store = move |tx: &mut Tx| executions::create(tx, start, Vec::new()).and_then(|()| executions::summary(tx, id));
    tenant.write(store).await.inspect_err(|_| tenant.admission.refund())
}

/// Lists the files of the version that the tag `target` names, or else of the latest.
pub async fn sources(access: &Access, flow: String, target: Option<String>) -> Result<(Deployment, Vec<Source>)> {
    let read = move |tx: &mut Tx| {
        let deployment = deployments::at_tag(tx, &flow, target.as_deref().unwrap_or(LATEST))?;
        sources::list(tx, &deployment).map(|files| (deployment, files))
    };
    access.open_as_admin().await?.read(read).await
}

/// Reads one of the files that [`sources`] lists. The reservation is the charge for it and for the reply.
pub async fn file(access: &Access, digest: String) -> Result<(Vec<u8>, MemoryReservation)> {
    let tenant = access.open_as_admin().await?;
    let mut memory = tenant.memory.reservation();
    let read = move |tx: &mut Tx| {
        let charge = |bytes: usize| memory.try_resize(bytes * FILE_COPIES).map_err(|full| full.for_request().into());
        let content = sources::content(tx, &digest, charge)?;
        Ok((content, memory))
    };
    tenant.read(read).await
}

/// Deletes a flow, and gives the number of runs that it canceled.
///
/// Without `force`, a flow that has unfinished runs or that something else uses is refused. With it, the runs are
/// canceled once nothing can start another. If that is interrupted, the rest of them go on to their ends.
pub async fn delete(access: &Access, flow: String, force: bool) -> Result<u32> {
    let (tenant, by) = (access.open_as_admin().await?, access.author());
    let (names, author, may_release) = ([flow.clone()], by.clone(), access.require_production_role());
    let delete = move |tx: &mut Tx| {
        if !force {
            deployments::require_flow(tx, &names[0])?;
            flows::require_no_callers(tx, &names, &[])?;
            flows::require_no_runs(tx, &names[0])?;
        }
        delete_checked(tx, &names[0], &may_release, &author)?;
        if force { flows::unfinished_runs(tx, &names[0], u32::MAX) } else { Ok(Vec::new()) }
    };
    let (mut runs, mut canceled) = (tenant.configure(exempt(delete)).await?, 0);
    // The newest are canceled first, because the end of a run starts the one that is queued behind it.
    runs.sort_unstable_by(|one, other| other.cmp(one));
    for batch in runs.chunks(CANCEL_BATCH) {
        let (batch, by) = (batch.to_vec(), by.clone());
        let cancel = move |tx: &mut Tx| {
            batch.into_iter().try_fold(0, |count, run| match executions::cancel(tx, run, &by) {
                Ok(_) => Ok(count + 1),
                // The run has ended meanwhile.
                Err(Error::Refused(_)) => Ok(count),
                Err(error) => Err(error),
            })
        };
        canceled += tenant.write(exempt(cancel)).await?;
    }
    Ok(canceled)
}

/// Deletes a flow, unless it is in production and `may_release` says that the key must not change that tag.
pub(super) fn delete_checked(
    tx: &mut Tx,
    flow: &str,
    may_release: &Result<(), Fault>,
    by: &str,
) -> runnel_storage::Result<()> {
    if tags::get(tx, flow, "production")?.version.is_some() {
        may_release.clone()?;
    }
    flows::delete(tx, flow, by)
}

/// Gives the flow that handles the failures of the flows without an `on_failure`, if there is one.
pub async fn default_handler(access: &Access) -> Result<Option<DefaultHandler>> {
    access.open_as_admin().await?.read(reactions::default_handler).await
}

/// Sets or removes the tenant's default failure handler.
pub async fn set_default_handler(access: &Access, handler: Option<DefaultHandler>) -> Result<()> {
    access.open_as_admin().await?.write(exempt(move |tx| reactions::set_default_handler(tx, handler.as_ref()))).await
}
