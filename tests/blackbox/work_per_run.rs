//! What a short run does not do: wait for a second commit, or make an instance of its own.

use serde_json::json;

use crate::support::{Mock, MockReply, Reply, Server, repo_path, wait_until};

/// The value of a tenant's metric that has no other label.
fn metric(server: &Server, name: &str, tenant: &str) -> usize {
    let (text, series) =
        (server.api("GET", "/metrics").send().text(), format!("runtime_{name}{{workspace=\"{tenant}\"}} "));
    text.lines().find_map(|line| line.strip_prefix(&series)).expect(&text).parse().unwrap()
}

fn post(server: &Server, route: &str, key: &str) -> Reply {
    let request = server.request("POST", &format!("/t/{route}")).header("idempotency-key", key);
    request.json(&json!({ "order": "A", "qty": 1, "price": 2 })).send()
}

fn run_count(server: &Server) -> usize {
    server.cli(["runs", "list"]).json()["executions"].as_array().unwrap().len()
}

#[test]
fn a_run_with_a_key_takes_one_commit() {
    const RUNS: usize = 20;
    let server = Server::start();
    server.deploy_path(repo_path("examples/echo.flow.yaml"));
    post(&server, "default/echo", "first").expect(200);
    let before = metric(&server, "commit_batch_size_count", "default");
    for number in 0..RUNS {
        post(&server, "default/echo", &number.to_string()).expect(200);
    }
    // A run that a busy machine holds up is saved on its way, which takes a further commit.
    let commits = metric(&server, "commit_batch_size_count", "default") - before;
    assert!((RUNS..2 * RUNS).contains(&commits), "{commits} commits");
}

#[test]
fn simultaneous_repeats_leave_one_run_whatever_its_first_operation_is() {
    let mock = Mock::start(|_| MockReply::status(200));
    let server = Server::builder().allow_loopback().start();
    let reply = "{ id: reply, use: respond, with: { body: '{{ run.id }}' } }";
    let call = format!("{{ id: call, use: http, with: {{ url: '{}' }} }}", mock.url("/"));
    let flows = [
        ("responds", format!("[{reply}]"), 200),
        ("is-silent", "[{ id: only, use: set, with: { a: 1 } }]".to_owned(), 204),
        ("calls", format!("[{call}, {reply}]"), 200),
        ("responds-early", format!("[{reply}, {call}]"), 200),
    ];
    for (name, nodes, status) in &flows {
        server.deploy(&format!(
            "flow: {name}\ntriggers:\n  hook: {{ type: webhook, path: {name}, response: sync }}\nnodes: {nodes}\n"
        ));
        let send = || {
            let reply = post(&server, &format!("default/{name}"), "same").expect(*status);
            (reply.execution_id(), reply.text())
        };
        let answers = std::thread::scope(|scope| [(); 8].map(|()| scope.spawn(send)).map(|it| it.join().unwrap()));
        server.wait_for_status(&answers[0].0, "completed");
        assert!(answers.iter().chain([&send()]).all(|answer| *answer == answers[0]), "{name}: {answers:?}");
    }
    assert_eq!((run_count(&server), mock.requests().len()), (flows.len(), 2));
}

#[test]
fn instances_of_core_serve_many_runs_of_one_tenant_until_it_is_idle() {
    const RUNS: usize = 40;
    let server = Server::start();
    server.cli(["tenant", "create", "other"]).ok();
    for tenant in ["default", "other"] {
        server.cli(["deploy", "--no-test", "--tenant", tenant]).arg(repo_path("examples/echo.flow.yaml")).ok();
    }
    for number in 0..RUNS {
        post(&server, "default/echo", &number.to_string()).expect(200);
    }
    post(&server, "other/echo", "only").expect(200);
    assert!(metric(&server, "sandbox_instances_total", "default") < RUNS / 2);
    assert_eq!(metric(&server, "sandbox_instances_total", "other"), 1);
    wait_until("the idle instances to be dropped", || metric(&server, "memory_used_bytes", "default") == 0);
}

#[test]
fn an_instance_that_ran_a_script_or_grew_large_serves_no_other_run() {
    const RUNS: usize = 3;
    let server = Server::start();
    let nodes = [
        ("script", "{ id: a, use: js, with: { code: 'export default () => 1' } }"),
        ("large", "{ id: a, use: set, with: { text: '{{ trigger.body.text }}' } }"),
    ];
    for (name, node) in nodes {
        server.deploy(&format!(
            "flow: {name}\ntriggers:\n  hook: {{ type: webhook, path: {name}, response: sync }}\nnodes: [{node}]\n"
        ));
        // Deploying a script takes instances too, which check that it can be loaded.
        let before = metric(&server, "sandbox_instances_total", "default");
        for _ in 0..RUNS {
            server.hook(name, &json!({ "text": "x".repeat(900_000) })).expect(204);
        }
        assert_eq!(metric(&server, "sandbox_instances_total", "default"), before + RUNS, "{name}");
    }
}
