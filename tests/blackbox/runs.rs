//! Finding, reading, watching and steering runs.

use serde_json::{Value, json};

use crate::support::{Server, wait_until};

const PICKY: &str = "flow: picky
triggers:
  hook: { type: webhook, path: picky, response: sync }
nodes:
  - { id: count, use: store.increment, with: { namespace: n, key: runs } }
  - { id: pause, when: trigger.body.wait, use: wait, with: { timeout: 1h } }
  - { id: check, use: if, with: { condition: '{{ trigger.body.ok }}' } }
  - { id: refuse, after: check.else, use: fail, with: { code: NOT_OK, message: '{{ trigger.body.why }}' } }
";

fn picky() -> Server {
    let server = Server::start();
    server.deploy(PICKY);
    server
}

fn ids(page: &Value) -> Vec<&str> {
    page["executions"].as_array().unwrap().iter().map(|run| run["id"].as_str().unwrap()).collect()
}

#[test]
fn runs_are_listed_newest_first_by_filter_and_page() {
    let server = picky();
    assert_eq!(server.cli(["runs", "list"]).json(), json!({"executions": [], "next_cursor": null}));
    let start = |path, ok| server.hook(path, &json!({"ok": ok, "why": "no"})).execution_id();
    let [first, second] = [start("picky", true), start("picky:v1", false)];
    let trigger = server.deploy(&PICKY.replace("NOT_OK", "REFUSED"))["triggers"][0]["id"].take();
    let third = start("picky", true);

    let list = |filter: &[&str]| server.cli([&["runs", "list"], filter].concat()).json();
    assert_eq!(ids(&list(&["--flow", "picky", "--trigger", trigger.as_str().unwrap()])), [&third, &second, &first]);
    assert_eq!(ids(&list(&["--status", "completed"])), [&third, &first]);
    assert_eq!(ids(&list(&["--tag", "v1"])), [&second]);
    assert_eq!(ids(&list(&["--flow-version", "v2"])), [&third]);
    assert_eq!(list(&["--status", "failed"])["executions"][0]["error"]["code"], "NOT_OK");

    let page = list(&["--limit", "2"]);
    start("picky", true);
    let rest = list(&["--limit", "2", "--cursor", page["next_cursor"].as_str().unwrap()]);
    assert_eq!((ids(&rest), &rest["next_cursor"]), (vec![first.as_str()], &Value::Null));
    server.cli(["runs", "list", "--cursor", "nonsense"]).fails_with("cursor");
    assert_eq!(
        server.rpc("ExecutionService/ExecutionList", &json!({"status": "done"})).expect(400).json()["code"],
        "invalid_argument"
    );
}

#[test]
fn a_run_shows_what_each_node_was_given_and_gave() {
    let server = picky();
    let id = server.hook("picky", &json!({"ok": false, "why": "\u{1b}[2Jgone"})).expect(500).execution_id();
    let run = server.run(&id);
    let told = |node: &Value| json!([node["node"], node["status"], node["port"]]);
    let nodes: Value = run["nodes"].as_array().unwrap().iter().map(told).collect();
    let expected = json!([
        ["count", "completed", null],
        ["pause", "skipped", null],
        ["check", "completed", "else"],
        ["refuse", "failed", null]
    ]);
    assert_eq!(nodes, expected);
    let count = &run["nodes"][0];
    assert_eq!([&count["input"], &count["output"]["value"]], [&json!({"namespace": "n", "key": "runs"}), &json!(1)]);
    assert!(count["duration_ms"].as_f64().unwrap() > 0.0 && run["duration_ms"].is_i64());
    assert_eq!(run["nodes"][3]["error"]["code"], "NOT_OK");

    let page = server.cli(["runs", "get", &id, "--node-offset", "2", "--node-limit", "1"]).json();
    assert_eq!([&page["nodes"], &page["node_count"]], [&json!([run["nodes"][2]]), &json!(4)]);
    let for_people = server.cli(["runs", "get", &id]).ok();
    assert!(for_people.contains("[2Jgone") && !for_people.contains('\u{1b}'), "{for_people}");
    for unknown in ["01ARZ3NDEKTSV4RRFFQ69G5FAV", "nonsense"] {
        server.cli(["runs", "get", unknown]).fails_with("EXECUTION_NOT_FOUND");
    }
}

#[test]
fn a_retry_starts_over_or_goes_on_from_the_failed_node() {
    let server = picky();
    let failed = server.hook("picky", &json!({"ok": false, "why": "no"})).expect(500).execution_id();
    let count_after = |flags: &[&str]| {
        let retry = server.cli([&["runs", "retry", &failed], flags].concat()).json()["id"].take();
        assert_ne!(retry, failed);
        assert_eq!(server.wait_for_status(retry.as_str().unwrap(), "failed")["trigger"]["body"]["why"], "no");
        server.api("GET", "/api/store/n/runs").send().json()["value"].take()
    };
    assert_eq!(count_after(&["--from-failed"]), 1);
    assert_eq!(count_after(&[]), 2);
}

#[test]
fn watch_prints_changes_until_the_run_ends() {
    let server = picky();
    let mut all = server.cli(["runs", "watch", "--flow", "picky"]).spawn();
    all.wait_for_line("Watching");
    let id = server.hook("picky", &json!({"wait": true})).expect(202).execution_id();
    assert!(all.wait_for_line("waiting").starts_with(&id));

    let mut one = server.cli(["runs", "watch", &id, "--json"]).spawn();
    one.wait_for_line(r#""status":"waiting""#);
    assert_eq!(server.cli(["runs", "cancel", &id]).json()["status"], "canceled");
    assert!(one.wait().success() && one.log().contains(r#""status":"canceled""#));
    wait_until("the open watch to print the end", || all.log().contains("canceled"));
    server.cli(["runs", "cancel", &id]).fails_with("EXECUTION_ENDED");
    server.cli(["runs", "watch", "01ARZ3NDEKTSV4RRFFQ69G5FAV"]).fails_with("EXECUTION_NOT_FOUND");
}
