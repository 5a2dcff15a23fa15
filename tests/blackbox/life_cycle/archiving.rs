//! Archiving versions by hand and automatically, and undoing it.

use serde_json::{Value, json};

use super::{failed_run, start_run, waiting};
use crate::deployments::saying;
use crate::support::{Project, Server, eventually};

#[test]
fn archiving_a_tagged_version_says_what_it_stops_and_can_be_undone() {
    let server = Server::start();
    server.deploy("flow: job\nnodes: [{ id: a, when: trigger.type == 'manual', use: fail, with: { message: no } }]");
    server.cli(["tag", "move", "job", "production", "v1"]).ok();
    server.cli(["trigger", "create", "job", "live", "type=webhook", "path=job", "tag=production"]).ok();
    let failed = failed_run(&server, &["job", "--tag", "production"])["id"].as_str().unwrap().to_owned();

    let warned = server.cli(["deployment", "archive", "job", "v1"]).run().stderr;
    for text in ["`latest`", "`production`", "`live`", "runnel deployment unarchive job v1"] {
        assert!(warned.contains(text), "{warned}");
    }
    server.hook("job", &json!({})).expect_error(404, "DEPLOYMENT_ARCHIVED");
    server.cli(["trigger", "enable", "job", "live"]).fails_with("deployment unarchive job v1");
    server.cli(["runs", "retry", &failed]).fails_with("DEPLOYMENT_ARCHIVED");
    server.cli(["runs", "retry", &failed, "--from-failed"]).fails_with("DEPLOYMENT_ARCHIVED");
    assert!(server.cli(["tag", "list", "job"]).ok().contains("v1 (archived)"));
    assert!(!server.cli(["trigger", "list"]).ok().contains("abled"));

    server.cli(["trigger", "create", "job", "tick", "type=schedule", "cron=* * * * * *", "tag=production"]).ok();
    let skipped = eventually("a skipped tick", || {
        server.cli(["trigger", "refusals", "job", "tick"]).json()["refusals"].get(0).cloned()
    });
    assert_eq!([&skipped["code"], &skipped["status"]], [&json!("DEPLOYMENT_ARCHIVED"), &Value::Null]);
    assert!(!server.log().contains("schedule"), "{}", server.log());

    assert_eq!(server.cli(["deployment", "unarchive", "job", "v1"]).json()["status"], "active");
    server.hook("job", &json!({})).expect(202);
    eventually("a tick's run", || super::runs_of(&server, "job").get(2).cloned());
}

#[test]
fn the_oldest_unused_version_makes_room_for_a_new_one() {
    let server = Server::start();
    server.cli(["tenant", "limits", "default", "max_deployments=7"]).ok();
    server.deploy(&waiting("says"));
    start_run(&server, "says");
    for word in ["tagged", "bound", "pinned", "unused", "latest"] {
        server.deploy(&saying(word));
    }
    server.cli(["tag", "move", "says", "staging", "v2"]).ok();
    server.cli(["trigger", "create", "says", "old", "type=webhook", "tag=v3"]).ok();
    server.deploy("flow: outer\nnodes: [{ id: call, use: flow, with: { flow: says, tag: v4 } }]");

    let project = Project::empty().with("a.flow.yaml", saying("new"));
    assert!(server.cli(["deploy", "--dry-run"]).dir(project.path()).ok().contains("Would archive says v5"));
    let archived = server.deploy_path(project.path())["archived"].take();
    assert_eq!([&archived[0]["version"], &archived[1]], [&json!(5), &Value::Null]);

    let warnings = server.cli(["deployment", "unarchive", "says", "v5"]).json()["warnings"].take();
    assert_eq!(warnings, json!(["says v6 was archived to stay within `max_deployments`"]));
    server.cli(["tag", "move", "says", "production", "v5"]).ok();
    server.cli(["deployment", "unarchive", "says", "v6"]).fails_with("all other versions are in use");
}
