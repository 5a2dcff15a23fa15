//! The tenant's default failure handler, and what a handler is told.

use serde_json::{Value, json};

use super::{failed_run, runs_of};
use crate::support::{Mock, MockReply, Server, eventually};

const ALERT: &str = "flow: alert\nnodes: [{ id: note, use: set, with: { seen: '{{ trigger.payload }}' } }]";
const BREAKS: &str = "nodes: [{ id: fine, use: set }, { id: charge, use: fail, with: { code: NO, message: no } }]";

/// What the handler was told in its run number `count`, which must be its last.
fn alert(server: &Server, count: usize) -> Value {
    let runs = eventually("the handler's run", || Some(runs_of(server, "alert")).filter(|runs| runs.len() >= count));
    assert_eq!(runs.len(), count);
    server.wait_for_status(runs[0]["id"].as_str().unwrap(), "completed")["output"]["seen"].take()
}

#[test]
fn the_default_handler_hears_once_of_each_failure_that_has_no_handler() {
    let server = Server::start();
    server.cli(["flow", "on-failure", "alert"]).fails_with("FLOW_NOT_FOUND");
    server.deploy(ALERT);
    server.cli(["flow", "on-failure", "alert"]).ok();
    server.cli(["flow", "delete", "alert", "--yes"]).fails_with("default `on_failure`");

    server
        .deploy(&format!("flow: inner\ntriggers: {{ hook: {{ type: webhook, path: in, response: sync }} }}\n{BREAKS}"));
    let body = json!({ "large": "x".repeat(40_000) });
    let id = server.hook("in", &body).execution_id();
    let seen = alert(&server, 1);
    assert_eq!([&seen["node"], &seen["chat"], &seen["input"]], [&json!("charge"), &Value::Null, &body]);
    assert_eq!(seen["url"], server.url(&format!("/#/runs/{id}?tenant=default")));

    server.deploy("flow: outer\nnodes: [{ id: call, use: flow, with: { flow: inner } }]");
    failed_run(&server, &["outer"]);
    let seen = alert(&server, 2);
    assert_eq!([&seen["flow"], &seen["node"]], ["outer", "call"]);

    server.deploy(&ALERT.replace("alert", "special"));
    server.deploy(&format!("flow: own\non_failure: special\n{BREAKS}"));
    failed_run(&server, &["own"]);
    assert_eq!(runs_of(&server, "special").len(), 1);
    assert_eq!(server.cli(["flow", "on-failure", "--unset"]).json()["flow"], Value::Null);
    failed_run(&server, &["outer"]);
    alert(&server, 2);
}

#[test]
fn a_handler_is_told_which_chat_was_left_without_an_answer() {
    let server = Server::start();
    server.deploy(ALERT);
    let telegram = Mock::start(|_| MockReply::status(404));
    let bot = format!("{{ type: telegram, bot_token: '{{{{ secrets.TOKEN }}}}', api_url: '{}' }}", telegram.url(""));
    server.deploy(&format!("flow: bot\non_failure: alert\ntriggers: {{ bot: {bot} }}\n{BREAKS}"));
    server.cli(["chat", "bot", "--chat", "ada"]).stdin("hi\n").run();
    let chat = alert(&server, 1)["chat"].take();
    assert_eq!([&chat["service"], &chat["id"]], ["local", "local:ada"]);
    assert_eq!(chat["session_id"], runs_of(&server, "bot")[0]["session_id"]);
}

#[test]
fn the_default_handler_never_leads_to_itself() {
    let server = Server::start();
    server.deploy(
        "flow: alert
tables: { alerts: { columns: { flow: string } } }
nodes:
  - { id: note, use: table.insert, with: { table: alerts, row: { flow: x } } }
  - { id: give_up, use: fail, with: { message: no } }",
    );
    server.deploy(&format!("flow: pager\ntriggers: {{ rows: {{ type: table, table: alerts }} }}\n{BREAKS}"));
    server.deploy(&format!("flow: job\n{BREAKS}"));
    server.cli(["flow", "on-failure", "alert"]).ok();
    failed_run(&server, &["job"]);
    // A handler starts in the transaction that ends the failed run, so none can follow once both have failed.
    for flow in ["alert", "pager"] {
        eventually("the run to fail", || runs_of(&server, flow).into_iter().find(|run| run["status"] == "failed"));
    }
    assert_eq!(["alert", "pager"].map(|flow| runs_of(&server, flow).len()), [1, 1]);
}
