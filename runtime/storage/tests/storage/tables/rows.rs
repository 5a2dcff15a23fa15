//! Tests of column types, and of writes to tables without features.

use runnel_storage::tables::{InsertBatch, InsertWithId, Load, Upsert};
use serde_json::json;
use ulid::Ulid;

use super::*;
use crate::support::{START, on_both};

#[test]
fn every_type_reads_back_as_it_was_meant_and_refuses_other_values() {
    // Each case is a type, a value to write, the value that is read back, and a value that is refused.
    let cases = [
        ("text", json!("a\0'); DROP--"), json!("a\0'); DROP--"), json!(5)),
        ("float", json!(1.5), json!(1.5), json!("1.5")),
        ("number", json!(i64::MAX), json!(i64::MAX), json!(u64::MAX)),
        ("bigint", json!(i64::MIN), json!(i64::MIN), json!(1.5)),
        (
            "decimal",
            json!("-99999999999999999999.000000000000000001"),
            json!("-99999999999999999999.000000000000000001"),
            json!(0.1 + 0.2),
        ),
        ("decimal", json!(19.99), json!("19.99"), json!("1e3")),
        ("decimal", json!("-0.0"), json!("0"), json!("100000000000000000000")),
        ("boolean", json!(false), json!(false), json!(0)),
        ("timestamp", json!("1970-01-01T01:00:01+01:00"), json!(1000), json!("yesterday")),
        ("date", json!("2024-02-29"), json!("2024-02-29"), json!("2023-02-29")),
        (
            "uuid",
            json!("123E4567-e89b-12d3-a456-426614174000"),
            json!("123e4567-e89b-12d3-a456-426614174000"),
            json!("123e4567"),
        ),
    ];
    on_both(|db| {
        let columns: Value = cases.iter().enumerate().map(|(index, case)| (format!("c{index}"), case.0)).collect();
        // The second table has a feature, so its writes go through the row-by-row pipeline.
        deploy(db, json!({ "plain": { "columns": columns }, "audited": { "columns": columns, "audit": true } }));
        for table in ["plain", "audited"] {
            for (index, (_, written, read, wrong)) in cases.iter().enumerate() {
                let name = format!("c{index}");
                let id = add(db, table, json!({ &name: written }));
                assert_eq!(get(db, table, &id, &[])[&name], *read);
                let found =
                    db.run(Query { filters: vec![filter(&name, Operator::Eq, written.clone())], ..query(table) });
                assert_eq!(pluck(&found.rows.into(), "_id"), json!([id]));
                let fault = db.refused(insert(table, json!({ &name: wrong })), "VALIDATION_FAILED");
                assert_eq!(violations(&fault), [format!("{name}:type")]);
            }
        }
    });
}

#[test]
fn a_batch_is_stored_whole_or_not_at_all_and_names_its_bad_rows() {
    on_both(|db| {
        for (table, qty) in [("plain", json!("int")), ("defaulted", json!({ "type": "int", "default": 1 }))] {
            deploy(
                db,
                json!({ table: { "columns": { "sku": { "type": "string", "required": true, "unique": true }, "qty": qty } } }),
            );
            let batch = |rows: Value| InsertBatch { table: table.into(), rows: rows.as_array().unwrap().clone() };
            let fault =
                db.refused(batch(json!([{ "sku": "a" }, { "sku": "", "qyt": 1 }, { "sku": 5 }])), "VALIDATION_FAILED");
            assert_eq!(violations(&fault), ["qyt:unknown", "sku:required", "sku:type"]);
            assert_eq!(pluck(&fault.details, "row"), json!([1, 1, 2]));
            assert!(fault.message.contains("did you mean `qty`"), "{fault}");

            let many = |last: &str| {
                batch((0..900).map(|n| json!({ "sku": format!("s{n}") })).chain([json!({ "sku": last })]).collect())
            };
            assert_eq!(db.refused(many("s3"), "CONFLICT").details[0]["row"], 900);
            assert_eq!(db.run(query(table)).total, 0);
            assert_eq!(db.run(many("last")).len(), 901);

            let upsert = |row| db.run(Upsert { table: table.into(), row, key: None });
            let changed = upsert(json!({ "sku": "s7", "qty": 7 }));
            assert!(!changed.created && upsert(json!({ "sku": "new" })).created);
            assert_eq!(get(db, table, &changed.row_id.to_string(), &[])["qty"], 7);
        }
    });
}

#[test]
fn rows_that_are_inserted_with_an_id_or_loaded_keep_their_ids_and_times() {
    on_both(|db| {
        deploy(db, json!({ "log": { "columns": { "n": "int" } }, "copy": { "columns": { "n": "int" } } }));
        let (id, execution) = (Ulid::from_parts(START as u64 - 5000, 7), Ulid::from_parts(1, 1));
        let with_id = InsertWithId { table: "log".into(), id, execution: Some(execution), row: json!({ "n": 1 }) };
        assert!(db.run(with_id.clone()) && !db.run(with_id));
        let rows = db.run(query("log")).rows;
        let at = START - 5000;
        assert_eq!(
            rows,
            [json!({ "_id": id, "n": 1, "_created_at": at, "_updated_at": at, "_execution_id": execution })]
        );

        let load = Load { table: "copy".into(), rows: rows.clone() };
        db.run(load.clone());
        assert_eq!(db.run(query("copy")).rows, rows);
        assert_eq!(violations(&db.refused(load, "CONFLICT")), ["_id:unique"]);
    });
}
