//! Pipes, the pipe log, and the flows that mirror tasks.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};

use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};
use sha2::Sha256;

use crate::manual::follow;
use crate::support::{Cli, Mock, MockReply, Project, Server, eventually, repo_path, wait_until};

fn get(server: &Server, path: &str) -> Value {
    server.api("GET", path).send().expect(200).json()
}

fn rows(server: &Server, table: &str) -> Vec<Value> {
    get(server, &format!("/api/tables/{table}/rows?limit=1000"))["rows"].as_array().unwrap().clone()
}

/// Some columns of each row, as lists.
fn columns(server: &Server, table: &str, names: &[&str]) -> Value {
    rows(server, table).iter().map(|row| names.iter().map(|name| row[name].clone()).collect::<Value>()).collect()
}

fn server_for(tracker: &Mock) -> Server {
    let server = Server::builder().allow_loopback().start();
    server.cli(["env", "set", &format!("TRACKER_URL={}", tracker.url(""))]).ok();
    server.cli(["secret", "set", "TRACKER_KEY", "--host", "127.0.0.1"]).stdin("tracker-key").ok();
    server
}

#[test]
fn the_page_works_as_written() {
    follow("docs/pipes.md");
    let [page, example] =
        ["docs/pipes.md", "examples/signups.flow.yaml"].map(|path| std::fs::read_to_string(repo_path(path)).unwrap());
    assert!(example.contains(page.split("```yaml\n").nth(1).unwrap().split("```").next().unwrap()));
}

#[test]
fn the_mirror_sample_updates_each_twin_and_logs_it() {
    let tracker = Mock::start(|_| MockReply::json(200, &json!({})));
    let server = server_for(&tracker);
    server.cli(["secret", "set", "HOOK_SECRET"]).stdin("hook-secret").ok();
    let deployed = server.deploy_path(repo_path("tests/samples/mirror.flow.yaml"));
    for twin in ["task:b", "task:c"] {
        server.cli(["links", "upsert", "task-mirror", "task:7", twin]).ok();
    }
    let body = json!({"task": {"id": 7, "title": "Paint"}});
    let mac = Hmac::<Sha256>::new_from_slice(b"hook-secret").unwrap().chain_update(body.to_string()).finalize();
    let request =
        crate::support::Request::new("POST", deployed["deployments"][0]["triggers"][0]["url"].as_str().unwrap());
    let signed =
        request.json(&body).header("x-hub-signature-256", &format!("sha256={}", hex::encode(mac.into_bytes())));
    let run = signed.send().expect(202).execution_id();
    server.wait_for_status(&run, "completed");

    let paths: HashSet<_> = tracker.requests().iter().map(|request| request.path().to_owned()).collect();
    assert_eq!(paths, HashSet::from(["/tasks/b".into(), "/tasks/c".into()]));
    let logged = json!([200, "mirror", run]);
    assert_eq!(columns(&server, "mirrored", &["status", "source", "_execution_id"]), json!([logged, logged]));
    let pipe = json!({"flow": "mirror", "version": 1, "id": "log", "node": "push", "on": "success", "table": "mirrored",
        "map": {"status": "status"}, "static": {"source": "mirror"}, "enabled": true});
    assert_eq!(get(&server, "/api/flows/mirror/pipes"), json!({"pipes": [pipe]}));
    assert_eq!(get(&server, "/api/tables/mirrored/pipes"), json!({"pipes": [pipe]}));
    assert_eq!(server.api("GET", "/api/flows/other/pipes").send().status, 404);
}

#[test]
fn one_flow_links_tasks_and_the_other_follows_the_links() {
    let tracker = Mock::start(|request| match request.path() {
        "/tasks" => MockReply::json(201, &json!({"id": 900})),
        "/tasks/900" => MockReply::status(204),
        _ => MockReply::status(404),
    });
    let server = server_for(&tracker);
    server.deploy_path(repo_path("examples/task-mirror"));
    let send = |path, id: u32, board: &str, title: &str| {
        let reply = server.hook(path, &json!({"task": {"id": id, "board": board, "title": title}})).expect(202);
        server.wait_for_status(&reply.execution_id(), "completed");
    };
    send("task-created", 1, "A", "Paint");
    send("task-created", 1, "A", "Paint");
    send("task-created", 900, "B", "Paint");
    server.cli(["links", "upsert", "task-mirror", "task:1", "task:gone", "--relation", "mirrors"]).ok();
    send("task-updated", 1, "A", "Paint it red");
    send("task-updated", 900, "B", "Paint it red");

    let seen: Value =
        tracker.requests().iter().map(|request| json!([request.path(), request.json()["title"]])).collect();
    assert_eq!(seen, json!([["/tasks", "Paint"], ["/tasks/900", "Paint it red"], ["/tasks/gone", "Paint it red"]]));
    let log = columns(&server, "mirror_log", &["outcome", "status", "error"]);
    assert_eq!(log, json!([["pushed", 204, null], ["failed", null, "HTTP_STATUS"]]));
}

#[test]
fn a_pipe_takes_only_the_endings_that_it_names() {
    let server = Server::start();
    server.deploy(
        "flow: taps
tables:
  log: { columns: { pipe: string, code: string, value: { type: json, default: none } } }
triggers:
  hook: { type: webhook, path: taps }
nodes:
  - { id: data, use: set, with: { list: [{ n: 9007199254740993 }] } }
  - { id: skipped, use: set, when: 'false', with: {} }
  - id: twice
    repeat: 2
    nodes: [{ id: nap, use: sleep, with: { for: 1ms } }]
  - { id: broken, use: set, with: { a: '{{ data.list - 1 }}' } }
  - { id: last, after: broken.error, use: fail, retry: { attempts: 2, backoff: 1ms }, with: { code: NO, message: x } }
pipes:
  - { id: a, node: data, on: any, table: log, map: { value: list.0.n, code: code }, static: { pipe: a } }
  - { id: b, node: data, table: log, map: { value: list.1.n }, static: { pipe: b } }
  - { id: off, node: data, table: log, enabled: false }
  - { id: no-failure, node: data, on: failure, table: log }
  - { id: not-run, node: skipped, on: any, table: log }
  - { id: c, node: nap, table: log, static: { pipe: c } }
  - { id: d, node: twice, table: log, map: { value: . }, static: { pipe: d } }
  - { id: e, node: broken, on: failure, table: log, static: { pipe: e } }
  - { id: no-success, node: last, table: log }
  - { id: f, node: last, on: any, table: log, map: { code: code, value: message }, static: { pipe: f } }",
    );
    server.wait_for_status(&server.hook("taps", &json!({})).execution_id(), "failed");
    let expected = json!([
        ["a", null, 9_007_199_254_740_993_i64], ["b", null, "none"], ["c", null, "none"], ["c", null, "none"],
        ["d", null, {"count": 2}], ["e", null, "none"], ["f", "NO", "x"], ["f", "NO", "x"],
    ]);
    assert_eq!(columns(&server, "log", &["pipe", "code", "value"]), expected);
}

#[test]
fn a_pipe_that_does_not_fit_is_refused_with_its_place() {
    let flow = |pipes: &str| {
        let nodes = "[{ id: call, use: http, with: { url: 'https://example.com' } }]";
        Project::empty().with("a.flow.yaml", format!("flow: a\nnodes: {nodes}\npipes:\n{pipes}"))
    };
    let tables = "tables: { log: { columns: { status: { type: int, required: true }, note: string } } }";
    let project = flow(
        "  - { id: a, node: call, table: log, map: { status: status, nte: body } }
  - { id: b, node: call, table: log, map: { status: headers, note: status } }
  - { id: c, node: call, table: log, static: { note: 5 } }
  - { id: d, node: call, on: any, table: log, map: { status: status } }
  - { id: e, node: call, table: log, map: { status: statsu } }
  - { id: e, node: cal, table: log }",
    );
    project.write("z.tables.yaml", tables);
    let refusal: Value = serde_json::from_str(&Cli::new(["check", "--json"]).arg(project.path()).run().stdout).unwrap();
    let found = refusal["error"]["details"]["diagnostics"].as_array().unwrap().iter();
    let mut found: Vec<_> = found.map(|one| format!("{} {}", one["line"], one["code"].as_str().unwrap())).collect();
    found.sort();
    let expected = [
        "4 COLUMN_NOT_FOUND",
        "5 TYPE_MISMATCH",
        "5 TYPE_MISMATCH",
        "6 MISSING_REQUIRED",
        "6 TYPE_MISMATCH",
        "7 MISSING_REQUIRED",
        "8 UNKNOWN_FIELD",
        "9 DUPLICATE_PIPE",
        "9 UNKNOWN_NODE",
    ];
    assert_eq!(found, expected);

    // A table that the project does not declare is known only to the server.
    let server = Server::start();
    let deploy = |project: Project| server.cli(["deploy"]).arg(project.path()).run();
    let fitting = "  - { id: a, node: call, table: log, map: { status: status } }";
    let missing = deploy(flow(fitting)).stderr;
    assert!(missing.contains("a.flow.yaml:4:33: pipe `a`: there is no table `log` [TABLE_NOT_FOUND]"), "{missing}");
    server.deploy_path(Project::empty().with("z.tables.yaml", tables).path());
    assert!(deploy(flow("  - { id: a, node: call, table: log }")).stderr.contains("MISSING_REQUIRED"));
    assert_eq!(server.api("GET", "/api/flows/a/pipes").send().status, 404);
    assert_eq!(deploy(flow(fitting)).code, Some(0));
}

#[test]
fn a_refused_row_outlives_a_kill_and_is_replayed_by_itself_with_its_time() {
    let mut server = Server::start();
    server.deploy_path(repo_path("examples/signups.flow.yaml"));
    let sign_up = |body| server.hook("signups", &body).expect(200).execution_id();
    let [_, again, _] = ["ada@example.com", "ada@example.com", ""].map(|email| sign_up(json!({ "email": email })));
    let entries = get(&server, "/api/admin/wal/entries?status=pending")["entries"].take();
    assert_eq!([&entries[0]["error"]["code"], &entries[1]["error"]["code"]], ["CONFLICT", "VALIDATION_FAILED"]);
    let hopeless = format!("/api/admin/wal/entries/{}", entries[1]["id"].as_str().unwrap());
    server
        .api("DELETE", &hopeless)
        .key(&server.create_key("clerk", "clerk"))
        .send()
        .expect_error(403, "PERMISSION_DENIED");
    server.api("DELETE", &hopeless).send().expect(200);
    server.api("DELETE", &hopeless).send().expect_error(404, "ENTRY_NOT_FOUND");

    let first = rows(&server, "signups")[0]["_id"].take();
    server.api("DELETE", &format!("/api/tables/signups/rows/{}", first.as_str().unwrap())).send().expect(200);
    server.restart();
    let row = eventually("the replay", || rows(&server, "signups").pop());
    assert_eq!((&row["_execution_id"], &row["_created_at"]), (&json!(again), &entries[0]["created_at"]));
    let empty = json!({"pending": 0, "discarded": 0, "size_bytes": 0, "next_attempt_at": null});
    wait_until("the log to be empty", || get(&server, "/api/admin/wal/status") == empty);
}

#[test]
fn each_row_is_written_once_when_the_server_is_killed_under_load() {
    let mut server = Server::start();
    server.deploy(
        "flow: load
tables:
  kept: { columns: { pass: int } }
  strict: { columns: { pass: string } }
triggers:
  hook: { type: webhook, path: load }
nodes:
  - id: thrice
    repeat: 3
    nodes:
      - { id: count, use: store.increment, with: { namespace: n, key: k } }
      - { id: tag, use: set, with: { pass: '{{ index }}' } }
pipes:
  - { id: fits, node: tag, table: kept, map: { pass: pass } }
  - { id: never-fits, node: tag, table: strict, map: { pass: pass } }",
    );
    let url = server.url("/t/default/load");
    for _ in 0..3 {
        let (count, killed) =
            (|server: &Server| get(server, "/api/tables/kept/rows/count")["count"].as_u64(), AtomicBool::new(false));
        let target = count(&server).map(|before| before + 30);
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    let send = || crate::support::Request::new("POST", &url).json(&json!({})).try_send();
                    (0..20).take_while(|_| !killed.load(Ordering::SeqCst)).for_each(|_| drop(send()));
                });
            }
            wait_until("some rows", || count(&server) >= target);
            server.kill();
            killed.store(true, Ordering::SeqCst);
        });
        server.restart();
    }
    let runs =
        |status| server.rpc("ExecutionService/ExecutionList", &json!({ "status": status })).json()["executions"].take();
    wait_until("the runs to end", || runs("queued").is_null() && runs("running").is_null());

    let (rows, passes) = (rows(&server, "kept"), get(&server, "/api/store/n/k")["value"].take());
    let distinct: HashSet<_> = rows.iter().map(|row| format!("{} {}", row["_execution_id"], row["pass"])).collect();
    assert_eq!((json!(rows.len()), json!(distinct.len())), (passes.clone(), passes.clone()));
    assert_eq!(get(&server, "/api/admin/wal/status")["pending"], passes);
}
