//! Reads the runs and the data of a tenant, in the JSON form that a test file's expectations are compared with.

use runnel_flow::case::{Expected, Located};
use runnel_flow::{Diagnostic, Flow};
use runnel_host::Tenant;
use runnel_storage::executions::{self, Details, Filter, NodeResult};
use runnel_storage::waits::approvals::{self, Approval};
use runnel_storage::{Page, PageRequest, links, store, tables};
use runnel_types::{Code, Fault, Json, did_you_mean, json as json_text};
use serde_json::{Map, Value, json};

use super::setup::perform;
use super::steps::refused;

/// Reads all pages of a list that is sorted newest first, and gives its items oldest first.
fn oldest_first<T>(
    mut read: impl FnMut(&PageRequest) -> runnel_storage::Result<Page<T>>,
) -> runnel_storage::Result<Vec<T>> {
    let (mut all, mut request) = (Vec::new(), PageRequest::default());
    loop {
        let page = read(&request)?;
        all.extend(page.items);
        request.cursor = page.next_cursor;
        if request.cursor.is_none() {
            return Ok(all.into_iter().rev().collect());
        }
    }
}

/// The runs of all flows, oldest first.
pub(super) async fn runs(tenant: &Tenant) -> Result<Vec<Details>, Fault> {
    let read = tenant.read(|tx| {
        let all = oldest_first(|page| executions::list(tx, &Filter::default(), page))?;
        all.into_iter().map(|run| executions::details(tx, run.id, 0, usize::MAX)).collect()
    });
    read.await
}

pub(super) async fn approvals(tenant: &Tenant) -> Result<Vec<Approval>, Fault> {
    tenant.read(|tx| oldest_first(|page| approvals::list(tx, None, page))).await
}

/// The run that `then` refers to, which is the flow's latest run that is not a sub-flow.
pub(super) fn run_under_test<'a>(runs: &'a [Details], flow: &Flow) -> Option<&'a Details> {
    runs.iter().rfind(|run| run.summary.flow == flow.snapshot().name() && run.summary.parent_id.is_none())
}

/// Describes a request or a response as `{headers, body}`. The body is JSON if its type says so, and otherwise text.
pub(super) fn content(headers: &[(String, String)], body: &[u8]) -> Value {
    let headers: Map<_, _> = headers.iter().map(|(name, value)| (name.to_lowercase(), json!(value))).collect();
    let is_json = headers.get("content-type").and_then(Value::as_str).is_some_and(|kind| kind.contains("json"));
    let parsed = is_json.then(|| json_text::parse(body, 0).ok()).flatten();
    let text = || (!body.is_empty()).then(|| String::from_utf8_lossy(body)).into();
    json!({ "headers": headers, "body": parsed.unwrap_or_else(text) })
}

/// Reads the parts of the state that `expected` mentions.
pub(super) async fn state(
    tenant: &Tenant,
    flow: &Flow,
    runs: &[Details],
    expected: &Expected,
) -> Result<Value, Vec<Diagnostic>> {
    let run = run_under_test(runs, flow);
    let mut state = run.map_or_else(|| json!({}), outcome);
    state["runs"] = runs.iter().map(outcome).collect();
    for Located { value: id, at } in expected.names_under("nodes") {
        if flow.locate(&id).is_none() {
            let known = flow.bodies().iter().flat_map(|body| &body.nodes).map(|node| &*node.id);
            let help = did_you_mean(&id, known).map(|meant| format!("did you mean `{meant}`?"));
            return Err(vec![at.failure(Code::UNKNOWN_NODE, format!("the flow has no node `{id}`"), help)]);
        }
        state["nodes"][&id] = node(run.iter().flat_map(|run| &run.nodes).filter(|result| *result.node == id).collect());
    }
    for kind in ["store", "links", "tables"] {
        for Located { value: name, at } in expected.names_under(kind) {
            state[kind][&name] = data(tenant, kind, &name).await.map_err(|fault| refused(&at, fault))?;
        }
    }
    Ok(state)
}

fn outcome(Details { summary, output, .. }: &Details) -> Value {
    json!({
        "flow": summary.flow,
        "status": summary.status.as_str(),
        "output": output.to_value(),
        "error": summary.error,
        "undo": summary.undo.map(|undo| undo.as_str()),
    })
}

/// A node's latest result, and how often it was called in all passes.
fn node(results: Vec<&NodeResult>) -> Value {
    let attempts = results.iter().filter(|result| result.input.is_some()).count();
    let Some(last) = results.last() else { return json!({ "status": "skipped", "attempts": 0 }) };
    let NodeResult { status, input, output, port, error, .. } = last;
    let input = input.as_ref().map(Json::to_value);
    json!({
        "status": status.as_str(),
        "input": input,
        "output": output.to_value(),
        "port": port,
        "error": error,
        "attempts": attempts,
    })
}

/// Reads a namespace of the store as an object, or a namespace of links or a table as a list.
async fn data(tenant: &Tenant, kind: &str, name: &str) -> Result<Value, Fault> {
    let (mut values, mut items, mut cursor) = (Map::new(), Vec::new(), None);
    loop {
        let namespace = name.to_owned();
        cursor = match kind {
            "store" => {
                let page = perform(tenant, store::List { namespace, cursor, ..Default::default() }).await?;
                values.extend(page.items.into_iter().map(|entry| (entry.key, entry.value)));
                page.next_cursor
            }
            "links" => {
                let page = perform(tenant, links::List { namespace, cursor, ..Default::default() }).await?;
                items.extend(page.items.iter().map(|edge| json!(edge)));
                page.next_cursor
            }
            _ => {
                let page = perform(tenant, tables::Query { table: namespace, cursor, ..Default::default() }).await?;
                items.extend(page.rows);
                page.next_cursor
            }
        };
        if cursor.is_none() {
            return Ok(if kind == "store" { values.into() } else { items.into() });
        }
    }
}
