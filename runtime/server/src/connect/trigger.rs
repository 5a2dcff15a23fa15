//! `TriggerService`.

use runnel_host::{Result, TriggerInfo};
use runnel_storage::triggers;
use runnel_types::replies::Response;
use serde_json::Value;

use super::{Api, Call, each, execution, fault};
use crate::proto::*;
use crate::wire;

impl TriggerService for Api {
    methods! {
        trigger_list(TriggerListRequest),
        trigger_create(TriggerCreateRequest),
        trigger_update(TriggerUpdateRequest),
        trigger_delete(TriggerDeleteRequest),
        trigger_enable(TriggerEnableRequest),
        trigger_disable(TriggerDisableRequest),
        trigger_test(TriggerTestRequest),
    }
}

async fn trigger_list(call: Call, request: TriggerListRequest) -> Result<TriggerListResponse> {
    Ok(TriggerListResponse { triggers: each(call.tenant().await?.triggers(request.flow).await?, message) })
}

async fn trigger_create(call: Call, request: TriggerCreateRequest) -> Result<Trigger> {
    let config = call.json("config_json", &request.config_json)?.unwrap_or_default();
    call.tenant().await?.create_trigger(request.flow, &request.name, &config).await.map(message)
}

async fn trigger_update(call: Call, request: TriggerUpdateRequest) -> Result<Trigger> {
    let patch = call.json("config_json", &request.config_json)?.unwrap_or_default();
    call.tenant().await?.update_trigger(wire::id(wire::TRIGGER, &request.id)?, patch).await.map(message)
}

async fn trigger_delete(call: Call, request: TriggerDeleteRequest) -> Result<TriggerDeleteResponse> {
    let id = wire::id(wire::TRIGGER, &request.id)?;
    call.tenant().await?.configure(move |tx| triggers::delete(tx, id)).await?;
    Ok(TriggerDeleteResponse {})
}

async fn trigger_enable(call: Call, request: TriggerEnableRequest) -> Result<Trigger> {
    call.tenant().await?.enable_trigger(wire::id(wire::TRIGGER, &request.id)?, true).await.map(message)
}

async fn trigger_disable(call: Call, request: TriggerDisableRequest) -> Result<Trigger> {
    call.tenant().await?.enable_trigger(wire::id(wire::TRIGGER, &request.id)?, false).await.map(message)
}

async fn trigger_test(call: Call, request: TriggerTestRequest) -> Result<TriggerTestResponse> {
    let (id, input) = (wire::id(wire::TRIGGER, &request.id)?, call.json("input_json", &request.input_json)?);
    let run = call.tenant().await?.test_trigger(id, input, request.tag.as_deref()).await?;
    Ok(TriggerTestResponse {
        status: run.status.as_str().into(),
        output_json: run.output.to_string(),
        error: fault(run.error),
        reply: run.response.map(reply).into(),
        nodes: each(run.nodes, execution::node_result),
    })
}

pub(super) fn message(info: TriggerInfo) -> Trigger {
    let config = info.trigger.spec.to_json();
    let (last_refusal, last_refusal_at) = info.refusals.last.unzip();
    let counts = info.refusals.counts.into_iter().map(|(code, count)| (code, count.try_into().unwrap_or(u32::MAX)));
    Trigger {
        id: info.trigger.id.to_string(),
        flow: info.trigger.flow,
        name: info.trigger.spec.name,
        r#type: config["type"].as_str().unwrap_or_default().into(),
        tag: info.trigger.spec.tag,
        enabled: info.enabled,
        url: info.url,
        config_json: config.to_string(),
        next_times: each(info.next_times, wire::time),
        problem: fault(info.obstacle),
        refusals: counts.collect(),
        last_refusal: fault(last_refusal),
        last_refusal_at: last_refusal_at.map(wire::time),
    }
}

fn reply(response: Response) -> Reply {
    let body = runnel_types::json::parse(&response.body, runnel_types::json::DEPTH_CEILING);
    let body = body.unwrap_or_else(|_| Value::from(String::from_utf8_lossy(&response.body)));
    Reply {
        status: response.status.into(),
        headers: response.headers.into_iter().collect(),
        body_json: body.to_string(),
    }
}
