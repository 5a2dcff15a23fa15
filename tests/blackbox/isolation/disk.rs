//! The storage quota holds for every way of writing, and the hourly limit counts only requests.

use serde_json::json;

use super::limit_count;
use crate::support::{Project, Server, repo_path, wait_until};

const CHILD: &str = "flow: child
nodes: [{ id: done, use: set }]";

const PARENT: &str = "flow: parent
tables: { log: { columns: { text: string } } }
triggers: { hook: { type: webhook, path: parent } }
nodes:
  - { id: ask, use: approval, with: { role: admin, message: go on, timeout: 1h } }
  - { id: note, after: ask.approved, use: set, with: { text: hello } }
  - { id: child, use: flow, with: { flow: child } }
pipes: [{ id: keep, node: note, table: log, map: { text: text } }]";

fn rows(server: &Server) -> u64 {
    server.api("GET", "/api/tables/log/rows/count").send().expect(200).json()["count"].as_u64().unwrap()
}

#[test]
fn a_full_tenant_adds_nothing_but_can_end_its_runs_and_make_room() {
    let mut server = Server::start();
    server.deploy(CHILD);
    server.deploy(PARENT);
    let [approved, canceled] = [(); 2].map(|()| server.hook("parent", &json!({})).expect(202).execution_id());
    server.wait_for_status(&approved, "waiting");
    let pending = server.api("GET", "/api/approvals").send().expect(200).json();
    let of_run =
        pending["approvals"].as_array().unwrap().iter().find(|approval| approval.to_string().contains(&approved));
    let approval = of_run.unwrap()["id"].as_str().unwrap();
    server.cli(["tenant", "limits", "default", "max_storage_mb=1"]).ok();
    let import = |rows| {
        let file = format!("text\n{}", format!("{}\n", "x".repeat(100_000)).repeat(rows));
        server.cli(["table", "import", "log", "-"]).stdin(file)
    };
    import(30).fails_with("max_storage_mb");
    assert_eq!(rows(&server), 0);
    import(9).ok();

    import(1).fails_with("max_storage_mb");
    let component = std::fs::read(repo_path("tests/blackbox/fixtures/released/1/throttle.wasm")).unwrap();
    for flow in [CHILD.replace("done", "other"), format!("{CHILD}\ncomponents: [own.wasm]")] {
        let project = Project::empty().with("child.flow.yaml", flow).with("own.wasm", &component);
        server.cli(["deploy"]).dir(project.path()).fails_with("max_storage_mb");
    }
    assert!(!server.cli(["node", "list"]).ok().contains("throttle"));
    server.cli(["env", "set", "A=1"]).fails_with("max_storage_mb");
    server.hook("parent", &json!({})).expect_error(429, "LIMIT_EXCEEDED");
    assert!(limit_count(&server, "limit_refusals_total", "max_storage_mb") >= 6.0);

    server.restart();
    server.cli(["approval", "approve", approval]).ok();
    let failed = server.wait_for_status(&approved, "failed");
    assert!(failed["error"].to_string().contains("max_storage_mb"), "{failed}");
    assert_eq!(rows(&server), 9);
    server.cli(["runs", "cancel", &canceled]).ok();

    assert!(server.api("DELETE", "/api/tables/log").send().status < 300);
    server.hook("parent", &json!({})).expect(202);
}

#[test]
fn ticks_do_not_use_up_the_hourly_limit_even_after_a_restart() {
    let mut server = Server::start();
    server.cli(["tenant", "limits", "default", "max_executions_per_hour=2"]).ok();
    server.deploy(
        "flow: both
triggers: { hook: { type: webhook, path: both }, clock: { type: schedule, cron: '* * * * * *' } }
nodes: [{ id: done, use: set }]",
    );
    wait_until("two ticks", || {
        let listed = server.rpc("ExecutionService/ExecutionList", &json!({})).json();
        listed["executions"].as_array().is_some_and(|runs| runs.len() >= 2)
    });
    server.hook("both", &json!({})).expect(202);
    server.restart();
    server.hook("both", &json!({})).expect(202);
    let refused = server.hook("both", &json!({})).expect_error(429, "LIMIT_EXCEEDED");
    assert_eq!(refused["details"]["limit"], "max_executions_per_hour");
}
