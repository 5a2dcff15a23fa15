//! A run is retried a second time, so that its retries do not form one chain.

use serde_json::json;

use super::{BUG, count, counter, failed_run, fixed, flow, id_of, retried, retry_latest};
use crate::support::{Mock, MockReply, Server};

#[test]
fn a_failed_retry_counts_as_retried_once_a_later_one_exists() {
    let server = Server::start();
    let source = flow("f", &[BUG, &counter("last")]);
    server.deploy(&source);
    let id = failed_run(&server, "f");
    let failed = retried(&server, &id, "failed");
    server.deploy(&fixed(&source));
    let second = retry_latest(&server, &id).run();
    assert!(second.stderr.contains(&format!("{}, which failed", id_of(&failed))), "{}", second.stderr);
    let completed = server.run(&id)["retried_by"].as_str().unwrap().to_owned();
    assert_eq!(second.stdout.trim(), format!("Started {completed} on f v2."));
    server.wait_for_status(&completed, "completed");

    let bulk = server.cli(["runs", "retry", "--flow", "f", "--from-failed", "--latest", "--yes"]).json();
    assert_eq!((&bulk["retried"], count(&server, "last")), (&json!(0), 1));
    let single = server.cli(["runs", "retry", id_of(&failed), "--from-failed"]).run();
    assert!(single.stderr.contains(&format!("{completed}, which completed")), "{}", single.stderr);
}

#[test]
fn a_sender_whose_retry_failed_gets_the_result_of_a_later_retry_of_the_first_run() {
    let server = Server::start();
    let source = flow("f", &[BUG, &counter("last")]).replace("path: f", "path: f, response: sync") + "edition: 2";
    server.deploy(&source);
    let deliver = || server.request("POST", "/t/default/f").header("idempotency-key", "k").json(&json!({})).send();
    let first = deliver().execution_id();
    assert_ne!(deliver().execution_id(), first);
    server.deploy(&fixed(&source));
    let completed = retried(&server, &first, "completed");
    let answer = deliver();
    assert!(answer.status < 300, "{}", answer.text());
    assert_eq!((answer.execution_id().as_str(), count(&server, "last")), (id_of(&completed), 1));
}

#[test]
fn sub_flows_after_the_failed_node_have_the_same_keys_in_every_retry_from_it() {
    let mock = Mock::start(|request| MockReply::status(if request.index == 0 { 503 } else { 200 }));
    let server = Server::builder().allow_loopback().start();
    let post = format!("{{ id: post, use: http, with: {{ url: '{}', json: {{}} }} }}", mock.url("/"));
    server.deploy(&flow("leaf", &[&post]));
    server.deploy(&flow("middle", &["{ id: call, use: flow, with: { flow: leaf } }"]));
    let calls = "{ id: each, repeat: 2, concurrency: 1, nodes: [{ id: call, use: flow, with: { flow: middle } }] }";
    let source = flow("f", &[BUG, calls]);
    server.deploy(&source);
    let id = failed_run(&server, "f");
    server.deploy(&fixed(&source));
    let failed = retried(&server, &id, "failed");
    retried(&server, id_of(&failed), "completed");
    retried(&server, &id, "completed");
    server.wait_for_status(id_of(&server.cli(["runs", "retry", &id]).json()), "completed");

    // Each key is shown as the number of the first request that had it.
    let keys: Vec<_> = mock.requests().iter().map(|sent| sent.headers["idempotency-key"].clone()).collect();
    let firsts: Vec<_> = keys.iter().filter_map(|key| keys.iter().position(|other| other == key)).collect();
    assert_eq!(firsts, [0, 0, 2, 0, 2, 5, 6]);
}
