//! Each stated limit at its default: just below it the job is done, and far above it is refused by name, in bounded
//! memory and within the tests' patience.

use std::io::Read;

use serde_json::{Value, json};

use crate::guests::{PROBE, deploy_probe, obedient, probe_flow, probe_project};
use crate::support::{Cli, Project, Server};

const MIB: usize = 1 << 20;

/// Insists that the server still answers, and has never needed more memory than this.
#[track_caller]
fn expect_within(mut server: Server, megabytes: f64) {
    server.request("GET", "/readyz").send().expect(200);
    let peak = server.process().peak_memory();
    assert!(peak < megabytes, "the server took {peak:.0} MB");
}

fn serving(nodes: &str) -> Server {
    let server = Server::start();
    server.deploy(&format!("flow: f\ntriggers: {{ h: {{ type: webhook, path: f, response: sync }} }}\nnodes: {nodes}"));
    server
}

#[test]
fn request_body_and_json_depth() {
    let server = serving("[{ id: r, use: respond, with: { body: { size: '{{ trigger.raw | length }}' } } }]");
    let post = |kind, body: String| server.request("POST", "/t/default/f").body(kind, body).send();
    assert_eq!(post("text/plain", "a".repeat(10 * MIB)).expect(200).json()["size"], 10 * MIB);
    let endless = reqwest::blocking::Body::new(std::io::repeat(b'a').take(8 << 30));
    // The server may hang up before the client gets to read its refusal.
    if let Ok(reply) = server.request("POST", "/t/default/f").body("text/plain", endless).try_send() {
        reply.expect_error(413, "BODY_TOO_LARGE");
    }
    post("text/plain", "a".repeat(11 * MIB)).expect_error(413, "BODY_TOO_LARGE");
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    post("application/json", nested(128)).expect(200);
    post("application/json", nested(5_000_000)).expect_error(400, "VALUE_TOO_DEEP");
    expect_within(server, 400.0);
}

#[test]
fn flow_size_and_nodes() {
    let server = Server::start();
    let deploy = |nodes: String| -> (Cli, Project) {
        let flow = format!("flow: f\ntriggers: {{ h: {{ type: webhook, path: f }} }}\nnodes:\n{nodes}");
        let project = Project::empty().with("f.flow.yaml", flow);
        (server.cli(["deploy"]).arg(project.path()), project)
    };
    let sized = |bytes| format!("- {{ id: a, use: set, with: {{ text: {} }} }}", "a".repeat(bytes));
    let many = |count| (0..count).map(|number| format!("- {{ id: n{number}, use: set }}\n")).collect();
    for nodes in [sized(MIB - 200), many(1000)] {
        deploy(nodes).0.ok();
        server.wait_for_status(&server.hook("f", &json!({})).execution_id(), "completed");
    }
    deploy(sized(9 * MIB)).0.fails_with("FILE_TOO_LARGE");
    deploy(many(30_000)).0.fails_with("TOO_MANY_NODES");
    expect_within(server, 400.0);
}

#[test]
fn component_size() {
    // A custom section with a name of one letter, which engines pass over.
    let padded = |size: usize| {
        let length = size - PROBE.len() - 6;
        let length_bytes =
            [0, 7, 14, 21, 28].map(|shift| (length >> shift) as u8 & 0x7f | if shift < 28 { 0x80 } else { 0 });
        let mut component = [&PROBE[..], &[0], &length_bytes, &[1, b'x']].concat();
        component.resize(size, 0);
        probe_project(&probe_flow("probe", &obedient(&json!({}))), &component)
    };
    let server = Server::start();
    server.deploy_path(padded(64 * MIB).path());
    assert_eq!(server.hook("probe", &json!({ "act": "count_calls" })).expect(200).json()["output"], 1);
    server.cli(["deploy"]).arg(padded(256 * MIB).path()).fails_with("COMPONENT_TOO_LARGE");
    expect_within(server, 600.0);
}

#[test]
fn node_memory_time_and_output() {
    // Busy guests yield to everything else, so on a machine that runs other tests the default would take minutes.
    let server = Server::builder().flag("--max-node-cpu", "2s").start();
    let mut nodes = obedient(&json!({}));
    nodes[1]["with"]["body"] = json!({ "size": "{{ probe | string | length }}" });
    deploy_probe(&server, &probe_flow("probe", &nodes));
    let order = |act: &str, on: usize| server.hook("probe", &json!({ "act": act, "on": on.to_string() }));
    order("hold", 120).expect(200);
    order("hold", 2000).expect_error(500, "NODE_MEMORY_LIMIT");
    assert_eq!(order("large_output", 10 * MIB - 2).expect(200).json()["size"], 10 * MIB - 2);
    order("large_output", 25 * MIB).expect_error(500, "NODE_OUTPUT_TOO_LARGE");
    std::thread::scope(|scope| {
        scope.spawn(|| server.wait_for_status(&order("work", 1800).execution_id(), "completed"));
        assert_eq!(
            server.wait_for_status(&order("spin", 0).execution_id(), "failed")["error"]["code"],
            "NODE_CPU_LIMIT"
        );
    });
    expect_within(server, 500.0);
}

#[test]
fn stored_value() {
    let server = serving("[{ id: keep, use: store.set, with: { namespace: n, key: k, value: '{{ trigger.body }}' } }]");
    // Its quotes count.
    let text = |bytes: usize| Value::from("a".repeat(bytes - 2));
    let put = |bytes| server.api("PUT", "/api/store/n/k").json(&json!({ "value": text(bytes) })).send();
    server.hook("f", &text(256 << 10)).expect(204);
    put(256 << 10).expect(200);
    server.hook("f", &text(9 * MIB)).expect_error(500, "VALIDATION_ERROR");
    assert_eq!(put(9 * MIB).expect_error(400, "VALIDATION_ERROR")["details"]["max_bytes"], 256 << 10);
    assert_eq!(server.api("GET", "/api/store/n/k").send().json()["value"], text(256 << 10));
    expect_within(server, 400.0);
}

#[test]
fn loop_passes() {
    let server = serving(
        "[{ id: all, repeat: trigger.body, nodes: [{ id: one, when: index % 100 == 0, use: set }] },
          { id: r, use: respond, with: { body: '{{ all.count }}' } }]",
    );
    let run = |passes: u64, status| server.wait_for_status(&server.hook("f", &json!(passes)).execution_id(), status);
    run(100_000, "completed");
    assert_eq!(run(1 << 50, "failed")["error"]["code"], "LOOP_LIMIT");
    expect_within(server, 400.0);
}

#[test]
fn sub_flow_depth() {
    let server = serving(
        "[{ id: down, when: trigger.body > 0, use: flow, with: { flow: f, input: '{{ trigger.body - 1 }}' } }]",
    );
    server.hook("f", &json!(10)).expect(204);
    server.hook("f", &json!(1_000_000)).expect_error(500, "FLOW_DEPTH_EXCEEDED");
    expect_within(server, 400.0);
}
