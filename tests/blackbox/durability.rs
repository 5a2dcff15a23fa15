//! Accepted means stored, and data changes happen exactly once, whenever the server dies.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use serde_json::{Value, json};

use crate::support::{Mock, MockReply, Request, Server, eventually, repo_path, wait_until};

const CLIENTS: usize = 12;
const KILLS: usize = 4;
const ANSWERS_BETWEEN_KILLS: usize = 150;

fn count_runs(server: &Server, status: &str) -> usize {
    let (mut count, mut cursor) = (0, Value::Null);
    loop {
        let request = json!({ "status": status, "limit": 1000, "cursor": cursor });
        let page = server.rpc("ExecutionService/ExecutionList", &request).expect(200).json();
        count += page["executions"].as_array().map_or(0, Vec::len);
        cursor = page["nextCursor"].clone();
        if cursor.is_null() {
            return count;
        }
    }
}

fn wait_until_idle(server: &Server) {
    wait_until("all runs to end", || count_runs(server, "queued") + count_runs(server, "running") == 0);
}

fn rows(server: &Server, table: &str) -> Vec<Value> {
    let mut rows = Vec::new();
    loop {
        let page = server
            .api("GET", &format!("/api/tables/{table}/rows?limit=1000&offset={}", rows.len()))
            .send()
            .expect(200)
            .json();
        rows.extend(page["rows"].as_array().unwrap().iter().cloned());
        if page["total"] == rows.len() {
            return rows;
        }
    }
}

fn counter(server: &Server, key: &str) -> Value {
    server.api("GET", &format!("/api/store/stats/{key}")).send().expect(200).json()["value"].clone()
}

/// Sends orders to the three-step flow while the server is killed and restarted, and gives the answers by order.
/// With `keyed`, an order is sent under one `Idempotency-Key` until it is answered.
fn order_through_crashes(server: &mut Server, keyed: bool) -> BTreeMap<String, Value> {
    let base = server.url("/t/default");
    let (answers, next, stop) = (Mutex::new(BTreeMap::new()), AtomicUsize::new(0), AtomicBool::new(false));
    let client = |path: &str, status: u16| {
        while !stop.load(Ordering::Relaxed) {
            let order = format!("order-{}", next.fetch_add(1, Ordering::Relaxed));
            let request = || {
                Request::new("POST", &format!("{base}/{path}")).json(&json!({ "order": order, "qty": 2, "price": 3 }))
            };
            let reply = match keyed {
                true => Some(eventually("an answer", || request().header("Idempotency-Key", &order).try_send().ok())),
                false => request().try_send().ok(),
            };
            if let Some(reply) = reply {
                let answer = reply.expect(status).json();
                answers.lock().unwrap().insert(order, answer);
            }
        }
    };
    std::thread::scope(|scope| {
        let clients: Vec<_> = (0..CLIENTS)
            .map(|number| {
                scope.spawn(
                    move || if number % 2 == 0 { client("three-step", 200) } else { client("three-step-async", 202) },
                )
            })
            .collect();
        for _ in 0..KILLS {
            let goal = answers.lock().unwrap().len() + ANSWERS_BETWEEN_KILLS;
            wait_until("answers under load", || {
                answers.lock().unwrap().len() >= goal || clients.iter().any(|client| client.is_finished())
            });
            server.restart();
        }
        stop.store(true, Ordering::Relaxed);
    });
    answers.into_inner().unwrap()
}

/// Checks that counter, rows, runs and answers agree, and tells how many orders were stored.
fn check_agreement(server: &Server, answers: &BTreeMap<String, Value>) -> usize {
    wait_until_idle(server);
    let rows = rows(server, "orders");
    let by_order: BTreeMap<_, _> = rows.iter().map(|row| (row["order"].as_str().unwrap(), row)).collect();
    assert_eq!(by_order.len(), rows.len(), "an order was stored twice");
    assert_eq!(counter(server, "orders"), rows.len());
    assert_eq!(count_runs(server, "completed"), rows.len());
    assert_eq!(count_runs(server, "failed"), 0);
    let numbers: BTreeSet<_> = rows.iter().map(|row| row["seq"].as_u64().unwrap()).collect();
    assert_eq!(numbers, (1..=rows.len() as u64).collect());
    assert!(answers.len() >= KILLS * ANSWERS_BETWEEN_KILLS);
    for (order, answer) in answers {
        let row = by_order.get(order.as_str()).unwrap_or_else(|| panic!("{order} was accepted and lost"));
        if answer.get("execution_id").is_none() {
            assert_eq!(answer, &json!({ "total": 6, "count": row["seq"], "id": row["_id"] }));
        }
    }
    rows.len()
}

fn three_step() -> Server {
    let server = Server::start();
    server.deploy_path(repo_path("examples/three-step.flow.yaml"));
    server
}

#[test]
fn killed_under_load_counter_rows_and_accepted_requests_agree() {
    let mut server = three_step();
    let answers = order_through_crashes(&mut server, false);
    let stored = check_agreement(&server, &answers);
    // Only a request that was in flight at a kill can have been stored without being answered.
    assert!(stored <= answers.len() + CLIENTS * KILLS);
}

#[test]
fn requests_repeated_under_their_key_across_kills_happen_exactly_once() {
    let mut server = three_step();
    let answers = order_through_crashes(&mut server, true);
    assert_eq!(check_agreement(&server, &answers), answers.len());
}

#[test]
fn a_loop_killed_again_and_again_makes_each_change_once() {
    let mut server = Server::start();
    server.deploy(
        "
flow: tally
tables: { marks: { columns: { pass: { type: int, unique: true }, count: int } } }
triggers: { hook: { type: webhook, path: tally } }
nodes:
  - id: each
    repeat: 3000
    concurrency: 4
    nodes:
      - { id: bump, use: store.increment, with: { namespace: stats, key: passes } }
      - { id: mark, use: table.insert, with: { table: marks, row: { pass: '{{ index }}', count: '{{ bump.value }}' } } }
",
    );
    let id = server.hook("tally", &json!({})).expect(202).execution_id();
    for goal in [1, 600, 1200] {
        wait_until("the loop to get on", || {
            let passes = server.api("GET", "/api/store/stats/passes").send();
            passes.status == 200 && passes.json()["value"].as_u64() >= Some(goal)
        });
        server.restart();
    }
    assert_eq!(server.wait_for_status(&id, "completed")["output"]["count"], 3000);
    assert_eq!(counter(&server, "passes"), 3000);
    let counts: BTreeSet<_> = rows(&server, "marks").iter().map(|row| row["count"].as_u64().unwrap()).collect();
    assert_eq!(counts, (1..=3000).collect());
}

const CALL_OUT: &str = "
flow: call-out
triggers: { hook: { type: webhook, path: call-out } }
nodes:
  - { id: bump, use: store.increment, with: { namespace: stats, key: calls } }
  - { id: call, use: http, with: { url: '{{ trigger.body.url | safe }}' } }
  - { id: done, use: set, with: { count: '{{ bump.value }}' } }
";

#[test]
fn what_precedes_a_request_is_durable_when_it_leaves() {
    let mock = Mock::start(|request| if request.index == 0 { MockReply::never() } else { MockReply::status(200) });
    let mut server = Server::builder().allow_loopback().start();
    server.deploy(CALL_OUT);
    let id = server.hook("call-out", &json!({ "url": mock.url("/") })).expect(202).execution_id();
    mock.wait_for_requests(1);
    server.kill();
    server.restart();
    assert_eq!(server.wait_for_status(&id, "completed")["output"], json!({ "count": 1 }));
    assert_eq!(counter(&server, "calls"), 1);
}

#[test]
fn queued_runs_survive_a_kill_and_keep_their_version() {
    let mock = Mock::start(|request| if request.index == 0 { MockReply::never() } else { MockReply::status(200) });
    let mut server = Server::builder().allow_loopback().start();
    server.cli(["tenant", "limits", "default", "max_concurrent_executions=1"]).ok();
    server.deploy(CALL_OUT);
    let ids: Vec<_> =
        (0..5).map(|_| server.hook("call-out", &json!({ "url": mock.url("/") })).expect(202).execution_id()).collect();
    mock.wait_for_requests(1);
    assert_eq!(server.run(&ids[4])["status"], "queued");
    server.deploy(&CALL_OUT.replace("count: ", "changed: "));
    server.restart();
    for (id, count) in ids.iter().zip(1..) {
        let run = server.wait_for_status(id, "completed");
        assert_eq!((&run["version"], &run["output"]), (&json!(1), &json!({ "count": count })));
    }
}
