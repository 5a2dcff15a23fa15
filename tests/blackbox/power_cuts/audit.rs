//! Whether a server stands by the answers that it gave before a power cut.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::recording::{Answer, Kind, TENANTS, order_name, request};
use crate::support::{Server, wait_until};

/// How many of the latest requests with a key are sent again.
const REPEATS: usize = 4;

/// Gives those of `answers` that no longer hold. It panics if a tenant's data contradicts itself.
pub fn lost<'a>(server: &Server, answers: &[&'a Answer]) -> Vec<&'a Answer> {
    let tenants = BTreeMap::from(TENANTS.map(|tenant| (tenant, Stored::read(server, tenant))));
    let holds = |answer: &Answer| {
        let (body, stored) = (&answer.body, || &tenants[answer.tenant.as_str()]);
        let row = || stored().rows.get(&order_name(answer.number));
        let counter = || server.api("GET", "/api/store/stats/orders").header("runnel-tenant", &answer.tenant);
        match answer.kind {
            Kind::Sync | Kind::Keyed => {
                row().is_some_and(|row| row["_id"] == body["id"] && row["seq"] == body["count"])
            }
            Kind::Async => row().is_some() && stored().completed.contains(answer.ids()[0]),
            Kind::WriteRow => row() == Some(body),
            Kind::ReadRows => {
                let is_stored = |row: &Value| stored().rows.get(row["order"].as_str().unwrap()) == Some(row);
                body["rows"].as_array().unwrap().iter().all(is_stored)
            }
            Kind::ReadCounter => body["value"].as_u64().unwrap() <= stored().completed.len() as u64,
            Kind::NewKey => counter().key(body["key"].as_str().unwrap()).send().status == 200,
            Kind::NewTenant => counter().send().json()["value"] == answer.number,
        }
    };
    let mut lost: Vec<_> = answers.iter().copied().filter(|answer| !holds(answer)).collect();
    let keyed = answers.iter().copied().rev().filter(|answer| answer.kind == Kind::Keyed).take(REPEATS);
    lost.extend(keyed.filter(|answer| {
        request(server, Kind::Keyed, &answer.tenant, answer.number).send().expect(200).json() != answer.body
    }));
    lost
}

/// What a tenant has once its runs have ended.
struct Stored {
    /// By the name of the order.
    rows: BTreeMap<String, Value>,
    /// The ids of the runs.
    completed: BTreeSet<String>,
}

impl Stored {
    /// Also checks that each run has counted once and stored one row.
    fn read(server: &Server, tenant: &str) -> Self {
        let get = |path: &str| server.api("GET", path).header("runnel-tenant", tenant).send().expect(200).json();
        let runs = |status| run_ids(server, tenant, status);
        wait_until("all runs to end", || runs("queued").is_empty() && runs("running").is_empty());
        assert_eq!(runs("failed"), BTreeSet::new());

        let (mut rows, mut cursor) = (BTreeMap::new(), Some(String::new()));
        while let Some(from) = cursor {
            let page = get(&format!("/api/tables/orders/rows?limit=1000{from}"));
            for row in page["rows"].as_array().unwrap() {
                let earlier = rows.insert(row["order"].as_str().unwrap().to_owned(), row.clone());
                assert_eq!(earlier, None, "an order was stored twice");
            }
            cursor = page["next_cursor"].as_str().map(|next| format!("&cursor={next}"));
        }
        let completed = runs("completed");
        let mut counts: Vec<_> = rows.values().filter_map(|row| row["seq"].as_u64()).collect();
        counts.sort_unstable();
        assert_eq!(counts, Vec::from_iter(1..=completed.len() as u64), "the rows and runs of {tenant} differ");
        assert_eq!(get("/api/store/stats/orders")["value"], completed.len(), "the counter and runs of {tenant} differ");
        Self { rows, completed }
    }
}

fn run_ids(server: &Server, tenant: &str, status: &str) -> BTreeSet<String> {
    let (mut ids, mut cursor) = (BTreeSet::new(), Value::Null);
    loop {
        let list = server.api("POST", "/runnel.v1.ExecutionService/ExecutionList").header("runnel-tenant", tenant);
        let page = list.json(&json!({ "status": status, "limit": 1000, "cursor": cursor })).send().expect(200).json();
        ids.extend(page["executions"].as_array().into_iter().flatten().map(|run| run["id"].as_str().unwrap().into()));
        cursor = page["nextCursor"].clone();
        if cursor.is_null() {
            return ids;
        }
    }
}
