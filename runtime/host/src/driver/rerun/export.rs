//! A recorded run as a test: what it read becomes `given`, what it was sent becomes steps, and what it did is expected.

use std::sync::Arc;

use runnel_storage::journal::{Audience, Entry, Returned};
use runnel_storage::{Tx, executions, triggers, waits};
use runnel_types::replies::Reply;
use runnel_types::{Awaited, Cause, Code, Fault, Outcome, Timestamp, format_duration, json as json_text};
use serde_json::{Value, json};
use ulid::Ulid;

use super::book::Page;
use super::difference;
use super::recording::Recording;
use super::volatile::{Volatile, without_placeholders};
use super::world::World;
use crate::{Result, Tenant};

/// Headers that tell how a message travelled and not what it says.
const TRANSPORT: [&str; 10] = [
    "host",
    "connection",
    "content-length",
    "content-encoding",
    "transfer-encoding",
    "accept",
    "accept-encoding",
    "date",
    "set-cookie",
    "server",
];

/// A test file.
pub struct Export {
    /// Its content.
    pub file: Value,
    /// What it could not take over from the run.
    pub notes: Vec<String>,
}

impl Tenant {
    /// Turns a run, with its sub-flows, into a test.
    pub async fn export(self: &Arc<Self>, id: Ulid) -> Result<Export> {
        let refuse = |why: &str| Fault::new(Code::CONFLICT, format!("run {id} cannot be exported: {why}"));
        let root = Recording::load(self, id).await?.ok_or_else(|| refuse("it has not started"))?;
        let (start, summary) = (root.start.clone(), root.summary.clone());
        if !matches!(summary.status.as_str(), "completed" | "failed" | "waiting") {
            return Err(refuse(&format!(
                "it is {}; export one that has completed, failed or is waiting",
                summary.status.as_str()
            )));
        }
        if let Some(other) = start.ancestors.first().or(start.retries.first()) {
            return Err(refuse(&format!("it is a sub-flow or a retry of run {other}; export that one")));
        }
        let read = move |tx: &mut Tx| {
            let trigger = summary.trigger_id.and_then(|id| triggers::get(tx, id).ok()).map(|trigger| trigger.spec.name);
            Ok((trigger, executions::descendants(tx, &summary)?))
        };
        let (trigger, children) = self.read(read).await?;
        let first = arrival(&start.trigger, trigger.as_deref());
        let first = first.ok_or_else(|| {
            refuse("only runs of webhooks, schedules and chats can be; export the one that caused it")
        })?;

        let mut recordings = vec![root];
        for child in children {
            recordings.extend(Recording::load(self, child).await?);
        }
        let mut world = World::default();
        let mut pages = Vec::new();
        for recording in &recordings {
            recording.learn_arguments(self).await?;
            let when = |page: &Page| recording.result(&page.call.step).map_or(0, |result| result.started_at);
            pages.extend(recording.book.take_unused().into_iter().map(|page| (when(&page), recording.start.id, page)));
            world.env.extend(
                recording
                    .start
                    .env
                    .as_object()
                    .into_iter()
                    .flatten()
                    .filter(|(_, value)| !value.is_null())
                    .map(|(name, value)| (name.clone(), value.clone())),
            );
        }
        pages.sort_by_key(|(at, ..)| *at);
        pages.iter().for_each(|(_, run, page)| world.take(page, *run == start.id));
        Ok(assemble(&recordings, world, steps(&recordings, first, trigger.as_deref())))
    }
}

fn assemble(recordings: &[Recording], world: World, mut steps: Vec<Value>) -> Export {
    let Recording { start, summary, flow, began, .. } = &recordings[0];
    let overrides = start.vars.as_object().into_iter().flatten();
    let overrides = overrides
        .filter(|(name, value)| flow.snapshot().variables().get(*name).is_some_and(|default| default != *value));
    let mut given = json!({
        "now": jiff::Timestamp::from_millisecond(start.queued_at).unwrap_or_default().to_string(),
        "variables": overrides.map(|(name, value)| (name.clone(), value.clone())).collect::<Value>(),
        "env": world.env,
        "store": world.store,
        "links": world.links,
        "tables": world.tables,
    });
    let actions = steps.iter().flat_map(Value::as_object).flat_map(|step| step.values().next());
    let volatile =
        Volatile::apart_from(&json!([Vec::from_iter(actions), world.env, world.store, world.links, world.tables]));
    for expected in steps.iter_mut().filter_map(|step| step.get_mut("expect")) {
        *expected = volatile.expectation(expected.take());
    }
    let (mut mocks, mut requests) = (Vec::new(), Vec::new());
    for (request, mut mock) in world.exchanges {
        mock["url"] = volatile.pattern(request["url"].as_str().unwrap_or_default()).into();
        mocks.push(mock);
        requests.push(request);
    }
    given["http"] = mocks.into();
    let writers = recordings[0].results().filter(|result| world.writers.contains(&result.step.node));
    let input = |result: &Returned| {
        let mut input: Value = json_text::from_stored(result.input.get().as_bytes()).unwrap_or_default();
        input.as_object_mut().map(|input| input.shift_remove("code"));
        (result.step.node.to_string(), json!({ "input": input }))
    };
    let then = json!({
        "status": summary.status.as_str(),
        "error": summary.error.as_ref().map(|error| json!({ "code": error.code })),
        "output": recordings[0].output(),
        "nodes": writers.map(input).collect::<Value>(),
    });
    let mut then = tidy(then);
    then["requests"] = requests.into();
    let case = json!({ "name": format!("run {}", start.id), "given": tidy(given), "steps": steps, "then": volatile.expectation(then) });
    let mut notes = world.notes;
    if began.1["variables"].as_object().is_some_and(|variables| !variables.is_empty()) {
        notes.push("Earlier runs had left variables in its session. Add the steps that set them.".to_owned());
    }
    notes.dedup();
    Export { file: without_placeholders(&json!({ "flow": start.flow, "tests": [case] })), notes }
}

/// Leaves out what is null or empty.
pub(super) fn tidy(mut object: Value) -> Value {
    if let Some(entries) = object.as_object_mut() {
        entries.retain(|_, value| ![Value::Null, json!({}), json!([])].contains(value));
    }
    object
}

pub(super) fn headers<'a>(all: impl Iterator<Item = (&'a String, &'a str)>) -> Value {
    all.filter(|(name, _)| !TRANSPORT.contains(&name.to_lowercase().as_str()))
        .map(|(name, value)| (name.clone(), value))
        .collect()
}

/// The step that sends an event again.
fn arrival(event: &Value, trigger: Option<&str>) -> Option<Value> {
    Some(match event["type"].as_str()? {
        "webhook" => {
            let sent = event["headers"].as_object()?.iter().filter_map(|(name, value)| Some((name, value.as_str()?)));
            let is_json = event["headers"]["content-type"].as_str().is_some_and(|kind| kind.contains("json"))
                && !event["body"].is_string();
            let mut send = tidy(
                json!({ "trigger": trigger, "method": event["method"], "query": event["query"], "headers": headers(sent) }),
            );
            if let Some(body) =
                Some(&event[if is_json { "body" } else { "raw" }]).filter(|body| !body.is_null() && *body != "")
            {
                send["body"] = body.clone();
            }
            json!({ "send": send })
        }
        "schedule" => json!({ "send": tidy(json!({ "trigger": trigger, "body": event["payload"] })) }),
        "telegram" | "whatsapp" => json!({ "say": event["text"] }),
        _ => return None,
    })
}

/// All that reached the runs from outside, each with what they replied before the next.
fn steps(recordings: &[Recording], first: Value, trigger: Option<&str>) -> Vec<Value> {
    let mut entries: Vec<(Timestamp, &Recording, &Entry)> = Vec::new();
    for recording in recordings {
        for entry in &recording.entries {
            if let Entry::Returned(Returned { at, .. }) | Entry::Woken { at, .. } = entry {
                entries.push((*at, recording, entry));
            }
        }
    }
    entries.sort_by_key(|(at, ..)| *at);
    let (root, mut steps) = (&recordings[0].start, vec![first]);
    let (mut clock, mut caller) = (root.queued_at, (root.audience != Audience::Nobody).then_some(0));
    for (at, recording, entry) in entries {
        let (step, cause) = match entry {
            Entry::Woken { step, cause, .. } => (step, cause),
            Entry::Returned(Returned { replies, outcome, .. }) => {
                for reply in replies {
                    match (reply, root.audience, steps.len() - 1) {
                        (Reply::Message(message) | Reply::Prompt(message), Audience::Chat(_), last) => {
                            push(&mut steps[last]["expect"]["replies"], message.text.clone().into());
                        }
                        (Reply::Response(response), ..)
                            if recording.start.id == root.id
                                && let Some(call) = caller.take() =>
                        {
                            let body =
                                (!response.body.is_empty()).then(|| read_body(&response.headers, &response.body));
                            steps[call]["expect"] = json!({ "status": response.status, "body": body });
                        }
                        _ => {}
                    }
                }
                caller.take_if(|_| matches!(outcome, Outcome::Suspended(it) if !matches!(it.on, Awaited::Flow { .. })));
                continue;
            }
            _ => continue,
        };
        let action = match cause {
            Cause::Flow(_) => continue,
            Cause::Timer => None,
            Cause::Decision(decision) => {
                let details = tidy(json!({ "node": step.node, "by": decision.by, "comment": decision.comment }));
                Some(json!({ if decision.approved { "approve" } else { "reject" }: details }))
            }
            Cause::Answer(event) if event["button"].is_object() => Some(json!({ "press": event["button"]["value"] })),
            Cause::Answer(event) => Some(arrival(event, trigger).unwrap_or_else(
                || json!({ "resume": { "node": waits::place(&step.node, &step.path), "input": event["body"] } }),
            )),
        };
        // The pause of a retry has other jitter in every run.
        let is_pause = recording.result(step).is_none_or(|result| matches!(result.outcome, Outcome::Failed { .. }));
        let elapsed = (at - clock).max(0).unsigned_abs();
        if action.is_none() || elapsed >= 1000 {
            steps.push(json!({ "advance": format_duration(if is_pause { elapsed * 5 / 4 + 1 } else { elapsed }) }));
            clock = at;
        }
        if let Some(action) = action {
            caller = action.get("send").map(|_| steps.len()).filter(|_| root.audience != Audience::Nobody);
            steps.push(action);
        }
    }
    steps
}

pub(super) fn push(list: &mut Value, item: Value) {
    match list {
        Value::Array(items) => items.push(item),
        _ => *list = json!([item]),
    }
}

/// As a test reads a body: JSON only if its type says so.
pub(super) fn read_body(headers: &[(String, String)], body: &[u8]) -> Value {
    let is_json =
        headers.iter().any(|(name, value)| name.eq_ignore_ascii_case("content-type") && value.contains("json"));
    if is_json { difference::body(body) } else { String::from_utf8_lossy(body).into() }
}
