//! One write has one work limit, however many rows and formulas it has.

use serde_json::{Value, json};

use super::limit_count;
use crate::support::Server;

const TABLES: &str = r#"flow: tables
tables:
  costly: { columns: { v: int, n: { type: int, computed: "range(900000 + row.v) | length" } } }
  watched: { columns: { v: int } }
  cheap:
    columns:
      v: int
      twice: { type: int, computed: "row.v * 2" }
      name: { type: string, pattern: '^\w{1,50}$' }
      host: { type: string, pattern: '^[\w.-]{3,64}$' }
triggers:
  change: { type: table, table: watched, when: "('x' * 1000 * (30000 + row.v)) == ''" }
nodes: [{ id: done, use: set }]"#;

fn batch(server: &Server, table: &str, row: &Value, rows: usize) -> crate::support::Reply {
    server.api("POST", &format!("/api/tables/{table}/rows/batch")).json(&json!({ "rows": vec![row; rows] })).send()
}

#[test]
fn a_costly_batch_is_refused_and_an_ordinary_one_passes() {
    let server = Server::start();
    server.deploy(TABLES);
    for table in ["costly", "watched"] {
        let refused = batch(&server, table, &json!({ "v": 1 }), 10_000).expect_error(413, "CHANGE_TOO_LARGE");
        assert!(refused["message"].as_str().unwrap().contains("smaller parts"), "{refused}");
        batch(&server, table, &json!({ "v": 1 }), 2).expect(201);
    }
    assert_eq!(limit_count(&server, "limit_refusals_total", "write_work"), 2.0);

    batch(&server, "cheap", &json!({ "v": 1, "name": "Zoë_1", "host": "münchen.example" }), 10_000).expect(201);
    for row in [json!({ "name": "a".repeat(51) }), json!({ "name": "a€" }), json!({ "host": "ab" })] {
        batch(&server, "cheap", &row, 1).expect_error(422, "VALIDATION_FAILED");
    }
}
