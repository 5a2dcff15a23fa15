//! Converts the messages of `FlowService` to calls of the host, and back.

use runnel_host::Result;
use runnel_host::api::flows::{self, DefaultHandler, FlowInfo, Source};
use serde_json::json;

use super::{Api, MethodContext, each, execution};
use crate::convert;
use crate::proto::*;

impl FlowService for Api {
    methods! {
        flow_list(FlowListRequest),
        flow_run(FlowRunRequest),
        flow_file_list(FlowFileListRequest),
        flow_file_get(FlowFileGetRequest),
        flow_delete(FlowDeleteRequest),
        failure_handler_get(FailureHandlerGetRequest),
        failure_handler_set(FailureHandlerSetRequest),
    }
}

async fn flow_list(context: MethodContext, request: FlowListRequest) -> Result<FlowListResponse> {
    Ok(FlowListResponse { flows: each(flows::list(&context.access, request.flow).await?, message) })
}

async fn flow_run(context: MethodContext, request: FlowRunRequest) -> Result<ExecutionSummary> {
    let input = context.json("input_json", &request.input_json).await?.unwrap_or_else(|| json!({}));
    flows::run(&context.access, &request.flow, request.tag.as_deref(), input.into()).await.map(execution::summary)
}

async fn flow_file_list(context: MethodContext, request: FlowFileListRequest) -> Result<FlowFileListResponse> {
    let (deployment, files) = flows::sources(&context.access, request.flow, request.target).await?;
    let files = each(files, |Source { path, digest, is_component }| FlowFile { path, digest, is_component });
    Ok(FlowFileListResponse { version: deployment.version, files })
}

async fn flow_file_get(context: MethodContext, request: FlowFileGetRequest) -> Result<FlowFileGetResponse> {
    let (content, _memory) = flows::file(&context.access, request.digest).await?;
    Ok(FlowFileGetResponse { content })
}

async fn flow_delete(context: MethodContext, request: FlowDeleteRequest) -> Result<FlowDeleteResponse> {
    Ok(FlowDeleteResponse { canceled_runs: flows::delete(&context.access, request.flow, request.force).await? })
}

async fn failure_handler_get(context: MethodContext, _: FailureHandlerGetRequest) -> Result<FailureHandler> {
    flows::default_handler(&context.access).await.map(handler_message)
}

async fn failure_handler_set(context: MethodContext, request: FailureHandlerSetRequest) -> Result<FailureHandler> {
    let tag = request.tag.unwrap_or_else(|| "latest".into());
    let handler = request.flow.map(|flow| DefaultHandler { flow, tag });
    flows::set_default_handler(&context.access, handler.clone()).await?;
    Ok(handler_message(handler))
}

fn handler_message(handler: Option<DefaultHandler>) -> FailureHandler {
    let (flow, tag) = handler.map(|handler| (handler.flow, handler.tag)).unzip();
    FailureHandler { flow, tag }
}

fn message(flow: FlowInfo) -> Flow {
    Flow {
        name: flow.name,
        version: flow.version,
        status: if flow.archived { "archived" } else { "active" }.into(),
        deployed_at: convert::time(flow.deployed_at),
        description: flow.description.unwrap_or_default(),
        input_json: flow.input.unwrap_or_default(),
        tags: flow.tags.into_iter().collect(),
        triggers: flow.triggers,
    }
}
