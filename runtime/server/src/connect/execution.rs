//! `ExecutionService`.

use connectrpc::{RequestContext, Response, ServiceRequest, ServiceResult, ServiceStream};
use futures_util::{Stream, TryStreamExt, stream};
use runnel_host::{Result, RunWatch, Tenant};
use runnel_storage::executions::{self, Filter, Status, Summary};
use runnel_storage::waits::{self, OpenWait, WaitKind};
use runnel_types::{Code, Fault};
use ulid::Ulid;

use super::{Api, Call, each, fault, refusal};
use crate::proto::*;
use crate::wire;

/// Enough for any flow without loops.
const DEFAULT_NODE_RESULTS: u32 = 1_000;
/// A page of node results is held in memory, inputs and outputs included.
const MAX_NODE_RESULTS: u32 = 10_000;

impl ExecutionService for Api {
    methods! {
        execution_list(ExecutionListRequest),
        execution_get(ExecutionGetRequest),
        execution_cancel(ExecutionCancelRequest),
        execution_retry(ExecutionRetryRequest),
        execution_resume(ExecutionResumeRequest),
    }

    async fn execution_sync(
        &self,
        context: RequestContext,
        request: ServiceRequest<'_, ExecutionSyncRequest>,
    ) -> ServiceResult<ServiceStream<ExecutionSummary>> {
        let changes = execution_sync(Call::of(&context)?, request.to_owned_message()).await.map_err(refusal)?;
        Response::stream_ok(changes.map_err(refusal))
    }
}

async fn execution_list(call: Call, request: ExecutionListRequest) -> Result<ExecutionListResponse> {
    let filter = Filter {
        flow: request.flow,
        version: request.version,
        tag: request.tag,
        status: request.status.map(|status| wire::status(&status, Status::parse, Status::NAMES)).transpose()?,
        trigger_id: request.trigger_id.map(|id| wire::id(wire::TRIGGER, &id)).transpose()?,
        session_id: None,
    };
    let page = wire::page(request.limit, request.cursor);
    let page = call.tenant().await?.read(move |tx| executions::list(tx, &filter, &page)).await?;
    Ok(ExecutionListResponse { executions: each(page.items, summary), next_cursor: page.next_cursor })
}

async fn execution_get(call: Call, request: ExecutionGetRequest) -> Result<Execution> {
    let (id, offset) = (wire::id(wire::EXECUTION, &request.id)?, request.node_offset as usize);
    let limit = match request.node_limit {
        0 => DEFAULT_NODE_RESULTS,
        limit @ ..=MAX_NODE_RESULTS => limit,
        limit => {
            let message = format!("`node_limit` is {limit}; read at most {MAX_NODE_RESULTS} results at a time");
            return Err(Fault::new(Code::VALIDATION_ERROR, message));
        }
    };
    let tenant = call.tenant().await?;
    let details = tenant.read(move |tx| executions::details(tx, id, offset, limit as usize)).await?;
    let waits = each(details.waits, |open| wait(&tenant, details.summary.id, open));
    let lines = match details.summary.session_id {
        Some(_) => tenant.read(move |tx| runnel_storage::chat::of_run(tx, id)).await?,
        None => Vec::new(),
    };
    let run = summary(details.summary);
    Ok(Execution {
        id: run.id,
        flow: run.flow,
        version: run.version,
        tag: run.tag,
        status: run.status,
        trigger_id: run.trigger_id,
        session_id: run.session_id,
        parent_id: run.parent_id,
        error: run.error,
        queued_at: run.queued_at,
        completed_at: run.completed_at,
        duration_ms: run.duration_ms,
        trigger_json: details.start.map(|start| start.trigger.to_string()).unwrap_or_default(),
        output_json: details.output.to_string(),
        waits,
        messages: each(lines, super::session::chat_message),
        nodes: each(details.nodes, node_result),
        node_count: details.node_count.try_into().unwrap_or(u32::MAX),
    })
}

async fn execution_cancel(call: Call, request: ExecutionCancelRequest) -> Result<ExecutionSummary> {
    let (id, by) = (wire::id(wire::EXECUTION, &request.id)?, call.by());
    call.tenant().await?.write(move |tx| executions::cancel(tx, id, &by)).await.map(summary)
}

async fn execution_retry(call: Call, request: ExecutionRetryRequest) -> Result<ExecutionSummary> {
    call.tenant().await?.retry(wire::id(wire::EXECUTION, &request.id)?, request.from_failed).await.map(summary)
}

async fn execution_resume(call: Call, request: ExecutionResumeRequest) -> Result<ExecutionSummary> {
    let (id, input) = (wire::id(wire::EXECUTION, &request.id)?, call.json("input_json", &request.input_json)?);
    let (run, _) = call.tenant().await?.resume(id, request.node, input.unwrap_or_default()).await?;
    Ok(summary(run))
}

async fn execution_sync(
    call: Call,
    request: ExecutionSyncRequest,
) -> Result<impl Stream<Item = Result<ExecutionSummary>>> {
    let only = request.id.map(|id| wire::id(wire::EXECUTION, &id)).transpose()?;
    let watch = call.tenant().await?.watch(Filter { flow: request.flow, ..Filter::default() }, only).await?;
    // A stream that ends without an error says that its run has ended, so a stop must not look like that.
    let next = move |(mut watch, ended): (RunWatch, bool)| async move {
        match watch.next().await.transpose()? {
            Some(run) => {
                let ended = only.is_some() && run.status.is_final();
                Ok(Some((summary(run), (watch, ended))))
            }
            None if ended => Ok(None),
            None => Err(Fault::new(Code::UNAVAILABLE, "the server is stopping; watch again once it is back")),
        }
    };
    Ok(stream::try_unfold((watch, false), next))
}

pub(super) fn summary(run: Summary) -> ExecutionSummary {
    let text = |id: Option<Ulid>| id.map(String::from);
    ExecutionSummary {
        id: run.id.into(),
        flow: run.flow,
        version: run.version,
        tag: run.tag,
        status: run.status.as_str().into(),
        trigger_id: text(run.trigger_id),
        session_id: text(run.session_id),
        parent_id: text(run.parent_id),
        error: fault(run.error),
        queued_at: wire::time(run.queued_at),
        completed_at: run.completed_at.map(wire::time),
        duration_ms: run.completed_at.map(|end| end - run.started_at.unwrap_or(run.queued_at)),
    }
}

fn wait(tenant: &Tenant, execution: Ulid, OpenWait { step, kind, until, .. }: OpenWait) -> Wait {
    let has_link = matches!(kind, WaitKind::Message | WaitKind::Token);
    Wait {
        resume_url: has_link.then(|| tenant.resume_url(execution, &waits::place(&step.node, &step.path))),
        node: step.node.to_string(),
        path: step.path,
        kind: kind.as_str().into(),
        until: until.map(wire::time),
    }
}

pub(super) fn node_result(result: executions::NodeResult) -> NodeResult {
    NodeResult {
        node: result.node.to_string(),
        path: result.path,
        attempt: result.attempt,
        status: result.status.as_str().into(),
        input_json: result.input.map(|input| input.get().into()).unwrap_or_default(),
        output_json: result.output.to_string(),
        error: fault(result.error),
        port: result.port,
        log: result.log,
        started_at: wire::time(result.started_at),
        ended_at: wire::time(result.ended_at),
        duration_ms: result.micros as f64 / 1e3,
        replies_json: serde_json::to_string(&result.replies).unwrap_or_default(),
    }
}
