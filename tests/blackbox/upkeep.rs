//! A database that looks after itself: retention, the storage quota, its log, and a full disk.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::support::{Server, repo_path, wait_until};

const KEEP: &str = "flow: keep
triggers: { hook: { type: webhook, path: keep, response: sync } }
nodes:
  - { id: nap, when: trigger.body.nap, use: sleep, with: { for: 3d } }
  - { id: done, use: set }";

/// Text that packs to no less than half of its size.
fn noise(kibibytes: usize, seed: usize) -> Value {
    (0..kibibytes * 16).map(|line| hex::encode(Sha256::digest(format!("{seed}/{line}")))).collect::<String>().into()
}

fn exists(server: &Server, run: &str) -> bool {
    server.rpc("ExecutionService/ExecutionGet", &json!({ "id": run })).status == 200
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

/// The size of the largest file whose name ends so.
fn largest(server: &Server, ending: &str) -> u64 {
    let named = files(server.data_dir()).into_iter().filter(|path| path.to_str().unwrap().ends_with(ending));
    named.map(|path| path.metadata().unwrap().len()).max().unwrap()
}

#[test]
fn old_runs_are_forgotten_but_waiting_ones_stay() {
    let server = Server::builder().flag("--history-age", "1s").start();
    server.deploy(KEEP);
    let waiting = server.hook("keep", &json!({ "nap": true })).expect(202).execution_id();
    let done = server.hook("keep", &json!({})).expect(204).execution_id();
    wait_until("the run to be forgotten", || !exists(&server, &done));
    assert_eq!(server.run(&waiting)["status"], "waiting");
}

#[test]
fn history_keeps_to_its_size_and_the_file_shrinks_while_serving() {
    let server = Server::start();
    server.deploy(KEEP);
    let run = |seed| server.hook("keep", &json!({ "noise": noise(512, seed) })).expect(204).execution_id();
    let runs: Vec<_> = (0..40).map(run).collect();
    assert!(largest(&server, ".db") > 8 << 20);
    server.cli(["tenant", "limits", "default", "max_history_mb=2"]).ok();
    let newest = run(40);
    wait_until("the file to shrink", || largest(&server, ".db") < 5 << 20);
    assert_eq!([&runs[0], &runs[30], &newest].map(|run| exists(&server, run)), [false, false, true]);
}

#[test]
fn a_full_quota_refuses_runs_and_writes_until_something_is_deleted() {
    let server = Server::start();
    server.deploy(KEEP);
    server.cli(["tenant", "limits", "default", "max_storage_mb=1"]).ok();
    let entry = |method, number: usize| server.api(method, &format!("/api/store/big/{number}"));
    let put = |number| entry("PUT", number).json(&json!({ "value": noise(200, number) })).send();
    let stored = (0..10).take_while(|number| put(*number).status < 300).count();
    assert!((2..=6).contains(&stored), "{stored}");
    for refused in [put(stored), server.hook("keep", &json!({}))] {
        assert_eq!(refused.header("retry-after"), Some("60"));
        assert_eq!(refused.expect_error(429, "LIMIT_EXCEEDED")["details"]["limit"], "max_storage_mb");
    }
    entry("GET", 0).send().expect(200);
    for number in 0..2 {
        assert!(entry("DELETE", number).send().status < 300);
    }
    server.hook("keep", &json!({})).expect(204);
}

#[test]
fn the_log_stays_bounded_under_writes_and_overlapping_reads() {
    let server = Server::start();
    let put = |key: usize, value: &Value| {
        let reply = server.api("PUT", &format!("/api/store/big/{key}")).json(&json!({ "value": value })).send();
        assert!(reply.status < 300, "{}", reply.text());
    };
    let values = [noise(250, 0), noise(250, 1)];
    (0..8).for_each(|key| put(key, &values[0]));
    let (done, mut longest) = (AtomicBool::new(false), 0);
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    server.api("GET", "/api/store/big").send().expect(200);
                }
            });
        }
        for turn in 0..400 {
            put(0, &values[turn % 2]);
            longest = longest.max(largest(&server, "-wal"));
        }
        done.store(true, Ordering::Relaxed);
    });
    assert!(longest < 64 << 20, "100 MiB of writes left a log of {longest} bytes");
}

#[test]
fn a_full_disk_refuses_work_loses_nothing_and_recovers_unaided() {
    let mut server = Server::start();
    server.deploy_path(repo_path("examples/three-step.flow.yaml"));
    let pid = Pid::from_raw(server.process().id() as i32);
    // To the server, a limit on the size of its files is a disk with that much room.
    let set_room = |bytes| prlimit(pid, Resource::Fsize, Rlimit { current: bytes, maximum: None }).unwrap();
    let order = |server: &Server, number: usize| {
        let request =
            server.request("POST", "/t/default/three-step-async").header("idempotency-key", &number.to_string());
        request.json(&json!({ "order": format!("A-{number}"), "qty": 1, "price": 2 })).send()
    };
    let ready = |server: &Server| server.request("GET", "/readyz").send().status;
    order(&server, 0).expect(202);
    set_room(Some(largest(&server, "-wal") + (256 << 10)));

    let accepted = 1 + (1..1000).take_while(|number| order(&server, *number).status == 202).count();
    assert!(accepted < 1000, "the disk never filled");
    set_room(Some(1 << 16));
    let refused = order(&server, accepted);
    assert!(refused.header("retry-after").is_some());
    refused.expect_error(503, "UNAVAILABLE");
    assert_eq!((ready(&server), server.request("GET", "/healthz").send().status), (503, 200));
    server.api("GET", "/api/tables/orders/rows").send().expect(200);

    set_room(None);
    wait_until("the server to be ready", || ready(&server) == 200);
    let counted = |server: &Server| server.api("GET", "/api/store/stats/orders").send().json()["value"].take();
    wait_until("the accepted runs to end", || counted(&server) == accepted);
    server.wait_for_status(&order(&server, accepted).expect(202).execution_id(), "completed");
    server.restart();
    let rows = server.api("GET", "/api/tables/orders/rows").send().json()["total"].take();
    assert_eq!([counted(&server), rows], [accepted + 1; 2]);
}
