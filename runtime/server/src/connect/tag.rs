//! Converts the messages of `TagService` to calls of the host, and back.

use runnel_host::Result;
use runnel_host::api::tags::{self, Figures, Overrides, Policy, Sample, Split, TagKind};
use runnel_types::{Code, Fault};
use serde_json::{Map, Value};

use super::{Api, MethodContext, each};
use crate::convert;
use crate::proto::*;

impl TagService for Api {
    methods! {
        tag_list(TagListRequest),
        tag_get(TagGetRequest),
        tag_create(TagCreateRequest),
        tag_move(TagMoveRequest),
        tag_delete(TagDeleteRequest),
        tag_update(TagUpdateRequest),
        tag_split(TagSplitRequest),
        tag_history(TagHistoryRequest),
    }
}

async fn tag_list(context: MethodContext, request: TagListRequest) -> Result<TagListResponse> {
    Ok(TagListResponse { tags: each(tags::list(&context.access, request.flow).await?, message) })
}

async fn tag_get(context: MethodContext, TagGetRequest { flow, name }: TagGetRequest) -> Result<Tag> {
    tags::get(&context.access, flow, name).await.map(message)
}

async fn tag_create(context: MethodContext, TagCreateRequest { flow, name, target }: TagCreateRequest) -> Result<Tag> {
    tags::create(&context.access, flow, name, target).await.map(with_warnings)
}

async fn tag_move(context: MethodContext, TagMoveRequest { flow, name, target }: TagMoveRequest) -> Result<Tag> {
    tags::move_to(&context.access, flow, name, target).await.map(with_warnings)
}

async fn tag_delete(
    context: MethodContext,
    TagDeleteRequest { flow, name }: TagDeleteRequest,
) -> Result<TagDeleteResponse> {
    tags::delete(&context.access, flow, name).await?;
    Ok(TagDeleteResponse {})
}

async fn tag_update(context: MethodContext, request: TagUpdateRequest) -> Result<Tag> {
    let TagUpdateRequest { flow, name, env, variables_json, unset_env, unset_variables, rate_limit } = request;
    let variables = match context.json("variables_json", &variables_json).await? {
        None => Map::new(),
        Some(Value::Object(variables)) => variables,
        Some(_) => return Err(Fault::new(Code::VALIDATION_ERROR, "`variables_json` must be an object of variables")),
    };
    let rate_limit = rate_limit.map(|text| (text != "0").then(|| text.parse()).transpose()).transpose()?;
    let overrides = Overrides { env: env.into_iter().collect(), variables, unset_env, unset_variables, rate_limit };
    tags::update(&context.access, flow, name, overrides).await.map(message)
}

async fn tag_split(
    context: MethodContext,
    TagSplitRequest { flow, name, target, percent, auto }: TagSplitRequest,
) -> Result<Tag> {
    tags::split(&context.access, flow, name, target, percent, auto.into_option().map(policy)).await.map(with_warnings)
}

fn policy(given: CanaryPolicy) -> Policy {
    let default = Policy::default();
    Policy {
        steps: if given.steps.is_empty() { default.steps } else { given.steps },
        interval_ms: given.interval_ms.unwrap_or(default.interval_ms),
        min_runs: given.min_runs.unwrap_or(default.min_runs),
        max_failure_increase: given.max_failure_increase.unwrap_or(default.max_failure_increase),
        max_slowdown: given.max_slowdown.unwrap_or(default.max_slowdown),
    }
}

async fn tag_history(
    context: MethodContext,
    TagHistoryRequest { flow, name }: TagHistoryRequest,
) -> Result<TagHistoryResponse> {
    let events = tags::history(&context.access, flow, name).await?;
    let history = each(events, |event| TagChange {
        tag: event.tag,
        action: event.action.as_str().into(),
        from_version: event.from_version,
        to_version: event.to_version,
        performed_by: event.performed_by,
        created_at: convert::time(event.created_at),
        percent: event.detail.percent,
        note: event.detail.note,
        figures: event.detail.figures.map(figures_message).into(),
    });
    Ok(TagHistoryResponse { history })
}

fn with_warnings((tag, warnings): (tags::Tag, Vec<String>)) -> Tag {
    Tag { warnings, ..message(tag) }
}

fn message(tag: tags::Tag) -> Tag {
    Tag {
        flow: tag.flow,
        name: tag.name,
        version: tag.version,
        archived: tag.archived,
        kind: tag.kind.as_str().into(),
        locked: tag.kind == TagKind::Version,
        env_override_json: Value::from_iter(tag.env).to_string(),
        variables_override_json: Value::Object(tag.variables).to_string(),
        updated_at: convert::time(tag.updated_at),
        split: tag.split.map(split_message).into(),
        rate_limit: tag.rate_limit.map(|limit| limit.to_string()),
        warnings: Vec::new(),
    }
}

fn split_message(Split { version, percent, policy, stepped_at, .. }: Split) -> CanarySplit {
    let auto = policy.map(|policy| CanaryPolicy {
        steps: policy.steps,
        interval_ms: Some(policy.interval_ms),
        min_runs: Some(policy.min_runs),
        max_failure_increase: Some(policy.max_failure_increase),
        max_slowdown: Some(policy.max_slowdown),
    });
    CanarySplit { version, percent, auto: auto.into(), stepped_at: convert::time(stepped_at) }
}

fn figures_message(Figures { stable, candidate }: Figures) -> CanaryFigures {
    let sample = |Sample { runs, failed, p95_ms }| Some(CanarySample { runs, failed, p95_ms }).into();
    CanaryFigures { stable: sample(stable), candidate: sample(candidate) }
}
