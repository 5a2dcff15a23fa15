//! Retrying all the failed runs of a flow.

use serde_json::json;

use super::{BUG, count, counter, failed_run, fixed, flow, retried};
use crate::support::{Cli, Server, wait_until};

/// Gives a server with `runs` failed runs of the flow `f`, that flow's source, and the ids of the runs.
fn outage(runs: usize) -> (Server, String, Vec<String>) {
    let server = Server::start();
    let source = flow("f", &[&counter("first"), BUG, &counter("last")]);
    server.deploy(&source);
    let ids: Vec<_> = (0..runs).map(|_| server.hook("f", &json!({})).execution_id()).collect();
    let failed = || server.cli(["runs", "list", "--status", "failed", "--limit", "100"]).json()["executions"].take();
    wait_until("the runs to fail", || failed().as_array().unwrap().len() == runs);
    (server, source, ids)
}

fn retry_all(server: &Server, flags: &[&str]) -> Cli {
    server.cli([&["runs", "retry", "--flow", "f", "--from-failed", "--latest"], flags].concat())
}

#[test]
fn each_run_is_retried_once_despite_an_interruption_a_kill_and_two_callers() {
    let (mut server, source, ids) = outage(40);
    server.deploy(&fixed(&source));
    server.cli(["tenant", "limits", "default", "max_concurrent_executions=3", "max_queue_depth=4"]).ok();
    retried(&server, &ids[7], "completed");
    assert!(retry_all(&server, &["--dry-run"]).ok().contains("Would retry 39 failed runs"));
    retry_all(&server, &[]).fails_with("--yes");
    assert_eq!(count(&server, "last"), 1);

    let request = json!({ "flow": "f", "fromFailed": true, "latest": true, "limit": 2 });
    let page = server.rpc("ExecutionService/ExecutionRetryAll", &request).expect(200).json();
    assert_eq!([&page["retried"][0]["id"], &page["remaining"]], [&json!(ids[0]), &json!(37)]);
    server.restart();
    let retried: u64 = std::thread::scope(|scope| {
        let callers = [(); 2].map(|()| scope.spawn(|| retry_all(&server, &["--yes"]).json()["retried"].as_u64()));
        callers.map(|caller| caller.join().unwrap().unwrap()).iter().sum()
    });
    assert_eq!(retried, 37);
    wait_until("the retries to end", || count(&server, "last") == 40);
    assert_eq!((count(&server, "first"), &retry_all(&server, &["--yes"]).json()["retried"]), (40, &json!(0)));
}

#[test]
fn refusals_limits_and_mistakes_are_reported() {
    let (server, source, ids) = outage(3);
    server.cli(["runs", "retry", "--flow", "nonsense", "--yes"]).fails_with("FLOW_NOT_FOUND");
    retry_all(&server, &["--yes", "--since", "yesterday"]).fails_with("such as 2h");
    assert_eq!(retry_all(&server, &["--yes", "--since", "1ms"]).json()["retried"], 0);
    // The retries fail too, and one command does not retry them in turn.
    assert_eq!(retry_all(&server, &["--yes", "--since", "2h"]).json()["retried"], 3);
    for id in ids {
        server.wait_for_status(server.run(&id)["retried_by"].as_str().unwrap(), "failed");
    }

    let changed = source.replace("key: first", "key: other");
    server.deploy(&changed);
    failed_run(&server, "f");
    server.deploy(&fixed(&changed));
    let dry = retry_all(&server, &["--dry-run"]).json();
    assert_eq!([&dry["retried"], &dry["refused"][2]["error"]["code"]], [&json!(1), &json!("FLOW_CHANGED")]);
    retry_all(&server, &["--yes"]).fails_with("3 runs could not be retried");

    server.deploy(&fixed(&source));
    server.cli(["tenant", "limits", "default", "max_executions_per_hour=9"]).ok();
    assert!(retry_all(&server, &["--yes"]).fails_with("max_executions_per_hour").contains("the 2 left"));
}
