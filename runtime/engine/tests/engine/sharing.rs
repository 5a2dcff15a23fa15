//! A value that is handed on is counted once and checkpointed once. An equal value that is built again is not shared.

use runnel_engine::{Command, Event, Inputs, Run};
use runnel_types::{Json, packed};
use serde_json::json;

use crate::support::{echo, flow, inputs};

const BYTES: usize = 100_000;

/// Runs a flow until only calls of the node `hold` are open. Returns its memory, and the size of its checkpoint.
fn measure(nodes: &str) -> (usize, usize) {
    let trigger = Json::object([("body", json!("t".repeat(BYTES)).into())]);
    let (flow, inputs, mut commands) = (flow(nodes), Inputs { trigger, ..inputs() }, Vec::new());
    let mut run = Run::start(flow.clone(), inputs.clone(), 0, &mut commands);
    while let Some(command) = commands.pop() {
        if let Command::Run(task) = command
            && *task.step.node != *"hold"
        {
            run.handle(Event::Returned { outcome: echo(&task), step: task.step }, 0, &mut commands);
        }
    }
    let checkpoint = run.checkpoint();
    let restored = Run::restore(flow, inputs, &checkpoint).unwrap();
    assert!(restored.outstanding() == run.outstanding() && restored.memory_bytes() <= run.memory_bytes());
    (run.memory_bytes(), packed::unpacked_len(&checkpoint))
}

fn in_ten_passes(value: &str) -> String {
    format!(
        "[{{ id: made, use: work, with: {{ x: \"{{{{ 'x' * {BYTES} }}}}\" }} }},
          {{ id: l, repeat: 10, concurrency: 10, nodes: [
            {{ id: a, use: work, with: {{ x: \"{{{{ {value} }}}}\" }} }},
            {{ id: hold, use: work, with: {{ x: '{{{{ [a.x] }}}}' }} }}] }}]"
    )
}

#[test]
fn what_is_handed_on_is_held_once() {
    let (memory, checkpoint) = measure(&in_ten_passes("made.x"));
    assert!((BYTES..2 * BYTES).contains(&memory) && checkpoint < 2 * BYTES, "{memory} {checkpoint}");
    let (memory, _) = measure(&in_ten_passes("trigger.body"));
    assert!(memory < 2 * BYTES, "{memory}");
}

#[test]
fn what_is_built_again_is_held_again() {
    let (memory, _) = measure(&in_ten_passes(&format!("'x' * {BYTES}")));
    assert!(memory > 11 * BYTES, "{memory}");
}
