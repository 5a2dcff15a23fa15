//! A large value is held as text, shared by the nodes that hand it on, and stored once.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::{Value, json};

use super::{assert_within_budget, capped_server};
use crate::support::Server;

/// A flow that hands its body through `count` nodes, which are named `n1` and so on, and then runs the nodes in `rest`.
fn handing_on(count: usize, rest: &str) -> String {
    let node = |number: usize| {
        let source = if number == 1 { "trigger.body".to_owned() } else { format!("n{}.x", number - 1) };
        format!("  - {{ id: n{number}, use: set, with: {{ x: '{{{{ {source} }}}}' }} }}\n")
    };
    let nodes: String = (1..=count).map(node).collect();
    format!("flow: pass\ntriggers: {{ hook: {{ type: webhook, path: pass }} }}\nnodes:\n{nodes}{rest}")
}

/// Small objects of about 50 bytes, whose random text does not compress well.
fn objects(count: usize) -> Value {
    let mut rng = fastrand::Rng::with_seed(1);
    (0..count).map(|id| json!({ "id": id, "name": (0..28).map(|_| rng.alphanumeric()).collect::<String>() })).collect()
}

/// Returns the size of the files in the data folder, after the server has moved its log into them.
fn stored_bytes(server: &mut Server) -> u64 {
    fn size(path: &std::path::Path) -> u64 {
        match path.read_dir() {
            Ok(entries) => entries.map(|entry| size(&entry.unwrap().path())).sum(),
            Err(_) if path.extension().is_some_and(|extension| extension == "db") => path.metadata().unwrap().len(),
            Err(_) => 0,
        }
    }
    server.terminate();
    let bytes = size(server.data_dir());
    server.restart();
    bytes
}

/// Waits for a run's status without reading its values.
fn wait_for(server: &Server, id: &str, status: &str) -> Value {
    crate::support::eventually(&format!("the run to be {status}"), || {
        let run = server.rpc("ExecutionService/ExecutionGet", &json!({ "id": id, "abbreviate": true }));
        let run = run.expect(200).json();
        assert!(run["status"] == status || run["status"] != "failed", "{}", run["error"]);
        (run["status"] == status).then_some(run)
    })
}

#[test]
fn a_small_request_that_unpacks_to_millions_of_values_costs_about_its_text() {
    let mut server = capped_server().start();
    server.deploy(&handing_on(0, "  - { id: n, use: set, with: { n: '{{ trigger.payload | length }}' } }"));
    let before = server.process().peak_memory();
    let mut body = GzEncoder::new(Vec::new(), Compression::fast());
    body.write_all(format!("[{}0]", "0,".repeat(1_499_999)).as_bytes()).unwrap();
    let request = server.request("POST", "/t/default/pass").header("content-encoding", "gzip");
    let id = request.body("application/json", body.finish().unwrap()).send().expect(202).execution_id();
    assert_eq!(wait_for(&server, &id, "completed")["outputJson"], r#"{"n":1500000}"#);
    // The parsed values alone would take over 100 MB for each of `body` and `payload`.
    let growth = server.process().peak_memory() - before;
    assert!(growth < 100.0, "memory grew by {growth:.0} MB");
    assert_within_budget(&mut server);
}

#[test]
fn a_value_that_is_handed_through_twenty_nodes_is_held_and_stored_once() {
    let mut server = capped_server().start();
    server.deploy(&handing_on(20, ""));
    let warm_up = server.hook("pass", &json!([])).expect(202).execution_id();
    wait_for(&server, &warm_up, "completed");
    let stored_before = stored_bytes(&mut server);
    let body = objects(20_000);
    let id = server.hook("pass", &body).expect(202).execution_id();
    wait_for(&server, &id, "completed");
    let report = server.cli(["runs", "get", &id]).ok();
    assert!(report.contains("n20") && report.contains(r#"{"x":[{"id":0,"name":"#), "{report}");
    assert_within_budget(&mut server);

    let growth = stored_bytes(&mut server) - stored_before;
    assert!((100_000..body.to_string().len() as u64).contains(&growth), "the database grew by {growth} bytes");
    let page = server.rpc("ExecutionService/ExecutionGet", &json!({ "id": id })).expect(200).json();
    assert!(page["nodeCount"] == 20 && page["nodes"].as_array().unwrap().len() < 20, "a page is bounded by its size");
    let run = server.cli(["runs", "get", &id, "--node-offset", "16"]).json();
    assert_eq!(run["nodes"].as_array().unwrap().len(), 4, "the command line reads on to the end");
    assert!(run["nodes"][3]["output"]["x"] == body && run["nodes"][3]["input"]["x"] == body);
    let raw = body.to_string();
    assert!(run["trigger"]["payload"] == body && run["trigger"]["raw"] == raw);
    assert_within_budget(&mut server);
}

#[test]
fn a_shared_value_survives_a_checkpoint_a_crash_and_a_retry() {
    let mut server = Server::start();
    server.deploy(&handing_on(
        2,
        "  - { id: ask, use: wait }
  - { id: again, use: set, with: { x: '{{ n2.x }}', answer: '{{ ask.input.body }}' } }
  - { id: stop, use: fail, with: { message: '{{ again.x[-1].id }} {{ again.answer | length }}' } }",
    ));
    let body = objects(1000);
    let id = server.hook("pass", &body).expect(202).execution_id();
    wait_for(&server, &id, "waiting");
    server.kill();
    server.restart();
    let answer = json!({ "id": id, "inputJson": body.to_string() });
    server.rpc("ExecutionService/ExecutionResume", &answer).expect(200);
    wait_for(&server, &id, "failed");

    let retry = server.cli(["runs", "retry", &id, "--from-failed"]).json();
    let run = server.wait_for_status(retry["id"].as_str().unwrap(), "failed");
    let again = run["nodes"].as_array().unwrap().iter().find(|result| result["node"] == "again").unwrap();
    assert_eq!(run["error"]["message"], "999 1000");
    assert!(again["output"] == json!({ "x": body, "answer": body }));
}
