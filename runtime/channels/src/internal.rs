//! Events that arise within Runnel. They have a `body`, so that a flow written for a webhook can take them.

use runnel_types::{Json, Timestamp};
use serde_json::json;

/// The `trigger` of a sub-flow.
pub fn sub_flow(input: Json, now: Timestamp) -> Json {
    event("flow", input, now)
}

/// The `trigger` of a run that is started by hand.
pub fn manual(input: Json, now: Timestamp) -> Json {
    event("manual", input, now)
}

/// The `input` of a wait that is answered through the API.
pub fn resume(input: Json, now: Timestamp) -> Json {
    event("resume", input, now)
}

pub(crate) fn event(kind: &str, payload: Json, timestamp: Timestamp) -> Json {
    Json::object([
        ("type", Json::string(kind)),
        ("timestamp", json!(timestamp).into()),
        ("raw", Json::default()),
        ("body", payload.clone()),
        ("payload", payload),
    ])
}
