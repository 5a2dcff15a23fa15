//! Asks a component for its node types, and checks the answer.

use std::collections::HashSet;
use std::sync::Arc;

use runnel_flow::NodeType;
use runnel_types::{ByteSize, Fault, KIB, json};
use serde_json::Value;

use super::{Component, blocking, invalid};
use crate::call::Stop;
use crate::guest::Scope;
use crate::instance::Instance;
use crate::interfaces::{Transcript, node};
use crate::sandbox::Runtime;
use crate::schedule::{Budget, Meter};
use crate::{TenantShare, traps};

/// Several times what Runnel itself ships. Every one is compiled into a validator at each deploy.
const MAX_NODE_TYPES: usize = 256;
const MAX_PORTS: usize = 256;
const MAX_NAME_BYTES: usize = 64;
/// A description or a schema: dozens of pages.
const MAX_TEXT_BYTES: usize = 256 * KIB;
/// `describe` has nothing to wait for. This many times its processor time allows for a loaded machine.
const ELAPSED_PER_CPU: u32 = 20;

pub(crate) async fn describe(
    runtime: &Arc<Runtime>,
    tenant: &TenantShare,
    component: &Arc<Component>,
) -> Result<Vec<NodeType>, Fault> {
    let ask_and_check = || async {
        let described = ask(runtime, tenant, component).await.map_err(|stop| {
            invalid(format!("its `describe` must return a list of node types, but failed with {stop}"))
        })?;
        let depth = runtime.limits.json_depth;
        blocking(move || check_all(described, depth)).await
    };
    component.node_types.get_or_try_init(ask_and_check).await.cloned()
}

async fn ask(
    runtime: &Arc<Runtime>,
    tenant: &TenantShare,
    component: &Arc<Component>,
) -> Result<Vec<node::NodeType>, Stop> {
    let limits = &runtime.limits;
    let slot = runtime.slots.acquire(tenant, component.slots()).await;
    let (meter, transcript) = (Arc::new(Meter::default()), Arc::new(Transcript::new(limits.log_bytes)));
    let scope = Scope {
        runtime: runtime.clone(),
        meter: meter.clone(),
        transcript: transcript.clone(),
        traffic: None,
        access: None,
    };
    let component = component.clone();
    let work = Box::pin(async move {
        let mut instance = Instance::new(component, scope, slot).await?;
        let (node, store) = instance.enter();
        node.call_describe(store).await
    });
    let budget = Budget { cpu: limits.cpu_time, elapsed: limits.cpu_time.saturating_mul(ELAPSED_PER_CPU) };
    runtime
        .scheduler
        .drive(tenant, &meter, budget, work)
        .await?
        .map_err(|trap| traps::explain(trap, &transcript.take().0))
}

fn check_all(described: Vec<node::NodeType>, depth: usize) -> Result<Vec<NodeType>, Fault> {
    if !(1..=MAX_NODE_TYPES).contains(&described.len()) {
        let count = described.len();
        return Err(invalid(format!("its `describe` lists {count} node types; list 1 to {MAX_NODE_TYPES}")));
    }
    if let Some(name) = repeated(described.iter().map(|node_type| &node_type.name)) {
        return Err(invalid(format!("its `describe` lists `{}` twice; rename one of them", shown(name))));
    }
    described
        .into_iter()
        .map(|node_type| {
            let name = shown(&node_type.name).to_owned();
            check(node_type, depth).map_err(|problem| invalid(format!("its node type `{name}` {problem}")))
        })
        .collect()
}

fn check(node_type: node::NodeType, depth: usize) -> Result<NodeType, String> {
    const WORD: &str = "letters, digits, `_` and `-`, starting with a letter";
    let node::NodeType { name, description, input_schema, output_schema, ports, ports_from } = node_type;
    if name.len() > MAX_NAME_BYTES || !name.split('.').all(is_word) {
        return Err(format!("has a bad name; use up to {MAX_NAME_BYTES} {WORD}, with `.` between words"));
    }
    if description.len() > MAX_TEXT_BYTES {
        return Err(format!("has a description of over {}; shorten it", ByteSize(MAX_TEXT_BYTES)));
    }
    if ports.len() > MAX_PORTS {
        return Err(format!("has {} ports; declare at most {MAX_PORTS}", ports.len()));
    }
    if let Some(port) = ports.iter().find(|port| port.len() > MAX_NAME_BYTES || !is_word(port)) {
        return Err(format!("has the port `{}`; name ports with up to {MAX_NAME_BYTES} {WORD}", shown(port)));
    }
    if ports.iter().any(|port| port == "error") {
        return Err("declares the port `error`, which is reserved for failures; rename it".into());
    }
    if let Some(port) = repeated(ports.iter()) {
        return Err(format!("declares the port `{port}` twice; remove one"));
    }
    let input_schema = schema("input", &input_schema, depth)?;
    let output_schema = schema("output", &output_schema, depth)?;
    if let Some(property) = ports_from.as_ref().filter(|name| input_schema["properties"].get(name).is_none()) {
        return Err(format!("takes ports from `{}`, which its input schema lacks; add that property", shown(property)));
    }
    Ok(NodeType { name, description, input_schema, output_schema, ports, ports_from })
}

fn schema(which: &str, text: &str, depth: usize) -> Result<Value, String> {
    if text.len() > MAX_TEXT_BYTES {
        return Err(format!("has an {which} schema of over {}; simplify it", ByteSize(MAX_TEXT_BYTES)));
    }
    let unusable = |cause: String| {
        format!("has an {which} schema that cannot be used ({cause}); give a self-contained JSON Schema, or `{{}}`")
    };
    let schema = json::parse(text.as_bytes(), depth).map_err(|fault| unusable(fault.message))?;
    jsonschema::validator_for(&schema).map_err(|error| unusable(error.to_string()))?;
    Ok(schema)
}

fn is_word(text: &str) -> bool {
    text.starts_with(|first: char| first.is_ascii_alphabetic())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-'))
}

fn repeated<'a>(mut names: impl Iterator<Item = &'a String>) -> Option<&'a String> {
    let mut seen = HashSet::new();
    names.find(|name| !seen.insert(*name))
}

fn shown(name: &str) -> &str {
    &name[..name.floor_char_boundary(MAX_NAME_BYTES)]
}
