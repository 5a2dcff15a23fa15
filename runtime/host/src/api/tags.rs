//! Tags, which are the movable names of a flow's versions, and splits of a tag between two versions.

use std::collections::BTreeSet;

use runnel_flow::Fallback;
use runnel_storage::quota::exempt;
pub use runnel_storage::tags::canary::{Figures, Policy, Sample};
pub use runnel_storage::tags::split::Split;
pub use runnel_storage::tags::{Overrides, Tag, TagEvent, TagKind};
use runnel_storage::{Tx, deployments, flows, tags};

use super::Access;
use crate::{Result, TenantHandle};

/// Lists the tags of one flow, or of all flows.
pub async fn list(access: &Access, flow: Option<String>) -> Result<Vec<Tag>> {
    let read = move |tx: &mut _| {
        let mut flows: Vec<_> = deployments::list(tx, flow.as_deref())?.into_iter().map(|found| found.flow).collect();
        flows.dedup();
        flows.iter().map(|flow| tags::list(tx, flow)).collect::<Result<Vec<_>, _>>()
    };
    Ok(access.open_as_admin().await?.read(read).await?.concat())
}

/// Gives one tag.
pub async fn get(access: &Access, flow: String, name: String) -> Result<Tag> {
    access.open_as_admin().await?.read(move |tx| tags::get(tx, &flow, &name)).await
}

/// Lists the changes of one tag, or of all the tags of a flow.
pub async fn history(access: &Access, flow: String, name: Option<String>) -> Result<Vec<TagEvent>> {
    access.open_as_admin().await?.read(move |tx| tags::history(tx, &flow, name.as_deref())).await
}

/// Creates a tag that points at the version which `target` names. It also gives warnings.
pub async fn create(access: &Access, flow: String, name: String, target: String) -> Result<(Tag, Vec<String>)> {
    access.require_admin()?;
    let (tenant, by) = (open_to_change(access, &name).await?, access.author());
    tenant.configure(with_warnings(&tenant, move |tx| tags::create(tx, &flow, &name, &target, &by))).await
}

/// Points a tag at the version which `target` names. It also gives warnings.
pub async fn move_to(access: &Access, flow: String, name: String, target: String) -> Result<(Tag, Vec<String>)> {
    let (tenant, by) = (open_to_change(access, &name).await?, access.author());
    tenant.configure(exempt(with_warnings(&tenant, move |tx| tags::move_to(tx, &flow, &name, &target, &by)))).await
}

/// Sends a percentage of a tag's runs to another version. With a policy, the percentage then changes by itself. It
/// also gives warnings.
pub async fn split(
    access: &Access,
    flow: String,
    name: String,
    target: String,
    percent: u32,
    policy: Option<Policy>,
) -> Result<(Tag, Vec<String>)> {
    let (tenant, by) = (open_to_change(access, &name).await?, access.author());
    let split = move |tx: &mut Tx| tags::split::set(tx, &flow, &name, &target, percent, policy, &by);
    tenant.configure(with_warnings(&tenant, split)).await
}

/// Changes the `env`, the variables or the rate limit that a tag's runs get.
pub async fn update(access: &Access, flow: String, name: String, overrides: Overrides) -> Result<Tag> {
    access.require_admin()?;
    let (tenant, by) = (open_to_change(access, &name).await?, access.author());
    tenant.configure(move |tx| tags::update(tx, &flow, &name, overrides, &by)).await
}

/// Deletes a tag.
pub async fn delete(access: &Access, flow: String, name: String) -> Result<()> {
    access.require_admin()?;
    let (tenant, by) = (open_to_change(access, &name).await?, access.author());
    tenant.configure(exempt(move |tx| tags::delete(tx, &flow, &name, &by))).await
}

/// Adds to a change of a tag one warning for each flow that the tag's runs call in `latest` for want of that tag.
fn with_warnings<F>(
    tenant: &TenantHandle,
    change: F,
) -> impl FnOnce(&mut Tx) -> runnel_storage::Result<(Tag, Vec<String>)> + Send + use<F>
where
    F: FnOnce(&mut Tx) -> runnel_storage::Result<Tag> + Send,
{
    let tenant = tenant.name().to_owned();
    move |tx: &mut Tx| {
        let changed = change(tx)?;
        let calls = flows::calls_of_tag(tx, &changed)?.into_iter();
        let fallbacks: BTreeSet<_> = calls.filter_map(flows::FlowCall::into_fallback).collect();
        let describe = |Fallback { caller, tag, flow, command }| {
            let warning = format!(
                "`{caller}:{tag}` calls `{flow}:latest` because `{flow}` has no version tagged `{tag}`, so each deploy \
                 of `{flow}` changes it; to prevent that, run `{command}`"
            );
            crate::name_tenant(&warning, &tenant)
        };
        Ok((changed, fallbacks.into_iter().map(describe).collect()))
    }
}

/// Changing a tag needs the role `admin`. If the tenant names a role for `production`, that tag needs that role instead.
async fn open_to_change(access: &Access, tag: &str) -> Result<TenantHandle> {
    if tag == "production" && access.active_record()?.production_role.is_some() {
        access.require_production_role()?;
        access.open().await
    } else {
        access.open_as_admin().await
    }
}
