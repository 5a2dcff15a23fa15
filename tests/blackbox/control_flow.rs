//! Retries, the error port, timeouts, joins and loops.

use serde_json::{Value, json};

use crate::support::{Mock, MockReply, Request, Server, eventually};

fn start(server: &Server, nodes: &str) -> String {
    let deployed = server.deploy(&format!("flow: f\ntriggers: {{ hook: {{ type: webhook }} }}\nnodes:{nodes}"));
    Request::new("POST", deployed["triggers"][0]["url"].as_str().unwrap()).json(&json!({})).send().execution_id()
}

fn run(server: &Server, nodes: &str, status: &str) -> Value {
    server.wait_for_status(&start(server, nodes), status)
}

/// The status of each attempt and pass of a node.
fn statuses<'a>(run: &'a Value, id: &str) -> Vec<&'a str> {
    let results = run["nodes"].as_array().unwrap().iter().filter(|node| node["node"] == id);
    results.map(|node| node["status"].as_str().unwrap()).collect()
}

fn wait_for_waits(server: &Server, id: &str, count: usize) -> Vec<Value> {
    eventually("the run's waits", || {
        let run = server.run(id);
        run["waits"].as_array().filter(|waits| run["status"] == "waiting" && waits.len() == count).cloned()
    })
}

#[test]
fn a_retry_survives_a_kill_in_its_pause_and_keeps_its_idempotency_key() {
    let mock = Mock::start(|request| MockReply::status(if request.index < 2 { 503 } else { 200 }));
    let mut server = Server::builder().allow_loopback().start();
    let retry = "{ attempts: 5, backoff: 2s, max_backoff: 2s }";
    let id = start(
        &server,
        &format!(" [{{ id: call, use: http, retry: {retry}, with: {{ method: POST, url: '{}' }} }}]", mock.url("/")),
    );
    assert_eq!(wait_for_waits(&server, &id, 1)[0]["kind"], "backoff");
    server.restart();
    assert_eq!(statuses(&server.wait_for_status(&id, "completed"), "call"), ["failed", "failed", "completed"]);
    let requests = mock.requests();
    let keys: Vec<_> = requests.iter().map(|request| request.header("idempotency-key").unwrap()).collect();
    assert_eq!(keys, [keys[0]; 3]);
}

#[test]
fn attempts_count_the_first_and_on_picks_the_codes() {
    let server = Server::start();
    for (on, attempts) in [("[]", 3), ("[BUSY, OTHER]", 3), ("[OTHER]", 1)] {
        let nodes = format!(
            " [{{ id: a, use: fail, with: {{ code: BUSY }}, retry: {{ attempts: 3, backoff: 1ms, on: {on} }} }}]"
        );
        let run = run(&server, &nodes, "failed");
        assert_eq!((statuses(&run, "a"), &run["error"]["code"]), (vec!["failed"; attempts], &json!("BUSY")));
    }
}

#[test]
fn the_error_port_catches_nodes_and_expressions() {
    let nodes = "
  - { id: a, use: fail, with: { code: NO, message: never, details: { n: 1 } } }
  - { id: onward, use: set }
  - { id: b, after: a.error, use: set, with: { n: '{{ 1 / 0 }}' } }
  - { id: c, after: b.error, use: set, with: { a: '{{ a.error }}', b: '{{ b.error.code }}' } }";
    let run = run(&Server::start(), nodes, "completed");
    let error = json!({ "code": "NO", "message": "never", "details": { "n": 1 } });
    assert_eq!(run["output"], json!({ "a": error, "b": "EXPRESSION_ERROR" }));
    assert_eq!(statuses(&run, "onward"), ["skipped"]);
}

#[test]
fn an_unhandled_failure_cancels_the_other_branches() {
    let nodes = "
  - { id: nap, use: sleep, with: { for: 1h } }
  - { id: late, use: set }
  - { id: a, after: start, use: fail, with: { code: BROKEN } }";
    let run = run(&Server::start(), nodes, "failed");
    assert_eq!((statuses(&run, "nap"), statuses(&run, "late")), (vec!["canceled"], vec![]));
    assert_eq!(run["waits"], json!([]));
}

#[test]
fn timeout_bounds_a_request_a_wait_and_a_loop() {
    let mock = Mock::start(|_| MockReply::never());
    let nodes = format!(
        "
  - {{ id: call, use: http, timeout: 100ms, retry: {{ attempts: 2, backoff: 1ms }}, with: {{ url: '{}' }} }}
  - {{ id: nap, after: call.error, use: sleep, timeout: 100ms, with: {{ for: 1h }} }}
  - {{ id: all, after: nap.error, repeat: 3, timeout: 100ms, nodes: [{{ id: inner, use: wait }}] }}
  - {{ id: codes, after: all.error, use: set, with: {{ all: \"{{{{ [call, nap, all] | map(attribute='error.code') }}}}\" }} }}",
        mock.url("/")
    );
    let run = run(&Server::builder().allow_loopback().start(), &nodes, "completed");
    assert_eq!(run["output"]["all"], json!(["NODE_TIMEOUT", "NODE_TIMEOUT", "NODE_TIMEOUT"]));
    assert_eq!((statuses(&run, "call"), statuses(&run, "inner")), (vec!["failed"; 2], vec!["canceled"]));
}

#[test]
fn a_join_after_nested_conditions_runs_once() {
    let nodes = "
  - id: all
    for_each: [1, 2, 3, 4]
    nodes:
      - { id: low, use: if, with: { condition: item < 3 } }
      - { id: which, after: low.then, use: switch, with: { value: '{{ item }}', cases: [1] } }
      - { id: one, after: which.1, use: set, with: { is: one } }
      - { id: two, after: which.default, use: set, with: { is: two } }
      - { id: inner, after: [one, two], use: set, with: { is: '{{ (one or two).is }}' } }
      - { id: three, after: low.else, when: item == 3, use: set, with: { is: three } }
      - { id: count, after: [inner, three], use: store.increment, with: { namespace: n, key: joins } }
      - { id: last, use: set, with: { is: '{{ count.value }} {{ (inner or three).is }}' } }";
    let results = run(&Server::start(), nodes, "completed")["output"]["results"].take();
    assert_eq!(results, json!([{ "is": "1 one" }, { "is": "2 two" }, { "is": "3 three" }, { "is": "4 " }]));
}

#[test]
fn a_race_cancels_only_what_leads_nowhere_else() {
    let server = Server::start();
    let nodes = "
  - { id: slow, use: sleep, with: { for: 1h } }
  - { id: shared, after: start, use: wait, with: { timeout: 1h } }
  - { id: quick, after: start, use: set }
  - { id: race, after: [slow, shared, quick], join: first, use: set, with: { saw: '{{ [slow, shared] }}' } }
  - { id: last, after: [race, shared], use: set, with: { saw: '{{ race.saw }}', answer: '{{ shared.input.body }}' } }";
    let id = start(&server, nodes);
    assert_eq!(wait_for_waits(&server, &id, 1)[0]["node"], "shared");
    server.cli(["runs", "resume", &id, "--input", "7"]).ok();
    let run = server.wait_for_status(&id, "completed");
    assert_eq!(run["output"], json!({ "saw": [null, null], "answer": 7 }));
    assert_eq!((statuses(&run, "slow"), statuses(&run, "race")), (vec!["canceled"], vec!["completed"]));
}

#[test]
fn loops_break_and_treat_errors_as_told() {
    let server = Server::start();
    let body = "[{ id: bad, when: index == 2, use: fail, with: { code: BAD } }, { id: ok, use: set, with: { n: '{{ index }}' } }]";
    let outcome = |settings: &str, status| run(&server, &format!(" [{{ id: l, {settings}, nodes: {body} }}]"), status);
    let results = |settings: &str| {
        let output = outcome(settings, "completed")["output"].take();
        let results = output["results"].as_array().unwrap();
        assert_eq!(output["count"], results.len());
        Value::from_iter(results.iter().map(|result| result.get("n").unwrap_or(&result["error"]["code"]).clone()))
    };
    assert_eq!(results("repeat: 4, on_error: ignore"), json!([0, 1, "BAD", 3]));
    assert_eq!(results("repeat: 4, on_error: break"), json!([0, 1, "BAD"]));
    assert_eq!(results("repeat: 4, break_if: ok.n == 1"), json!([0, 1]));
    assert_eq!(results("while: index < 2"), json!([0, 1]));
    assert_eq!(results("for_each: []"), json!([]));
    assert_eq!(outcome("repeat: 4", "failed")["error"]["code"], "BAD");
    assert_eq!(outcome("repeat: 100001", "failed")["error"]["code"], "LOOP_LIMIT");
}

#[test]
fn nested_passes_keep_their_concurrency_and_order_across_a_kill() {
    let mut server = Server::start();
    let nodes = "
  - id: outer
    for_each: [a]
    nodes:
      - id: inner
        repeat: 3
        concurrency: 2
        nodes:
          - { id: ask, use: wait, with: { timeout: 1h } }
          - { id: got, use: set, with: { is: '{{ outer.item }}{{ index }}={{ ask.input.body }}' } }";
    let id = start(&server, nodes);
    for (answer, pass) in [1, 2, 0].into_iter().enumerate() {
        let waits = eventually("the pass to wait", || {
            let waits = wait_for_waits(&server, &id, if pass == 0 { 1 } else { 2 });
            waits.into_iter().find(|wait| wait["path"] == json!([0, pass]))
        });
        Request::new("POST", waits["resume_url"].as_str().unwrap()).json(&json!(answer)).send();
        server.restart();
    }
    let results = server.wait_for_status(&id, "completed")["output"]["results"][0]["results"].take();
    assert_eq!(results, json!([{ "is": "a0=2" }, { "is": "a1=0" }, { "is": "a2=1" }]));
}

#[test]
fn a_loop_that_waits_in_each_pass_writes_the_same_for_each() {
    let mut server = Server::start();
    let counters = format!("/proc/{}/io", server.process().id());
    let written = || {
        let counters = std::fs::read_to_string(&counters).unwrap();
        counters.lines().find_map(|line| line.strip_prefix("wchar: ")).unwrap().parse::<usize>().unwrap()
    };
    // Each pass adds 2 KB that does not compress to the run's state.
    let noise = "{{ range(index * 64, index * 64 + 64) | map('sha256') }}";
    let body = format!(
        "[{{ id: nap, use: sleep, with: {{ for: 1ms }} }}, {{ id: keep, use: set, with: {{ n: \"{noise}\" }} }}]"
    );
    let bytes_per_pass = |passes: usize| {
        let id = start(&server, &format!(" [{{ id: l, repeat: {passes}, nodes: {body} }}, {{ id: end, use: set }}]"));
        let before = written();
        server.cli(["runs", "watch", &id]).ok();
        (written() - before) / passes
    };
    let (short, long) = (bytes_per_pass(100), bytes_per_pass(600));
    assert!(long < short * 2, "a pass wrote {short} bytes in a short loop and {long} in a long one");
}
