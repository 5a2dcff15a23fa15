//! Tests of filters, sorting, paging and aggregates.

use runnel_storage::Operation;
use runnel_storage::tables::{Aggregate, Function, InsertBatch, Measure, Order};
use serde_json::json;

use super::*;
use crate::support::on_both;

fn seed_sales(db: &Db, rows: Value) {
    let columns = json!({ "shop": { "type": "string", "index": true }, "n": "int", "price": { "type": "decimal", "precision": 2 } });
    deploy(db, json!({ "sales": { "columns": columns } }));
    db.run(InsertBatch { table: "sales".into(), rows: rows.as_array().unwrap().clone() });
}

#[test]
fn operators_compare_by_type() {
    on_both(|db| {
        seed_sales(
            db,
            json!([{ "shop": "Éclair 100%", "n": 9, "price": -10 }, { "shop": "b", "n": 10, "price": "9.5" }, { "n": 11, "price": 10 }]),
        );
        let cases = [
            ("n", Operator::Gt, json!("9"), json!([10, 11])),
            ("n", Operator::Lte, json!(9.5), json!([9])),
            ("price", Operator::Gte, json!("9.50"), json!([10, 11])),
            ("price", Operator::Lt, json!(-9.999), json!([9])),
            ("price", Operator::In, json!(["10.000", 9.5]), json!([10, 11])),
            ("shop", Operator::Eq, json!(null), json!([11])),
            ("shop", Operator::Neq, json!("b"), json!([9, 11])),
            ("shop", Operator::NotIn, json!(["b"]), json!([9, 11])),
            ("shop", Operator::In, json!([]), json!([])),
            ("shop", Operator::Like, json!("éCL"), json!([9])),
            ("shop", Operator::Like, json!("%"), json!([9])),
            ("shop", Operator::Like, json!("*"), json!([])),
        ];
        for (column, op, value, expected) in cases {
            let filter = filter(column, op, value);
            assert_eq!(
                pluck(&db.run(Query { filters: vec![filter.clone()], ..query("sales") }).rows.into(), "n"),
                expected,
                "{filter:?}"
            );
        }
        db.refused(
            Query { filters: vec![filter("n", Operator::Gt, json!("many"))], ..query("sales") },
            "INVALID_QUERY",
        );
        db.refused(Query { filters: vec![filter("m", Operator::Eq, json!(1))], ..query("sales") }, "UNKNOWN_FIELD");
        db.refused(Query { limit: Some(1001), ..query("sales") }, "INVALID_QUERY");
    });
}

#[test]
fn cursors_walk_any_order_without_gaps_or_repeats() {
    on_both(|db| {
        let row = |n: i64| json!({ "n": n, "shop": (n % 4 > 0).then(|| format!("s{}", n % 3)), "price": (n % 5 > 0).then_some(n * 7 % 3 - 1) });
        seed_sales(db, (0..23).map(row).collect());
        for (first, second) in [(false, false), (false, true), (true, false), (true, true)] {
            let order_by = vec![
                Order { column: "shop".into(), descending: first },
                Order { column: "price".into(), descending: second },
            ];
            let sorted = Query { order_by, ..query("sales") };
            let (mut walked, mut cursor) = (Vec::new(), None);
            while walked.is_empty() || cursor.is_some() {
                let page = db.run(Query { limit: Some(3), cursor, ..sorted.clone() });
                assert_eq!(page.total, 23);
                walked.extend(page.rows);
                cursor = page.next_cursor;
            }
            assert_eq!(walked, db.run(sorted).rows);
        }
    });
}

#[test]
fn aggregates_are_exact_for_decimals_and_refuse_to_overflow() {
    on_both(|db| {
        let mut rows = vec![json!({ "shop": "a", "n": 1, "price": 0.1 }); 300];
        rows.extend(vec![json!({ "shop": "b", "price": "-12345678901234567.89" }); 300]);
        rows.extend([json!({ "shop": "b", "n": i64::MAX, "price": "0.01" }), json!({})]);
        seed_sales(db, rows.into());
        let aggregate = |functions: &[Function], column: &str, group_by: &[&str]| Aggregate {
            table: "sales".into(),
            measures: functions.iter().map(|function| Measure { function: *function, column: column.into() }).collect(),
            group_by: group_by.iter().map(|name| (*name).to_owned()).collect(),
            ..Aggregate::default()
        };
        let groups = Value::from(db.run(aggregate(&Function::ALL, "price", &["shop"])).groups);
        assert_eq!(pluck(&pluck(&groups, "group"), "shop"), json!([null, "a", "b"]));
        assert_eq!(pluck(&groups, "count"), json!([1, 300, 301]));
        let results = |function| pluck(&pluck(&groups, function), "price");
        assert_eq!(results("sum"), json!(["0.00", "30.00", "-3703703670370370366.99"]));
        assert_eq!(results("avg"), json!([null, "0.10", "-12304663356712193.91026578073089701"]));
        assert_eq!(results("min"), json!([null, "0.10", "-12345678901234567.89"]));
        assert_eq!(results("max"), json!([null, "0.10", "0.01"]));

        let by_shop =
            db.run(Aggregate { limit: Some(1), offset: Some(1), ..aggregate(&Function::ALL, "n", &["shop"]) });
        let expected = json!({ "group": { "shop": "a" }, "count": 300, "sum": { "n": 300 }, "min": { "n": 1 }, "max": { "n": 1 }, "avg": { "n": 1 } });
        assert_eq!((by_shop.groups, by_shop.has_more), (vec![expected], true));
        db.refused(aggregate(&[Function::Sum], "n", &[]), "INVALID_QUERY");
        db.refused(aggregate(&[Function::Avg], "shop", &[]), "INVALID_QUERY");
    });
}

#[test]
fn only_a_read_of_few_rows_may_use_the_writer() {
    on_both(|db| {
        let is_quick =
            |db: &Db, filters: Vec<Filter>| db.read(|tx| Query { filters, ..query("sales") }.is_quick(tx)).unwrap();
        seed_sales(db, json!([{ "shop": "rare", "n": 1 }]));
        assert!(is_quick(db, vec![]));
        seed_sales(db, vec![json!({ "shop": "common" }); 1001].into());
        let equals = |column: &str, value: Value| vec![filter(column, Operator::Eq, value)];
        let cases = [vec![], equals("n", json!(1)), equals("shop", json!("common")), equals("shop", json!("rare"))];
        assert_eq!(cases.map(|filters| is_quick(db, filters)), [false, false, false, true]);
    });
}
