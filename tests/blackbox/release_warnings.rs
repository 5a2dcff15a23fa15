//! The warnings about what flows, tags and secrets need from each other.

use serde_json::{Value, json};

use crate::support::{Cli, Mock, MockReply, Project, Server};
use crate::warnings::{expected, found};

const ORDER: &str = "flow: order\nedition: 2\nnodes: [{ id: a, use: flow, with: { flow: ship } }]";

fn ship(word: &str) -> String {
    format!("flow: ship\nnodes: [{{ id: a, use: set, with: {{ word: {word} }} }}]")
}

fn dry_run(server: &Server, flow: &str) -> Value {
    let project = Project::empty().with("a.flow.yaml", flow);
    server.cli(["deploy", "--dry-run"]).dir(project.path()).json()["warnings"].take()
}

/// Runs a command that must succeed, and checks that it gives these warnings, or with none given that it is silent.
#[track_caller]
fn assert_warns(command: Cli, parts: &[&str]) {
    let output = command.run();
    assert_eq!((output.code, output.stderr.contains("warning:")), (Some(0), !parts.is_empty()), "{output:#?}");
    assert!(parts.iter().all(|part| output.stderr.contains(part)), "{output:#?}");
}

#[test]
fn a_call_that_falls_back_to_latest_is_reported_until_the_sub_flow_has_the_tag() {
    let server = Server::start();
    server.deploy(&ship("old"));
    server.deploy(ORDER);
    assert_eq!(dry_run(&server, &ship("new")), json!([]));
    let remedy = "`runnel tag move ship production v1`";
    assert_warns(server.cli(["tag", "move", "order", "production", "v1"]), &[remedy]);
    assert_eq!(dry_run(&server, &ship("old")), json!([]));
    let warnings = dry_run(&server, &ship("new"));
    assert_eq!(found(&warnings), json!([[1, "TAG_NOT_FOUND"]]));
    assert!(["`order:production`", remedy].iter().all(|part| warnings.to_string().contains(part)), "{warnings}");

    assert_warns(server.cli(["tag", "move", "ship", "production", "v1"]), &[]);
    assert_warns(server.cli(["tag", "move", "order", "production", "v1"]), &[]);
    assert_eq!(dry_run(&server, &ship("new")), json!([]));
    assert_warns(server.cli(["tag", "create", "order", "beta"]), &["`runnel tag create ship beta v1`"]);
    server.deploy(&ORDER.replace("flow: ship", "flow: ship, tag: latest"));
    assert_warns(server.cli(["tag", "move", "order", "beta", "v2"]), &[]);
}

#[test]
fn a_deploy_checks_sub_flows_and_forgotten_filters() {
    let server = Server::start();
    let schema = "input: { type: object, required: [id], properties: { id: {} }, additionalProperties: false }";
    server.deploy(&format!("{}\n{schema}", ship("old")));
    let flow = r#"flow: a
edition: 2
tables: { orders: { columns: { customer: string } } }
nodes:
  - { id: a, use: flow, with: { flow: shp } } # FLOW_NOT_FOUND
  - { id: b, use: flow, with: { flow: ship, input: { id: 1, extra: 2 } } } # INVALID_INPUT
  - { id: c, use: flow, with: { flow: ship, input: {} } } # INVALID_INPUT
  - { id: d, use: flow, with: { flow: ship, input: { id: "{{ run.id }}" } } }
  - { id: e, use: flow, with: { flow: ship, input: "{{ trigger.body }}" } }
  - { id: f, use: flow, with: { flow: ship, tag: production } }
  - { id: g, use: flow, with: { flow: "{{ run.id }}" } }
  - { id: h, use: flow, with: { flow: a } }
  - { id: i, use: table.delete, with: { table: orders, filters: { customer: } } } # EMPTY_FILTER
  - { id: j, use: table.delete, with: { table: orders, filters: { customer: null } } }
  - { id: k, use: table.delete, with: { table: orders, filters: { customer: ~ } } }
  - id: l
    use: table.delete
    with:
      filters:
        customer: # EMPTY_FILTER
      table: orders
"#;
    let warnings = dry_run(&server, flow);
    assert_eq!(found(&warnings), expected(flow), "{warnings:#}");
}

#[test]
fn a_secret_that_only_other_tags_have_is_explained() {
    let server = Server::builder().allow_loopback().start();
    let set = |name, tag| server.cli(["secret", "set", name, "--tag", tag]).stdin("a-long-value");
    for tag in ["staging", "production"] {
        assert_warns(set("PAY", tag).arg("--host").arg("127.0.0.1"), &[]);
    }
    assert_warns(set("OTHER", "prodution"), &["no flow has the tag `prodution`", "`production`"]);
    set("BARE", "production").ok();
    server.cli(["secret", "set", "BARE", "--host", "127.0.0.1"]).stdin("a-long-value").ok();
    let mock = Mock::start(|_| MockReply::status(200));
    let flow = r#"flow: order
triggers: { hook: { type: webhook } }
nodes:
  - { id: a, use: http, with: { url: "URL", body: "{{ secrets.PAY }}" } } # SECRET_NOT_SET
  - { id: b, use: http, with: { url: "URL", body: "{{ secrets.BARE }}" } } # SECRET_HOST_DENIED
"#
    .replace("URL", &mock.url("/"));
    let warnings = dry_run(&server, &flow);
    assert_eq!(found(&warnings), expected(&flow), "{warnings:#}");
    assert_eq!(dry_run(&server, &flow.replace("webhook", "webhook, tag: staging").replace("BARE", "PAY")), json!([]));

    server.deploy(&flow);
    let printed = format!("{:?}", server.cli(["run", "order"]).run());
    assert!(printed.contains("only for `production`, `staging`") && printed.contains("--tag TAG"), "{printed}");
}

#[test]
fn archiving_names_the_callers_and_the_handlers_that_stop() {
    let server = Server::start();
    server.deploy(&ship("old"));
    server.deploy(&ship("new"));
    server.deploy(&format!("{ORDER}\non_failure: ship"));
    assert_warns(server.cli(["flow", "on-failure", "ship"]), &[]);
    assert_warns(server.cli(["deployment", "archive", "ship", "v1"]), &[]);
    let stopped = ["`order:latest` calls `ship:latest`", "as its `on_failure`", "default failure handler"];
    assert_warns(server.cli(["deployment", "archive", "ship", "v2"]), &stopped);
    assert_warns(server.cli(["flow", "on-failure"]), &["cannot run", "ship v2 is archived"]);
    server.cli(["trigger", "refusals", "order"]).fails_with("a flow and then its trigger's name");
}
