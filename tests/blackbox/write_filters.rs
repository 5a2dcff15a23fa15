//! A value that is missing from a request must not widen what a node changes or deletes.

use serde_json::{Value, json};

use crate::support::Server;

const FLOW: &str = r#"
flow: forget
tables: { people: { columns: { name: string, email: string } } }
triggers: { hook: { type: webhook, path: forget } }
nodes:
  - { id: fill, use: table.insert, with: { table: people, rows: [{ name: Ada, email: a@example.com }, { name: Bo }] } }
  - { id: write, NODE }
"#;

fn run(server: &Server, node: &str, status: &str) -> Value {
    server.deploy(&FLOW.replace("NODE", node));
    let body = json!({ "none": [], "word": "null", "filters": { "email": null }, "email": "a@example.com" });
    server.wait_for_status(&server.hook("forget", &body).execution_id(), status)
}

fn delete(filters: &str) -> String {
    format!("use: table.delete, with: {{ table: people, filters: {filters} }}")
}

#[test]
fn a_filter_that_an_expression_left_empty_is_refused() {
    let server = Server::start();
    let filters = [
        "{ email: '{{ trigger.body.x }}' }",
        "{ name.like: '{{ trigger.body.x | trim }}' }",
        "{ _created_at.neq: '{{ trigger.body.word }}' }",
        "{ email.in: ['{{ trigger.body.word }}'] }",
        "{ email.neq: '{{ trigger.body.x }}' }",
        "{ name.not_in: '{{ trigger.body.none }}' }",
        "{ email.in: [null, '{{ trigger.body.x }}'] }",
        "[{ column: email, value: '{{ trigger.body.x }}' }]",
        "'{{ trigger.body.filters }}'",
    ];
    let update = "use: table.update, with: \"{{ {'table': 'people', 'filters': trigger.body.filters, 'row': {}} }}\"";
    for node in filters.map(delete).into_iter().chain([update.to_owned()]) {
        assert_eq!(run(&server, &node, "failed")["error"]["code"], "EMPTY_FILTER", "{node}");
    }
    let count =
        run(&server, "use: table.count, with: { table: people, filters: '{{ trigger.body.filters }}' }", "completed");
    assert_eq!(count["output"]["count"], filters.len() + 2);
}

#[test]
fn the_filter_of_an_undo_is_checked_too() {
    let server = Server::start();
    let undo = delete("{ email: '{{ trigger.body.x }}' }");
    let failed = run(&server, &format!("use: set, undo: {{ {undo} }} }}\n  - {{ id: stop, use: fail"), "failed");
    assert!(failed.to_string().contains("EMPTY_FILTER"), "{failed:#}");
}

#[test]
fn a_written_null_and_a_present_value_still_select_rows() {
    let server = Server::start();
    for filters in ["{ email: null }", "[{ column: email, op: in, value: [null] }]"] {
        assert_eq!(run(&server, &delete(filters), "completed")["output"]["deleted_count"], 1);
    }
    let deleted = run(&server, &delete("{ email: '{{ trigger.body.email }}', name.neq: null }"), "completed");
    assert_eq!(deleted["output"]["deleted_count"], 3);
}

#[test]
fn deletes_of_links_and_stored_values_refuse_a_missing_value_too() {
    let server = Server::start();
    for node in [
        "use: links.delete, with: { namespace: n, from: { type: a, id: 1 }, to: '{{ trigger.body.x }}' }",
        "use: links.delete, with: { namespace: n, from: { type: a, id: 1 }, relation: '{{ trigger.body.x | trim }}' }",
        "use: store.delete, with: { namespace: n, key: '{{ trigger.body.x }}' }",
    ] {
        let code = run(&server, node, "failed")["error"]["code"].take();
        assert!(code == "INVALID_INPUT" || code == "VALIDATION_ERROR", "{node}: {code}");
    }
}
