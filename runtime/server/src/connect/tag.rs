//! `TagService`.

use runnel_host::Result;
use runnel_storage::deployments;
use runnel_storage::tags::{self, Overrides, TagKind, canary, split};
use runnel_types::{Code, Fault};
use serde_json::{Map, Value};

use super::{Api, Call, each};
use crate::proto::*;
use crate::wire;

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

async fn tag_list(call: Call, request: TagListRequest) -> Result<TagListResponse> {
    let tenant = call.tenant().await?;
    let found = tenant.read(move |tx| {
        let mut flows = each(deployments::list(tx, request.flow.as_deref())?, |deployment| deployment.flow);
        flows.dedup();
        flows.iter().map(|flow| tags::list(tx, flow)).collect::<Result<Vec<_>, _>>()
    });
    Ok(TagListResponse { tags: each(found.await?.concat(), message) })
}

async fn tag_get(call: Call, TagGetRequest { flow, name }: TagGetRequest) -> Result<Tag> {
    call.tenant().await?.read(move |tx| tags::get(tx, &flow, &name)).await.map(message)
}

async fn tag_create(call: Call, TagCreateRequest { flow, name, target }: TagCreateRequest) -> Result<Tag> {
    call.may_change_tag(&name)?;
    let by = call.by();
    call.tenant().await?.configure(move |tx| tags::create(tx, &flow, &name, &target, &by)).await.map(message)
}

async fn tag_move(call: Call, TagMoveRequest { flow, name, target }: TagMoveRequest) -> Result<Tag> {
    call.may_change_tag(&name)?;
    let by = call.by();
    call.tenant().await?.configure(move |tx| tags::move_to(tx, &flow, &name, &target, &by)).await.map(message)
}

async fn tag_delete(call: Call, TagDeleteRequest { flow, name }: TagDeleteRequest) -> Result<TagDeleteResponse> {
    call.may_change_tag(&name)?;
    let by = call.by();
    call.tenant().await?.configure(move |tx| tags::delete(tx, &flow, &name, &by)).await?;
    Ok(TagDeleteResponse {})
}

async fn tag_update(call: Call, request: TagUpdateRequest) -> Result<Tag> {
    let TagUpdateRequest { flow, name, env, variables_json, unset_env, unset_variables, rate_limit } = request;
    call.may_change_tag(&name)?;
    let variables = match call.json("variables_json", &variables_json)? {
        None => Map::new(),
        Some(Value::Object(variables)) => variables,
        Some(_) => return Err(Fault::new(Code::VALIDATION_ERROR, "`variables_json` must be an object of variables")),
    };
    let rate_limit = rate_limit.map(|text| (text != "0").then(|| text.parse()).transpose()).transpose()?;
    let (overrides, by) =
        (Overrides { env: env.into_iter().collect(), variables, unset_env, unset_variables, rate_limit }, call.by());
    call.tenant().await?.configure(move |tx| tags::update(tx, &flow, &name, overrides, &by)).await.map(message)
}

async fn tag_split(call: Call, TagSplitRequest { flow, name, target, percent, auto }: TagSplitRequest) -> Result<Tag> {
    call.may_change_tag(&name)?;
    let (policy, by) = (auto.into_option().map(policy), call.by());
    call.tenant()
        .await?
        .configure(move |tx| split::set(tx, &flow, &name, &target, percent, policy, &by))
        .await
        .map(message)
}

fn policy(given: CanaryPolicy) -> canary::Policy {
    let usual = canary::Policy::default();
    canary::Policy {
        steps: if given.steps.is_empty() { usual.steps } else { given.steps },
        interval_ms: given.interval_ms.unwrap_or(usual.interval_ms),
        min_runs: given.min_runs.unwrap_or(usual.min_runs),
        max_failure_increase: given.max_failure_increase.unwrap_or(usual.max_failure_increase),
        max_slowdown: given.max_slowdown.unwrap_or(usual.max_slowdown),
    }
}

async fn tag_history(call: Call, TagHistoryRequest { flow, name }: TagHistoryRequest) -> Result<TagHistoryResponse> {
    let events = call.tenant().await?.read(move |tx| tags::history(tx, &flow, name.as_deref())).await?;
    let history = each(events, |event| TagChange {
        tag: event.tag,
        action: event.action.as_str().into(),
        from_version: event.from_version,
        to_version: event.to_version,
        performed_by: event.performed_by,
        created_at: wire::time(event.created_at),
        percent: event.detail.percent,
        note: event.detail.note,
        figures: event.detail.figures.map(figures_message).into(),
    });
    Ok(TagHistoryResponse { history })
}

fn message(tag: tags::Tag) -> Tag {
    Tag {
        flow: tag.flow,
        name: tag.name,
        version: tag.version,
        kind: tag.kind.as_str().into(),
        locked: tag.kind == TagKind::Version,
        env_override_json: Value::from_iter(tag.env).to_string(),
        variables_override_json: Value::Object(tag.variables).to_string(),
        updated_at: wire::time(tag.updated_at),
        split: tag.split.map(split_message).into(),
        rate_limit: tag.rate_limit.map(|limit| limit.to_string()),
    }
}

fn split_message(split::Split { version, percent, policy, stepped_at, .. }: split::Split) -> CanarySplit {
    let auto = policy.map(|policy| CanaryPolicy {
        steps: policy.steps,
        interval_ms: Some(policy.interval_ms),
        min_runs: Some(policy.min_runs),
        max_failure_increase: Some(policy.max_failure_increase),
        max_slowdown: Some(policy.max_slowdown),
    });
    CanarySplit { version, percent, auto: auto.into(), stepped_at: wire::time(stepped_at) }
}

fn figures_message(canary::Figures { stable, candidate }: canary::Figures) -> CanaryFigures {
    let sample = |canary::Sample { runs, failed, p95_ms }| Some(CanarySample { runs, failed, p95_ms }).into();
    CanaryFigures { stable: sample(stable), candidate: sample(candidate) }
}
