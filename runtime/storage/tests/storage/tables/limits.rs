//! The work limit of a write, the quota within one write, and the caches after a refusal.

use runnel_storage::tables::{Import, InsertBatch};
use runnel_storage::{Tx, space};
use serde_json::json;

use super::*;
use crate::support::{key, on_both};

/// An expression that is charged for 30 MB, but takes little time.
const COSTLY: &str = "('x' * 1000 * (30000 + row.v)) == ''";

fn batch(table: &str, rows: usize) -> InsertBatch {
    InsertBatch { table: table.into(), rows: vec![json!({ "v": 1 }); rows] }
}

fn import(db: &Db, table: &'static str, rows: u64, row: Value) -> Result<u64> {
    db.write(move |tx| {
        let actor = key("admin", &["admin"]);
        let mut import = Import::begin(tx, &actor, table, false)?;
        (0..rows).try_for_each(|line| import.add(line, row.clone()))?;
        Ok(import.finish()?.added)
    })
}

#[test]
fn all_that_is_evaluated_for_the_rows_of_a_write_shares_one_limit() {
    on_both(|db| {
        let hook = json!({ "h": { "url": "https://example.com", "when": COSTLY } });
        let tables = json!({
            "computed": { "columns": { "v": "int", "c": { "type": "boolean", "computed": COSTLY } } },
            "ruled": { "columns": { "v": "int" }, "rules": [{ "check": format!("not ({COSTLY})") }] },
            "hooked": { "columns": { "v": "int" }, "webhooks": hook },
        });
        deploy(db, tables);
        for table in ["computed", "ruled", "hooked"] {
            assert!(db.refused(batch(table, 10_000), "CHANGE_TOO_LARGE").message.contains("smaller parts"));
            db.run(batch(table, 2));
            assert_eq!(column(db, table, "v"), json!([1, 1]));
        }
        expect_refused(import(db, "computed", 10_000, json!({ "v": 1 })), "CHANGE_TOO_LARGE");
    });
}

#[test]
fn an_import_of_any_length_may_do_a_little_work_for_each_row() {
    on_both(|db| {
        // The rows are charged for a little more than the limit. Only the import has an allowance that covers the rest.
        let computed = json!({ "type": "boolean", "computed": "(row.text * 500) == ''" });
        deploy(db, json!({ "t": { "columns": { "text": "string", "c": computed } } }));
        let row = json!({ "text": "x".repeat(1000) });
        db.refused(InsertBatch { table: "t".into(), rows: vec![row.clone(); 2200] }, "CHANGE_TOO_LARGE");
        assert_eq!(import(db, "t", 2200, row).unwrap(), 2200);
    });
}

#[test]
fn closing_the_database_stops_a_write_that_has_much_to_do() {
    on_both(|db| {
        deploy(db, json!({ "t": { "columns": { "v": "int" } } }));
        let endless = db.database().write(|tx| {
            let actor = key("admin", &["admin"]);
            let mut import = Import::begin(tx, &actor, "t", false)?;
            (0..u64::MAX).try_for_each(|line| import.add(line, json!({ "v": 1 })))
        });
        db.reopen();
        assert!(matches!(db.wait(endless), Err(Error::Closed)));
        assert_eq!(column(db, "t", "v"), json!([]));
    });
}

#[test]
fn one_write_cannot_go_far_beyond_the_quota() {
    on_both(|db| {
        deploy(db, json!({ "t": { "columns": { "v": "int", "text": "string" } } }));
        db.run(batch("t", 1000));
        db.database().set_quota(2 << 20);
        let text = "x".repeat(100_000);
        expect_refused(import(db, "t", u64::MAX, json!({ "text": text })), "LIMIT_EXCEEDED");
        let all = Selection::Matching(vec![filter("v", Operator::Eq, json!(1))]);
        db.refused(Update { table: "t".into(), selection: all, changes: json!({ "text": text }) }, "LIMIT_EXCEEDED");
        let wider = json!({ "v": "int", "text": "string", "more": { "type": "string", "default": text } });
        expect_refused(try_deploy(db, json!({ "t": { "columns": wider } })), "LIMIT_EXCEEDED");
        assert!(db.read(space::used_bytes).unwrap() < 1 << 20);
        add(db, "t", json!({ "text": text }));
    });
}

#[test]
fn a_refusal_drops_only_the_caches_of_what_it_changed() {
    #[derive(Default)]
    struct Marker(bool);

    on_both(|db| {
        deploy(db, json!({ "t": { "columns": { "name": { "type": "string", "pattern": r"^\w{1,50}$" } } } }));
        let mark = |tx: &mut Tx| Ok(std::mem::replace(&mut tx.cache::<Marker>().0, true));
        db.write(mark).unwrap();
        db.refused(insert("t", json!({ "name": "two words" })), "VALIDATION_FAILED");
        assert!(db.write(mark).unwrap());

        let spec = TableSpec::from_json("t", &json!({ "columns": { "other": "string" } })).unwrap();
        let undone = db.write(move |tx| {
            tx.dry_run(|tx| {
                tables::deploy(tx, &[spec])?;
                runnel_storage::Operation::apply(insert("t", json!({ "other": "a" })), tx, &key("admin", &["admin"]))
            })
        });
        undone.unwrap();
        add(db, "t", json!({ "name": "Zoë" }));
    });
}
