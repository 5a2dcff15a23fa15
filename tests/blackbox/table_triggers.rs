//! Flows that start when a row changes or a run fails.

use serde_json::{Value, json};

use crate::support::{Project, Server, eventually, repo_path};

const TABLE: &str = "tables:
  items:
    soft_delete: true
    columns: { name: { type: string, unique: true }, n: int, status: string }
    states:
      column: status
      initial: new
      transitions: [{ from: new, to: open }, { from: open, to: done }]
";

/// A flow whose output is its trigger.
fn watcher(name: &str, keys: &str) -> String {
    format!(
        "flow: {name}
triggers: {{ rows: {{ type: table, table: items, {keys} }} }}
nodes: [{{ id: seen, use: set, with: {{ t: '{{{{ trigger }}}}' }} }}]"
    )
}

fn deploy(server: &Server, flows: &[&str]) {
    let project = Project::empty().with("items.tables.yaml", TABLE);
    let numbered = flows.iter().enumerate();
    server
        .deploy_path(numbered.fold(project, |project, (n, flow)| project.with(&format!("{n}.flow.yaml"), flow)).path());
}

#[track_caller]
fn insert(server: &Server, row: &Value) -> String {
    let row = server.api("POST", "/api/tables/items/rows").json(row).send().expect(201).json();
    format!("/api/tables/items/rows/{}", row["_id"].as_str().unwrap())
}

/// A flow's runs, oldest first, once all have ended. A run is stored with its cause, so none can still be to come.
fn runs(server: &Server, flow: &str) -> Vec<Value> {
    let listed = eventually("the runs to end", || {
        let listed = server.cli(["runs", "list", "--limit", "1000", "--flow", flow]).json()["executions"].take();
        let has_ended = |run: &Value| run["status"] == "completed" || run["status"] == "failed";
        listed.as_array().filter(|runs| runs.iter().all(has_ended)).cloned()
    });
    listed.iter().rev().map(|run| server.run(run["id"].as_str().unwrap())).collect()
}

fn seen(server: &Server, flow: &str, pointer: &str) -> Value {
    runs(server, flow).iter().map(|run| run["output"]["t"].pointer(pointer).cloned().unwrap_or_default()).collect()
}

#[test]
fn each_kept_change_starts_the_flows_that_choose_it() {
    let server = Server::start();
    let flows = [
        watcher("all", "tag: latest"),
        watcher("large", "on: [create, update], when: 'row.n > 5 and trigger.changes.n'"),
        watcher("states", "on: state"),
        watcher("done", "to: done"),
        watcher("back", "on: restore"),
    ];
    deploy(&server, &flows.each_ref().map(String::as_str));
    let row = insert(&server, &json!({"name": "a", "n": 1}));
    for change in [json!({"n": 9}), json!({"n": 9}), json!({"status": "open"}), json!({"status": "done"})] {
        server.api("PATCH", &row).json(&change).send().expect(200);
    }
    let undone = json!({"rows": [{"name": "b", "n": 7}, {"name": "a"}]});
    server.api("POST", "/api/tables/items/rows/batch").json(&undone).send().expect(409);
    server.api("DELETE", &row).send();
    server.api("POST", &format!("{row}/restore")).send().expect(200);

    assert_eq!(seen(&server, "all", "/action"), json!(["create", "update", "update", "update", "delete"]));
    assert_eq!(seen(&server, "all", "/row/name"), json!(["a", "a", "a", "a", "a"]));
    assert_eq!(seen(&server, "large", "/changes"), json!([{"n": {"old": 1, "new": 9}}]));
    assert_eq!(seen(&server, "states", "/row/status"), json!(["new", "open", "done"]));
    assert_eq!(seen(&server, "done", "/old/status"), json!(["open"]));
    assert_eq!(seen(&server, "back", "/action"), json!(["restore"]));
}

#[test]
fn a_trigger_that_is_off_or_only_tested_starts_nothing_and_a_broken_when_blocks_no_write() {
    let server = Server::start();
    deploy(&server, &[&watcher("all", "on: create"), &watcher("broken", "when: 'row.name > 1'")]);
    let id = server.cli(["trigger", "list", "all"]).json()["triggers"][0]["id"].as_str().unwrap().to_owned();
    let tested = server.cli(["trigger", "test", &id, "--input", r#"{"name": "dry"}"#]).json();
    assert!(tested.to_string().contains(r#""row":{"name":"dry"}"#), "{tested}");
    insert(&server, &json!({"name": "a"}));
    server.cli(["trigger", "disable", &id]).ok();
    insert(&server, &json!({"name": "b"}));
    server.cli(["trigger", "enable", &id]).ok();
    insert(&server, &json!({"name": "c"}));
    assert_eq!(seen(&server, "all", "/row/name"), json!(["a", "c"]));
    let broken = runs(&server, "broken");
    assert_eq!(broken.len(), 3);
    assert!(broken[0]["error"]["message"].as_str().unwrap().starts_with("`when` of trigger `rows`"), "{}", broken[0]);
}

#[test]
fn a_trigger_or_handler_that_could_never_fire_is_refused_at_deploy() {
    let server = Server::start();
    deploy(&server, &[]);
    for (flow, message) in [
        (watcher("a", "on: create").replace("items", "item"), "did you mean `items`"),
        (watcher("a", "to: closed"), "no state `closed`"),
        (watcher("a", "on: insert"), "cannot be `insert`"),
        (watcher("a", "on: create, to: done"), "must include `state`"),
        (watcher("a", "when: rows.n"), "did you mean `row`"),
        (watcher("a", "on: create") + "\non_failure: nobody", "there is no flow `nobody`"),
    ] {
        let printed = server.cli(["deploy"]).arg(Project::empty().with("a.flow.yaml", &flow).path()).fails();
        assert!(printed.contains(message), "{printed}");
    }
}

#[test]
fn crashes_neither_lose_nor_repeat_a_run() {
    let count = "flow: count
triggers: { rows: { type: table, table: items } }
nodes: [{ id: add, use: store.increment, with: { namespace: seen, key: all } }]";
    let mut server = Server::start();
    deploy(&server, &[count]);
    for round in 0..3 {
        let rows: Vec<_> = (0..100).map(|n| json!({"name": format!("{round}-{n}")})).collect();
        server.api("POST", "/api/tables/items/rows/batch").json(&json!({ "rows": rows })).send().expect(201);
        server.restart();
    }
    let completed = || server.cli(["runs", "list", "--limit", "1000"]).json()["executions"].as_array().cloned();
    let all = eventually("all runs", || completed().filter(|runs| runs.iter().all(|run| run["status"] == "completed")));
    assert_eq!((all.len(), &server.api("GET", "/api/store/seen/all").send().json()["value"]), (300, &json!(300)));
}

#[test]
fn a_circle_is_stopped_at_the_limit_also_through_a_sub_flow_and_reported_once() {
    let circle = "flow: circle
on_failure: alert
triggers: { rows: { type: table, table: items } }
nodes: [{ id: next, use: flow, with: { flow: bump, input: '{{ trigger.row }}' } }]";
    let bump = "flow: bump
nodes:
  - id: save
    use: table.update
    with: { table: items, id: '{{ trigger.body._id }}', row: { n: '{{ trigger.body.n + 1 }}' } }";
    let alert = "flow: alert\nnodes: [{ id: seen, use: set, with: { t: '{{ trigger }}' } }]";
    let server = Server::builder().flag("--max-trigger-depth", "4").start();
    deploy(&server, &[circle, bump, alert]);
    let row = insert(&server, &json!({"n": 1}));
    let runs = eventually("the circle to end", || Some(runs(&server, "circle")).filter(|runs| runs.len() >= 4));
    let error = &runs[3]["error"];
    assert_eq!((runs.len(), &error["code"]), (4, &json!("TRIGGER_DEPTH_EXCEEDED")));
    assert!(error["message"].as_str().unwrap().contains("give its trigger `rows` a `when`"), "{error}");
    assert_eq!(server.api("GET", &row).send().json()["n"], 4);
    assert_eq!(seen(&server, "alert", "/execution_id"), json!([runs[3]["id"]]));
}

#[test]
fn a_failure_starts_its_handler_but_a_cancel_and_a_handlers_own_failure_do_not() {
    let work = "flow: work
on_failure: { flow: alert, tag: latest }
triggers: { hook: { type: webhook, path: work, response: sync } }
nodes:
  - { id: nap, when: trigger.body.nap, use: sleep, with: { for: 1h } }
  - { id: stop, when: trigger.body.bad, use: fail, with: { code: BROKEN, message: it broke } }";
    let alert = "flow: alert
on_failure: alert
nodes:
  - id: again
    use: fail
    with: { code: ALSO, message: '{{ trigger.flow }} {{ trigger.error.code }} {{ trigger.input.bad }}' }";
    let server = Server::start();
    deploy(&server, &[work, alert]);
    server.hook("work", &json!({})).expect(204);
    let napping = server.hook("work", &json!({"nap": true})).execution_id();
    server.cli(["runs", "cancel", &napping, "--yes"]).ok();
    server.hook("work", &json!({"bad": 7})).expect(500);
    let messages: Vec<_> = runs(&server, "alert").iter().map(|run| run["error"]["message"].clone()).collect();
    assert_eq!(messages, ["work BROKEN 7"]);
}

#[test]
fn a_large_invoice_goes_from_sent_through_a_managers_approval_to_paid_across_a_restart() {
    let mut server = Server::start();
    server.deploy_path(repo_path("examples/invoices"));
    let (clerk, manager) = (server.create_key("clerk", "clerk"), server.create_key("manager", "manager"));
    let send = |server: &Server, number: &str, total: u32| {
        let invoice = json!({"number": number, "total": total});
        let row =
            server.request("POST", "/api/tables/invoices/rows").key(&clerk).json(&invoice).send().expect(201).json();
        let path = format!("/api/tables/invoices/rows/{}", row["_id"].as_str().unwrap());
        server.request("PATCH", &path).key(&clerk).json(&json!({"status": "sent"})).send().expect(200);
        path
    };
    let (large, small) = (send(&server, "A-1", 10_001), send(&server, "A-2", 10_000));
    let pending = |server: &Server| server.api("GET", "/api/approvals").send().json()["approvals"].take();
    let approval = eventually("an approval", || pending(&server).get(0).cloned());
    assert_eq!(approval["message"], "Pay invoice A-1 of 10001?");

    server.restart();
    assert_eq!(server.api("GET", &large).send().json()["status"], "sent");
    server.request("PATCH", &large).key(&clerk).json(&json!({"status": "paid"})).send().expect(403);
    let approve = format!("/api/approvals/{}/approve", approval["id"].as_str().unwrap());
    server.request("POST", &approve).key(&clerk).send().expect(403);
    server.request("POST", &approve).key(&manager).send().expect(200);
    assert_eq!(runs(&server, "settle").len(), 2);
    for (path, by) in [(large, json!("manager")), (small, Value::Null)] {
        let row = server.api("GET", &path).send().json();
        assert_eq!((&row["status"], &row["decided_by"]), (&json!("paid"), &by));
    }
}

#[test]
fn the_manuals_sessions_work_as_written() {
    ["docs/calls.md", "docs/events.md", "docs/row-changes.md"].into_iter().for_each(crate::manual::follow);
}

#[test]
fn the_manuals_files_work_as_written() {
    let pages = ["docs/calls.md", "docs/row-changes.md", "docs/failed-runs.md"]
        .map(|page| std::fs::read_to_string(repo_path(page)).unwrap());
    let blocks =
        pages.iter().flat_map(|page| page.split("```yaml\n").skip(1)).map(|rest| rest.split("```").next().unwrap());
    let project = blocks.enumerate().fold(Project::empty(), |project, (number, block)| {
        project.with(&format!("{number}.{}.yaml", if block.starts_with("flow") { "flow" } else { "tables" }), block)
    });
    let server = Server::start();
    server.deploy_path(project.path());
    server.wait_for_status(&server.hook("remind", &json!({"order": 7})).execution_id(), "completed");
    assert_eq!(server.api("GET", "/api/calls?tag=order-7").send().json()["calls"][0]["status"], "scheduled");

    // A name that is no key of the store fails the run.
    for name in ["nails", ""] {
        let row =
            server.api("POST", "/api/tables/products/rows").json(&json!({"name": name, "stock": 9})).send().json();
        let path = format!("/api/tables/products/rows/{}", row["_id"].as_str().unwrap());
        server.api("PATCH", &path).json(&json!({"stock": 4})).send().expect(200);
    }
    let failed = runs(&server, "restock")[1]["id"].as_str().unwrap().to_owned();
    assert_eq!(runs(&server, "alert").len(), 1);
    let stored = |path: &str| server.api("GET", &format!("/api/store/{path}")).send().json()["value"].take();
    assert_eq!(stored("orders/nails"), 100);
    assert_eq!(stored(&format!("failures/{failed}")), "restock failed with VALIDATION_ERROR");
}
