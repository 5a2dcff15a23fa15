//! Checking and deploying projects, and the versions that result.

use serde_json::{Value, json};

use crate::support::{Cli, Project, Server, repo_path};

/// A flow at the path `says` that answers with `word`.
pub fn saying(word: &str) -> String {
    format!(
        "flow: says
triggers:
  hook: {{ type: webhook, path: says, response: sync }}
nodes:
  - {{ id: reply, use: respond, with: {{ body: {{ word: {word} }} }} }}
"
    )
}

/// What the flow of [`saying`] answers at `path`.
#[track_caller]
pub fn word_at(server: &Server, path: &str) -> Value {
    server.hook(path, &json!({})).expect(200).json()["word"].take()
}

const MISTAKEN: &str = "flow: mistaken
nodes:
  - id: price
    use: sett
  - id: reply
    use: respond
    with: { body: '{{ prise.total }}' }
";

#[test]
fn the_examples_deploy_and_answer() {
    let server = Server::start();
    let deployed = server.deploy_path(repo_path("examples/echo.flow.yaml"))["deployments"][0].take();
    assert_eq!([&deployed["flow"], &deployed["version"]], [&json!("echo"), &json!(1)]);
    assert_eq!(deployed["triggers"][0]["name"], "hook");
    assert_eq!(deployed["triggers"][0]["url"], server.url("/t/default/echo"));
    server.deploy_path(repo_path("examples/three-step.flow.yaml"));

    let order = json!({"order": "A-1", "qty": 3, "price": 4.5});
    assert_eq!(server.hook("echo", &order).expect(200).json(), json!({"order": "A-1", "total": 13.5}));
    let answer = server.hook("three-step", &order).expect(200).json();
    assert_eq!([&answer["total"], &answer["count"]], [&json!(13.5), &json!(1)]);
    let row = server.cli(["table", "query", "orders"]).json()["rows"][0].take();
    assert_eq!([&row["_id"], &row["order"], &row["total"]], [&answer["id"], &json!("A-1"), &json!(13.5)]);
}

#[test]
fn only_a_change_of_meaning_makes_a_version() {
    let server = Server::start();
    assert_eq!(server.deploy(&saying("one"))["created"], true);
    let restyled = format!("\u{feff}# A comment.\n{}", saying("'one'")).replace('\n', "\r\n");
    let again = server.deploy(&restyled);
    assert_eq!([&again["version"], &again["created"]], [&json!(1), &json!(false)]);
    assert_eq!(server.deploy(&saying("two"))["version"], 2);

    let listed = server.cli(["deployment", "list", "says"]).json()["deployments"].take();
    assert_eq!([&listed[0]["version"], &listed[1]["version"], &listed[2]], [&json!(2), &json!(1), &Value::Null]);
    assert_eq!([&listed[1]["tags"], &listed[1]["created_by"]], [&json!(["v1"]), &json!("admin")]);
    assert!(server.cli(["deployment", "get", "says", "v1"]).json()["snapshot"].to_string().contains("one"));
    assert!(server.cli(["deployment", "list"]).ok().contains("latest, v2"));
}

#[test]
fn check_and_deploy_report_every_mistake_with_its_place() {
    let project = Project::empty().with("flows/bad.flow.yaml", MISTAKEN);
    let server = Server::start();
    for command in [Cli::new(["check", "flows"]), server.cli(["deploy", "flows"])] {
        let report = command.dir(project.path()).fails();
        for expected in
            ["flows/bad.flow.yaml:4:", "use: sett", "`set`", "flows/bad.flow.yaml:7:", "`price`", "2 mistakes"]
        {
            assert!(report.contains(expected), "expected {expected:?} in:\n{report}");
        }
    }
    let for_programs = Cli::new(["check", "--json"]).dir(project.path()).run();
    let error = serde_json::from_str::<Value>(&for_programs.stdout).unwrap()["error"].take();
    assert_eq!((for_programs.code, &error["details"]["diagnostics"][1]["line"]), (Some(1), &json!(7)));
}

#[test]
fn a_refused_deploy_changes_nothing() {
    let server = Server::start();
    server.deploy(&saying("one"));
    let changed = format!("{}tables:\n  notes: {{ columns: {{ text: string }} }}\n", saying("two"));
    let rival = saying("rival").replace("flow: says", "flow: rival");
    // The first is refused by the compiler, the second only inside the transaction.
    for spoiler in [MISTAKEN, &rival] {
        let project = Project::empty().with("a.flow.yaml", &changed).with("z.flow.yaml", spoiler);
        server.cli(["deploy"]).dir(project.path()).fails();
        assert_eq!(word_at(&server, "says"), "one");
        assert_eq!(server.cli(["deployment", "list"]).json()["deployments"].as_array().unwrap().len(), 1);
        server.cli(["table", "query", "notes"]).fails_with("notes");
    }
}

#[test]
fn a_folder_is_searched_for_yaml_and_json_but_not_in_build_output() {
    let in_json = json!({"flow": "plain", "nodes": [{"id": "only", "use": "set", "with": {"a": 1}}]});
    let project = Project::empty()
        .with("deep/er/says.flow.yml", saying("one"))
        .with("plain.flow.json", in_json.to_string())
        .with("notes.yaml", MISTAKEN)
        .with("target/old.flow.yaml", MISTAKEN)
        .with(".hidden/old.flow.yaml", MISTAKEN);
    assert_eq!(Cli::new(["check"]).dir(project.path()).json()["flows"], json!(["says", "plain"]));
    Cli::new(["check"]).dir(Project::empty().path()).fails_with("runnel init");
    Cli::new(["check", "nowhere.flow.yaml"]).fails_with("cannot read nowhere.flow.yaml");
}

#[test]
fn a_missing_component_is_reported_where_it_is_named() {
    let project = Project::empty().with("a.flow.yaml", format!("{}components: [nodes/vat.wasm]\n", saying("one")));
    let server = Server::start();
    for command in [Cli::new(["check"]), server.cli(["deploy"])] {
        assert!(command.dir(project.path()).fails_with("a.flow.yaml:6:").contains("nodes/vat.wasm"));
    }
}

#[test]
fn an_archived_version_starts_no_runs_and_takes_no_tags() {
    let server = Server::start();
    server.deploy(&saying("one"));
    server.deploy(&saying("two"));
    assert_eq!(server.cli(["deployment", "archive", "says", "v1"]).json()["status"], "archived");
    server.hook("says:v1", &json!({})).expect_error(404, "DEPLOYMENT_ARCHIVED");
    server.cli(["tag", "move", "says", "production", "v1"]).fails_with("DEPLOYMENT_ARCHIVED");
    assert_eq!(word_at(&server, "says"), "two");

    server.cli(["deployment", "archive", "says", "2"]).ok();
    assert!(server.cli(["trigger", "list"]).ok().contains("archived"));
    assert_eq!(server.deploy(&saying("two"))["version"], 3);
    assert_eq!(word_at(&server, "says"), "two");
}

#[test]
fn flows_past_the_limits_are_refused_by_name() {
    let server = Server::builder().flag("--max-flow-size", "1KiB").flag("--max-flow-nodes", "2").start();
    let deploy = |flow: String| server.cli(["deploy"]).dir(Project::empty().with("a.flow.yaml", flow).path()).run();
    let with_nodes =
        |more: usize| (0..more).fold(saying("one"), |flow, n| format!("{flow}  - {{ id: n{n}, use: set }}\n"));
    assert_eq!(deploy(with_nodes(1)).code, Some(0));
    assert!(deploy(with_nodes(2)).stderr.contains("TOO_MANY_NODES"));
    assert!(deploy(saying(&"a".repeat(1024))).stderr.contains("FILE_TOO_LARGE"));
}

#[test]
fn a_component_past_the_limit_is_refused_by_name() {
    let server = Server::builder().flag("--max-component-size", "1KiB").start();
    for size in [2_000, 20_000_000] {
        let flow = format!("{}components: [big.wasm]\n", saying("one"));
        let project = Project::empty().with("a.flow.yaml", flow).with("big.wasm", vec![0; size]);
        assert!(server.cli(["deploy"]).dir(project.path()).fails_with("COMPONENT_TOO_LARGE").contains("big.wasm"));
    }
}
