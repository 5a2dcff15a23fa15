//! `runnel run`, and a flow's `description` and `input`.

use serde_json::json;

use super::{failed_run, runs_of};
use crate::support::{Cli, Mock, MockReply, Project, Server};

const DOUBLE: &str = "flow: double
description: Doubles a number.
input:
  type: object
  required: [n]
  properties: { n: { $ref: '#/$defs/small' } }
  $defs: { small: { type: integer, maximum: 100 } }
nodes:
  - { id: unlucky, when: trigger.body.n == 13, use: fail, with: { code: UNLUCKY, message: not that one } }
  - { id: twice, use: set, with: { n: '{{ trigger.payload.n * 2 }}', by: '{{ trigger.type }} {{ run.tag }}' } }";

#[test]
fn a_run_by_hand_gives_its_output_or_its_error_and_a_misfit_makes_no_run() {
    let server = Server::start();
    server.deploy(DOUBLE);
    for (input, problem) in [("{}", "\"n\" is a required"), (r#"{"n": 101}"#, "at `/n`"), ("[]", "object")] {
        assert!(server.cli(["run", "double", "--input", input]).fails_with("INVALID_INPUT").contains(problem));
    }
    server.cli(["run", "duoble"]).fails_with("did you mean `double`");
    server.cli(["run", "double", "--tag", "production"]).fails_with("TAG_NOT_FOUND");
    server.cli(["run", "double"]).key(&server.create_key("clerk", "finance")).fails_with("PERMISSION_DENIED");
    assert_eq!(runs_of(&server, "double").len(), 0);

    let run = server.cli(["run", "double", "--input", r#"{"n": 4}"#, "--tag", "v1"]).json();
    let (id, output) = (&runs_of(&server, "double")[0]["id"], json!({ "n": 8, "by": "manual v1" }));
    assert_eq!(run, json!({ "id": id, "status": "completed", "output": output, "error": null }));
    let failed = failed_run(&server, &["double", "--input", r#"{"n": 13}"#]);
    assert_eq!([&failed["status"], &failed["error"]["code"]], ["failed", "UNLUCKY"]);
}

#[test]
fn a_sub_flow_is_not_started_with_a_misfit() {
    let server = Server::start();
    server.deploy(DOUBLE);
    server.deploy("flow: outer\nnodes: [{ id: call, use: flow, with: { flow: double, input: '{{ trigger.body }}' } }]");
    let failed = failed_run(&server, &["outer", "--input", r#"{"n": "4"}"#]);
    assert_eq!((&failed["error"]["code"], runs_of(&server, "double").len()), (&json!("INVALID_INPUT"), 0));
    assert_eq!(server.cli(["run", "outer", "--input", r#"{"n": 4}"#]).json()["output"]["n"], 8);
}

#[test]
fn a_model_is_told_what_a_tool_is_for_and_what_it_takes() {
    let answer =
        json!({ "choices": [{ "message": { "role": "assistant", "content": "Hi" }, "finish_reason": "stop" }] });
    let (server, model) =
        (Server::builder().allow_loopback().start(), Mock::start(move |_| MockReply::json(200, &answer)));
    server.deploy(DOUBLE);
    let tools = "[double, { flow: double, name: again, description: Its own words. }]";
    let with = format!("{{ base_url: '{}', model: m, prompt: Hello, tools: {tools} }}", model.url("/v1"));
    server.deploy(&format!("flow: agent\nnodes: [{{ id: ask, use: ai, with: {with} }}]"));
    server.deploy(&DOUBLE.replace("Doubles", "Multiplies"));
    server.cli(["run", "agent"]).ok();
    let tools = model.requests()[0].json()["tools"].take();
    let [first, second] = [0, 1].map(|index| &tools[index]["function"]);
    assert_eq!([&first["description"], &second["description"]], ["Multiplies a number.", "Its own words."]);
    assert_eq!([&first["parameters"]["required"][0], &second["parameters"]["required"][0]], ["n", "n"]);
}

#[test]
fn a_schema_that_is_wrong_or_has_no_bounded_cost_is_refused() {
    let other = Mock::start(|_| MockReply::json(200, &json!({})));
    let doubling: String =
        (0..20).map(|n| format!("d{n}: {{ allOf: [$ref: '#/$defs/d{0}', $ref: '#/$defs/d{0}'] }}, ", n + 1)).collect();
    for (schema, problem) in [
        ("{ type: objekt }".to_owned(), "not a usable JSON Schema"),
        ("{ requierd: [n] }".to_owned(), "did you mean `required`"),
        ("{ email: string }".to_owned(), "go under `properties`"),
        ("string".to_owned(), "must be a JSON Schema"),
        ("{ pattern: '(' }".to_owned(), "not a usable JSON Schema"),
        ("{ items: { $ref: '#' } }".to_owned(), "refers to itself"),
        ("{ unevaluatedProperties: false }".to_owned(), "is not supported"),
        (format!("{{ $ref: '{}' }}", other.url("/schema")), "nothing is fetched"),
        (format!("{{ $defs: {{ {doubling} d20: true }} }}"), "simplify it"),
    ] {
        let project =
            Project::empty().with("a.flow.yaml", format!("flow: a\ninput: {schema}\nnodes: [{{ id: a, use: set }}]"));
        assert!(Cli::new(["check"]).dir(project.path()).fails_with(problem).contains("a.flow.yaml:2:"));
    }
    assert_eq!(other.requests().len(), 0);
}

#[test]
fn a_flow_test_runs_a_flow_by_hand_with_tagged_secrets_and_a_default_handler() {
    let test = "flow: double
tests:
  - name: doubles
    steps:
      - { run: { input: {} }, expect: { status: 400, body: { error: { code: INVALID_INPUT } } } }
      - { run: { input: { n: 2 }, tag: staging }, then: { output: { n: 4, by: manual staging } } }
  - name: alerts
    given:
      on_failure: alert
      secrets: { KEY: { value: for-staging, tag: staging } }
      http: [{ url: 'https://alerts.example/*' }]
    steps: [{ run: { input: { n: 13 }, tag: staging } }]
    then: { status: failed, requests: [{ headers: { key: for-staging }, body: { node: unlucky } }] }";
    let alert = "flow: alert
nodes:
  - id: tell
    use: http
    with:
      method: POST
      url: https://alerts.example/new
      headers: { key: '{{ secrets.KEY }}' }
      json: { node: '{{ trigger.node }}' }";
    let project =
        Project::empty().with("double.flow.yaml", DOUBLE).with("alert.flow.yaml", alert).with("double.test.yaml", test);
    assert!(Cli::new(["test", "."]).dir(project.path()).ok().contains("2 passed"));
}
