//! Promotes or rolls back an automatic split of a tag when its timer fires.

use std::sync::Arc;

use runnel_storage::Tx;
use runnel_storage::quota::exempt;
use runnel_storage::tags::{canary, split};
use ulid::Ulid;

use crate::{Result, Tenant};

/// Checks a split in a background task. Its timer is already set again, so a failure only delays the decision.
pub(in crate::tenant) fn spawn_check(tenant: &Arc<Tenant>, id: Ulid) {
    let tenant = tenant.keep_open();
    tokio::spawn(async move {
        if let Err(error) = check(&tenant, id).await {
            tracing::warn!(tenant = tenant.name(), %error, "a split could not be judged");
        }
    });
}

/// Compares the runs of the split's two versions, and changes its percentage if its policy says so.
async fn check(tenant: &Arc<Tenant>, id: Ulid) -> Result<()> {
    let gather = move |tx: &mut Tx| {
        split::find(tx, id)?.map(|split| canary::figures(tx, &split).map(|figures| (figures, split))).transpose()
    };
    let Some((figures, split)) = tenant.read(gather).await? else { return Ok(()) };
    let verdict = split
        .policy
        .as_ref()
        .and_then(|policy| policy.evaluate(figures, split.percent, tenant.now() - split.stepped_at));
    let Some((percent, reason)) = verdict else { return Ok(()) };
    tracing::info!(
        tenant = tenant.name(),
        flow = split.flow,
        tag = split.tag,
        version = split.version,
        percent,
        reason,
        "a split takes a step"
    );
    tenant.configure(exempt(move |tx| split::step(tx, &split, percent, reason, figures))).await
}
