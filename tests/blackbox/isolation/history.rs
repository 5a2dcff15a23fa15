//! What a retry, a replay and an export load of a run's history is charged to the request.

use serde_json::{Value, json};

use super::{assert_within_budget, capped_server, limit_count};
use crate::support::{Server, eventually};

/// Each pass makes a megabyte that the run does not keep, so the history grows while the run stays small.
const FLOW: &str = r#"flow: grow
triggers: { hook: { type: webhook, path: grow } }
nodes:
  - id: passes
    for_each: trigger.body
    nodes:
      - { id: long, use: if, with: { condition: "(item | string) * 500000" } }
  - { id: stop, use: fail }"#;

fn failed_run(server: &Server, body: &Value) -> String {
    let id = server.hook("grow", body).expect(202).execution_id();
    let summary = json!({ "id": id, "abbreviate": true, "nodeLimit": 1 });
    let run = eventually("the run to fail", || {
        Some(server.rpc("ExecutionService/ExecutionGet", &summary).expect(200).json())
            .filter(|run| run["status"] == "failed")
    });
    assert_eq!(run["error"]["code"], "FAILED", "{run}");
    id
}

#[test]
fn a_history_that_one_request_cannot_hold_is_refused() {
    let mut server = Server::builder().flag("--max-memory", "128MiB").start();
    server.deploy(FLOW);
    let requests = |id: String| {
        [
            ("ReplayService/ExecutionReplay", json!({ "flow": "grow", "against": "latest", "last": 1 })),
            ("ReplayService/ExecutionExport", json!({ "id": id })),
            ("ExecutionService/ExecutionRetry", json!({ "id": id, "fromFailed": true })),
        ]
    };
    for (method, request) in requests(failed_run(&server, &json!([10, 11]))) {
        server.rpc(method, &request).expect(200);
    }
    for (method, request) in requests(failed_run(&server, &(10..46).collect())) {
        let refusal = server.rpc(method, &request).expect(429).text();
        assert!(refusal.contains("a quarter of the server's --max-memory"), "{method}: {refusal}");
    }
    assert_eq!(limit_count(&server, "limit_refusals_total", "max_memory"), 3.0);
    assert_within_budget(&mut server);
}

#[test]
fn an_export_is_charged_for_the_values_that_it_parses() {
    let mut server = capped_server().start();
    server.deploy("flow: grow\ntriggers: { hook: { type: webhook, path: grow } }\nnodes: [{ id: stop, use: fail }]");
    let id = failed_run(&server, &json!(vec![0; 400_000]));
    let refusal = server.rpc("ReplayService/ExecutionExport", &json!({ "id": id })).expect(429).text();
    assert!(refusal.contains("--max-memory"), "{refusal}");
    assert_within_budget(&mut server);
}
