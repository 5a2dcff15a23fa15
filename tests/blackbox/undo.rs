//! A run that fails or is canceled undoes its finished nodes. The engine's own tests cover the order in any graph.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::support::{Cli, Mock, MockReply, Project, Server, wait_until};

/// A node that books something at the mock, and whose `undo` names the booking that the mock answered with.
fn book(id: &str, what: &str) -> String {
    format!(
        "{{ id: {id}, use: http, with: {{ method: POST, url: 'MOCK/book/{what}' }}, undo: {{ use: http, \
         with: {{ method: POST, url: 'MOCK/undo/{{{{ {id}.body.name }}}}', json: {{ run: '{{{{ run.id }}}}' }} }}, \
         retry: {{ attempts: 2, backoff: 10ms }} }} }}"
    )
}

const FAIL: &str = "{ id: bad, use: fail, with: { code: BROKEN, message: no } }";
const WAIT: &str = "{ id: pause, use: wait, with: { timeout: 1h } }";

struct Agency {
    server: Server,
    mock: Mock,
}

impl Agency {
    /// `answer` may replace the mock's usual answer to a path.
    fn start(answer: impl Fn(&str) -> Option<MockReply> + Send + Sync + 'static) -> Self {
        let mock = Mock::start(move |request| {
            let name = request.path().rsplit('/').next();
            answer(request.path()).unwrap_or_else(|| MockReply::json(200, &json!({ "name": name })))
        });
        Self { server: Server::builder().allow_loopback().start(), mock }
    }

    fn deploy(&self, name: &str, nodes: &[&str]) {
        let nodes = nodes.join(", ").replace("MOCK", &self.mock.url(""));
        self.server.deploy(&format!(
            "flow: {name}\ntriggers: {{ hook: {{ type: webhook, path: {name} }} }}\nnodes: [{nodes}]"
        ));
    }

    fn send(&self, name: &str) -> String {
        self.server.hook(name, &json!({})).expect(202).execution_id()
    }

    /// The names in the requests so far whose path starts with `prefix`.
    fn names(&self, prefix: &str) -> Vec<String> {
        self.mock
            .requests()
            .iter()
            .filter_map(|request| request.path().strip_prefix(prefix).map(str::to_owned))
            .collect()
    }

    fn wait_at(&self, id: &str, node: &str) {
        wait_until("the run to wait", || self.server.run(id)["waits"][0]["node"] == node);
    }
}

fn undo_results(run: &Value) -> Vec<String> {
    let undos = run["nodes"].as_array().unwrap().iter().filter(|it| it["node"].as_str().unwrap().ends_with(".undo"));
    undos.map(|it| format!("{} {}", it["node"].as_str().unwrap(), it["status"].as_str().unwrap())).collect()
}

#[test]
fn a_failed_run_is_undone_in_reverse_order_and_a_failed_undo_holds_up_no_other() {
    let agency = Agency::start(|path| (path == "/undo/y").then(|| MockReply::status(500)));
    let rooms = format!("{{ id: rooms, for_each: \"['x', 'y']\", nodes: [{}] }}", book("room", "{{ item }}"));
    agency.deploy("trip", &[&book("flight", "flight"), &rooms, FAIL]);
    let id = agency.send("trip");
    let run = agency.server.wait_for_status(&id, "failed");
    assert_eq!(agency.names("/undo/"), ["y", "y", "x", "flight"]);
    assert_eq!((&run["error"]["code"], &run["undo"]), (&json!("BROKEN"), &json!("failed")));
    assert_eq!(
        undo_results(&run),
        ["room.undo failed", "room.undo failed", "room.undo completed", "flight.undo completed"]
    );
    assert!(agency.server.cli(["runs", "list"]).ok().contains("failed (undo failed)"));
    assert_eq!(agency.server.cli(["replay", "trip", "--against", "v1", "--check"]).json()["replayed"], 1);

    agency.deploy("trip", &[&book("flight", "flight")]);
    assert_eq!(agency.server.wait_for_status(&agency.send("trip"), "completed")["undo"], Value::Null);
    assert_eq!(agency.names("/undo/").len(), 4);
}

#[test]
fn a_parked_run_is_undone_when_it_is_canceled_and_goes_on_undoing_after_a_crash() {
    let is_first = AtomicBool::new(true);
    let mut agency =
        Agency::start(move |path| (path == "/undo/b" && is_first.swap(false, Ordering::SeqCst)).then(MockReply::never));
    agency.deploy("trip", &[&book("a", "a"), &book("b", "b"), &book("c", "c"), WAIT]);
    let id = agency.send("trip");
    agency.server.wait_for_status(&id, "waiting");
    agency.server.restart();
    assert_eq!(agency.server.cli(["runs", "cancel", &id]).json()["undo"], "running");
    let cut_off = agency.mock.wait_for_requests(5).remove(4);
    agency.server.cli(["runs", "cancel", &id]).ok();
    agency.server.restart();
    let run = agency.server.wait_for_status(&id, "canceled");
    assert_eq!((&run["error"]["code"], &run["undo"]), (&json!("CANCELED"), &json!("completed")));
    assert_eq!(agency.names("/undo/"), ["c", "b", "b", "a"]);
    let keys: Vec<_> = agency.mock.requests().iter().map(|it| it.headers["idempotency-key"].clone()).collect();
    assert_eq!(keys[5], cut_off.headers["idempotency-key"]);
    assert_ne!(keys[5], keys[1]);
}

#[test]
fn a_run_that_uses_up_its_time_is_undone_and_an_undo_can_be_abandoned() {
    let agency = Agency::start(|path| matches!(path, "/book/slow" | "/undo/stuck").then(MockReply::never));
    agency.deploy("stuck", &[&book("a", "never"), &book("b", "stuck"), FAIL]);
    let id = agency.send("stuck");
    agency.mock.wait_for_requests(3);
    let run = agency.server.cli(["runs", "cancel", &id, "--skip-undo"]).json();
    assert_eq!((&run["status"], &run["undo"]), (&json!("canceled"), &json!("abandoned")));

    agency.server.cli(["tenant", "limits", "default", "execution_timeout_sec=5"]).ok();
    agency.deploy("trip", &[&book("a", "a"), &book("b", "slow")]);
    let run = agency.server.wait_for_status(&agency.send("trip"), "canceled");
    assert_eq!((&run["error"]["code"], &run["undo"]), (&json!("EXECUTION_TIMEOUT"), &json!("completed")));
    assert_eq!(agency.names("/undo/"), ["stuck", "a"]);
}

#[test]
fn sub_flows_that_completed_or_still_run_are_undone_with_their_caller() {
    let mut agency = Agency::start(|_| None);
    let call = |flow: &str| format!("{{ id: call_{flow}, use: flow, with: {{ flow: {flow} }} }}");
    agency.deploy("seat", &[&book("seat", "seat")]);
    agency.deploy("flight", &[&book("ticket", "ticket"), &call("seat")]);
    agency.deploy("hotel", &[&book("room", "room"), WAIT]);
    agency.deploy("stay", &[&call("hotel")]);
    agency.deploy("trip", &[&book("first", "first"), &call("flight"), &call("stay")]);
    let id = agency.send("trip");
    agency.mock.wait_for_requests(4);
    let of = |agency: &Agency, flow| {
        let runs = agency.server.cli(["runs", "list", "--flow", flow]).json();
        runs["executions"].as_array().unwrap().last().unwrap()["id"].as_str().unwrap().to_owned()
    };
    agency.wait_at(&of(&agency, "hotel"), "pause");
    agency.server.restart();
    agency.server.cli(["runs", "cancel", &id]).ok();
    let run = agency.server.wait_for_status(&id, "canceled");
    assert_eq!(agency.names("/undo/"), ["room", "seat", "ticket", "first"]);
    assert_eq!(
        undo_results(&run),
        ["call_stay.flow.undo completed", "call_flight.flow.undo completed", "first.undo completed"]
    );
    let seat = agency.mock.requests().into_iter().find(|request| request.path() == "/undo/seat").unwrap();
    assert_eq!(seat.json()["run"], of(&agency, "seat"), "an undo sees the id of the run that it undoes");
    assert_eq!(agency.server.run(&of(&agency, "seat"))["status"], "completed");
}

#[test]
fn a_caller_without_undo_of_its_own_reports_that_its_sub_flow_was_not_undone() {
    let agency = Agency::start(|path| (path == "/undo/seat").then(|| MockReply::status(500)));
    agency.deploy("seat", &[&book("seat", "seat")]);
    agency.deploy("trip", &["{ id: call, use: flow, with: { flow: seat } }", FAIL]);
    let run = agency.server.wait_for_status(&agency.send("trip"), "failed");
    assert_eq!((&run["undo"], undo_results(&run)), (&json!("failed"), vec!["call.flow.undo failed".to_owned()]));
    let error = &run["nodes"].as_array().unwrap().last().unwrap()["error"];
    assert_eq!(error["code"], "UNDO_FAILED");
    let undoing = agency.server.run(error["details"]["execution_id"].as_str().unwrap());
    assert_eq!(undo_results(&undoing), ["seat.undo failed"; 2]);
}

/// The idempotency keys of the requests to `path`, without repeats.
fn keys(agency: &Agency, path: &str) -> BTreeSet<String> {
    let requests = agency.mock.requests().into_iter().filter(|request| request.path() == path);
    requests.map(|request| request.headers["idempotency-key"].clone()).collect()
}

/// An agency whose first booking of `flaky` fails.
fn flaky_agency() -> Agency {
    let is_first = AtomicBool::new(true);
    Agency::start(move |path| {
        (path == "/book/flaky" && is_first.swap(false, Ordering::SeqCst)).then(|| MockReply::status(500))
    })
}

#[test]
fn no_retry_goes_on_from_what_was_undone_or_repeats_its_keys() {
    let agency = flaky_agency();
    agency.deploy("seat", &[&book("a", "a"), &book("b", "flaky")]);
    agency.deploy("trip", &["{ id: call, use: flow, with: { flow: seat } }"]);
    let id = agency.send("trip");
    let child = agency.server.wait_for_status(&id, "failed")["children"][0]["id"].take();
    agency.server.cli(["runs", "retry", child.as_str().unwrap(), "--from-failed"]).fails_with("has undone nodes");
    let retry = agency.server.cli(["runs", "retry", &id, "--from-failed"]).json();
    agency.server.wait_for_status(retry["id"].as_str().unwrap(), "completed");
    assert_eq!((keys(&agency, "/book/a").len(), agency.names("/undo/")), (2, vec!["a".to_owned()]));
}

#[test]
fn a_sub_flow_that_a_retry_started_and_that_was_undone_does_not_pass_on_its_keys() {
    let agency = flaky_agency();
    let call = "{ id: call, use: flow, with: { flow: seat } }";
    agency.deploy("seat", &[&book("a", "a"), &book("b", "flaky")]);
    agency.deploy("trip", &[FAIL, call]);
    let id = agency.send("trip");
    agency.server.wait_for_status(&id, "failed");
    agency.deploy("trip", &["{ id: bad, use: set }", call]);
    let retry = |id: &str| agency.server.cli(["runs", "retry", id, "--from-failed", "--latest"]);
    let second = retry(&id).json()["id"].as_str().unwrap().to_owned();
    agency.server.wait_for_status(&second, "failed");
    retry(&id).fails_with("retry that run instead");
    agency.server.wait_for_status(retry(&second).json()["id"].as_str().unwrap(), "completed");
    assert_eq!((keys(&agency, "/book/a").len(), agency.names("/undo/")), (2, vec!["a".to_owned()]));
}

#[test]
fn a_run_that_was_not_undone_completely_is_left_out_in_bulk_and_retried_alone_only_after_a_warning() {
    let agency = Agency::start(|path| (path == "/undo/a").then(|| MockReply::status(500)));
    let server = &agency.server;
    agency.deploy("seat", &[&book("a", "a"), FAIL]);
    agency.deploy("trip", &["{ id: call, use: flow, with: { flow: seat } }"]);
    agency.deploy("held", &[&book("a", "a"), WAIT]);
    for name in ["seat", "trip", "held"] {
        let id = agency.send(name);
        if name == "held" {
            agency.wait_at(&id, "pause");
            server.cli(["runs", "cancel", &id, "--skip-undo"]).ok();
            assert_eq!(server.wait_for_status(&id, "canceled")["undo"], "abandoned");
        } else {
            server.wait_for_status(&id, "failed");
            let dry = server.cli(["runs", "retry", "--flow", name, "--dry-run"]).json();
            assert_eq!([&dry["retried"], &dry["refused"][0]["id"]], [&json!(0), &json!(id)]);
            server.cli(["runs", "retry", "--flow", name, "--yes"]).fails_with("1 run could not be retried");
        }
        server.cli(["runs", "retry", &id, "--from-failed"]).fails_with("take it back by hand");
        // `script` gives the command a terminal.
        let asked = server.shell(&format!("script -qec 'runnel runs retry {id}' /dev/null")).stdin("n\n").run();
        assert!(asked.stdout.contains("although it was not undone?"), "{}", asked.stdout);
        assert!(server.run(&id)["retried_by"].is_null());
        let warned = server.cli(["runs", "retry", &id]).run();
        assert!(warned.stderr.contains("not undone completely") && warned.stdout.starts_with("Started"));
    }
}

#[test]
fn a_repeated_event_whose_run_was_undone_starts_at_the_beginning() {
    let agency = flaky_agency();
    let nodes = [book("a", "a"), book("b", "flaky")].join(", ").replace("MOCK", &agency.mock.url(""));
    let trigger = "{ hook: { type: webhook, path: trip, response: sync } }";
    agency.server.deploy(&format!("flow: trip\nedition: 2\ntriggers: {trigger}\nnodes: [{nodes}]"));
    let send = || agency.server.request("POST", "/t/default/trip").header("idempotency-key", "k").send();
    assert!(send().status >= 500);
    assert!(send().status < 300 && send().status < 300);
    assert_eq!((keys(&agency, "/book/a").len(), agency.names("/undo/")), (2, vec!["a".to_owned()]));
}

#[test]
fn a_call_that_is_under_way_when_the_run_fails_is_undone_if_it_succeeds_and_retried_if_not() {
    for (status, undone) in [(200, vec!["late".to_owned()]), (500, Vec::new())] {
        let has_failed = Arc::new(AtomicBool::new(false));
        let (seen, is_first) = (has_failed.clone(), AtomicBool::new(true));
        let agency = Agency::start(move |path| {
            let is_late = path == "/book/late" && is_first.swap(false, Ordering::SeqCst);
            wait_until("the other branch to fail", || !is_late || seen.load(Ordering::SeqCst));
            (is_late && status == 500).then(|| MockReply::status(status))
        });
        let other = "{ id: pause, after: start, use: wait, with: { timeout: 1h } }, \
                     { id: bad, when: pause.input.body, use: fail, with: { message: no } }";
        agency.deploy("trip", &[&book("a", "late"), other]);
        let id = agency.send("trip");
        agency.mock.wait_for_requests(1);
        agency.server.cli(["runs", "resume", &id, "--input", "true"]).ok();
        wait_until("the run to fail", || agency.server.run(&id)["undo"] == "running");
        has_failed.store(true, Ordering::SeqCst);
        assert_eq!(agency.server.wait_for_status(&id, "failed")["error"]["code"], "FAILED");
        assert_eq!(agency.names("/undo/"), undone);
        if undone.is_empty() {
            agency
                .deploy("trip", &[&book("a", "late"), &other.replace("use: fail, with: { message: no }", "use: set")]);
            let retry = agency.server.cli(["runs", "retry", &id, "--from-failed", "--latest"]).json();
            agency.server.wait_for_status(retry["id"].as_str().unwrap(), "completed");
            assert_eq!((agency.names("/book/").len(), keys(&agency, "/book/late").len()), (2, 1));
        }
    }
}

#[test]
fn a_run_that_outgrows_its_memory_is_undone() {
    let mock = Mock::start(|_| MockReply::json(200, &json!({ "name": "a" })));
    let agency = Agency { server: Server::builder().allow_loopback().flag("--max-memory", "256MiB").start(), mock };
    let grow = "{ id: all, repeat: 100, concurrency: 100, nodes: [\
                { id: large, use: set, with: { x: \"{{ 'x' * 2000000 }}\" } }, \
                { id: nap, use: sleep, with: { for: 1h } }] }";
    agency.deploy("trip", &[&book("a", "a"), grow]);
    let run = agency.server.wait_for_status(&agency.send("trip"), "failed");
    assert_eq!((&run["error"]["code"], &run["undo"]), (&json!("RUN_MEMORY_LIMIT"), &json!("completed")));
    assert_eq!(agency.names("/undo/"), ["a"]);
}

#[test]
fn mistakes_in_an_undo_are_found_before_a_deploy() {
    let cases = [
        ("use: set, undo: { use: sett }", "did you mean `set`?"),
        ("use: set, undo: { with: {} }", "`use`"),
        ("use: set, undo: { use: store.delete, with: { namespace: n } }", "key"),
        ("use: set, undo: { use: set, with: { x: '{{ later.x }}' } }", "node `later` cannot have run before this"),
        ("use: set, undo: { use: set, with: { x: '{{ item }}' } }", "exists only within a loop"),
        ("use: set, undo: { use: set, undo: { use: set } }", "undo"),
        ("repeat: 1, nodes: [{ id: b, use: set }], undo: { use: set }", "a loop cannot have `undo`"),
    ];
    for (node, complaint) in cases {
        let flow = format!("flow: f\nnodes: [{{ id: a, {node} }}, {{ id: later, use: set }}]");
        let project = Project::empty().with("f.flow.yaml", flow);
        Cli::new(["check"]).dir(project.path()).fails_with(complaint);
    }
}

#[test]
fn the_page_on_undo_works_as_written() {
    crate::manual::follow("docs/undo.md");
}
