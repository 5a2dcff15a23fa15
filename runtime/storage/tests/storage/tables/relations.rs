//! Tests of relations, nested writes and soft delete.

use runnel_storage::tables::{Deleted, Purge, Restore, WithTableGrants};
use serde_json::json;

use super::*;
use crate::support::{key, on_both};

fn deploy_shop(db: &Db, on_delete: &str, soft_delete: bool) {
    deploy(
        db,
        json!({
            "orders": {
                "columns": { "name": { "type": "string", "unique": true } },
                "soft_delete": soft_delete,
                "rules": [{ "hook": "after_write", "check": "row.lines | length < 4", "message": "too many lines" }],
                "relations": {
                    "lines": { "type": "one_to_many", "table": "lines", "key": "order", "on_delete": on_delete },
                    "note": { "type": "one_to_one", "table": "notes", "key": "order", "on_delete": "cascade" },
                    "tags": { "type": "many_to_many", "table": "tags" },
                },
            },
            "lines": {
                "columns": { "order": "string", "item": { "type": "string", "required": true } },
                "relations": { "notes": { "type": "one_to_many", "table": "notes", "key": "line", "on_delete": "cascade" } },
                "permissions": [{ "roles": ["packer"], "actions": ["read", "update"], "where": { "item.neq": "gift" } }],
            },
            "notes": { "columns": { "order": "string", "line": "string", "text": "string" }, "soft_delete": true },
            "tags": { "columns": { "name": "string" }, "relations": { "orders": { "type": "many_to_many", "table": "orders" } } },
        }),
    );
}

fn restore(table: &str, id: &str) -> Restore {
    Restore { table: table.into(), id: id.into() }
}

#[test]
fn nested_rows_are_written_in_each_mode_and_pass_their_own_rules() {
    on_both(|db| {
        deploy_shop(db, "cascade", false);
        let fault = db.refused(
            insert("orders", json!({ "name": 1, "lines": [{ "item": "a" }, { "notes": [{ "txet": "" }] }] })),
            "VALIDATION_FAILED",
        );
        assert_eq!(pluck(&fault.details, "path"), json!([null, "lines[1]", "lines[1].notes[0]"]));
        assert_eq!(db.run(query("lines")).total, 0);

        let order = add(db, "orders", json!({ "lines": [{ "item": "a" }, { "item": "b" }] }));
        let other = add(db, "orders", json!({ "lines": [{ "item": "gift" }] }));
        let ids = column(db, "lines", "_id");
        let change = |mode: &str, data: Value| {
            update("orders", &order, json!({ "lines": { "_write_mode": mode, "data": data } }))
        };
        let items = |mode: &str, data: Value| {
            db.run(change(mode, data));
            pluck(&get(db, "orders", &order, &["lines"])["lines"], "item")
        };
        assert_eq!(items("diff", json!([{ "_id": ids[0], "item": "A" }, { "item": "c" }])), json!(["A", "b", "c"]));
        assert_eq!(items("diff", json!([{ "_id": ids[1], "_delete": true }])), json!(["A", "c"]));
        assert_eq!(items("append", json!([{ "_id": ids[0], "item": "no" }, { "item": "d" }])), json!(["A", "c", "d"]));
        assert!(
            db.refused(change("append", json!([{ "item": "e" }])), "VALIDATION_FAILED")
                .message
                .contains("too many lines")
        );
        assert_eq!(items("replace", json!([{ "_id": ids[0] }, { "item": "f" }])), json!(["A", "f"]));
        for foreign in [
            json!({ "_id": ids[2], "_delete": true }),
            json!({ "_id": ids[2], "item": "x" }),
            json!({ "item": "x", "order": other }),
        ] {
            db.refused(change("diff", json!([foreign])), "VALIDATION_FAILED");
        }
        // A row that was read with its related rows can be written back unchanged.
        db.run(update("orders", &order, get(db, "orders", &order, &["lines.notes", "note", "tags"])));
        assert_eq!(column(db, "lines", "item"), json!(["A", "gift", "f"]));

        let packer = || key("p", &["packer"]);
        db.perform(change("diff", json!([{ "_id": ids[0], "item": "B" }])), packer()).unwrap();
        expect_refused(db.perform(change("diff", json!([{ "item": "g" }])), packer()), "PERMISSION_DENIED");
        expect_refused(db.perform(change("replace", json!([])), packer()), "PERMISSION_DENIED");
        let with_lines = Query { include: vec!["lines".into()], ..query("orders") };
        let seen = db.perform(with_lines.clone(), packer()).unwrap().rows;
        assert_eq!([pluck(&seen[0]["lines"], "item"), seen[1]["lines"].clone()], [json!(["B", "f"]), json!([])]);
        expect_refused(db.perform(with_lines.clone(), key("x", &["other"])), "PERMISSION_DENIED");
        db.refused(WithTableGrants { operation: with_lines, tables: vec!["orders".into()] }, "PERMISSION_DENIED");
        db.refused(
            WithTableGrants { operation: change("replace", json!([])), tables: vec!["orders".into()] },
            "PERMISSION_DENIED",
        );
    });
}

#[test]
fn one_to_one_has_one_row_and_many_to_many_changes_only_pairs() {
    on_both(|db| {
        deploy_shop(db, "cascade", false);
        let red = add(db, "tags", json!({ "name": "red" }));
        let first =
            add(db, "orders", json!({ "name": "1", "note": { "text": "a" }, "tags": [red, { "name": "new" }, red] }));
        let second = add(db, "orders", json!({ "name": "2", "tags": [{ "_id": red }] }));
        assert_eq!(pluck(&get(db, "orders", &first, &["tags"])["tags"], "name"), json!(["red", "new"]));
        assert_eq!(pluck(&get(db, "tags", &red, &["orders"])["orders"], "name"), json!(["1", "2"]));
        db.refused(update("orders", &second, json!({ "tags": [first] })), "VALIDATION_FAILED");
        db.run(update("orders", &first, json!({ "tags": { "_write_mode": "replace", "data": [red] } })));
        assert_eq!(column(db, "tags", "name"), json!(["red", "new"]));
        db.run(delete("orders", &second));
        assert_eq!(column(db, "orders_tags", "orders"), json!([first]));
        db.run(delete("tags", &red));
        assert_eq!(db.run(query("orders_tags")).total, 0);

        db.refused(insert("notes", json!({ "order": first })), "CONFLICT");
        let note = |given: Value| {
            db.run(update("orders", &first, json!({ "note": given })));
            get(db, "orders", &first, &["note"])["note"].take()
        };
        let edited = note(json!({ "text": "b" }));
        assert_eq!(column(db, "notes", "text"), json!(["b"]));
        assert_ne!(note(json!({ "_write_mode": "replace", "data": { "text": "c" } }))["_id"], edited["_id"]);
        db.refused(restore("notes", edited["_id"].as_str().unwrap()), "CONFLICT");
        assert_eq!(note(Value::Null), Value::Null);
    });
}

#[test]
fn deleting_restricts_clears_or_cascades() {
    on_both(|db| {
        let order = || add(db, "orders", json!({ "lines": [{ "item": "a", "notes": [{ "text": "n" }] }] }));
        deploy_shop(db, "restrict", false);
        let id = order();
        db.refused(delete("orders", &id), "CONFLICT");
        deploy_shop(db, "set_null", false);
        db.run(delete("orders", &id));
        assert_eq!(column(db, "lines", "order"), json!([null]));
        deploy_shop(db, "cascade", false);
        db.run(delete("orders", &order()));
        assert_eq!([db.run(query("lines")).total, db.run(query("notes")).total], [1, 1]);
        assert_eq!(db.run(Query { deleted: Deleted::Only, ..query("notes") }).total, 1);
    });
}

#[test]
fn restoring_brings_back_exactly_what_the_delete_took() {
    on_both(|db| {
        deploy_shop(db, "cascade", true);
        let notes = json!([{ "text": "kept" }, { "text": "gone before" }]);
        let id = add(
            db,
            "orders",
            json!({ "name": "1", "lines": [{ "item": "a", "notes": notes }], "tags": [{ "name": "t" }] }),
        );
        db.run(delete("notes", column(db, "notes", "_id")[1].as_str().unwrap()));
        let whole = || get(db, "orders", &id, &["lines.notes", "tags"]);
        let before = whole();

        assert_eq!((db.run(delete("orders", &id)), db.run(delete("orders", &id))), (1, 0));
        assert_eq!((whole(), db.run(update("orders", &id, json!({})))), (Value::Null, 0));
        assert_eq!(
            ["orders", "lines", "notes", "orders_tags", "tags"].map(|table| db.run(query(table)).total),
            [0, 0, 0, 0, 1]
        );
        assert!(db.refused(insert("orders", json!({ "name": "1" })), "CONFLICT").message.contains("deleted row"));
        db.refused(restore("lines", before["lines"][0]["_id"].as_str().unwrap()), "CONFLICT");
        assert!(db.run(restore("orders", &id)) && !db.run(restore("orders", &id)));
        assert_eq!(whole(), before);

        db.run(delete("orders", &id));
        let purge = Purge { table: "orders".into(), id: id.clone() };
        expect_refused(db.perform(purge.clone(), key("x", &["other"])), "PERMISSION_DENIED");
        assert!(db.run(purge));
        let left = |table| db.run(Query { deleted: Deleted::Include, ..query(table) }).total;
        assert_eq!(["orders", "lines", "notes", "orders_tags"].map(left), [0; 4]);
    });
}

#[test]
fn a_cascade_ends_on_a_cycle_and_follows_a_long_chain() {
    on_both(|db| {
        let children = json!({ "type": "one_to_many", "table": "tree", "key": "parent", "on_delete": "cascade" });
        deploy(db, json!({ "tree": { "columns": { "parent": "string" }, "relations": { "children": children } } }));
        let root = add(db, "tree", json!({}));
        let leaf = (0..30).fold(root.clone(), |parent, _| add(db, "tree", json!({ "parent": parent })));
        db.run(update("tree", &root, json!({ "parent": leaf })));
        db.run(delete("tree", &root));
        assert_eq!(db.run(query("tree")).total, 0);
    });
}
