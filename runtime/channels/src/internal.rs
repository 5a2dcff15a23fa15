//! Events that arise within Runnel. They have a `body`, so that a flow written for a webhook can take them.

use runnel_types::Timestamp;
use serde_json::{Value, json};

/// The `trigger` of a sub-flow.
pub fn sub_flow(input: Value, now: Timestamp) -> Value {
    event("flow", input, now)
}

/// The `input` of a wait that is answered through the API.
pub fn resume(input: Value, now: Timestamp) -> Value {
    event("resume", input, now)
}

pub(crate) fn event(kind: &str, payload: Value, timestamp: Timestamp) -> Value {
    let mut event = json!({ "type": kind, "timestamp": timestamp, "raw": null, "body": payload });
    event["payload"] = payload;
    event
}
