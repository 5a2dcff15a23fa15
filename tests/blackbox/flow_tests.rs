//! `runnel test`, and the tests that `runnel deploy` runs first.

use serde_json::{Value, json};

use crate::support::{Cli, Mock, MockReply, Project, Server, repo_path};

const DOUBLE: &str = "flow: double
triggers: { hook: { type: webhook, response: sync } }
nodes:
  - { id: big, use: if, with: { condition: trigger.body.n > 100 } }
  - { id: refuse, after: big.then, use: fail, with: { code: TOO_BIG } }
  - { id: reply, after: big.else, use: respond, with: { body: { n: '{{ trigger.body.n * 2 }}' } } }
";

fn doubling(expected: u32) -> String {
    format!(
        "flow: double\ntests:\n  - name: doubles <2>\n    steps:\n      - send: {{ body: {{ n: 2 }} }}\n        expect: {{ body: {{ n: {expected} }} }}\n"
    )
}

fn test(project: &Project) -> Cli {
    Cli::new(["test"]).dir(project.path())
}

/// The first failure of each case.
fn failures(cli: Cli) -> Vec<Value> {
    let output = cli.arg("--json").run();
    assert_eq!(output.code, Some(1), "{output:?}");
    let report: Value = serde_json::from_str(&output.stdout).unwrap();
    let tests = report["error"]["details"]["tests"].as_array().unwrap_or_else(|| panic!("{report}"));
    tests.iter().map(|test| test["failures"][0].clone()).collect()
}

/// The projects under `examples`, each a file or a folder. Those of custom nodes need building, and have their own tests.
pub fn examples() -> Vec<std::path::PathBuf> {
    let paths = std::fs::read_dir(repo_path("examples")).unwrap().map(|entry| entry.unwrap().path());
    let is_hidden = |path: &std::path::Path| path.file_name().unwrap().to_string_lossy().starts_with('.');
    let is_project = |path: &std::path::Path| {
        if path.is_dir() { !path.ends_with("nodes") } else { path.to_string_lossy().ends_with(".flow.yaml") }
    };
    paths.filter(|path| !is_hidden(path) && is_project(path)).collect()
}

#[test]
fn every_flow_among_the_examples_has_tests_that_pass() {
    assert!(examples().len() >= 4);
    for path in examples() {
        let flows = Cli::new(["check"]).arg(&path).json()["flows"].take();
        if flows != json!([]) {
            let report = Cli::new(["test"]).arg(&path).json();
            let untested =
                flows.as_array().unwrap().iter().find(|flow| report["unreached"].get(flow.as_str().unwrap()).is_none());
            assert_eq!(untested, None, "in {}", path.display());
        }
    }
}

#[test]
fn a_failure_shows_its_line_and_both_values_and_goes_into_junit() {
    let project =
        Project::empty().with("a.flow.yaml", DOUBLE).with("a.test.yaml", doubling(4)).with("b.test.yaml", doubling(5));
    let output = test(&project).arg("--junit").arg("out.xml").run();
    assert_eq!(output.code, Some(1));
    let diff = "b.test.yaml:6:30: `body.n` differs\n   - expected 5\n   + actual   4";
    for part in ["ok    double: doubles", diff, "Never reached in double: big.then, refuse\n1 passed, 1 failed."] {
        assert!(output.stdout.contains(part), "no {part:?} in {}", output.stdout);
    }
    let xml = std::fs::read_to_string(project.path().join("out.xml")).unwrap();
    assert!(
        xml.contains(r#"<testsuites tests="2" failures="1">"#) && xml.contains(r#"name="doubles &lt;2&gt;""#),
        "{xml}"
    );
    assert_eq!(xml.matches("<failure ").count(), 1);
    assert_eq!(test(&project).arg("--only").arg("a.test").json()["passed"], 1);
    test(&project).arg("--only").arg("nothing").fails_with("no test has");
}

#[test]
fn each_kind_of_check_can_fail() {
    let cases = [
        ("steps: [{ send: { body: { n: 1 } }, expect: { status: 201 } }]", "MISMATCH"),
        ("steps: [{ send: { body: { n: 1 } }, expect: { body: { n: '2' } } }]", "MISMATCH"),
        ("steps: [{ send: { body: { n: 1 } }, expect: { body: { m: { $exists: true } } } }]", "MISMATCH"),
        ("steps: [{ send: { body: { n: 1 } }, expect: { replies: [hello] } }]", "MISMATCH"),
        ("steps: [{ send: { body: { n: 1 } } }], then: { runs: [] }", "MISMATCH"),
        ("steps: [{ send: { body: { n: 1 } } }], then: { runs: { $contains: { status: failed } } }", "MISMATCH"),
        ("steps: [{ send: { body: { n: 1 } } }], then: { nodes: { big: { port: then } } }", "MISMATCH"),
        ("steps: [{ send: { body: { n: 1 } } }], then: { store: { a: { b: 1 } } }", "MISMATCH"),
        ("steps: [{ advance: 1s }], then: { nodes: { bgi: { output: null } } }", "UNKNOWN_NODE"),
        ("steps: [{ advance: 1s }], then: { tables: { none: [] } }", "TABLE_NOT_FOUND"),
        ("steps: [{ send: { body: { n: 101 } } }]", "RUN_FAILED"),
        ("steps: [{ send: hok }]", "TRIGGER_NOT_FOUND"),
        ("steps: [{ approve: }]", "APPROVAL_NOT_FOUND"),
        ("steps: [{ press: Yes }]", "BUTTON_NOT_FOUND"),
        ("given: { variables: { v: 1 } }, steps: [{ advance: 1s }]", "UNDECLARED_NAME"),
    ];
    let tests: String = cases.iter().map(|(case, _)| format!("- {{ name: t, {case} }}\n")).collect();
    let project =
        Project::empty().with("a.flow.yaml", DOUBLE).with("a.test.yaml", format!("flow: double\ntests:\n{tests}"));
    for (line, ((case, code), failure)) in (3..).zip(cases.iter().zip(failures(test(&project)))) {
        assert_eq!((&failure["code"], &failure["line"]), (&json!(code), &json!(line)), "{case}");
    }
}

#[test]
fn mistakes_in_test_files_come_at_once_and_encodings_do_not_matter() {
    let broken = "flow: double\ntests:\n- name: t\n  steps:\n  - { snd: hook, expect: { body: { $exist: true } } }\n  - advance: 3\n  then: { statsu: failed }\n";
    let project = Project::empty().with("a.flow.yaml", DOUBLE).with("a.test.yaml", broken);
    let errors = test(&project).fails();
    for part in [
        "a.test.yaml:5:",
        "did you mean `send`?",
        "did you mean `$exists`?",
        "INVALID_DURATION",
        "did you mean `status`?",
    ] {
        assert!(errors.contains(part), "no {part:?} in {errors}");
    }
    project.write("a.test.yaml", doubling(4).replacen("double", "duoble", 1));
    test(&project).fails_with("did you mean `double`?");
    let windows = format!("\u{feff}{}", doubling(4).replace('\n', "\r\n"));
    project.write("a.test.yaml", windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    test(&project).ok();
    test(&Project::empty().with("a.flow.yaml", DOUBLE)).fails_with("has no *.test.yaml");
}

#[test]
fn an_unmocked_request_is_not_sent_and_fails_the_case_even_if_the_flow_handles_it() {
    let mock = Mock::start(|_| MockReply::status(200));
    let nodes = format!(
        "[{{ id: a, use: http, with: {{ url: '{}' }} }}, {{ id: b, after: a.error, use: set }}]",
        mock.url("/x")
    );
    let project = Project::empty()
        .with("a.flow.yaml", format!("flow: f\ntriggers: {{ h: {{ type: webhook }} }}\nnodes: {nodes}"))
        .with("a.test.yaml", "flow: f\ntests: [{ name: t, given: { http: [{ url: '*/y' }] }, steps: [{ send: h }] }]");
    assert_eq!(failures(test(&project))[0]["message"], format!("no mock answers GET {}", mock.url("/x")));
    assert!(mock.requests().is_empty());
}

#[test]
fn a_case_seeds_mocks_waits_and_chats() {
    let flows = [
        "flow: sync
env: [API]
variables: { kind: task }
triggers: { h: { type: webhook, response: sync, tag: production, verify: { scheme: github, secret: '{{ secrets.HOOK }}' } } }
nodes:
  - { id: twins, use: links.lookup, with: { namespace: n, from: { type: '{{ vars.kind }}', id: '{{ trigger.query.id }}' } } }
  - id: push
    use: http
    retry: { attempts: 3, backoff: 10s }
    with: { url: '{{ env.API }}/{{ twins.matches[0].id }}?key={{ secrets.KEY }}' }
  - { id: child, use: flow, with: { flow: think, tag: production, input: '{{ push.body.text }}' } }
  - { id: reply, use: respond, with: { body: '{{ child }}' } }
  - { id: ask, use: wait }",
        "flow: think
nodes:
  - { id: one, use: ai, with: { provider: openai, model: m, key: '{{ secrets.AI }}', prompt: '{{ trigger.body }}' } }
  - { id: two, use: ai, with: { provider: anthropic, model: m, key: '{{ secrets.AI }}', prompt: '{{ one.text }}' } }",
        "flow: bot
triggers: { bot: { type: telegram, bot_token: '{{ secrets.BOT }}', mode: polling } }
nodes:
  - { id: size, use: wait, with: { prompt: Size?, timeout: 1h, buttons: [{ label: Large, value: l }], default: null } }
  - { id: reply, use: respond, with: { message: \"{{ trigger.text }}: {{ size.input.button.value or 'none' }}\" } }",
    ];
    let sync = "flow: sync
tests:
  - name: retries while its caller waits
    given:
      variables: { kind: bug }
      env: { API: 'https://api.test' }
      links: { n: [{ from: { type: bug, id: 1 }, to: { type: card, id: 7 } }] }
      http: [{ url: 'https://api.test/7', error: HTTP_TIMEOUT, times: 2 }, { url: 'https://api.test/7', body: { text: why } }]
      ai: [first, second]
    steps:
      - { send: { query: { id: 1 } }, expect: { body: { text: second } } }
      - resume: { node: ask, input: 5 }
    then:
      output: { input: { body: 5 } }
      nodes: { push: { attempts: 3 } }
      links: { n: [{ to: { id: '7' } }] }
      requests: [{}, {}, { url: 'https://api.test/7?key=secret-KEY' }, { body: { messages: [{ content: why }] } }, {}]
  - name: keeps a secret to its hosts
    given: { env: { API: 'https://api.test' }, secrets: { KEY: { value: hush, hosts: [other.test] } } }
    steps: [{ send: { query: { id: 1 } }, expect: { status: 500 } }]
    then: { error: { code: SECRET_HOST_DENIED }, requests: [] }";
    let bot = "flow: bot
tests:
  - name: two chats
    steps:
      - { say: tea, expect: { replies: [{ text: Size?, buttons: [Large] }] } }
      - { say: { chat: other, text: coffee }, expect: { replies: [{ $contains: Size }] } }
      - { press: Large, expect: { replies: ['tea: l'] } }
      - { advance: 1h, expect: { replies: ['coffee: none'] } }";
    let project = Project::empty().with("sync.test.yaml", sync).with("bot.test.yaml", bot);
    flows.iter().enumerate().for_each(|(number, flow)| project.write(&format!("{number}.flow.yaml"), flow));
    assert!(test(&project).ok().contains("3 passed"));
}

#[test]
fn a_case_without_end_is_stopped_and_the_next_one_runs() {
    let flow = "flow: f\ntriggers: { h: { type: schedule, cron: '* * * * * *' } }\nnodes: [{ id: a, use: set }]";
    let tests = "flow: f\ntests:\n- { name: a, steps: [{ advance: 3650d }] }\n- { name: b, steps: [{ send: h }] }";
    let project = Project::empty().with("a.flow.yaml", flow).with("a.test.yaml", tests);
    let failures = failures(test(&project).arg("--case-timeout").arg("1s"));
    assert_eq!((&failures[0]["code"], failures.len()), (&json!("TEST_TIMEOUT"), 2));
}

#[test]
fn watching_runs_the_tests_again_after_a_save() {
    let project = Project::empty().with("a.flow.yaml", DOUBLE).with("a.test.yaml", doubling(50));
    let mut watcher = test(&project).arg("--watch").spawn();
    watcher.wait_for_line("0 passed, 1 failed.");
    project.write("a.test.yaml", doubling(4));
    watcher.wait_for_line("1 passed, 0 failed.");
}

#[test]
fn a_deploy_is_refused_while_a_test_fails() {
    let server = Server::start();
    let project =
        Project::empty().with("a.flow.yaml", DOUBLE).with("a.test.yaml", doubling(5)).with("b.flow.yaml", "flow: [");
    let deploy = || server.cli(["deploy", "a.flow.yaml"]).dir(project.path());
    deploy().fails_with("`body.n` differs");
    assert_eq!(server.cli(["deployment", "list"]).json()["deployments"], json!([]));
    assert_eq!(deploy().arg("--no-test").json()["deployments"][0]["version"], 1);
    project.write("a.test.yaml", doubling(4));
    assert_eq!(deploy().json()["deployments"][0]["version"], 1);
}

#[test]
fn the_example_on_the_page_about_tests_passes() {
    let (page, project) = (std::fs::read_to_string(repo_path("docs/testing.md")).unwrap(), Project::empty());
    crate::manual::write_files(&page, &project);
    assert!(test(&project).ok().ends_with("1 passed, 0 failed.\n"));
}

#[test]
fn the_page_about_changing_a_live_flow_works_as_written() {
    crate::manual::follow("docs/changing-flows.md");
}
