//! Managing triggers, and trying them.

use serde_json::json;

use crate::deployments::{saying, word_at};
use crate::support::{Mock, MockReply, Request, Server, repo_path};

#[test]
fn a_trigger_keeps_its_url_across_deploys_and_restarts() {
    let mut server = Server::start();
    let url_of = |word| server.deploy(&saying(word).replace("path: says, ", ""))["triggers"][0]["url"].take();
    let url = url_of("one");
    assert_eq!(url_of("two"), url);
    server.restart();
    let url = url.as_str().unwrap();
    assert_eq!(url.strip_prefix(&server.url("/t/")).unwrap().len(), 26);
    assert_eq!(Request::new("POST", url).send().expect(200).json()["word"], "two");
    assert_eq!(Request::new("POST", &format!("{url}:v1")).send().expect(200).json()["word"], "one");
}

#[test]
fn urls_start_with_the_public_url() {
    let server = Server::builder().flag("--public-url", "https://hooks.example/runnel/").start();
    assert_eq!(server.deploy(&saying("one"))["triggers"][0]["url"], "https://hooks.example/runnel/t/default/says");
}

#[test]
fn a_disabled_trigger_stays_off_until_it_is_enabled() {
    let server = Server::start();
    let id = server.deploy(&saying("one"))["triggers"][0]["id"].take();
    assert_eq!(server.cli(["trigger", "disable", "says", "hook"]).json()["enabled"], false);
    server.deploy(&saying("two"));
    server.hook("says", &json!({})).expect_error(404, "TRIGGER_DISABLED");
    server.cli(["trigger", "enable", id.as_str().unwrap()]).ok();
    assert_eq!(word_at(&server, "says"), "two");
}

#[test]
fn a_trigger_is_made_changed_and_deleted_beside_the_files() {
    let server = Server::start();
    server.deploy(&saying("one"));
    server.cli(["trigger", "create", "says", "extra", "type=webhook", "pth=extra"]).fails_with("did you mean `path`");
    server.cli(["trigger", "create", "says", "extra", "type=webhook", "path=says"]).fails_with("both have the path");
    server.cli(["trigger", "create", "says", "extra", "type=webhook", "path=extra"]).ok();
    server.deploy(&saying("two"));
    server.hook("extra", &json!({})).expect(202);

    let changed = server.cli(["trigger", "update", "says", "extra", "response=sync", "tag=v1"]).json();
    assert_eq!([&changed["config"]["path"], &changed["tag"]], ["extra", "v1"]);
    assert_eq!(word_at(&server, "extra"), "one");
    server.cli(["trigger", "update", "says", "extra", "tag=null"]).ok();
    assert_eq!(word_at(&server, "extra"), "two");

    server.cli(["trigger", "delete", "says", "extra", "--yes"]).ok();
    server.hook("extra", &json!({})).expect(404);
    server.cli(["trigger", "enable", "says", "extra"]).fails_with("no trigger extra");
}

#[test]
fn a_trigger_can_forbid_choosing_a_tag_in_the_url() {
    let server = Server::start();
    server.deploy(&saying("one").replace("response: sync", "response: sync, tag_override: false"));
    server.hook("says:v1", &json!({})).expect_error(403, "PERMISSION_DENIED");
    assert_eq!(word_at(&server, "says"), "one");
}

#[test]
fn a_dry_run_answers_but_stores_nothing() {
    let server = Server::start();
    server.deploy_path(repo_path("examples/three-step.flow.yaml"));
    let order = json!({"order": "A-1", "qty": 3, "price": 4.5});
    server.hook("three-step", &order).expect(200);

    let tried = server.cli(["trigger", "test", "three-step", "hook", "--input", &order.to_string()]).json();
    assert_eq!([&tried["status"], &tried["reply"]["status"]], [&json!("completed"), &json!(200)]);
    assert_eq!([&tried["reply"]["body"]["count"], &tried["nodes"][0]["output"]], [&json!(2), &json!({"total": 13.5})]);

    assert_eq!(server.api("GET", "/api/store/stats/orders").send().json()["value"], 1);
    assert_eq!(server.cli(["table", "query", "orders"]).json()["total"], 1);
    assert_eq!(server.cli(["runs", "list"]).json()["executions"].as_array().unwrap().len(), 1);
}

#[test]
fn a_dry_run_sends_nothing() {
    let mock = Mock::start(|_| MockReply::status(200));
    let server = Server::builder().allow_loopback().start();
    server.deploy(&format!(
        "flow: caller
triggers:
  hook: {{ type: webhook, path: caller, response: sync }}
nodes:
  - {{ id: call, use: http, with: {{ method: POST, url: '{}' }} }}
",
        mock.url("/")
    ));
    assert_eq!(server.cli(["trigger", "test", "caller", "hook"]).json()["nodes"][0]["node"], "call");
    assert_eq!(mock.requests().len(), 0);
    server.hook("caller", &json!({})).expect(204);
    assert_eq!(mock.requests().len(), 1);
}
