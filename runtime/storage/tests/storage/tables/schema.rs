//! Tests of schema migrations.

use runnel_flow::table::Source;
use runnel_storage::tables::{Describe, SchemaEdit};
use serde_json::json;

use super::*;
use crate::support::on_both;

fn people(columns: Value) -> Value {
    json!({ "people": { "columns": columns } })
}

#[test]
fn removed_and_renamed_columns_keep_their_values() {
    on_both(|db| {
        let first = people(json!({ "name": "string", "mail": { "type": "string", "unique": true, "required": true } }));
        deploy(db, first.clone());
        let id = add(db, "people", json!({ "name": "a", "mail": "a@example.com" }));
        assert_eq!(deploy(db, first.clone()), [""; 0]);

        let steps = deploy(db, people(json!({ "name": "string" })));
        assert_eq!(steps, ["hide `mail`, and keep its values", "drop the unique index on `mail`"]);
        assert_eq!(get(db, "people", &id, &[]).get("mail"), None);
        db.refused(insert("people", json!({ "mail": "x" })), "VALIDATION_FAILED");
        db.reopen();
        deploy(db, first.clone());
        assert_eq!(column(db, "people", "mail"), json!(["a@example.com"]));

        // The new name is first deployed without `was`, which adds an empty column.
        deploy(db, people(json!({ "name": "string", "email": "string" })));
        assert_eq!(column(db, "people", "email"), json!([null]));
        let renamed = people(json!({ "name": "string", "email": { "type": "string", "was": "mail" } }));
        deploy(db, renamed.clone());
        assert_eq!(column(db, "people", "email"), json!(["a@example.com"]));
        assert_eq!(deploy(db, renamed), [""; 0]);

        assert!(deploy(db, first).contains(&"rename `email` to `mail`".to_owned()));
        assert_eq!(column(db, "people", "mail"), json!(["a@example.com"]));
    });
}

#[test]
fn only_type_changes_that_keep_every_value_pass() {
    on_both(|db| {
        let declare =
            |a: &str, b: Value, c: &str| people(json!({ "a": { "type": a, "unique": true }, "b": b, "c": c }));
        deploy(db, declare("int", json!("int"), "string"));
        let numbers = [i64::MIN, -10_000_000_000, -1, 0, 42, i64::MAX];
        for number in numbers {
            add(db, "people", json!({ "a": number, "b": number }));
        }
        add(db, "people", json!({}));
        deploy(db, declare("number", json!("decimal"), "json"));
        assert_eq!(column(db, "people", "a"), numbers.map(Some).into_iter().chain([None]).collect::<Value>());
        assert_eq!(
            column(db, "people", "b"),
            numbers.map(|n| Some(n.to_string())).into_iter().chain([None]).collect::<Value>()
        );
        db.refused(insert("people", json!({ "a": 42 })), "CONFLICT");

        let fine = add(db, "people", json!({ "a": 0.5, "b": "-0.125" }));
        let places = |places: u32| json!({ "type": "decimal", "precision": places });
        let fault = expect_refused(try_deploy(db, declare("int", places(2), "json")), "UNSAFE_MIGRATION");
        assert_eq!(pluck(&fault.details, "column"), json!(["a", "b"]));
        assert_eq!(fault.details[1]["rows"], json!([fine]));
        deploy(db, declare("number", places(3), "json"));
        assert_eq!(column(db, "people", "b")[4], "42.000");
    });
}

#[test]
fn new_constraints_that_rows_break_are_refused_together_naming_the_rows() {
    on_both(|db| {
        deploy(db, people(json!({ "name": "string", "team": "string" })));
        let ids = [("a", json!("x")), ("a", json!(null)), ("b", json!(""))]
            .map(|(name, team)| add(db, "people", json!({ "name": name, "team": team })));
        let before = db.run(Describe { table: "people".into() });
        let strict = people(
            json!({ "name": { "type": "string", "unique": true }, "team": { "type": "string", "required": true }, "more": "int" }),
        );
        let fault = expect_refused(try_deploy(db, strict), "UNSAFE_MIGRATION");
        assert_eq!(pluck(&fault.details, "rows"), json!([[ids[1], ids[2]], [ids[0], ids[1]]]));
        assert!(fault.message.contains(&ids[2]), "{fault}");
        assert_eq!(db.run(Describe { table: "people".into() }), before);

        deploy(
            db,
            json!({ "people": {
            "columns": {
                "name": "string",
                "team": "string",
                "level": { "type": "int", "required": true, "default": 3 },
                "token": { "type": "uuid", "unique": true, "required": true, "default": "{{ uuid() }}" },
                "badge": { "type": "string", "computed": "{{ row.name }}{{ row.level }}" },
            },
            "indexes": [{ "columns": ["name", "team"], "unique": true }],
        } }),
        );
        assert_eq!(column(db, "people", "badge"), json!(["a3", "a3", "b3"]));
        let fault = db.refused(insert("people", json!({ "name": "a", "team": "x" })), "CONFLICT");
        assert!(fault.message.contains("`name` and `team` are unique together"), "{fault}");
    });
}

#[test]
fn what_another_flow_or_the_api_declared_stays() {
    on_both(|db| {
        let deploy_as = |flow: &str, table: Value| {
            let mut spec = TableSpec::from_json("people", &table).unwrap();
            spec.sources = Vec::<Source>::from([spec.as_source(Some(flow))]);
            db.write(move |tx| tables::deploy(tx, &[spec])).unwrap();
            let info = db.run(Describe { table: "people".into() });
            (info.columns.into_iter().map(|column| column.spec.name).collect::<String>(), info.features.audit)
        };
        deploy_as("one", json!({ "columns": { "a": "int", "b": "int" }, "audit": true }));
        let extra = runnel_flow::ColumnSpec::from_json("x", &json!("int")).unwrap();
        db.write(|tx| SchemaEdit::AddColumn("people".into(), extra.into()).apply(tx)).unwrap();
        assert_eq!(deploy_as("two", json!({ "columns": { "b": "int", "c": "int" } })), ("abxc".into(), true));
        assert_eq!(deploy_as("one", json!({ "columns": { "d": "int" } })), ("bxcd".into(), false));
    });
}

#[test]
fn what_a_rule_or_relation_needs_cannot_be_taken_away() {
    on_both(|db| {
        let declare = |key: &str, default: Value| {
            json!({
                "teams": {
                    "columns": { "name": "string", "size": { "type": "int", "default": default } },
                    "rules": [{ "check": "row.size > 0" }],
                    "relations": { "people": { "type": "one_to_many", "table": "people", "key": key } },
                },
                "people": { "columns": { "team": "string", "name": "string" } },
            })
        };
        let fault = expect_refused(try_deploy(db, declare("taem", json!("many"))), "UNSAFE_MIGRATION");
        assert!(
            fault.message.contains("did you mean `team`") && fault.message.contains("a default is wrong"),
            "{fault}"
        );
        deploy(db, declare("team", json!(1)));
        let remove = |table: &str, column: &str| SchemaEdit::RemoveColumn(table.into(), column.into());
        for edit in [remove("teams", "size"), remove("people", "team"), SchemaEdit::Drop("people".into())] {
            expect_refused(db.write(move |tx| edit.apply(tx)), "UNSAFE_MIGRATION");
        }
        for table in ["teams", "people"] {
            db.write(move |tx| SchemaEdit::Drop(table.into()).apply(tx)).unwrap();
            db.refused(query(table), "TABLE_NOT_FOUND");
        }
    });
}

#[test]
fn a_table_with_soft_delete_gets_its_index_even_if_it_was_created_without() {
    on_both(|db| {
        let index = "index of the rows that are not deleted";
        let notes =
            |soft_delete: bool| json!({ "notes": { "columns": { "text": "string" }, "soft_delete": soft_delete } });
        assert!(deploy(db, notes(true)).contains(&format!("add the {index}")));
        assert!(!db.write(tables::lacks_indexes).unwrap());
        assert!(deploy(db, notes(false)).contains(&format!("drop the {index}")));

        // This is the table as release 0.1 stored it.
        let released =
            "UPDATE user_table SET definition = json_set(definition, '$.features.soft_delete', json('true'))";
        db.write(move |tx| Ok(tx.execute_script(released)?)).unwrap();
        assert!(db.write(tables::lacks_indexes).unwrap());
        let steps = db.write(tables::add_missing_indexes).unwrap();
        assert!(steps[0].sql.ends_with("(_id, _deleted_at) WHERE _deleted_at IS NULL;"), "{}", steps[0].sql);
        assert!(!db.write(tables::lacks_indexes).unwrap());
    });
}
