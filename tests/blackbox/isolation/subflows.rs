//! Sub-flows over the limit wait to be created, and a finite fan-out still completes.

use serde_json::{Value, json};

use super::{assert_within_budget, capped_server, limit_count};
use crate::support::{Server, wait_until};

fn runs(server: &Server) -> Vec<Value> {
    let mut listed = server.rpc("ExecutionService/ExecutionList", &json!({ "limit": 500 })).expect(200).json();
    serde_json::from_value(listed["executions"].take()).unwrap()
}

/// The number of runs that have not ended.
fn live(server: &Server) -> usize {
    runs(server).iter().filter(|run| ["queued", "running", "waiting"].iter().any(|live| run["status"] == *live)).count()
}

/// A flow that calls itself `width` times at once, until it is `depth` deep and runs `leaf` instead.
fn tree(width: usize, depth: usize, leaf: &str) -> String {
    format!(
        "flow: tree
triggers: {{ hook: {{ type: webhook, path: tree }} }}
nodes:
  - {{ id: leaf, when: 'trigger.body.depth == {depth}', {leaf} }}
  - id: fan
    repeat: '{{{{ 0 if trigger.body.depth == {depth} else {width} }}}}'
    concurrency: {width}
    nodes: [{{ id: call, use: flow, with: {{ flow: tree, input: {{ depth: '{{{{ trigger.body.depth + 1 }}}}' }} }} }}]"
    )
}

#[test]
fn a_fan_out_that_is_wider_and_deeper_than_the_limit_completes_across_a_kill() {
    let mut server = Server::builder().flag("--max-subflows", "2").start();
    server.cli(["tenant", "limits", "default", "max_concurrent_executions=1", "max_queue_depth=1"]).ok();
    server.deploy(&tree(3, 4, "use: set"));
    let root = server.hook("tree", &json!({ "depth": 0 })).expect(202).execution_id();
    wait_until("some sub-flows", || runs(&server).len() > 10);
    server.restart();
    wait_until("the whole tree", || {
        let live = live(&server);
        assert!(live <= 5, "{live} runs are live");
        live == 0
    });
    assert_eq!(server.run(&root)["status"], "completed");
    assert_eq!(runs(&server).len(), 1 + 3 + 9 + 27 + 81);
}

#[test]
fn a_huge_fan_out_stays_bounded_and_can_be_canceled() {
    let mut server = capped_server().flag("--max-subflows", "4").start();
    server.deploy(&tree(1000, 3, "use: sleep, with: { for: 1h }"));
    let root = server.hook("tree", &json!({ "depth": 0 })).expect(202).execution_id();
    let settled = |server: &Server| {
        wait_until("every run to wait", || {
            let runs = runs(server);
            runs.len() > 3 && runs.iter().all(|run| run["status"] == "waiting")
        });
        runs(server).len()
    };
    let count = settled(&server);
    assert!(count <= 1 + 4 + 3, "{count} runs are live");
    assert_eq!(limit_count(&server, "limit_waits_total", "max_subflows"), 1.0);
    assert_within_budget(&mut server);

    server.restart();
    assert_eq!(settled(&server), count);
    server.cli(["runs", "cancel", &root]).ok();
    assert_eq!((live(&server), runs(&server).len()), (0, count));
}
