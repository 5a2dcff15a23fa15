//! What a caller without a key is told, and which of its requests are refused.

use serde_json::json;

use crate::support::{Mock, MockReply, Project, Server};

fn flow(name: &str, node: &str) -> String {
    format!("flow: {name}\ntriggers: {{ hook: {{ type: webhook, path: {name}, response: sync }} }}\nnodes: [{node}]")
}

#[test]
fn a_failed_run_shows_its_caller_only_the_code_unless_a_fail_node_ended_it() {
    let upstream = Mock::start(|_| MockReply::json(500, &json!({ "internal": "row 7 of customers" })));
    let server = Server::builder().allow_loopback().env("RUNNEL_SHOW_ERROR_DETAILS", "false").start();
    server.deploy(&flow("fetch", &format!("{{ id: a, use: http, with: {{ url: '{}' }} }}", upstream.url("/private"))));
    server.deploy(&flow("stock", "{ id: a, use: fail, with: { code: CONFLICT, message: sold out } }"));
    server.deploy(&flow("price", "{ id: a, use: fail, with: { code: NO_PRICE, message: ask us } }"));
    server.deploy(&flow("parent", "{ id: a, use: flow, with: { flow: price } }"));

    // The second request is answered from what was stored for the first.
    for _ in 0..2 {
        let reply = server.request("POST", "/t/default/fetch").header("idempotency-key", "k").json(&json!({})).send();
        let (id, text) = (reply.execution_id(), reply.text());
        assert_eq!(reply.header("runnel-failed-run"), None);
        assert_eq!(reply.expect_error(500, "HTTP_STATUS")["details"], json!({ "execution_id": id }));
        assert!(!text.contains("customers") && !text.contains("/private"), "{text}");
        assert!(server.run(&id)["error"].to_string().contains("customers"));
    }
    assert_eq!(server.hook("stock", &json!({})).expect_error(500, "CONFLICT")["message"], "sold out");
    assert_eq!(server.hook("parent", &json!({})).expect_error(500, "NO_PRICE")["message"], "ask us");
}

#[test]
fn a_tenant_whose_file_is_missing_does_not_tell_callers_its_path() {
    let mut server = Server::builder().env("RUNNEL_SHOW_ERROR_DETAILS", "false").start();
    server.deploy(&flow("a", "{ id: a, use: set, with: {} }"));
    server.terminate();
    let tenants = server.data_dir().join("tenants");
    tenants.read_dir().unwrap().for_each(|file| std::fs::remove_file(file.unwrap().path()).unwrap());
    server.restart();
    let error = server.hook("a", &json!({})).expect_error(503, "UNAVAILABLE").to_string();
    assert!(!error.contains("tenants/"), "{error}");
}

#[test]
fn naming_another_tag_does_not_avoid_the_rate_limit_and_a_repeat_gets_its_first_answer() {
    let server = Server::start();
    server.deploy(&flow("a", "{ id: a, use: respond, with: { body: '{{ run.id }}' } }"));
    server.cli(["tag", "move", "a", "production", "v1"]).ok();
    server.cli(["trigger", "create", "a", "live", "type=webhook", "path=live", "response=sync", "tag=production"]).ok();
    server.cli(["tag", "update", "a", "production", "--rate-limit", "2/1h"]).ok();
    let send = |path: &str, key: &str| {
        server.request("POST", &format!("/t/default/{path}")).header("idempotency-key", key).json(&json!({})).send()
    };
    let first = send("live", "1").expect(200).text();
    assert_eq!(send("live", "1").expect(200).text(), first);
    send("live:v1", "2").expect(200);
    for path in ["live", "live:v1", "live:latest"] {
        send(path, "3").expect_error(429, "LIMIT_EXCEEDED");
    }
    assert_eq!(send("live", "1").expect(200).text(), first);
    server.hook("a", &json!({})).expect(200);
}

#[test]
fn a_misspelt_field_is_refused_by_a_method_that_changes_something() {
    let server = Server::start();
    let project = Project::empty().with("a.flow.yaml", flow("a", "{ id: a, use: set, with: {} }"));
    let content = base64::Engine::encode(
        &base64::prelude::BASE64_STANDARD,
        std::fs::read(project.path().join("a.flow.yaml")).unwrap(),
    );
    let files = json!([{ "path": "a.flow.yaml", "content": content }]);
    let refused = server.rpc("DeploymentService/DeploymentCreate", &json!({ "files": files, "dry-run": true }));
    assert!(refused.expect(400).text().contains("dry-run"));
    let listed = server.rpc("DeploymentService/DeploymentList", &json!({ "newer": 1 })).expect(200).json();
    assert_eq!(listed, json!({}));
}
