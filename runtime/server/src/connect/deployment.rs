//! `DeploymentService`.

use runnel_flow::{Snapshot, SourceFile};
use runnel_host::{Deployed, Result};
use runnel_storage::{deployments, tags};
use runnel_types::{Code, Fault};

use super::{Api, Call, each, trigger};
use crate::proto::*;
use crate::wire;

impl DeploymentService for Api {
    methods! {
        deployment_create(DeploymentCreateRequest),
        deployment_list(DeploymentListRequest),
        deployment_get(DeploymentGetRequest),
        deployment_archive(DeploymentArchiveRequest),
    }
}

async fn deployment_create(call: Call, request: DeploymentCreateRequest) -> Result<DeploymentCreateResponse> {
    let files = each(request.files, |file| SourceFile { path: file.path, bytes: file.content });
    let components = each(request.components, |component| (component.path, component.digest));
    let (deployed, steps) = call.tenant().await?.deploy(files, components, call.by(), request.dry_run).await?;
    let changes = each(steps, |step| SchemaChange {
        r#type: step.kind.as_str().into(),
        table: step.table,
        description: step.description,
        sql: step.sql,
    });
    let deployments = each(deployed, |Deployed { deployment, created, triggers }| DeployedFlow {
        flow: deployment.flow,
        version: deployment.version,
        created,
        triggers: each(triggers, trigger::message),
    });
    Ok(DeploymentCreateResponse { deployments, changes })
}

async fn deployment_list(call: Call, request: DeploymentListRequest) -> Result<DeploymentListResponse> {
    let found = call.tenant().await?.read(move |tx| deployments::list(tx, request.flow.as_deref())).await?;
    Ok(DeploymentListResponse { deployments: each(found, message) })
}

async fn deployment_get(call: Call, DeploymentGetRequest { flow, target }: DeploymentGetRequest) -> Result<Deployment> {
    let tenant = call.tenant().await?;
    let read = tenant.read(move |tx| {
        let target = if target.is_empty() { tags::LATEST } else { &target };
        // An archived version can still be looked at, which resolving its tag would refuse.
        let version = match tags::get(tx, &flow, target)?.version {
            Some(version) => version,
            None => tags::resolve(tx, &flow, target)?.version,
        };
        let snapshot = Snapshot::decode(&deployments::snapshot(tx, &flow, version)?);
        let snapshot =
            snapshot.map_err(|error| Fault::new(Code::DATA_CORRUPT, format!("{flow} v{version}: {error}")))?;
        let snapshot_json = snapshot.to_json().to_string();
        Ok(Deployment { snapshot_json, ..message(deployments::get(tx, &flow, version)?) })
    });
    read.await
}

async fn deployment_archive(call: Call, request: DeploymentArchiveRequest) -> Result<Deployment> {
    let DeploymentArchiveRequest { flow, version } = request;
    call.tenant().await?.configure(move |tx| deployments::archive(tx, &flow, version)).await.map(message)
}

fn message(deployment: deployments::Deployment) -> Deployment {
    Deployment {
        id: deployment.id.to_string(),
        flow: deployment.flow,
        version: deployment.version,
        status: if deployment.archived { "archived" } else { "active" }.into(),
        tags: deployment.tags,
        digest: deployment.digest,
        created_at: wire::time(deployment.created_at),
        created_by: deployment.created_by,
        snapshot_json: String::new(),
    }
}
