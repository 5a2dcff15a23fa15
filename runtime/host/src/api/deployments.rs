//! Deployments, which are the immutable versions of a tenant's flows.

use std::collections::BTreeMap;
use std::sync::Arc;

use runnel_flow::{Catalogue, ComponentInfo, Diagnostic, Project, Snapshot, SourceFile};
use runnel_sandbox::builtin_node_types;
pub use runnel_storage::deployments::Deployment;
use runnel_storage::deployments::{self, NewDeployment};
use runnel_storage::quota::exempt;
pub use runnel_storage::tables::SchemaChange;
use runnel_storage::{Tx, components, pipes, reactions, tables, tags, triggers};
use runnel_types::{Code, Fault};

use super::Access;
use crate::quota::check_quota;
use crate::triggers::{Describer, TriggerInfo, with_checks};
use crate::{Result, Tenant, ddl};

/// What a deploy did to one flow.
#[derive(Debug)]
pub struct Deployed {
    /// The version that `latest` now points at.
    pub deployment: Deployment,
    /// Whether a new version was created. It is false if the flow was unchanged.
    pub created: bool,
    /// The flow's triggers.
    pub triggers: Vec<TriggerInfo>,
}

/// Deploys all the flows and tables of a project, or none of them. It also gives the changes that were made to tables.
///
/// `components` gives the digest of an uploaded component for each path that the files name. Mistakes in the files come
/// back together, as `INVALID_FLOW` with the diagnostics in its details. A `dry_run` does everything and keeps nothing.
pub async fn deploy(
    access: &Access,
    files: Vec<SourceFile>,
    components: Vec<(String, String)>,
    dry_run: bool,
) -> Result<(Vec<Deployed>, Vec<SchemaChange>)> {
    let (tenant, by) = (access.open_as_admin().await?, access.author());
    let project = compile(&tenant, files, components).await?;
    // The built-in components that the project uses are compiled before any tag moves, so that no run waits for that.
    for node_type in project.flows.iter().flat_map(|snapshot| snapshot.builtin_types()) {
        access.host.sandbox().builtin(node_type).await?;
    }
    let versions: Vec<_> = project
        .flows
        .iter()
        .map(|snapshot| {
            let new = NewDeployment {
                flow: snapshot.name().to_owned(),
                digest: snapshot.digest(),
                snapshot: snapshot.encode(),
                variables: snapshot.variables().clone(),
                env_names: snapshot.env().to_vec(),
            };
            (new, snapshot.triggers().to_vec())
        })
        .collect();
    let (record, describer) = (tenant.record(), Arc::new(Describer::new(&tenant)));
    let work = move |tx: &mut Tx| {
        project.flows.iter().flat_map(Snapshot::components).try_for_each(|digest| components::require(tx, &digest))?;
        let changes = tables::deploy(tx, &project.tables)?;
        pipes::check_targets(tx, &project.pipe_bindings)?;
        let before = deployments::count_active(tx)?;
        let deployed = with_checks(tx, &record.limits, |tx| {
            let deploy = |(new, specs): (NewDeployment, Vec<_>)| {
                let (deployment, created) = deployments::create(tx, new, &by)?;
                triggers::deploy(tx, &deployment.flow, &specs)?;
                Ok(Deployed { triggers: describer.describe_all(tx, Some(&deployment.flow))?, deployment, created })
            };
            versions.into_iter().map(deploy).collect()
        })?;
        for (flow, handler) in project.flows.iter().filter_map(|flow| Some((flow.name(), flow.on_failure()?))) {
            reactions::set_handler(tx, flow, handler)?;
        }
        let remedy = "archive old versions with `runnel deployment archive`";
        check_quota("max_deployments", record.limits.max_deployments, before, deployments::count_active(tx)?, remedy)?;
        Ok((deployed, changes))
    };
    if dry_run { tenant.write(|tx| tx.dry_run(work)).await } else { ddl::migrate(&tenant, work).await }
}

/// Lists the versions of one flow, or of all flows.
pub async fn list(access: &Access, flow: Option<String>) -> Result<Vec<Deployment>> {
    access.open_as_admin().await?.read(move |tx| deployments::list(tx, flow.as_deref())).await
}

/// Gives the version that the tag `target` names, with its snapshot. Without a target it gives the latest.
pub async fn get(access: &Access, flow: String, target: Option<String>) -> Result<(Deployment, Snapshot)> {
    let read = move |tx: &mut Tx| {
        let target = target.as_deref().unwrap_or(tags::LATEST);
        // Resolving a tag refuses an archived version, but such a version may still be read.
        let version = match tags::get(tx, &flow, target)?.version {
            Some(version) => version,
            None => tags::resolve(tx, &flow, target)?.version,
        };
        let snapshot = Snapshot::decode(&deployments::snapshot(tx, &flow, version)?)
            .map_err(|error| Fault::new(Code::DATA_CORRUPT, format!("{flow} v{version}: {error}")))?;
        Ok((deployments::get(tx, &flow, version)?, snapshot))
    };
    access.open_as_admin().await?.read(read).await
}

/// Archives a version, so that it starts no new runs.
pub async fn archive(access: &Access, flow: String, version: u32) -> Result<Deployment> {
    access.open_as_admin().await?.configure(exempt(move |tx| deployments::archive(tx, &flow, version))).await
}

/// Checks and compiles a project against the tenant's uploaded components, without deploying it.
pub async fn compile(tenant: &Tenant, files: Vec<SourceFile>, digests: Vec<(String, String)>) -> Result<Project> {
    let describe = |tx: &mut _, digest: String| {
        Ok(match components::node_types(tx, &digest)? {
            Some(node_types) => Ok(ComponentInfo { digest, node_types }),
            None => Err(format!("no component with the digest {digest} has been uploaded")),
        })
    };
    let components: BTreeMap<_, _> = tenant
        .read(move |tx| {
            digests.into_iter().map(|(path, digest)| describe(tx, digest).map(|info| (path, info))).collect()
        })
        .await?;
    let limits = tenant.host.limits().flow;
    let compile = move || {
        runnel_flow::compile(&files, &Catalogue { builtin: builtin_node_types(), components: &components, limits })
    };
    let compiled = tenant.compute(compile).await;
    compiled.map_err(|diagnostics| Diagnostic::to_fault(Code::INVALID_FLOW, &diagnostics))
}
