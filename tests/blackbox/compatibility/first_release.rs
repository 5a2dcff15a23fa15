//! Parked runs, flow files and a compiled node of the first release.

use serde_json::{Value, json};

use super::{replace_data, with_recorded_keys};
use crate::support::{Mock, MockReply, Project, Server, repo_path};

const FIRST: &str = "tests/blackbox/fixtures/released/1";

fn server_on_released_data() -> Server {
    let mut server = with_recorded_keys().start();
    replace_data(&mut server, &repo_path(FIRST).join("data.tar.zst"));
    server.restart();
    server
}

fn only_run(server: &Server, flow: &str) -> String {
    let runs = server.cli(["runs", "list", "--flow", flow]).json()["executions"].take();
    assert_eq!(runs.as_array().unwrap().len(), 1);
    runs[0]["id"].as_str().unwrap().to_owned()
}

fn stored(server: &Server, key: &str) -> Value {
    server.api("GET", &format!("/api/store/stats/{key}")).send().expect(200).json()["value"].take()
}

#[test]
fn runs_parked_by_the_first_release_go_on() {
    let (server, shop) = (server_on_released_data(), Mock::start(|_| MockReply::status(200)));

    // The sleep of its sub-flow has long been over.
    server.wait_for_status(&only_run(&server, "parent"), "completed");
    assert_eq!(stored(&server, "woke"), 1);

    // It waits for an approval, and in the second pass of a loop.
    let order = only_run(&server, "order");
    server.cli(["runs", "resume", &order, "--input", &json!(shop.url("/")).to_string()]).ok();
    let approval = server.api("GET", "/api/approvals").send().expect(200).json()["approvals"][0].take();
    server.api("POST", &format!("/api/approvals/{}/approve", approval["id"].as_str().unwrap())).send().expect(200);
    server.wait_for_status(&order, "completed");

    let told = &shop.wait_for_requests(1)[0];
    assert_eq!([told.header("authorization"), told.header("shop")], [Some("kept-secret"), Some("north")]);
    assert_eq!(stored(&server, "orders"), 1);
    let rows = server.api("GET", "/api/tables/orders/rows?sort=order").send().expect(200).json()["rows"].take();
    assert_eq!(rows[0]["answers"], json!([9_007_199_254_740_993_i64]));
    assert_eq!(rows[1]["answers"], json!([{ "of": "size", "is": "L" }, { "of": "shop", "is": shop.url("/") }]));
}

#[test]
fn the_flow_files_of_the_first_release_still_mean_the_same() {
    let deployed = server_on_released_data().deploy_path(repo_path(FIRST))["deployments"].take();
    let versions: Vec<_> = deployed.as_array().unwrap().iter().map(|deployment| &deployment["version"]).collect();
    assert_eq!(versions, [1, 1, 1]);
}

#[test]
fn a_version_of_the_first_release_can_be_pulled_once_its_files_are_deployed_again() {
    let (server, folder) = (server_on_released_data(), Project::empty());
    let pull = || server.cli(["flow", "pull", "nap", "."]).dir(folder.path());
    pull().fails_with("kept no files; deploy its files again");
    server.deploy_path(repo_path(FIRST).join("nap.flow.yaml"));
    assert_eq!(pull().json()["version"], 1);
}

#[test]
fn a_node_compiled_for_the_first_release_runs() {
    let flow = "flow: pace
components: [./throttle.wasm]
triggers: { hook: { type: webhook, path: pace, response: sync } }
nodes:
  - { id: pace, use: throttle, allow: { store: [throttle] }, with: { key: k, every: 1d } }
  - { id: passed, after: pace.passed, use: respond, with: { status: 201 } }
  - { id: refused, after: pace.refused, use: respond, with: { status: 409 } }";
    let node = std::fs::read(repo_path(FIRST).join("throttle.wasm")).unwrap();
    let server = Server::start();
    server.deploy_path(Project::empty().with("pace.flow.yaml", flow).with("throttle.wasm", node).path());
    server.hook("pace", &json!({})).expect(201);
    server.hook("pace", &json!({})).expect(409);
}
