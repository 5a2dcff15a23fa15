//! Tags that split their runs between two versions, and tags' rate limits.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::support::{Server, wait_until};

/// `production` is on v1. v2 runs `extra` first. Both answer with their version.
fn server(extra: &str) -> Server {
    let triggers = "triggers:
  hook: { type: webhook, path: f, response: sync, tag: production }
  talk: { type: webhook, path: talk, response: sync, tag: production, session: { key: trigger.body.user } }";
    let flow = |first: &str| {
        let reply =
            "{ id: reply, use: respond, with: { body: { version: '{{ run.version }}', mark: '{{ vars.mark }}' } } }";
        format!("flow: f\nvariables: {{ mark: none }}\n{triggers}\nnodes: [{first}{reply}]")
    };
    let server = Server::start();
    server.deploy(&flow(""));
    server.cli(["tag", "move", "f", "production", "v1"]).ok();
    server.deploy(&flow(&format!("{extra}, ")));
    server
}

const HARMLESS: &str = "{ id: extra, use: set }";

fn split(server: &Server, arguments: &str) -> crate::support::Cli {
    server.cli("tag split f production".split(' ').chain(arguments.split(' ')))
}

fn version(server: &Server, path: &str, user: usize) -> u64 {
    server.hook(path, &json!({ "user": user })).expect(200).json()["version"].as_u64().unwrap()
}

fn history(server: &Server) -> Vec<Value> {
    server.rpc("TagService/TagHistory", &json!({ "flow": "f", "name": "production" })).json()["history"]
        .as_array()
        .unwrap()
        .clone()
}

/// Sends requests until the newest entry of the history is `action`, and gives that as the command line has it.
fn drive_until(server: &Server, action: &str) -> Value {
    wait_until(action, || {
        (0..5).for_each(|_| drop(server.hook("f", &json!({}))));
        history(server)[0]["action"] == action
    });
    server.cli(["tag", "history", "f", "production"]).json()["history"][0].take()
}

#[test]
fn a_split_sends_its_share_with_the_tags_overrides_until_it_is_ended() {
    let mut server = server(HARMLESS);
    server.cli(["tag", "update", "f", "production", "--var", "mark=live"]).ok();
    assert_eq!(split(&server, "v2=20").json()["split"]["percent"], 20);
    server.restart();
    let answers: Vec<_> = (0..400).map(|_| server.hook("f", &json!({})).json()).collect();
    // Five standard deviations either way.
    let share = answers.iter().filter(|answer| answer["version"] == 2).count();
    assert!((40..=120).contains(&share), "{share} of 400");
    assert!(answers.iter().all(|answer| answer["mark"] == "live"));
    assert!((0..20).all(|_| version(&server, "f:v1", 0) == 1));
    server.cli(["deployment", "archive", "f", "v2", "--yes"]).fails_with("v2=0");

    split(&server, "v2=0").ok();
    assert!((0..40).all(|_| version(&server, "f", 0) == 1));
    split(&server, "latest=100").ok();
    assert_eq!(version(&server, "f", 0), 2);
    assert_eq!(server.cli(["tag", "move", "f", "production", "v1"]).json()["split"], Value::Null);
    assert_eq!(version(&server, "f", 0), 1);
    let actions: Vec<_> = history(&server).iter().map(|entry| entry["action"].clone()).collect();
    assert_eq!(actions, ["unsplit", "split", "unsplit", "split", "updated", "created"]);
}

#[test]
fn a_session_keeps_its_version_while_the_share_changes() {
    let server = server(HARMLESS);
    let versions = || (0..40).map(|user| version(&server, "talk", user)).collect::<Vec<_>>();
    split(&server, "v2=50").ok();
    let first = versions();
    assert_eq!(BTreeSet::from_iter(first.clone()), [1, 2].into());
    assert_eq!(versions(), first);
    split(&server, "v2=100").ok();
    assert_eq!((versions(), version(&server, "talk", 99)), (first, 2));
    split(&server, "v2=0").ok();
    assert_eq!(versions(), [1; 40]);
}

#[test]
fn a_sound_version_steps_up_across_a_kill_and_is_promoted() {
    let mut server = server(HARMLESS);
    split(&server, "v2=30 --auto --steps 10,60 --interval 200ms --min-runs 20 --max-slowdown 0").ok();
    let step = drive_until(&server, "stepped");
    assert!(step["percent"] == 60 && step["figures"]["candidate"]["runs"].as_u64() >= Some(20), "{step}");
    server.restart();
    assert_eq!(drive_until(&server, "promoted")["performed_by"], "canary");
    let tag = server.cli(["tag", "get", "f", "production"]).json();
    assert_eq!((&tag["version"], &tag["split"]), (&json!(2), &Value::Null));
}

#[test]
fn a_failing_version_is_rolled_back_without_waiting_for_the_interval() {
    let server = server("{ id: extra, use: fail }");
    split(&server, "v2=50 --auto --interval 1h --min-runs 5").ok();
    let figures = drive_until(&server, "rolled_back")["figures"].take();
    assert!(figures["candidate"]["failed"].as_u64() >= Some(5) && figures["stable"]["failed"] == 0, "{figures}");
    wait_until("only the old version to answer", || (0..30).all(|_| server.hook("f", &json!({})).status == 200));
}

#[test]
fn a_slow_version_is_rolled_back() {
    let server = server("{ id: extra, use: sleep, with: { for: 4s } }");
    split(&server, "v2=50 --auto --interval 1h --min-runs 3").ok();
    let step = drive_until(&server, "rolled_back");
    assert!(
        step["figures"]["candidate"]["p95_ms"].as_u64() >= Some(4000)
            && step["note"].as_str().unwrap().starts_with("p95"),
        "{step}"
    );
}

#[test]
fn a_split_without_sense_is_refused() {
    let server = server(HARMLESS);
    for (arguments, why) in [
        ("v2", "such as v3=10"),
        ("v2=101", "0 to 100"),
        ("v1=10", "already"),
        ("v9=10", "NOT_FOUND"),
        ("v2=0", "sends no runs"),
        ("v2=100 --auto", "1 to 99"),
        ("v2=10 --min-runs 5", "--auto"),
        ("v2=10 --auto --steps 50,20", "must rise"),
        ("v2=10 --auto --min-runs 0", "minimum of runs"),
        ("v2=10 --auto --max-slowdown NaN", "at least 1"),
    ] {
        split(&server, arguments).fails_with(why);
    }
    server.cli(["tag", "split", "f", "v1", "v2=10"]).fails_with("TAG_LOCKED");
    server.cli(["tag", "split", "f", "staging", "v2=10"]).fails_with("no version yet");
    assert_eq!(history(&server).len(), 1);
}

#[test]
fn a_tags_rate_limit_refuses_its_excess() {
    let server = server(HARMLESS);
    let limit = |rate: &str| server.cli(["tag", "update", "f", "production", "--rate-limit", rate]);
    assert_eq!(limit("2/d").json()["rate_limit"], "2/1d");
    assert_eq!([version(&server, "f", 0), version(&server, "f", 0)], [1, 1]);
    let refused = server.hook("f", &json!({}));
    assert!(refused.header("retry-after").unwrap().parse::<u32>().unwrap() > 40_000);
    refused.expect_error(429, "LIMIT_EXCEEDED");
    // Naming another tag does not escape the limit of the trigger's own.
    server.hook("f:latest", &json!({})).expect_error(429, "LIMIT_EXCEEDED");
    limit("fast").fails_with("like 100/1m");
    limit("0").ok();
    assert_eq!([version(&server, "f", 0), version(&server, "f:latest", 0)], [1, 2]);
}
