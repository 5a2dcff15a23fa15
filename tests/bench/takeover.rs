//! How soon another instance serves a large remote tenant whose owner was killed.

use std::time::Instant;

use serde_json::{Value, json};

use crate::load::ORDER;
use crate::support::{Server, Sqld, eventually, repo_path};

/// How many rows one statement inserts. A server aborts a transaction that takes more than a few seconds.
const BATCH_ROWS: usize = 20_000;

/// One database of a sqld.
struct Namespace<'a>(&'a Sqld, String);

impl Namespace<'_> {
    /// Runs a statement, and gives the first column of its rows.
    fn query(&self, sql: &str) -> Vec<String> {
        let requests = json!({ "requests": [{ "type": "execute", "stmt": { "sql": sql } }, { "type": "close" }] });
        let reply = self.0.pipeline(&self.1, &requests).send().expect(200).json();
        let rows = reply["results"][0]["response"]["result"]["rows"].as_array();
        let rows = rows.unwrap_or_else(|| panic!("{sql} gave {reply}"));
        rows.iter().map(|row| row[0]["value"].as_str().unwrap().to_owned()).collect()
    }

    /// Inserts `count` copies of a table's newest row, with ids from a moment ago in the column `id`.
    fn copy_row(&self, table: &str, id: &str, count: usize) {
        let others =
            self.query(&format!("SELECT name FROM pragma_table_info('{table}') WHERE name != '{id}'")).join(", ");
        let time = jiff::Timestamp::now().as_millisecond() - 600_000;
        for first in (0..count).step_by(BATCH_ROWS) {
            let last = (first + BATCH_ROWS).min(count) - 1;
            self.query(&format!(
                "INSERT INTO {table} ({id}, {others})
                 WITH RECURSIVE copies(number)
                 AS (SELECT {first} UNION ALL SELECT number + 1 FROM copies WHERE number < {last})
                 SELECT unhex(printf('%012x%020x', {time}, number)), {others}
                 FROM (SELECT * FROM {table} ORDER BY {id} DESC LIMIT 1) CROSS JOIN copies"
            ));
        }
    }
}

pub fn large_tenant(runs: usize, rows: usize) {
    let (sqld, order) = (Sqld::start(), serde_json::from_str::<Value>(ORDER).unwrap());
    let options = sqld.host_all(Server::builder()).env("RUNNEL_MASTER_KEY", &"k".repeat(32));
    let mut owner = options.clone().start();
    owner.deploy_path(repo_path("examples/three-step.flow.yaml"));
    // The first run is slow and is stored in parts. The last one, which is copied, is a single row like most.
    for _ in 0..5 {
        owner.hook("three-step", &order).expect(200);
    }
    let name = owner.cli(["tenant", "limits", "default"]).json()["database_name"].as_str().unwrap().to_owned();
    owner.terminate();

    let database = Namespace(&sqld, name);
    let of_rows =
        "SELECT it.name FROM sqlite_master AS it, pragma_table_info(it.name) AS field WHERE field.name = '_id'";
    database.copy_row("execution", "id", runs);
    database.copy_row(&database.query(of_rows)[0], "_id", rows);
    // The owner starts with an empty data folder, because the database was changed behind the back of the first.
    let mut owner = options.clone().start();
    let place_order = |server: &Server| {
        eventually("an answer", || Some(server.hook("three-step", &order)).filter(|reply| reply.status == 200)).json()
    };
    place_order(&owner);
    let other = options.start();

    let killed = Instant::now();
    owner.kill();
    let (answer, seconds) = (place_order(&other), killed.elapsed().as_secs_f64());
    let stored = other.api("GET", "/api/tables/orders/rows?limit=1").send().expect(200).json();
    assert_eq!(stored["total"], rows as u64 + answer["count"].as_u64().unwrap());
    println!(
        "with {runs} finished runs and {rows} rows, another instance answered {seconds:.1} s after the owner was killed"
    );
}
