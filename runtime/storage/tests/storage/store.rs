//! The key-value store.

use runnel_storage::data::audit::{self, Subject};
use runnel_storage::store::{self, Delete, Get, Increment, List, ListNamespaces, Number, Set, Written};
use runnel_storage::{Actor, Operation};
use serde_json::{Value, json};
use ulid::Ulid;

use crate::support::{Db, START, key, on_both};

fn set(key: &str, value: Value) -> Set {
    Set { namespace: "n".into(), key: key.into(), value, ..Set::default() }
}

fn get(key: &str) -> Get {
    Get { namespace: "n".into(), key: key.into() }
}

fn delete(key: &str) -> Delete {
    Delete { namespace: "n".into(), key: key.into(), idempotency_key: None }
}

fn increment(key: &str, by: Number) -> Increment {
    Increment { namespace: "n".into(), key: key.into(), by, initial: Number::Int(0), idempotency_key: None }
}

fn list() -> List {
    List { namespace: "n".into(), ..List::default() }
}

fn keys(db: &Db, list: List) -> (Vec<String>, Option<String>) {
    let page = db.run(list);
    (page.items.into_iter().map(|entry| entry.key).collect(), page.next_cursor)
}

fn audit_log() -> audit::List {
    audit::List { subject: Subject::Store, namespace: None, key: None, limit: None, cursor: None }
}

#[test]
fn a_value_reads_back_exactly_after_a_restart() {
    on_both(|db| {
        let value = json!({"z": 9_007_199_254_740_993_i64, "a": [null, 0.1, "nul\0 'é' 🙂"]});
        assert_eq!(db.run(set(" k ", value.clone())), Written { revision: 1, created: true });
        db.run(set("null", Value::Null));
        db.reopen();
        assert_eq!(db.run(get("k")).unwrap().value.to_string(), value.to_string());
        assert_eq!(db.run(get("null")).unwrap().value, Value::Null);
        assert_eq!(db.run(Get { namespace: "other".into(), ..get("k") }), None);
    });
}

#[test]
fn a_revision_guards_a_write() {
    on_both(|db| {
        let guarded = |revision| Set { if_revision: Some(revision), ..set("k", json!(revision)) };
        db.refused(guarded(1), "CONFLICT");
        assert_eq!(db.run(guarded(0)), Written { revision: 1, created: true });
        db.refused(guarded(0), "CONFLICT");
        db.advance(5);
        assert_eq!(db.run(guarded(1)), Written { revision: 2, created: false });
        assert_eq!(*db.refused(guarded(1), "CONFLICT").details, json!({"if_revision": 1, "revision": 2}));
        let entry = db.run(get("k")).unwrap();
        assert_eq!((entry.value, entry.created_at, entry.updated_at), (json!(1), START, START + 5));
        assert!(db.run(delete("k")));
        assert!(!db.run(delete("k")));
        assert_eq!(db.run(guarded(0)).revision, 1);
    });
}

#[test]
fn an_expired_key_is_absent_for_every_operation() {
    on_both(|db| {
        for key in ["get", "create", "guard", "count", "delete", "kept"] {
            db.run(Set { ttl_seconds: Some(10), ..set(key, json!(5)) });
        }
        db.run(set("kept", json!(6)));
        db.advance(9_999);
        db.run(increment("get", Number::Int(1)));
        assert_eq!(db.run(get("get")).unwrap().expires_at, Some(START + 10_000));
        db.advance(1);

        assert_eq!(db.run(get("get")), None);
        assert_eq!(keys(db, list()).0, ["kept"]);
        assert_eq!(db.run(ListNamespaces)[0].count, 1);
        assert!(db.run(Set { if_revision: Some(0), ..set("create", json!(1)) }).created);
        db.refused(Set { if_revision: Some(1), ..set("guard", json!(1)) }, "CONFLICT");
        assert_eq!(db.run(increment("count", Number::Int(1))).value, Number::Int(1));
        assert_eq!(db.run(get("count")).unwrap().expires_at, None);
        assert!(!db.run(delete("delete")));
    });
}

#[test]
fn the_sweep_removes_only_what_has_expired_a_batch_at_a_time() {
    on_both(|db| {
        for (key, seconds) in [("a", 1), ("b", 1), ("c", 1), ("later", 2)] {
            db.run(Set { ttl_seconds: Some(seconds), ..set(key, json!(0)) });
        }
        db.advance(1000);
        let swept = [(); 3].map(|()| db.write(|tx| store::sweep(tx, 2)).unwrap());
        assert_eq!(swept, [2, 1, 0]);
        assert_eq!(keys(db, list()).0, ["later"]);
    });
}

#[test]
fn a_counter_is_exact_or_refuses() {
    on_both(|db| {
        let from_ten = Increment { initial: Number::Int(10), ..increment("k", Number::Int(-3)) };
        assert_eq!([db.run(from_ten.clone()).value, db.run(from_ten).value], [Number::Int(7), Number::Int(4)]);
        db.run(increment("cents", Number::Float(0.1)));
        assert_eq!(db.run(increment("cents", Number::Float(0.2))).value, Number::Float(0.3));
        assert_eq!(db.run(increment("cents", Number::Float(0.7))).value, Number::Int(1));
        db.run(set("large", json!(i64::MAX - 1)));
        assert_eq!(db.run(increment("large", Number::Int(1))).value, Number::Int(i64::MAX));
        for value in [json!(i64::MAX), json!("5"), Value::Null, json!("x".repeat(100))] {
            db.run(set("k", value.clone()));
            db.refused(increment("k", Number::Int(1)), "VALIDATION_ERROR");
            assert_eq!(db.run(get("k")).unwrap().value, value);
        }
    });
}

#[test]
fn a_refusal_among_grouped_writes_undoes_only_itself() {
    on_both(|db| {
        let queued: Vec<_> = (0..30)
            .map(|index| {
                db.database().write(move |tx| {
                    let admin = key("admin", &["admin"]);
                    increment("k", Number::Int(1)).apply(tx, &admin)?;
                    Set { if_revision: (index % 3 == 0).then_some(999), ..set("last", json!(index)) }.apply(tx, &admin)
                })
            })
            .collect();
        assert_eq!(queued.into_iter().filter_map(|write| db.wait(write).ok()).count(), 20);
        assert_eq!(db.run(get("k")).unwrap().value, 20);
        assert_eq!(db.run(audit_log()).items.len(), 40);
    });
}

#[test]
fn a_prefix_is_literal() {
    on_both(|db| {
        for key in ["a%1", "a_1", "ab1", "A%2", "a%\u{10ffff}", "é1", "ê"] {
            db.run(set(key, json!(0)));
        }
        let starting = |prefix: &str| keys(db, List { prefix: Some(prefix.into()), ..list() }).0;
        assert_eq!(starting("a%"), ["a%1", "a%\u{10ffff}"]);
        assert_eq!(starting("a_"), ["a_1"]);
        assert_eq!(starting("é"), ["é1"]);
    });
}

#[test]
fn writes_between_pages_neither_repeat_nor_hide_a_key() {
    on_both(|db| {
        for key in ["b", "c", "d", "e"] {
            db.run(set(key, json!(0)));
        }
        let (first, cursor) = keys(db, List { limit: Some(2), ..list() });
        assert_eq!(first, ["b", "c"]);
        db.run(delete("b"));
        db.run(delete("c"));
        db.run(set("a", json!(0)));
        assert_eq!(keys(db, List { limit: Some(2), cursor, ..list() }), (vec!["d".into(), "e".into()], None));
        db.refused(List { cursor: Some("2".into()), ..list() }, "VALIDATION_ERROR");
    });
}

#[test]
fn a_page_of_large_values_is_cut_short_and_goes_on() {
    on_both(|db| {
        for index in 0..44 {
            db.run(set(&format!("{index:02}"), json!("x".repeat(250_000))));
        }
        let (first, cursor) = keys(db, list());
        let (second, end) = keys(db, List { cursor, ..list() });
        assert!(first.len() < 44);
        assert_eq!((first.len() + second.len(), end), (44, None));
    });
}

#[test]
fn an_idempotency_key_gives_the_first_result_for_a_week() {
    on_both(|db| {
        let once = |key| Increment { idempotency_key: Some("event-1".into()), ..increment(key, Number::Int(1)) };
        let first = db.run(once("k"));
        db.run(increment("k", Number::Int(10)));
        db.reopen();
        assert_eq!(db.run(once("k")), first);
        assert_eq!(db.run(get("k")).unwrap().value, 11);
        db.run(once("other"));
        assert_eq!(db.run(get("other")).unwrap().value, 1);
        db.advance(7 * 24 * 3_600_000);
        assert_eq!(db.run(once("k")).value, Number::Int(12));
    });
}

#[test]
fn limits_are_inclusive_and_named() {
    on_both(|db| {
        let sized = |bytes: usize| set("k", json!("x".repeat(bytes - 2)));
        db.run(sized(262_144));
        let details = db.refused(sized(262_145), "VALIDATION_ERROR").details;
        assert_eq!(*details, json!({"field": "value", "size_bytes": 262_145, "max_bytes": 262_144}));
        let nested = |levels| set("k", (0..levels).fold(json!(0), |inner, _| json!([inner])));
        db.run(nested(128));
        assert_eq!(db.run(get("k")).unwrap().value, nested(128).value);
        db.refused(nested(129), "VALUE_TOO_DEEP");
        db.run(set(&"é".repeat(256), json!(0)));
        for key in [&"é".repeat(257), " ", "a\0b"] {
            assert_eq!(db.refused(set(key, json!(0)), "VALIDATION_ERROR").details["field"], "key");
        }
        for seconds in [0, 31_536_001, u64::MAX] {
            db.refused(Set { ttl_seconds: Some(seconds), ..set("k", json!(0)) }, "VALIDATION_ERROR");
        }
        for limit in [0, 201] {
            db.refused(List { limit: Some(limit), ..list() }, "VALIDATION_ERROR");
        }
    });
}

#[test]
fn the_audit_log_shows_who_wrote_what_but_no_value() {
    on_both(|db| {
        let execution = Ulid::from_parts(1, 1);
        db.perform(set("k", json!("private")), Actor::Run { run_id: execution, session: None }).unwrap();
        db.refused(Set { if_revision: Some(0), ..set("k", json!(0)) }, "CONFLICT");
        db.run(set("other", json!(0)));
        db.run(delete("k"));

        let of_key = audit::List { key: Some("k".into()), limit: Some(1), ..audit_log() };
        let newest = db.run(of_key.clone());
        let oldest = db.run(audit::List { cursor: newest.next_cursor, ..of_key });
        assert_eq!((&*newest.items[0].action, newest.items[0].api_key.as_deref()), ("store.delete", Some("admin")));
        assert_eq!((&*oldest.items[0].action, oldest.items[0].execution_id), ("store.set", Some(execution)));
        assert_eq!(oldest.items[0].details, json!({"revision": 1, "created": true}));
        assert_eq!(oldest.next_cursor, None);
        assert_eq!(db.run(audit::List { subject: Subject::Links, ..audit_log() }).items, []);
    });
}
