//! Tests of rules, states, permissions and the audit trail.

use runnel_storage::tables::{AuditTrail, Count, Load, Save, Target};
use serde_json::json;

use super::*;
use crate::support::{key, on_both};

#[test]
fn rules_see_the_whole_row_and_report_together_in_order_of_priority() {
    on_both(|db| {
        deploy(
            db,
            json!({ "items": {
            "columns": {
                "total": { "type": "decimal", "precision": 2, "computed": "row.net * 1.19" },
                "net": { "type": "decimal", "precision": 2, "computed": "row.price * row.qty" },
                "code": { "type": "string", "required": true, "pattern": "^[A-Z]", "min_length": 2, "max_length": 3 },
                "size": { "type": "string", "enum": ["s", "m"], "default": "m" },
                "price": { "type": "decimal", "precision": 2, "min": "0.01" },
                "qty": { "type": "int", "default": 1 },
            },
            "rules": [
                { "check": "row.total is none or row.total < 100", "field": "total", "message": "too dear", "priority": 2 },
                { "field": "qty", "max": 50, "priority": 1 },
                { "check": "row.code != 'OLD'", "stop_on_fail": true, "priority": -1 },
                { "check": "false", "enabled": false },
                { "check": "row.qty == 0", "hook": "before_delete", "message": "still in stock" },
            ],
        } }),
        );
        let refused = |row| violations(&db.refused(insert("items", row), "VALIDATION_FAILED"));
        assert_eq!(
            refused(json!({ "code": "x", "size": "xl", "price": 3, "qty": 51 })),
            ["code:min_length", "code:pattern", "size:enum", "qty:max", "total:check"]
        );
        assert_eq!(refused(json!({ "code": "OLD", "price": 3, "qty": 51 })), [":check"]);
        // Computed columns and rules that read a refused value report no further violations.
        assert_eq!(refused(json!({ "price": "0.001" })), ["price:precision", "code:required"]);
        assert_eq!(refused(json!({ "code": "AB", "price": 0 })), ["price:min"]);

        let id = add(db, "items", json!({ "code": "Aéé", "price": 0.1, "qty": 3, "total": "ignored" }));
        let row = get(db, "items", &id, &[]);
        assert_eq!([&row["net"], &row["total"], &row["size"]], ["0.30", "0.36", "m"]);
        let fault = db.refused(update("items", &id, json!({ "price": 30 })), "VALIDATION_FAILED");
        assert_eq!(pluck(&fault.details, "message"), json!(["too dear"]));
        assert_eq!(get(db, "items", &add(db, "items", json!({ "code": "AB" })), &[])["total"], Value::Null);

        assert!(db.refused(delete("items", &id), "VALIDATION_FAILED").message.contains("still in stock"));
        db.run(update("items", &id, json!({ "qty": 0 })));
        assert_eq!(db.run(delete("items", &id)), 1);
    });
}

#[test]
fn a_transition_happens_with_all_its_effects_or_not_at_all() {
    on_both(|db| {
        deploy(
            db,
            json!({
                "orders": {
                    "columns": { "state": "string", "total": "int", "by": "string" },
                    "audit": true,
                    "states": { "column": "state", "initial": "open", "transitions": [{
                        "from": "open", "to": "paid", "guard": "row.total > 0", "roles": ["Cashier"],
                        "set": { "by": "{{ user.name }}" },
                        "create": { "table": "ledger", "row": { "order": "{{ row._id }}", "amount": "{{ row.total }}" } },
                    }] },
                },
                "ledger": { "columns": { "order": "string", "amount": { "type": "int", "max": 100 } }, "permissions": [] },
            }),
        );
        assert_eq!(
            violations(&db.refused(insert("orders", json!({ "state": "paid" })), "VALIDATION_FAILED")),
            ["state:state_machine"]
        );
        let id = add(db, "orders", json!({ "total": 0 }));
        let pay = |total: i64, role: &str| {
            db.perform(update("orders", &id, json!({ "state": "paid", "total": total })), key("till", &[role]))
        };
        expect_refused(pay(5, "guest"), "PERMISSION_DENIED");
        assert!(expect_refused(pay(0, "cashier"), "VALIDATION_FAILED").message.contains("row.total > 0"));
        assert_eq!(expect_refused(pay(101, "cashier"), "VALIDATION_FAILED").details[0]["path"], "ledger");
        assert_eq!(column(db, "orders", "state"), json!(["open"]));

        // The second update does not change the state, so it creates no second ledger row.
        assert_eq!((pay(5, "cashier").unwrap(), pay(5, "cashier").unwrap()), (1, 1));
        assert_eq!(column(db, "ledger", "order"), json!([id]));
        for state in [json!("open"), Value::Null] {
            db.refused(update("orders", &id, json!({ "state": state })), "VALIDATION_FAILED");
        }
        let trail = db.run(AuditTrail { table: "orders".into(), row: Some(id.clone()), ..AuditTrail::default() }).items;
        assert_eq!(trail.iter().map(|entry| entry.action.as_str()).collect::<Vec<_>>(), ["create", "update"]);
        assert_eq!(trail[1].api_key.as_deref(), Some("till"));
        let changes = json!({ "state": { "old": "open", "new": "paid" }, "total": { "old": 0, "new": 5 }, "by": { "old": null, "new": "till" } });
        assert_eq!(trail[1].changes, changes);

        let load = Load { table: "orders".into(), rows: vec![json!({ "state": "paid" })] };
        expect_refused(db.perform(load.clone(), key("till", &["cashier"])), "VALIDATION_FAILED");
        db.run(load);
    });
}

#[test]
fn any_permission_that_matches_is_enough_on_every_way_to_a_row() {
    on_both(|db| {
        deploy(
            db,
            json!({ "notes": {
            "columns": { "owner": "string", "level": "int" },
            "audit": true,
            "permissions": [
                { "roles": ["staff"], "actions": ["read", "create", "update", "delete"], "where": { "owner": "{{ user.name }}" } },
                { "roles": ["staff"], "actions": ["read"], "where": { "level.lt": 2, "owner.neq": "c" } },
                { "roles": ["box"], "actions": ["create"] },
            ],
        } }),
        );
        let [own, open, closed] = [("a", 9), ("b", 1), ("b", 9)]
            .map(|(owner, level)| add(db, "notes", json!({ "owner": owner, "level": level })));
        let staff = || key("a", &["staff"]);
        assert_eq!(pluck(&db.perform(query("notes"), staff()).unwrap().rows.into(), "_id"), json!([own, open]));
        let high =
            Count { table: "notes".into(), filters: vec![filter("level", Operator::Eq, 9.into())], ..Count::default() };
        assert_eq!(db.perform(high, staff()).unwrap(), 1);
        assert_eq!(
            db.perform(Get { table: "notes".into(), id: closed.clone(), ..Get::default() }, staff()).unwrap(),
            None
        );
        expect_refused(db.perform(query("notes"), key("a", &["other"])), "PERMISSION_DENIED");

        expect_refused(db.perform(update("notes", &open, json!({ "owner": "a" })), staff()), "PERMISSION_DENIED");
        expect_refused(db.perform(delete("notes", &closed), staff()), "PERMISSION_DENIED");
        expect_refused(db.perform(insert("notes", json!({ "owner": "b" })), staff()), "PERMISSION_DENIED");
        let all = Selection::Matching(vec![filter("level", Operator::Gt, 0.into())]);
        db.perform(Update { table: "notes".into(), selection: all, changes: json!({ "level": 5 }) }, staff()).unwrap();
        assert_eq!(column(db, "notes", "level"), json!([5, 1, 9]));

        let trail = |row: Option<&String>| {
            db.perform(AuditTrail { table: "notes".into(), row: row.cloned(), ..AuditTrail::default() }, staff())
        };
        assert_eq!(trail(Some(&own)).unwrap().items.len(), 2);
        expect_refused(trail(Some(&closed)), "PERMISSION_DENIED");
        expect_refused(trail(None), "PERMISSION_DENIED");

        let save = Save { table: "notes".into(), target: Target::New, row: json!({ "level": 1 }), include: Vec::new() };
        let saved = db.perform(save, key("form", &["box"])).unwrap().unwrap();
        assert_eq!(saved.row.as_object().unwrap().keys().collect::<Vec<_>>(), ["_id"]);
    });
}
