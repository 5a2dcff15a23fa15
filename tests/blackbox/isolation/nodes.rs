//! Nodes that wait or take much memory leave slots, permits and memory for other nodes.

use serde_json::{Value, json};

use super::{assert_within_budget, capped_server, limit_count};
use crate::guests::{PROBE, deploy_probe, probe_flow, probe_project};
use crate::support::{Mock, MockReply, Project, Server, wait_until};

/// Deploys a flow with a webhook under its own name.
fn deploy(server: &Server, tenant: &str, name: &str, response: &str, nodes: &Value) {
    let hook = json!({ "type": "webhook", "path": name, "response": response });
    let flow = json!({ "flow": name, "triggers": { "hook": hook }, "nodes": nodes });
    let project = Project::empty().with("test.flow.yaml", flow.to_string());
    server.cli(["deploy", "--tenant", tenant]).arg(project.path()).ok();
}

fn post(server: &Server, tenant: &str, flow: &str, status: u16) -> String {
    server.request("POST", &format!("/t/{tenant}/{flow}")).json(&json!({})).send().expect(status).execution_id()
}

fn fetch(url: &str) -> Value {
    json!({ "id": "fetch", "use": "http", "with": { "url": url, "timeout": "10m" } })
}

fn reply() -> Value {
    json!({ "id": "reply", "use": "respond", "with": { "body": "done" } })
}

/// A loop that makes all of its passes at once.
fn wide_loop(passes: usize, node: &Value) -> Value {
    json!([{ "id": "wide", "repeat": passes, "concurrency": passes, "nodes": [node] }])
}

fn script(code: &str) -> Value {
    json!({ "id": "script", "use": "js", "with": { "code": format!("export default () => {{ {code} }}") } })
}

#[test]
fn nodes_that_wait_on_the_network_starve_no_flow_of_any_tenant() {
    let (hanging, healthy) = (Mock::start(|_| MockReply::never()), Mock::start(|_| MockReply::status(200)));
    let limits = Server::builder().flag("--max-running", "8").flag("--max-waiting-nodes", "64");
    let server = limits.allow_loopback().start();
    let tenants = ["one", "two", "three", "quiet"];
    for tenant in tenants {
        server.cli(["tenant", "create", tenant]).ok();
        server.cli(["tenant", "limits", tenant, "max_concurrent_executions=0"]).ok();
        deploy(&server, tenant, "hang", "async", &json!([fetch(&hanging.url("/"))]));
        deploy(&server, tenant, "echo", "sync", &json!([reply()]));
    }
    for tenant in ["one", "quiet"] {
        deploy(&server, tenant, "fetch", "sync", &json!([fetch(&healthy.url("/")), reply()]));
    }
    for (tenant, runs) in [("one", 52), ("two", 12), ("three", 12)] {
        (0..runs).for_each(|_| drop(post(&server, tenant, "hang", 202)));
    }
    wait_until("every run to send or to queue", || {
        hanging.requests().len() + limit_count(&server, "limit_waits_total", "max_waiting_nodes") as usize >= 76
    });
    assert!((48..64).contains(&hanging.requests().len()), "{} requests", hanging.requests().len());

    tenants.iter().for_each(|tenant| drop(post(&server, tenant, "echo", 200)));
    post(&server, "one", "fetch", 200);
    post(&server, "quiet", "fetch", 200);
    assert!(server.log().contains("max_waiting_nodes"), "{}", server.log());
}

#[test]
fn a_tenants_own_limit_counts_the_runs_that_wait_on_the_network() {
    let hanging = Mock::start(|_| MockReply::never());
    let server = Server::builder().allow_loopback().start();
    server.cli(["tenant", "limits", "default", "max_concurrent_executions=2"]).ok();
    deploy(&server, "default", "hang", "async", &json!([fetch(&hanging.url("/"))]));
    let runs: Vec<_> = (0..3).map(|_| post(&server, "default", "hang", 202)).collect();
    hanging.wait_for_requests(2);
    runs[..2].iter().for_each(|run| drop(server.wait_for_status(run, "running")));
    assert_eq!(server.run(&runs[2])["status"], "queued");
    assert_eq!(limit_count(&server, "limit_waits_total", "max_concurrent_executions"), 1.0);

    server.cli(["runs", "cancel", &runs[0], "--yes"]).ok();
    hanging.wait_for_requests(3);
}

#[test]
fn waiting_nodes_leave_memory_for_their_tenants_other_runs() {
    let hanging = Mock::start(|_| MockReply::never());
    let mut server = capped_server().allow_loopback().start();
    deploy(&server, "default", "hang", "async", &wide_loop(50, &fetch(&hanging.url("/"))));
    deploy(&server, "default", "echo", "sync", &json!([reply()]));
    (0..8).for_each(|_| drop(post(&server, "default", "hang", 202)));
    hanging.wait_for_requests(100);
    wait_until("a node to queue", || limit_count(&server, "limit_waits_total", "max_waiting_nodes") > 0.0);
    post(&server, "default", "echo", 200);
    assert_within_budget(&mut server);
}

#[test]
fn nodes_that_sleep_without_a_grant_count_as_waiting() {
    let server = Server::builder().flag("--max-running", "4").flag("--max-waiting-nodes", "8").start();
    let probe = |act: &str| json!([{ "id": "probe", "use": "probe", "with": { "act": act } }, reply()]);
    let mut sleeper = probe_flow("sleep", &probe("block"));
    sleeper["triggers"]["hook"]["response"] = json!("async");
    deploy_probe(&server, &sleeper);
    deploy_probe(&server, &probe_flow("count", &probe("count_calls")));
    (0..16).for_each(|_| drop(post(&server, "default", "sleep", 202)));
    wait_until("a node to queue", || limit_count(&server, "limit_waits_total", "max_waiting_nodes") > 0.0);
    post(&server, "default", "count", 200);
}

#[test]
fn nodes_that_need_much_memory_take_turns_within_the_budget() {
    let mut server = capped_server().start();
    let hungry = script("return new Uint8Array(20e6).length");
    deploy(&server, "default", "wide", "async", &wide_loop(8, &hungry));
    // If the interpreter had to be compiled, the restart keeps that out of the peak.
    server.restart();
    let runs: Vec<_> = (0..5).map(|_| post(&server, "default", "wide", 202)).collect();
    runs.iter().for_each(|run| drop(server.wait_for_status(run, "completed")));
    assert!(limit_count(&server, "limit_waits_total", "max_memory") > 0.0);
    assert_within_budget(&mut server);
}

#[test]
fn a_node_or_a_response_that_alone_is_too_large_fails_its_run() {
    let large = Mock::start(|_| MockReply::status(200).body("text/plain", vec![b'x'; 9 << 20]));
    let server = Server::builder().flag("--max-memory", "128MiB").allow_loopback().start();
    for (name, node) in [("allocate", script("return new Uint8Array(40e6).length")), ("fetch", fetch(&large.url("/")))]
    {
        deploy(&server, "default", name, "async", &json!([node]));
        let run = server.wait_for_status(&post(&server, "default", name, 202), "failed");
        assert_eq!(run["error"]["code"], "RUN_MEMORY_LIMIT", "{name}");
    }
}

#[test]
fn a_component_whose_compilation_can_never_fit_is_refused() {
    let server = Server::builder().flag("--max-memory", "128MiB").start();
    // The appended bytes are a custom section of 8 MiB with an empty name.
    let padded = [&PROBE[..], &[0, 0x80, 0x80, 0x80, 4], &vec![0; 8 << 20]].concat();
    let flow = probe_flow("probe", &json!([{ "id": "probe", "use": "probe", "with": { "act": "count_calls" } }]));
    server.cli(["deploy"]).arg(probe_project(&flow, &padded).path()).fails_with("raise --max-memory");
    deploy_probe(&server, &flow);
}
