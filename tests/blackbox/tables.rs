//! Tables by REST, on the command line and by node.

use serde_json::{Value, json};

use crate::manual::follow;
use crate::support::{Project, Reply, Server, repo_path};

/// Calls `/api/tables/PATH` with a key.
pub fn call(server: &Server, key: &str, method: &str, path: &str, body: Value) -> Reply {
    let request = server.request(method, &format!("/api/tables{path}")).key(key);
    if body.is_null() { request.send() } else { request.json(&body).send() }
}

/// One field of each of a list's objects.
pub fn pluck(list: &Value, field: &str) -> Value {
    list.as_array().unwrap().iter().map(|item| item[field].clone()).collect()
}

fn invoices() -> Server {
    let server = Server::start();
    server.deploy_path(repo_path("examples/billing"));
    server
}

#[test]
fn tables_and_rows_can_be_managed_by_rest_alone() {
    let server = Server::start();
    let admin = |method: &str, path: &str, body: Value| call(&server, server.admin_key(), method, path, body);
    let get = |path: &str| admin("GET", path, Value::Null);
    let table = json!({ "name": "pets", "columns": [{ "name": "name", "type": "string", "unique": true }, { "name": "age", "type": "int" }] });
    let clerk = server.create_key("clerk", "clerk");
    call(&server, &clerk, "POST", "", table.clone()).expect_error(403, "PERMISSION_DENIED");
    let id = admin("POST", "", table.clone()).expect(201).json()["id"].take();
    admin("POST", "", table).expect_error(409, "CONFLICT");
    admin("POST", "", json!({ "name": "x", "columns": { "a": "strnig" } })).expect_error(422, "VALIDATION_FAILED");
    assert_eq!(get(&format!("/{}", id.as_str().unwrap())).expect(200).json()["name"], "pets");

    let rows = json!({ "rows": [{ "name": "a,b", "age": 9 }, { "name": "c", "age": 10 }, { "age": 11 }] });
    let ids = call(&server, &clerk, "POST", "/pets/rows/batch", rows).expect(201).json()["row_ids"].take();
    admin("POST", "/pets/rows", json!({ "name": "c" })).expect_error(409, "CONFLICT");
    let ages = |query: &str| pluck(&get(&format!("/pets/rows?{query}")).expect(200).json()["rows"], "age");
    assert_eq!(ages("filter[age.gt]=9&sort=-age"), json!([11, 10]));
    assert_eq!(ages("filter[age.in]=9,11&limit=1&offset=1"), json!([11]));
    assert_eq!(ages(r#"filter[name.in]=["a,b"]"#), json!([9]));
    assert_eq!(ages("filter[name.null]=true"), json!([11]));
    assert_eq!(get("/pets/rows/count?filter[age.lte]=10").json(), json!({ "count": 2 }));
    for query in
        ["filter[age.above]=1", "filter[age]=old", "filters[age]=9", "limit=-1", "limit=0", "cursor=x", "include=x"]
    {
        get(&format!("/pets/rows?{query}")).expect_error(400, "INVALID_QUERY");
    }
    get("/pets/rows?sort=aeg").expect_error(400, "UNKNOWN_FIELD");
    get("/pest/rows").expect_error(404, "TABLE_NOT_FOUND");

    let row = format!("/pets/rows/{}", ids[0].as_str().unwrap());
    admin("DELETE", "/pets/columns/age", Value::Null).expect(200);
    assert_eq!(admin("PATCH", &row, json!({ "name": "z" })).expect(200).json().get("age"), None);
    admin("POST", "/pets/columns", json!({ "name": "age", "type": "int" })).expect(200);
    assert_eq!(get(&row).json()["age"], 9);
    admin("DELETE", &row, Value::Null).expect(200);
    for method in ["GET", "PATCH", "DELETE"] {
        admin(method, &row, Value::Null).expect_error(404, "ROW_NOT_FOUND");
    }
    server.cli(["table", "drop", "pets"]).fails_with("--yes");
    server.cli(["table", "drop", "pets", "--yes"]).ok();
    assert_eq!(server.cli(["table", "list"]).json(), json!({ "tables": [] }));
}

#[test]
fn the_invoices_behave_as_their_file_reads() {
    let server = invoices();
    let [accounts, clerk, other] = ["accounts", "clerk", "other"].map(|role| server.create_key(role, role));
    let create = |key: &str, row: Value| call(&server, key, "POST", "/invoices/rows?include=lines", row);
    let error = create(&accounts, json!({ "net": -1, "lines": [{ "item": "x".repeat(81) }] }))
        .expect_error(422, "VALIDATION_FAILED");
    assert_eq!(pluck(&error["details"], "rule"), json!(["required", "min", "max_length"]));
    create(&clerk, json!({ "number": "A", "net": 1 })).expect_error(403, "PERMISSION_DENIED");
    let invoice =
        create(&accounts, json!({ "number": "A", "net": 0, "lines": [{ "item": "tea" }] })).expect(201).json();
    assert_eq!((&invoice["status"], &invoice["lines"][0]["qty"]), (&json!("draft"), &json!(1)));
    create(&accounts, json!({ "number": "B", "net": 5 })).expect(201);

    let path = format!("/invoices/rows/{}", invoice["_id"].as_str().unwrap());
    let patch = |key: &str, changes: Value| call(&server, key, "PATCH", &path, changes);
    patch(&clerk, json!({ "status": "sent" })).expect_error(422, "VALIDATION_FAILED");
    assert_eq!(patch(&clerk, json!({ "net": 100 })).expect(200).json()["gross"], 120);
    let sent = patch(&clerk, json!({ "status": "sent" })).expect(200).json();
    assert_eq!(sent["sent_at"], sent["_updated_at"]);

    patch(&clerk, json!({ "status": "paid" })).expect_error(403, "PERMISSION_DENIED");
    call(&server, &clerk, "GET", &path, Value::Null).expect_error(404, "ROW_NOT_FOUND");
    assert_eq!(pluck(&server.cli(["table", "query", "invoices"]).key(&clerk).json()["rows"], "number"), json!(["B"]));
    assert_eq!(
        server.cli(["table", "aggregate", "invoices", "--sum", "net"]).key(&clerk).json()["groups"][0]["sum"]["net"],
        5
    );
    server.cli(["table", "count", "invoices"]).key(&other).fails_with("PERMISSION_DENIED");

    patch(&accounts, json!({ "status": "paid" })).expect(200);
    let error = patch(&accounts, json!({ "net": 1 })).expect_error(422, "VALIDATION_FAILED");
    assert_eq!(error["details"][0]["message"], "A paid invoice cannot change its amount");
    patch(&accounts, json!({ "status": "void" })).expect_error(422, "VALIDATION_FAILED");

    let admin = |method: &str, path: &str| call(&server, server.admin_key(), method, path, Value::Null);
    call(&server, &accounts, "DELETE", &path, Value::Null).expect_error(403, "PERMISSION_DENIED");
    admin("DELETE", &path).expect(200);
    admin("GET", &path).expect(404);
    assert_eq!(admin("GET", "/lines/rows").json()["total"], 0);
    assert_eq!(pluck(&admin("GET", "/invoices/rows?deleted=only").json()["rows"], "number"), json!(["A"]));
    admin("POST", &format!("{path}/restore")).expect(200);
    assert_eq!(admin("GET", &format!("{path}?include=lines")).json()["lines"], invoice["lines"]);
    admin("DELETE", &format!("{path}?purge=true")).expect(200);
    admin("POST", &format!("{path}/restore")).expect_error(404, "ROW_NOT_FOUND");

    let trail = admin("GET", &format!("{path}/audit")).json()["entries"].take();
    assert_eq!(pluck(&trail, "action"), json!(["create", "update", "update", "update", "delete", "restore", "delete"]));
    assert_eq!(
        (&trail[1]["api_key"], &trail[1]["changes"]["net"]),
        (&json!("clerk"), &json!({ "old": 0, "new": 100 }))
    );
}

#[test]
fn nodes_pass_the_same_rules_and_are_named_in_the_trail() {
    let server = invoices();
    let refused = server
        .hook("billing", &json!({ "number": "A", "net": 5, "lines": [{}] }))
        .expect_error(422, "VALIDATION_FAILED");
    assert_eq!(refused["details"][0]["path"], "lines[0]");
    server.hook("billing", &json!({ "number": "A", "net": 0 })).expect_error(422, "VALIDATION_FAILED");
    server.hook("billing", &json!({ "number": "B", "net": 10 })).expect(201);
    let reply = server.hook("billing", &json!({ "number": "C", "net": 100, "lines": [{ "item": "tea" }] })).expect(201);
    let (invoice, owed) = (&reply.json()["invoice"], &reply.json()["owed"]);
    assert_eq!((&invoice["status"], &invoice["lines"][0]["item"], owed), (&json!("sent"), &json!("tea"), &json!(132)));
    let id = invoice["_id"].as_str().unwrap();
    assert_eq!(
        server.cli(["table", "audit", "invoices", id]).json()["entries"][1]["execution_id"],
        reply.execution_id()
    );

    server.deploy(
        r#"flow: undo
triggers: { hook: { type: webhook, path: undo, response: sync } }
nodes:
  - { id: gone, use: table.delete, with: { table: invoices, filters: { status: sent } } }
  - { id: back, use: table.restore, with: { table: invoices, id: "{{ trigger.body.id }}" } }
  - { id: left, use: table.query, with: { table: invoices, order_by: -net, include: [lines] } }
  - { id: reply, use: respond, with: { body: "{{ [gone.deleted_count, back.restored, left.total, left.rows[0].lines[0].item] }}" } }
"#,
    );
    assert_eq!(server.hook("undo", &json!({ "id": id })).expect(200).json(), json!([2, true, 2, "tea"]));
}

#[test]
fn a_node_that_reads_a_large_table_aside_sees_what_its_run_just_wrote() {
    let server = Server::start();
    server.deploy(
        r#"flow: tally
tables: { hits: { columns: { n: int } } }
triggers: { hook: { type: webhook, path: tally, response: sync } }
nodes:
  - { id: add, use: table.insert, with: { table: hits, row: { n: 1 } } }
  - { id: all, use: table.count, with: { table: hits, filters: { n: 1 } } }
  - { id: reply, use: respond, with: { body: { count: "{{ all.count }}" } } }
"#,
    );
    call(&server, server.admin_key(), "POST", "/hits/rows/batch", vec![json!({ "n": 0 }); 2000].into()).expect(201);
    for count in 1..=3 {
        assert_eq!(server.hook("tally", &json!({})).expect(200).json()["count"], count);
    }
}

#[test]
fn mistakes_in_a_declaration_are_reported_together_with_their_lines() {
    let project = Project::empty().with(
        "bad.tables.yaml",
        r#"tables:
  a:
    columns:
      net: { type: number, max_length: 3 }
      code: { type: string, pattern: "(" }
      gross: { type: number, computed: "row.nett * 2" }
    rules:
      - check: net > 0
      - { message: lonely }
    states: { column: net, initial: a, transitions: [] }
    relations:
      b: { type: one_to_many, table: b, key: a, on_delete: cascad }
    permissions:
      - { roles: [x], actions: [reed], where: { net.over: 1 } }
"#,
    );
    let report = crate::support::Cli::new(["check"]).arg(project.path()).fails_with("9 mistakes");
    let places = [":4:", ":5:", ":6:", ":8:", ":9:", ":10:", ":12:", ":14:"];
    let hints = ["did you mean `net`", "write `row.net`", "did you mean `cascade`", "did you mean `read`"];
    for expected in places.into_iter().chain(hints) {
        assert!(report.contains(expected), "no {expected} in:\n{report}");
    }
}

#[test]
fn the_pages_on_tables_work_as_written() {
    let server = Server::start();
    for page in ["docs/tables.md", "docs/table-features.md"] {
        follow(page);
        for block in std::fs::read_to_string(repo_path(page)).unwrap().split("```yaml\n").skip(1) {
            server.deploy_path(Project::empty().with("page.tables.yaml", block.split("```").next().unwrap()).path());
        }
    }
}
