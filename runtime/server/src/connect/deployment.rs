//! Converts the messages of `DeploymentService` to calls of the host, and back.

use runnel_flow::{Diagnostic, SourceFile};
use runnel_host::Result;
use runnel_host::api::deployments::{self, DeployOptions, Deployed};

use super::{Api, MethodContext, each, trigger};
use crate::convert;
use crate::proto::*;

impl DeploymentService for Api {
    methods! {
        deployment_create(DeploymentCreateRequest),
        deployment_list(DeploymentListRequest),
        deployment_get(DeploymentGetRequest),
        deployment_archive(DeploymentArchiveRequest),
        deployment_unarchive(DeploymentUnarchiveRequest),
    }
}

async fn deployment_create(
    context: MethodContext,
    request: DeploymentCreateRequest,
) -> Result<DeploymentCreateResponse> {
    let files = each(request.files, |file| SourceFile { path: file.path, bytes: file.content });
    let components = each(request.components, |component| (component.path, component.digest));
    let options = DeployOptions { dry_run: request.dry_run, prune: request.prune, skip_review: false };
    let (deployed, steps) = deployments::deploy(&context.access, files, components, options).await?;
    let changes = each(steps, |step| SchemaChange {
        r#type: step.kind.as_str().into(),
        table: step.table,
        description: step.description,
        sql: step.sql,
    });
    let deployments = each(deployed.flows, |Deployed { deployment, created, triggers }| DeployedFlow {
        flow: deployment.flow,
        version: deployment.version,
        created,
        triggers: each(triggers, trigger::message),
    });
    Ok(DeploymentCreateResponse {
        deployments,
        changes,
        warnings: each(deployed.warnings, warning),
        pruned: deployed.pruned,
        archived: each(deployed.archived, message),
    })
}

fn warning(Diagnostic { code, message, file, line, column, help, .. }: Diagnostic) -> Warning {
    Warning { code, message, file, line, column, help }
}

async fn deployment_list(context: MethodContext, request: DeploymentListRequest) -> Result<DeploymentListResponse> {
    let found = deployments::list(&context.access, request.flow).await?;
    Ok(DeploymentListResponse { deployments: each(found, message) })
}

async fn deployment_get(
    context: MethodContext,
    DeploymentGetRequest { flow, target }: DeploymentGetRequest,
) -> Result<Deployment> {
    let (deployment, snapshot) =
        deployments::get(&context.access, flow, Some(target).filter(|tag| !tag.is_empty())).await?;
    Ok(Deployment { snapshot_json: snapshot.to_json().to_string(), ..message(deployment) })
}

async fn deployment_archive(context: MethodContext, request: DeploymentArchiveRequest) -> Result<Deployment> {
    let DeploymentArchiveRequest { flow, version } = request;
    let (deployment, warnings) = deployments::archive(&context.access, flow, version).await?;
    Ok(Deployment { warnings, ..message(deployment) })
}

async fn deployment_unarchive(context: MethodContext, request: DeploymentUnarchiveRequest) -> Result<Deployment> {
    let (deployment, archived) = deployments::unarchive(&context.access, request.flow, request.version).await?;
    let warnings =
        each(archived, |it| format!("{} v{} was archived to stay within `max_deployments`", it.flow, it.version));
    Ok(Deployment { warnings, ..message(deployment) })
}

fn message(deployment: deployments::Deployment) -> Deployment {
    Deployment {
        id: deployment.id.to_string(),
        flow: deployment.flow,
        version: deployment.version,
        status: if deployment.archived { "archived" } else { "active" }.into(),
        tags: deployment.tags,
        digest: deployment.digest,
        created_at: convert::time(deployment.created_at),
        created_by: deployment.created_by,
        snapshot_json: String::new(),
        warnings: Vec::new(),
    }
}
