//! The Connect API, from other people's clients.

use serde_json::json;

use crate::support::{Server, repo_path};

#[test]
fn the_official_node_client_can_use_every_kind_of_call() {
    let folder = repo_path("tests/connect");
    assert!(folder.join("node_modules").exists(), "run `./bootstrap install` first");
    let server = Server::start();
    let report = server.shell("node --test --test-reporter=tap client.test.js").dir(folder).ok();
    assert!(report.contains("# pass 14\n"), "{report}");
}

#[test]
fn bad_calls_get_connect_errors() {
    let server = Server::builder().flag("--max-body-size", "1KiB").start();
    let list = || server.api("POST", "/runnel.v1.ExecutionService/ExecutionList");
    let code = |reply: crate::support::Reply, status| reply.expect(status).json()["code"].take();
    assert_eq!(code(list().body("application/json", "{oops").send(), 400), "invalid_argument");
    assert_eq!(code(list().body("application/proto", vec![0xff; 9]).send(), 400), "invalid_argument");
    list().body("text/xml", "<a/>").send().expect(415);
    let too_large = list().json(&json!({"flow": "a".repeat(1024)})).send().expect(429).json();
    assert!(too_large["message"].as_str().unwrap().starts_with("BODY_TOO_LARGE"), "{too_large}");
    assert_eq!(code(server.rpc("ExecutionService/Nope", &json!({})), 404), "unimplemented");
    assert_eq!(code(server.rpc("TagService/TagUpdate", &json!({"variablesJson": "[1]"})), 400), "invalid_argument");
    server.rpc("ExecutionService/ExecutionList", &json!({})).expect(200);
}
