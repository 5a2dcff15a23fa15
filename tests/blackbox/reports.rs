//! Searching and counting runs.

use serde_json::{Value, json};

use crate::support::Server;

/// A flow that fails if the payload has `bad`.
fn deploy(server: &Server, name: &str) {
    server.deploy(&format!(
        "flow: {name}
triggers:
  hook: {{ type: webhook, path: {name}, response: sync }}
nodes:
  - {{ id: stop, when: trigger.body.bad, use: fail, with: {{ code: OUT_OF_STOCK, message: none left }} }}
"
    ));
}

fn report(server: &Server, method: &str, request: &Value) -> Value {
    server.rpc(&format!("ReportService/{method}"), request).expect(200).json()
}

fn ids(found: &Value) -> Vec<&str> {
    found["hits"].as_array().into_iter().flatten().map(|hit| hit["execution"]["id"].as_str().unwrap()).collect()
}

#[test]
fn a_search_finds_text_as_it_was_sent_within_its_filters() {
    let server = Server::start();
    deploy(&server, "a");
    deploy(&server, "b");
    let note = format!("{}say \"Grüß\" 100%{}", "İ".repeat(50), "x".repeat(50));
    let first = server.hook("a", &json!({"lines": [{"note": note, "n": 9007199254740993_u64}]})).execution_id();
    let second = server.hook("a", &json!({"bad": true})).execution_id();
    let third = server.hook("b", &json!({"bad": true})).execution_id();
    let search = |request: Value| report(&server, "ExecutionSearch", &request);

    let found = search(json!({"text": "\"GRÜß\" 100%"}));
    assert_eq!(ids(&found), [&first]);
    assert_eq!(found["hits"][0]["excerpt"], format!("…{}say \"Grüß\" 100%{}…", "İ".repeat(36), "x".repeat(40)));
    assert_eq!(ids(&search(json!({"text": "9007199254740993"}))), [&first]);
    assert_eq!(ids(&search(json!({"text": "out_of_stock"}))), [&third, &second]);
    assert_eq!(ids(&search(json!({"status": "failed", "flow": "a"}))), [&second]);
    assert_eq!(ids(&search(json!({"text": second.to_lowercase()}))), [&second]);
    for nothing in [json!({"text": second, "flow": "b"}), json!({"text": "content-type"}), json!({"tag": "staging"})] {
        assert!(ids(&search(nothing.clone())).is_empty(), "{nothing}");
    }

    let at = server.run(&third)["queued_at"].take();
    let (since, until) = (search(json!({"since": at})), search(json!({"until": at})));
    assert_eq!([ids(&since), ids(&until)].concat(), [&third, &second, &first]);
    assert!(ids(&search(json!({"since": "2999-01-01T00:00:00Z"}))).is_empty());
    assert!(ids(&search(json!({"until": "1960-01-01T00:00:00Z"}))).is_empty());

    let page = search(json!({"limit": 2}));
    let rest = search(json!({"limit": 1, "cursor": page["nextCursor"]}));
    assert_eq!((ids(&rest), &rest["nextCursor"]), (vec![&*first], &Value::Null));
    for bad in [json!({"since": "monday"}), json!({"cursor": "?"}), json!({"limit": 1001}), json!({"status": "done"})] {
        server.rpc("ReportService/ExecutionSearch", &bad).expect(400);
    }
}

#[test]
fn a_search_stops_after_its_share_of_work_and_can_go_on() {
    let server = Server::start();
    deploy(&server, "a");
    let wanted = server.hook("a", &json!({"note": "needle"})).execution_id();
    for _ in 0..9 {
        server.hook("a", &json!({"note": "x".repeat(2 << 20)})).expect(204);
    }
    let mut found = report(&server, "ExecutionSearch", &json!({"text": "needle"}));
    assert!(ids(&found).is_empty() && found["scanned"].as_u64().unwrap() < 9, "{found}");
    while ids(&found).is_empty() {
        let cursor = found["nextCursor"].as_str().unwrap();
        found = report(&server, "ExecutionSearch", &json!({"text": "needle", "cursor": cursor}));
    }
    assert_eq!(ids(&found), [&wanted]);
}

#[test]
fn runs_are_counted_by_time_trigger_and_limit() {
    let server = Server::start();
    deploy(&server, "a");
    server.deploy(
        "flow: talk
triggers:
  hook: { type: webhook, path: talk, response: sync, session: { key: trigger.body.user } }
nodes: [{ id: one, use: wait, with: { prompt: First } }, { id: two, use: wait, with: { prompt: Second } }]",
    );
    let runs = [true, true, false].map(|bad| server.hook("a", &json!({"bad": bad})).execution_id());
    for _ in 0..2 {
        server.hook("talk", &json!({"user": "u"})).expect(200);
    }

    let totals = |flow: Option<&str>| {
        let stats = report(&server, "ExecutionStats", &json!({"flow": flow, "buckets": 200}));
        let buckets = stats["buckets"].as_array().unwrap();
        assert!(buckets.len() == 200 && buckets.is_sorted_by_key(|bucket| bucket["start"].as_str()));
        let sum = |name| buckets.iter().filter_map(|bucket| bucket[name].as_str()?.parse::<u64>().ok()).sum::<u64>();
        (sum("runs"), sum("failed"), buckets.iter().any(|bucket| bucket["p95Ms"].is_string()))
    };
    assert_eq!([None, Some("a"), Some("talk")].map(totals), [(4, 2, true), (3, 2, true), (1, 0, false)]);
    report(&server, "ExecutionStats", &json!({"bucketSeconds": u32::MAX, "buckets": 200}));
    server.rpc("ReportService/ExecutionStats", &json!({"buckets": 201})).expect(400);

    let trigger = |flow| report(&server, "TriggerStats", &json!({"flow": flow}))["triggers"][0].take();
    assert_eq!(trigger("a")["eventsLastHour"], "3");
    assert_eq!(trigger("a")["lastFailure"]["id"], runs[1]);
    assert_eq!(trigger("talk")["eventsLastHour"], "2");

    let usage = report(&server, "TenantUsage", &json!({}));
    let limits = server.rpc("TenantService/TenantGet", &json!({"name": "default"})).json()["limits"].take();
    assert!(usage["used"].as_object().unwrap().keys().all(|name| limits.get(name).is_some()), "{usage}");
    let used = ["executions_per_hour", "active_sessions", "waiting_sessions", "deployments", "triggers"];
    assert_eq!(used.map(|name| usage["used"][format!("max_{name}")].as_str().unwrap()), ["4", "1", "1", "2", "2"]);
    assert!(usage["databaseBytes"].as_str().unwrap().parse::<u64>().unwrap() > 100_000);
}
