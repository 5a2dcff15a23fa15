//! Tells an `ai` node what the flows that it offers as tools are for, and what they take.

use std::sync::Arc;

use runnel_flow::Flow;
use runnel_storage::tags::{LATEST, TagKind};
use runnel_types::{Code, Json};
use serde_json::{Value, json};

use super::context::Context;
use crate::Result;

/// The models' APIs accept no more tools than this, so a longer list is left for the node to refuse.
const MAX_TOOLS: usize = 128;

/// Returns the node's input, in which each tool without a `description` or `parameters` has those of its flow.
///
/// This is done for each call and not on deploy, because a tool's tag may move while its caller stays as it is.
pub(super) async fn describe(context: &Context, input: Json) -> Result<Json> {
    let tools = input.field("tools");
    if tools.kind() != runnel_types::json::Kind::List || tools.count() > MAX_TOOLS {
        return Ok(input);
    }
    let mut described = Vec::new();
    for tool in tools.items().collect::<Vec<_>>() {
        let mut tool = if tool.as_str().is_some() { Json::object([("flow", tool)]) } else { tool };
        if let Some(flow) = flow_of(context, &tool).await? {
            let snapshot = flow.snapshot();
            // A model's arguments are always an object, so the schema of anything else cannot describe them.
            let parameters = snapshot.input().filter(|schema| schema.get("type").is_none_or(|kind| kind == "object"));
            for (key, value) in [("description", json!(snapshot.description())), ("parameters", json!(parameters))] {
                if value != Value::Null && tool.field(key).is_null() {
                    tool = tool.with_field(key, value.into());
                }
            }
        }
        described.push(tool);
    }
    Ok(input.with_field("tools", Json::list(described)))
}

/// Finds the version that a tool would run. If there is none, the model is told so when it calls the tool.
async fn flow_of(context: &Context, tool: &Json) -> Result<Option<Arc<Flow>>> {
    let [flow, tag] = ["flow", "tag"].map(|key| tool.field(key).as_str().map(String::from));
    let (Some(flow), catalogue) = (flow, &context.tenant.catalogue) else { return Ok(None) };
    // The choice is that of `tags::resolve_for_caller`, but the catalogue answers it from memory.
    let tag = tag.or_else(|| context.flow.snapshot().edition().default_tag());
    let inherited = Some(&*context.start.tag).filter(|tag| TagKind::of(tag) != TagKind::Version);
    let tags = match &tag {
        Some(tag) => [Some(tag.as_str()), None],
        None => [inherited, Some(LATEST)],
    };
    for tag in tags.into_iter().flatten() {
        match catalogue.binding(&flow, tag).await {
            Ok(binding) => return Ok(Some(catalogue.flow(&binding.flow, binding.version).await?)),
            Err(fault) if fault.code == Code::TAG_NOT_FOUND => {}
            Err(fault) if fault.is_any(&[Code::FLOW_NOT_FOUND, Code::DEPLOYMENT_ARCHIVED]) => break,
            Err(fault) => return Err(fault),
        }
    }
    Ok(None)
}
