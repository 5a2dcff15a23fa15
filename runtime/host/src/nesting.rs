//! Gives a request's form and query keys the shape that the edition of their reader expects.
//!
//! The versions behind one URL can have different editions, so the edition is looked up for each such request. Requests
//! without brackets in their keys never come here.

use std::sync::Arc;

use runnel_channels::webhook::FlatEvent;
use runnel_flow::Edition;
use runnel_storage::journal::Start;
use runnel_storage::sessions::{self, SessionRequest};
use runnel_storage::{Error, executions, tags};
use runnel_types::Json;
use ulid::Ulid;

use crate::{Result, Tenant};

/// Returns the event with nested keys, or `None` if this version of the flow reads flat ones.
async fn for_version(tenant: &Tenant, flat: FlatEvent, flow: &Arc<str>, version: u32) -> Result<Option<Json>> {
    if tenant.catalogue.flow(flow, version).await?.snapshot().edition() < Edition::Two {
        return Ok(None);
    }
    tenant.compute(move || flat.nested()).await.map(Some)
}

/// Returns the event for a webhook's `dedupe` and session key, which come from the flow's latest file.
pub(crate) async fn for_keys(tenant: &Tenant, flat: FlatEvent, flow: &str) -> Result<Option<Json>> {
    match tenant.catalogue.binding(flow, tags::LATEST).await {
        Ok(latest) => for_version(tenant, flat, &latest.flow, latest.version).await,
        Err(_) => Ok(None),
    }
}

/// Returns the event for a new run, or for the run of its session that will get it instead.
pub(crate) async fn for_start(
    tenant: &Tenant,
    flat: FlatEvent,
    start: &Start,
    session: Option<&SessionRequest>,
) -> Result<Option<Json>> {
    let mut reader = None;
    if let Some(key) = session.map(|session| session.key.clone()) {
        let start = start.clone();
        reader = tenant.read(move |tx| sessions::next_reader(tx, start, &key)).await?;
    }
    let (flow, version) = reader.unwrap_or((start.flow.clone(), start.version));
    for_version(tenant, flat, &flow, version).await
}

/// Returns the event for a run that is answered through a resume link.
pub(crate) async fn for_run(tenant: &Tenant, flat: FlatEvent, id: Ulid) -> Result<Option<Json>> {
    match tenant.database().read(move |tx| executions::summary(tx, id)).await {
        Ok(run) => for_version(tenant, flat, &run.flow.into(), run.version).await,
        // Answering the link reports that the run is gone.
        Err(Error::Refused(_)) => Ok(None),
        Err(error) => Err(error.into()),
    }
}
