//! Changing tables under running flows, dry runs, and DDL providers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::support::{Cli, Mock, MockReply, Server};
use crate::tables::{call, pluck};

/// Deploys a flow that stores the request's body and answers with the row.
fn deploy(server: &Server, columns: &str) -> Cli {
    let flow = r#"flow: signup
triggers: { hook: { type: webhook, path: signup, response: sync } }
nodes:
  - { id: add, use: table.insert, with: { table: people, row: "{{ trigger.body }}" } }
  - { id: got, use: table.get, with: { table: people, id: "{{ add.row_id }}" } }
  - { id: reply, use: respond, with: { body: "{{ got.row }}" } }
"#;
    let file = server.data_dir().with_file_name("signup.flow.yaml");
    std::fs::write(&file, format!("{flow}tables: {{ people: {{ columns: {{ {columns} }} }} }}")).unwrap();
    server.cli(["deploy"]).arg(file)
}

fn columns(server: &Server) -> Value {
    pluck(&server.cli(["table", "describe", "people"]).json()["columns"], "name")
}

#[test]
fn an_older_version_goes_on_using_the_columns_that_it_knew() {
    let server = Server::start();
    deploy(&server, "mail: string, fax: { type: string, required: true }").ok();
    deploy(&server, "email: { type: string, was: mail }").ok();

    let old = server.hook("signup:v1", &json!({ "mail": "a", "fax": "1" })).expect(200).json();
    assert_eq!([&old["mail"], &old["fax"]], ["a", "1"]);
    let new = server.hook("signup", &json!({ "email": "b" })).expect(200).json();
    assert_eq!((new.get("mail"), new.get("fax")), (None, None));
    assert!(server.hook("signup", &json!({ "mail": "c" })).expect(500).text().contains("now called `email`"));

    deploy(&server, "email: string, fax: string").ok();
    let rows = server.cli(["table", "query", "people"]).json()["rows"].take();
    assert_eq!((pluck(&rows, "email"), pluck(&rows, "fax")), (json!(["a", "b"]), json!(["1", null])));
}

#[test]
fn a_dry_run_and_a_refused_migration_change_nothing() {
    let server = Server::start();
    assert!(deploy(&server, "name: string").arg("--dry-run").ok().contains("people: create the table"));
    server.hook("signup", &json!({})).expect(404);
    deploy(&server, "name: string, age: int").ok();
    let id = server.hook("signup", &json!({ "name": "a" })).expect(200).json()["_id"].take();

    let plan = deploy(&server, "name: { type: string, unique: true }, city: string").arg("--dry-run").json();
    assert_eq!(pluck(&plan["changes"], "type"), json!(["alter-column", "add-column", "remove-column", "add-index"]));
    assert_eq!(plan["deployments"][0]["version"], 2);
    let unsafe_change = "name: int, age: { type: int, required: true }, city: string";
    for cli in [deploy(&server, unsafe_change).arg("--dry-run"), deploy(&server, unsafe_change)] {
        let message = cli.fails_with(id.as_str().unwrap());
        assert!(message.contains("cannot become int") && message.contains("cannot be required"), "{message}");
    }
    assert_eq!(columns(&server), json!(["name", "age"]));
    assert_eq!(server.cli(["deployment", "list"]).json()["deployments"].as_array().unwrap().len(), 1);
}

#[test]
fn the_file_provider_gets_the_sql_of_each_migration_that_is_applied() {
    let server = Server::builder().flag("--ddl-provider", "file").start();
    deploy(&server, "name: string").ok();
    deploy(&server, "name: string, age: int").arg("--dry-run").ok();
    deploy(&server, "name: string").ok();
    call(&server, server.admin_key(), "POST", "/people/columns", json!({ "name": "city", "type": "string" }))
        .expect(200);
    let script = std::fs::read_to_string(server.data_dir().join("ddl/default.sql")).unwrap();
    let statements: Vec<_> = script.lines().filter(|line| !line.is_empty() && !line.starts_with("--")).collect();
    assert!(statements[0].starts_with("CREATE TABLE t1 ("), "{script}");
    assert_eq!(statements[1..], ["ALTER TABLE t1 ADD COLUMN c2 TEXT;"]);
    assert_eq!(columns(&server), json!(["name", "city"]));
}

#[test]
fn the_webhook_provider_must_acknowledge_a_migration_before_it_is_applied() {
    let accepts = Arc::new(AtomicBool::new(true));
    let verdict = accepts.clone();
    let receiver = Mock::start(move |_| match verdict.load(Ordering::SeqCst) {
        true => MockReply::status(204),
        false => MockReply::json(403, &json!("schema freeze")),
    });
    let server = Server::builder()
        .allow_loopback()
        .flag("--ddl-provider", "webhook")
        .flag("--ddl-url", &receiver.url("/ddl"))
        .start();
    deploy(&server, "name: { type: string, unique: true }").ok();
    let announced = receiver.requests()[0].json();
    assert_eq!(
        (&announced["tenant"], pluck(&announced["operations"], "type")),
        (&json!("default"), json!(["create-table", "add-index"]))
    );

    accepts.store(false, Ordering::SeqCst);
    deploy(&server, "name: { type: string, unique: true }").ok();
    deploy(&server, "name: string, age: int").fails_with("schema freeze");
    call(&server, server.admin_key(), "DELETE", "/people", Value::Null).expect_error(400, "DDL_REFUSED");
    assert_eq!((columns(&server), receiver.requests().len()), (json!(["name"]), 3));
}
