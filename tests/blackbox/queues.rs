//! `concurrency`, `rate` and `overlap`. What depends on time is tested in flow tests, on their virtual clock.

use serde_json::{Value, json};

use crate::support::{Cli, Project, Server, wait_until};

const SYNC: &str = "flow: sync
concurrency: { key: trigger.body.account, limit: 1 }
triggers:
  hook: { type: webhook, path: sync }
  answered: { type: webhook, path: answered, response: sync }
nodes:
  - { id: order, use: store.increment, with: { namespace: n, key: started } }
  - { id: pause, when: not trigger.body.quick, use: wait, with: { timeout: 1h } }
";

fn send(server: &Server, path: &str, body: &Value) -> String {
    server.hook(path, body).expect(202).execution_id()
}

fn assert_queued(server: &Server, id: &str) {
    let run = server.run(id);
    assert_eq!(
        (&run["status"], &run["queue"], &run["node_count"]),
        (&json!("queued"), &json!("concurrency"), &json!(0))
    );
}

fn waits(server: &Server, limit: &str) -> String {
    let metrics = server.api("GET", "/metrics").send().text();
    let line =
        metrics.lines().find(|line| line.contains("limit_waits_total{") && line.contains(&format!("\"{limit}\"")));
    line.unwrap().rsplit(' ').next().unwrap().to_owned()
}

#[test]
fn the_runs_of_a_key_take_turns_in_order_across_a_crash_a_deploy_and_a_cancellation() {
    let mut server = Server::start();
    server.deploy(SYNC);
    let keyed = server.request("POST", "/t/default/sync").header("idempotency-key", "k").json(&json!({ "account": 7 }));
    let first = keyed.send().expect(202).execution_id();
    let [second, third, other] =
        [json!("7"), json!(7), json!(8)].map(|it| send(&server, "sync", &json!({ "account": it })));
    [&first, &other].into_iter().for_each(|id| drop(server.wait_for_status(id, "waiting")));
    assert_eq!(waits(&server, "concurrency"), "2");

    server.deploy(&SYNC.replace("1h", "2h"));
    let fourth = send(&server, "sync", &json!({ "account": 7 }));
    server.restart();
    [&second, &third, &fourth].into_iter().for_each(|id| assert_queued(&server, id));
    assert_eq!(server.cli(["runs", "cancel", &second]).json()["status"], "canceled");
    assert_queued(&server, &third);
    let retry = server.cli(["runs", "retry", &second]).json()["id"].as_str().unwrap().to_owned();
    server.cli(["runs", "resume", &first]).ok();
    server.wait_for_status(&third, "waiting");
    assert_queued(&server, &fourth);
    server.cli(["runs", "cancel", &third]).ok();
    server.wait_for_status(&fourth, "waiting");
    assert_queued(&server, &retry);

    server.deploy(&SYNC.replace("limit: 1", "limit: 2"));
    let last = send(&server, "sync", &json!({ "account": 7 }));
    server.wait_for_status(&retry, "waiting");
    assert_queued(&server, &last);
}

#[test]
fn a_long_queue_is_worked_off_in_order_and_a_waiting_caller_gets_its_answer() {
    let server = Server::start();
    server.deploy(SYNC);
    let first = send(&server, "sync", &json!({}));
    let queued: Vec<_> = (0..200).map(|_| send(&server, "sync", &json!({ "quick": true }))).collect();
    server.cli(["runs", "resume", &first]).ok();
    let last = server.hook("answered", &json!({ "quick": true })).execution_id();
    for (id, position) in [(&queued[0], 2), (&queued[120], 122), (&last, 202)] {
        assert_eq!(server.wait_for_status(id, "completed")["nodes"][0]["output"]["value"], position);
    }
}

#[test]
fn a_key_that_cannot_be_evaluated_fails_its_run_and_answers_the_caller() {
    let server = Server::start();
    server.deploy(&SYNC.replace("trigger.body.account", "1 / trigger.body.account"));
    let run = server.run(&server.hook("answered", &json!({ "account": 0 })).expect(500).execution_id());
    assert!(run["error"]["message"].as_str().unwrap().contains("the `key` of `concurrency` in flow `sync`"), "{run}");
}

#[test]
fn sub_flows_never_wait_for_a_key_for_ever() {
    let server = Server::start();
    server.deploy(
        "flow: chain
concurrency: { key: trigger.body.key }
triggers: { hook: { type: webhook, path: chain } }
nodes:
  - { id: pause, when: trigger.body.pause, use: wait, with: { timeout: 1h } }
  - { id: call, when: trigger.body.next, use: flow, with: { flow: chain, input: '{{ trigger.body.next }}' } }",
    );
    let nested = json!({ "key": "a", "next": { "key": "a", "next": { "key": "a" } } });
    server.wait_for_status(&send(&server, "chain", &nested), "completed");

    let crossed = |own, next| send(&server, "chain", &json!({ "key": own, "pause": true, "next": { "key": next } }));
    let (first, second) = (crossed("a", "b"), crossed("b", "a"));
    server.cli(["runs", "resume", &first]).ok();
    wait_until("the first to call", || server.run(&first)["waits"][0]["kind"] == "flow");
    server.cli(["runs", "resume", &second]).ok();
    assert_eq!(server.wait_for_status(&second, "failed")["error"]["code"], "DEADLOCK");
    server.wait_for_status(&first, "completed");
}

#[test]
fn a_rate_holds_across_a_crash_and_versions_and_a_canceled_run_leaves_no_gap() {
    let flow =
        "flow: paced\ntriggers: { hook: { type: webhook, path: paced } }\nnodes: [{ id: a, use: set, rate: 1/h }]";
    let mut server = Server::start();
    server.deploy(flow);
    server.wait_for_status(&send(&server, "paced", &json!({})), "completed");
    let [second, third] = [(); 2].map(|()| {
        let id = send(&server, "paced", &json!({}));
        assert_eq!(server.wait_for_status(&id, "waiting")["waits"][0]["kind"], "rate");
        id
    });
    assert_eq!(waits(&server, "rate"), "2");
    server.restart();
    server.cli(["runs", "cancel", &second]).ok();
    assert_eq!(server.run(&third)["status"], "waiting");
    server.deploy(&flow.replace("1/h", "20/s"));
    server.wait_for_status(&send(&server, "paced", &json!({})), "completed");
    server.wait_for_status(&third, "completed");
}

fn passes_its_test(flow: &str, cases: &str) {
    let tests = format!("flow: f\ntests:\n{cases}");
    let project = Project::empty().with("f.flow.yaml", format!("flow: f\n{flow}")).with("f.test.yaml", tests);
    assert!(Cli::new(["test", "."]).dir(project.path()).ok().contains("1 passed, 0 failed."));
}

#[test]
fn retries_and_loops_count_towards_a_rate_and_the_wait_not_towards_a_timeout() {
    passes_its_test(
        "triggers: { hook: { type: webhook } }
nodes:
  - id: all
    repeat: 2
    concurrency: 2
    nodes:
      - { id: a, use: http, with: { url: 'https://a.example/' }, rate: 1/m, timeout: 50s, retry: { backoff: 1s } }",
        "- name: paced
  given: { http: [{ url: 'https://a.example/', status: 503, times: 1 }, { url: 'https://a.example/' }] }
  steps:
    - { send: {}, then: { requests: [{}] } }
    - { advance: 59s, then: { requests: [{}] } }
    - { advance: 1s, then: { status: waiting, requests: [{}, {}] } }
    - { advance: 1m, then: { status: completed, requests: [{}, {}, {}] } }",
    );
}

#[test]
fn a_schedule_allows_skips_or_queues_a_tick_that_overlaps() {
    for (overlap, statuses) in [
        ("allow", "[{ status: completed }, { status: waiting }, { status: waiting }, { status: waiting }]"),
        ("skip", "[{ status: completed }, { status: waiting }]"),
        ("queue", "[{ status: completed }, { status: waiting }, { status: queued }, { status: queued }]"),
    ] {
        passes_its_test(
            &format!(
                "concurrency: {{ limit: 5 }}
triggers: {{ clock: {{ type: schedule, cron: '* * * * *', overlap: {overlap} }} }}
nodes: [{{ id: a, use: sleep, with: {{ for: 150s }} }}]"
            ),
            &format!("- {{ name: ticks, steps: [advance: 250s], then: {{ runs: {statuses} }} }}"),
        );
    }
}

#[test]
fn the_runs_of_table_triggers_and_chats_queue_too() {
    let nodes = "nodes: [{ id: a, use: sleep, with: { for: 1h } }]";
    let then = "then: { runs: [{ status: waiting }, { status: queued }] } }, \
                { advance: 1h, then: { runs: [{ status: completed }, { status: waiting }] } }] }";
    passes_its_test(
        &format!(
            "concurrency: {{}}\ntables: {{ t: {{ columns: {{ n: int }} }} }}
triggers: {{ rows: {{ type: table, table: t }} }}\n{nodes}"
        ),
        &format!(
            "- {{ name: rows, steps: [insert: {{ table: t, row: {{ n: 1 }} }}, \
             {{ insert: {{ table: t, row: {{ n: 2 }} }}, {then}"
        ),
    );
    passes_its_test(
        &format!(
            "concurrency: {{ key: session.key }}
triggers: {{ bot: {{ type: telegram, bot_token: '{{{{ secrets.BOT }}}}' }} }}\n{nodes}"
        ),
        &format!("- {{ name: chat, steps: [say: one, {{ say: two, {then}"),
    );
}

#[test]
fn a_chat_can_cancel_a_run_that_waits_for_its_turn() {
    passes_its_test(
        "concurrency: {}
triggers: { bot: { type: telegram, bot_token: '{{ secrets.BOT }}' } }
nodes: [{ id: a, use: sleep, with: { for: 1h } }]",
        "- name: cancels
  steps: [say: { text: one, chat: ada }, say: { text: two, chat: bob }, say: { text: /cancel, chat: bob }]
  then: { runs: [{ status: waiting }, { status: canceled }] }",
    );
}

#[test]
fn mistakes_in_these_keys_are_found_before_a_deploy() {
    let cases = [
        ("concurrency: { limit: 0 }", "", "`limit`"),
        ("concurrency: 2", "", "`concurrency`"),
        ("concurrency: { key: a.x }", "", "cannot use `a`"),
        ("concurrency: { key: vars.x }", "", "`vars.x` is not declared"),
        ("triggers: { t: { type: schedule, cron: '* * * * *', overlap: wait } }", "", "queue"),
        ("", "rate: 5", "write it like `5/s`"),
        ("", "rate: 0/s", "write it like `5/s`"),
    ];
    for (top, node, complaint) in cases {
        let flow = format!("flow: f\n{top}\nnodes: [{{ id: a, use: set, {node} }}]");
        Cli::new(["check"]).dir(Project::empty().with("f.flow.yaml", flow).path()).fails_with(complaint);
    }
}

#[test]
fn the_page_on_order_and_pace_works_as_written() {
    crate::manual::follow("docs/concurrency-and-rates.md");
}
