//! From a project's files to new versions, all or none.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use runnel_flow::{Catalogue, ComponentInfo, Diagnostic, Project, SourceFile};
use runnel_sandbox::builtin_node_types;
use runnel_storage::deployments::{self, Deployment, NewDeployment};
use runnel_storage::tables::SchemaChange;
use runnel_storage::{Tx, components, pipes, reactions, tables, triggers};
use runnel_types::Code;

use super::check_quota;
use super::triggers::{TriggerInfo, changing_triggers};
use crate::host::interrupted;
use crate::{Result, Tenant};

/// What a deploy did to one flow.
#[derive(Debug)]
pub struct Deployed {
    /// The version that `latest` now points at.
    pub deployment: Deployment,
    /// False if the flow was unchanged.
    pub created: bool,
    /// The flow's triggers.
    pub triggers: Vec<TriggerInfo>,
}

impl Tenant {
    /// Checks, compiles and stores a custom component, for a deploy to name by its digest.
    pub async fn upload_component(&self, content: Bytes) -> Result<ComponentInfo> {
        let inspected = self.host.sandbox().inspect(&self.share, content.clone()).await?;
        let info = ComponentInfo { digest: inspected.digest, node_types: inspected.node_types };
        self.write(move |tx| components::put(tx, &info.digest, &info.node_types, &content).map(|()| info)).await
    }

    /// Deploys a project. `components` gives the digest of an uploaded component for each path that it names.
    /// Mistakes in the files come back together, as `INVALID_FLOW` with the diagnostics in its details.
    /// Also gives the steps that the tables took. A `dry_run` does all of it and keeps nothing.
    pub async fn deploy(
        self: &Arc<Self>,
        files: Vec<SourceFile>,
        components: Vec<(String, String)>,
        by: String,
        dry_run: bool,
    ) -> Result<(Vec<Deployed>, Vec<SchemaChange>)> {
        let project = self.compile(files, components).await?;
        self.prepare_builtins(&project).await?;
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
        let (record, urls) = (self.record(), Arc::new(self.urls()));
        let work = move |tx: &mut Tx| {
            let changes = tables::deploy(tx, &project.tables)?;
            pipes::check_hookups(tx, &project.hookups)?;
            let before = deployments::count_active(tx)?;
            let deployed = changing_triggers(tx, &record.limits, |tx| {
                let deploy = |(new, specs): (NewDeployment, Vec<_>)| {
                    let (deployment, created) = deployments::create(tx, new, &by)?;
                    triggers::deploy(tx, &deployment.flow, &specs)?;
                    Ok(Deployed { triggers: urls.describe_all(tx, Some(&deployment.flow))?, deployment, created })
                };
                versions.into_iter().map(deploy).collect()
            })?;
            for (flow, handler) in project.flows.iter().filter_map(|flow| Some((flow.name(), flow.on_failure()?))) {
                reactions::set_handler(tx, flow, handler)?;
            }
            let remedy = "archive old versions with `runnel deployment archive`";
            check_quota(
                "max_deployments",
                record.limits.max_deployments,
                before,
                deployments::count_active(tx)?,
                remedy,
            )?;
            Ok((deployed, changes))
        };
        if dry_run { self.write(|tx| tx.rehearse(work)).await } else { self.migrate(work).await }
    }

    pub(crate) async fn compile(&self, files: Vec<SourceFile>, digests: Vec<(String, String)>) -> Result<Project> {
        let describe = |tx: &mut _, digest: String| {
            Ok(match components::node_types(tx, &digest)? {
                Some(node_types) => Ok(ComponentInfo { digest, node_types }),
                None => Err(format!("no component with the digest {digest} has been uploaded")),
            })
        };
        let components: BTreeMap<_, _> = self
            .read(move |tx| {
                digests.into_iter().map(|(path, digest)| describe(tx, digest).map(|info| (path, info))).collect()
            })
            .await?;
        let limits = self.host.limits().flow;
        let compile = move || {
            runnel_flow::compile(&files, &Catalogue { builtin: builtin_node_types(), components: &components, limits })
        };
        let compiled = tokio::task::spawn_blocking(compile).await.map_err(interrupted)?;
        compiled.map_err(|diagnostics| Diagnostic::to_fault(Code::INVALID_FLOW, &diagnostics))
    }

    /// Compiles the built-in components that the project uses before any tag moves, so that no run waits for that.
    async fn prepare_builtins(&self, project: &Project) -> Result<()> {
        for node_type in project.flows.iter().flat_map(|snapshot| snapshot.builtin_types()) {
            self.host.sandbox().builtin(node_type).await?;
        }
        Ok(())
    }
}
