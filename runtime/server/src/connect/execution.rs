//! Converts the messages of `ExecutionService` to calls of the host, and back.

use connectrpc::{RequestContext, Response, ServiceRequest, ServiceResult, ServiceStream};
use futures_util::{Stream, TryStreamExt, stream};
use runnel_host::Result;
use runnel_host::api::runs::{
    self, ChildRun, DetailsRequest, Filter, OpenWait, RetryAll, RetryMode, RunReport, RunWatch, Since, Status, Summary,
    UsedComponent,
};
use runnel_types::{Code, Fault, Timestamp, parse_duration};
use ulid::Ulid;

use super::{Api, MethodContext, connect_error, each, fault};
use crate::convert;
use crate::proto::*;

/// The default size of a page of node results. One page then holds all the results of any flow without loops.
const DEFAULT_NODE_RESULTS: u32 = 1_000;
/// The size of a page is limited because it is held in memory, inputs and outputs included.
const MAX_NODE_RESULTS: u32 = 10_000;
/// A page of node results ends early once its inputs and outputs come to this size.
const MAX_PAGE_BYTES: usize = 32 << 20;
/// A page is charged at least this many times the size of its values.
const CHARGE_PER_BYTE: usize = 2;

impl ExecutionService for Api {
    methods! {
        execution_list(ExecutionListRequest),
        execution_get(ExecutionGetRequest),
        execution_cancel(ExecutionCancelRequest),
        execution_retry(ExecutionRetryRequest),
        execution_retry_all(ExecutionRetryAllRequest),
        execution_resume(ExecutionResumeRequest),
    }

    async fn execution_sync(
        &self,
        context: RequestContext,
        request: ServiceRequest<'_, ExecutionSyncRequest>,
    ) -> ServiceResult<ServiceStream<ExecutionSummary>> {
        let changes =
            execution_sync(MethodContext::of(&context)?, request.to_owned_message()).await.map_err(connect_error)?;
        Response::stream_ok(changes.map_err(connect_error))
    }
}

async fn execution_list(context: MethodContext, request: ExecutionListRequest) -> Result<ExecutionListResponse> {
    let filter = Filter {
        flow: request.flow,
        version: request.version,
        tag: request.tag,
        status: request.status.map(|status| convert::status(&status, Status::parse, Status::NAMES)).transpose()?,
        trigger_id: request.trigger_id.map(|id| convert::id(convert::TRIGGER, &id)).transpose()?,
        session_id: None,
        parent_id: request.parent_id.map(|id| convert::id(convert::RUN, &id)).transpose()?,
    };
    let page = convert::page(request.limit, request.cursor);
    let page = runs::list(&context.access, filter, page).await?;
    Ok(ExecutionListResponse { executions: each(page.items, summary), next_cursor: page.next_cursor })
}

async fn execution_get(context: MethodContext, request: ExecutionGetRequest) -> Result<Execution> {
    let (id, offset) = (convert::id(convert::RUN, &request.id)?, request.node_offset as usize);
    let limit = match request.node_limit {
        0 => DEFAULT_NODE_RESULTS,
        limit @ ..=MAX_NODE_RESULTS => limit,
        limit => {
            let message = format!("`node_limit` is {limit}; read at most {MAX_NODE_RESULTS} results at a time");
            return Err(Fault::new(Code::VALIDATION_ERROR, message));
        }
    };
    let page =
        DetailsRequest { offset, limit: limit as usize, max_bytes: MAX_PAGE_BYTES, abbreviate: request.abbreviate };
    let RunReport { details, resume_urls, messages, children, components, now, memory } =
        runs::get(&context.access, id, page).await?;
    // Copying the page's values into the message takes time in proportion to their charge.
    context.offload.before(memory.bytes() / CHARGE_PER_BYTE).await;
    context.memory.keep(memory);
    let waits = details.waits.into_iter().zip(resume_urls).map(wait).collect();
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
        undo: run.undo,
        queue: run.queue,
        started_at: run.started_at,
        retry_of: run.retry_of,
        retried_by: run.retried_by,
        env_json: details.start.as_ref().map(|start| start.env.to_string()).unwrap_or_default(),
        children: each(children, child),
        components: each(components, component),
        trigger_json: details.start.map(|start| start.trigger.to_string()).unwrap_or_default(),
        output_json: details.output.to_string(),
        waits,
        messages: each(messages, super::session::chat_message),
        nodes: details.nodes.into_iter().map(|result| node_result_at(result, Some(now))).collect(),
        node_count: details.node_count.try_into().unwrap_or(u32::MAX),
    })
}

async fn execution_cancel(context: MethodContext, request: ExecutionCancelRequest) -> Result<ExecutionSummary> {
    runs::cancel(&context.access, convert::id(convert::RUN, &request.id)?, request.skip_undo).await.map(summary)
}

async fn execution_retry(context: MethodContext, request: ExecutionRetryRequest) -> Result<ExecutionSummary> {
    let mode = RetryMode::new(request.from_failed, request.latest);
    runs::retry(&context.access, convert::id(convert::RUN, &request.id)?, mode, request.once).await.map(summary)
}

async fn execution_retry_all(
    context: MethodContext,
    request: ExecutionRetryAllRequest,
) -> Result<ExecutionRetryAllResponse> {
    let page = convert::page(request.limit, request.cursor);
    let request = RetryAll {
        flow: request.flow,
        tag: request.tag,
        since: request.since.as_deref().map(since).transpose()?,
        mode: RetryMode::new(request.from_failed, request.latest),
        dry_run: request.dry_run,
        limit: page.limit,
        cursor: page.cursor,
    };
    let page = runs::retry_all(&context.access, request).await?;
    let retried =
        |(id, retry): (Ulid, Option<Ulid>)| RetriedExecution { id: id.into(), retried_by: retry.map(Into::into) };
    let refused = |(id, error): (Ulid, Fault)| RefusedRetry { id: id.into(), error: fault(Some(error)) };
    Ok(ExecutionRetryAllResponse {
        retried: each(page.retried, retried),
        refused: each(page.refused, refused),
        remaining: page.remaining.try_into().unwrap_or(u32::MAX),
        subflows: page.subflows.try_into().unwrap_or(u32::MAX),
        stopped: fault(page.stopped),
        next_cursor: page.next_cursor,
    })
}

fn since(text: &str) -> Result<Since> {
    let time = || text.parse::<jiff::Timestamp>().ok().map(|time| Since::Time(time.as_millisecond()));
    parse_duration(text).ok().map(Since::Age).or_else(time).ok_or_else(|| {
        let message =
            format!("`since` is `{text}`; write a duration such as 2h, or a time such as 2030-01-31T09:00:00Z");
        Fault::new(Code::VALIDATION_ERROR, message)
    })
}

async fn execution_resume(context: MethodContext, request: ExecutionResumeRequest) -> Result<ExecutionSummary> {
    let (id, input) = (convert::id(convert::RUN, &request.id)?, context.json("input_json", &request.input_json).await?);
    let (run, _) = runs::resume(&context.access, id, request.node, input.unwrap_or_default()).await?;
    Ok(summary(run))
}

async fn execution_sync(
    context: MethodContext,
    request: ExecutionSyncRequest,
) -> Result<impl Stream<Item = Result<ExecutionSummary>>> {
    let only = request.id.map(|id| convert::id(convert::RUN, &id)).transpose()?;
    let watch = runs::watch(&context.access, Filter { flow: request.flow, ..Filter::default() }, only).await?;
    // A client takes a stream that ends without an error to mean that its run has ended, so a shutdown sends an error.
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
        queued_at: convert::time(run.queued_at),
        completed_at: run.completed_at.map(convert::time),
        undo: run.undo.map(|undo| undo.as_str().into()),
        queue: run.queue.map(|queue| queue.as_str().into()),
        duration_ms: run.completed_at.map(|end| end - run.started_at.unwrap_or(run.queued_at)),
        started_at: run.started_at.map(convert::time),
        retry_of: text(run.retry_of),
        retried_by: text(run.retried_by),
    }
}

fn child(ChildRun { id, flow, version, status, step }: ChildRun) -> ChildExecution {
    let (node, path) = step.map(|step| (step.node.to_string(), step.path)).unzip();
    ChildExecution {
        id: id.into(),
        flow,
        version,
        status: status.as_str().into(),
        node,
        path: path.unwrap_or_default(),
    }
}

fn component(UsedComponent { digest, name, version, node_types }: UsedComponent) -> ExecutionComponent {
    ExecutionComponent { name, version, digest, node_types }
}

fn wait((OpenWait { step, kind, until, .. }, resume_url): (OpenWait, Option<String>)) -> Wait {
    Wait {
        resume_url,
        node: step.node.to_string(),
        path: step.path,
        kind: kind.as_str().into(),
        until: until.map(convert::time),
    }
}

pub(super) fn node_result(result: runs::NodeResult) -> NodeResult {
    node_result_at(result, None)
}

/// With `now`, the elapsed time of an attempt that has not ended is counted up to then.
fn node_result_at(result: runs::NodeResult, now: Option<Timestamp>) -> NodeResult {
    let end = now.filter(|_| result.is_open()).unwrap_or(result.ended_at);
    NodeResult {
        elapsed_ms: ((end - result.started_at) as f64).max(result.micros as f64 / 1e3),
        node: result.node.to_string(),
        path: result.path,
        attempt: result.attempt,
        status: result.status.as_str().into(),
        input_json: result.input.map(|input| input.to_string()).unwrap_or_default(),
        output_json: result.output.to_string(),
        error: fault(result.error),
        port: result.port,
        log: result.log,
        started_at: convert::time(result.started_at),
        ended_at: convert::time(result.ended_at),
        duration_ms: result.micros as f64 / 1e3,
        replies_json: serde_json::to_string(&result.replies).unwrap_or_default(),
    }
}
