//! `runnel flow delete` and `runnel deploy --prune`.

use serde_json::{Value, json};

use super::{failed_run, start_run, waiting};
use crate::deployments::{saying, word_at};
use crate::support::{Project, Server};

fn names(server: &Server) -> Vec<Value> {
    server.cli(["flow", "list"]).json()["flows"].as_array().unwrap().iter().map(|flow| flow["name"].clone()).collect()
}

#[test]
fn a_deleted_flow_leaves_its_history_and_tables_and_its_name_can_be_used_again() {
    let server = Server::start();
    server.deploy(&format!("{}tables:\n  notes: {{ columns: {{ text: string }} }}\n", saying("one")));
    server.cli(["tag", "move", "says", "production", "v1"]).ok();
    let listed = server.cli(["flow", "list"]).json()["flows"][0].take();
    assert_eq!([&listed["tags"], &listed["triggers"]], [&json!({ "latest": 1, "production": 1 }), &json!(["hook"])]);
    let run = server.hook("says", &json!({})).execution_id();

    server.cli(["tenant", "limits", "default", "production_role=release"]).ok();
    server.cli(["flow", "delete", "says", "--yes"]).key(&server.create_key("dev", "admin")).fails_with("`release`");
    server.cli(["flow", "delete", "says"]).fails_with("--yes");
    server.cli(["flow", "delete", "says", "--yes"]).ok();
    server.hook("says", &json!({})).expect_error(404, "ROUTE_NOT_FOUND");
    for command in ["run says", "flow delete says --yes", "flow pull says out", "deployment unarchive says v1"] {
        server.cli(command.split(' ')).fails_with("FLOW_NOT_FOUND");
    }
    assert_eq!((names(&server).len(), &server.run(&run)["status"]), (0, &json!("completed")));
    server.cli(["table", "query", "notes"]).ok();

    assert_eq!(server.deploy(&saying("one"))["version"], 2);
    assert_eq!(word_at(&server, "says"), "one");
    server.cli(["run", "says", "--tag", "production"]).fails_with("has no version yet");
    server.cli(["deployment", "unarchive", "says", "v1"]).fails_with("DEPLOYMENT_NOT_FOUND");
}

#[test]
fn unfinished_runs_and_callers_stop_a_deletion_unless_it_is_forced() {
    let server = Server::start();
    server.deploy(&waiting("inner"));
    let run = start_run(&server, "inner");
    server.wait_for_status(&run, "waiting");
    let delete = || server.cli(["flow", "delete", "inner", "--yes"]);
    delete().fails_with(&format!("unfinished runs, such as {run}"));
    server.deploy("flow: outer\nnodes: [{ id: call, use: flow, with: { flow: inner } }]");
    delete().fails_with("is used by flow `outer` v1");

    assert_eq!(delete().arg("--force").json()["canceled_runs"], 1);
    server.wait_for_status(&run, "canceled");
    server.cli(["runs", "retry", &run, "--from-failed"]).fails_with("FLOW_NOT_FOUND");
    assert_eq!(failed_run(&server, &["outer"])["error"]["code"], "FLOW_NOT_FOUND");
}

#[test]
fn pruning_deletes_the_flows_that_left_the_project_or_changes_nothing() {
    let server = Server::start();
    server.deploy(&saying("one"));
    server.deploy(&waiting("busy"));
    let run = start_run(&server, "busy");
    let project = Project::empty().with("a.flow.yaml", saying("two").replace("flow: says", "flow: renamed"));
    let prune = || server.cli(["deploy", "--prune"]).dir(project.path());
    prune().arg("--yes").fails_with("flow `busy` has unfinished runs");
    server.cli(["runs", "cancel", &run]).ok();
    assert!(prune().arg("--dry-run").ok().contains("Would delete busy\nWould delete says"));
    prune().fails_with("(busy, says)");
    assert_eq!(names(&server), ["busy", "says"]);

    assert_eq!(prune().arg("--yes").json()["pruned"], json!(["busy", "says"]));
    assert_eq!((names(&server), word_at(&server, "says")), (vec![json!("renamed")], json!("two")));
    assert_eq!(prune().json()["pruned"], json!([]));
}
