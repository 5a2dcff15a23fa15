//! A run's expressions and state are charged to its tenant's shares of processor time and memory.

use serde_json::json;

use super::{assert_within_budget, capped_server, limit_count};
use crate::support::{Project, Server, wait_until};

/// Makes a flow whose webhook has the flow's name as its path. `trigger` holds further settings of the webhook.
fn flow(name: &str, trigger: &str, nodes: &str) -> String {
    format!("flow: {name}\ntriggers: {{ hook: {{ type: webhook, path: {name}, {trigger} }} }}\nnodes:\n{nodes}")
}

fn echo() -> String {
    flow("echo", "response: sync", "- { id: reply, use: respond, with: { body: ok } }")
}

/// Makes the nodes of a run that holds `passes` values of 200 kB at once, while it sleeps for `duration`.
fn holding(passes: usize, duration: &str) -> String {
    format!(
        r#"
- id: all
  repeat: {passes}
  concurrency: {passes}
  nodes:
    - {{ id: first, use: set, with: {{ n: 1 }} }}
    - {{ id: large, use: set, with: {{ x: "{{{{ 'x' * 200000 }}}}" }} }}
    - {{ id: nap, use: sleep, with: {{ for: {duration} }} }}
    - {{ id: last, use: set, with: {{ n: "{{{{ large.x | length }}}}" }} }}"#
    )
}

/// The nodes of a run whose expressions take many minutes in all.
const COSTLY: &str = r#"
- id: all
  repeat: 100000
  nodes: [{ id: count, use: set, with: { n: "{{ range(300000 + index) | length }}" } }]"#;

#[test]
fn a_run_that_outgrows_its_share_fails_once_and_stays_failed_after_a_restart() {
    let mut server = capped_server().start();
    let nodes = holding(1000, "1h").replace("200000", "2000000").replace("  repeat:", "  on_error: ignore\n  repeat:");
    server.deploy(&flow("large", "response: async", &nodes));
    let id = server.hook("large", &json!({})).execution_id();
    let failed = server.wait_for_status(&id, "failed");
    assert_eq!(failed["error"]["code"], "RUN_MEMORY_LIMIT");
    assert!(limit_count(&server, "limit_refusals_total", "max_memory") > 0.0);
    assert_within_budget(&mut server);

    server.restart();
    assert_eq!(server.run(&id)["error"], failed["error"]);
    assert_within_budget(&mut server);
}

#[test]
fn a_parked_run_that_is_too_large_to_load_fails_without_being_loaded() {
    let mut server = Server::builder().flag("--max-memory", "4GiB").start();
    let large = |n| format!("- {{ id: n{n}, use: set, with: {{ x: \"{{{{ '{n}' * 4000000 }}}}\" }} }}\n");
    let nodes: String = (0..9).map(large).collect();
    server.deploy(&flow("large", "response: async", &(nodes + "- { id: ask, use: approval, with: { message: Go } }")));
    let id = server.hook("large", &json!({})).execution_id();
    server.wait_for_status(&id, "waiting");

    server.restart_with(Server::builder().flag("--max-memory", "128MiB"));
    let approval = server.api("GET", "/api/approvals").send().expect(200).json()["approvals"][0].take();
    server.api("POST", &format!("/api/approvals/{}/approve", approval["id"].as_str().unwrap())).send().expect(200);
    assert_eq!(server.wait_for_status(&id, "failed")["error"]["code"], "RUN_MEMORY_LIMIT");
}

#[test]
fn runs_that_fit_alone_but_not_together_all_complete() {
    let mut server = capped_server().start();
    let nodes = r#"- { id: count, use: set, with: { n: "{{ range(700000) | length }}" } }"#;
    server.deploy(&flow("large", "response: async", &format!("{nodes}\n{}", holding(5, "10ms"))));
    let ids: Vec<_> = (0..12).map(|_| server.hook("large", &json!({})).execution_id()).collect();
    for id in ids {
        server.wait_for_status(&id, "completed");
    }
    assert!(limit_count(&server, "limit_waits_total", "max_memory") > 0.0);
    assert_within_budget(&mut server);
}

#[test]
fn costly_expressions_leave_others_served_and_can_be_canceled_and_shut_down() {
    let mut server = capped_server().flag("--drain-timeout", "100ms").start();
    server.cli(["tenant", "create", "other"]).ok();
    let project = Project::empty().with("echo.flow.yaml", echo());
    server.cli(["--tenant", "other", "deploy", project.path().to_str().unwrap()]).ok();
    server.deploy(&flow("costly", "response: async", COSTLY));

    let runs = 2 * std::thread::available_parallelism().unwrap().get();
    let ids: Vec<_> = (0..runs).map(|_| server.hook("costly", &json!({})).execution_id()).collect();
    for _ in 0..20 {
        server.request("GET", "/healthz").send().expect(200);
        server.request("POST", "/t/other/echo").json(&json!({})).send().expect(200);
    }
    assert!(ids.iter().all(|id| server.run(id)["status"] == "running"));
    assert_eq!(server.cli(["runs", "cancel", &ids[0], "--yes"]).json()["status"], "canceled");
    assert_within_budget(&mut server);
    assert!(server.terminate().success());
}

#[test]
fn the_time_limit_ends_a_run_in_the_middle_of_one_event() {
    let server = capped_server().start();
    server.cli(["tenant", "limits", "default", "execution_timeout_sec=1"]).ok();
    // No node is ever called, so all the work belongs to the run's start. Each condition is a large piece of work.
    let nodes =
        "- { id: all, repeat: 100000, nodes: [{ id: a, use: set, when: 'range(20000) | unique | length < 0' }] }";
    server.deploy(&flow("costly", "response: async", nodes));
    let id = server.hook("costly", &json!({})).execution_id();
    wait_until("the run to end", || server.run(&id)["error"]["code"].is_string());
    // A fast machine reaches the limit on the work of one event first.
    let code = server.run(&id)["error"]["code"].clone();
    assert!(code == "EXECUTION_TIMEOUT" || code == "WORK_LIMIT", "{code}");
}

#[test]
fn a_costly_deduplication_key_gives_the_same_key_and_a_bounded_amount_of_memory() {
    let server = Server::builder().flag("--max-memory", "128MiB").start();
    server.deploy(&flow("once", "dedupe: 'range(trigger.body.n) | length'", "- { id: a, use: set }"));
    let call = |n: usize| server.hook("once", &json!({ "n": n }));
    assert_eq!(call(100_000).execution_id(), call(100_000).execution_id());
    call(900_000).expect_error(429, "LIMIT_EXCEEDED");
}
