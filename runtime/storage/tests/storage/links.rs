//! Links between entities.

use runnel_storage::data::audit::{self, Subject};
use runnel_storage::links::{Delete, Direction, Entity, List, ListNamespaces, Lookup, Upsert};
use serde_json::json;

use crate::support::{Db, on_both};

/// Reads `type:id`.
fn entity(text: &str) -> Entity {
    let (kind, id) = text.split_once(':').unwrap();
    Entity { kind: kind.into(), id: id.into() }
}

fn link(from: &str, relation: &str, to: &str) -> Upsert {
    let relation = Some(relation.into());
    Upsert { namespace: "n".into(), from: entity(from), to: entity(to), relation, ..Upsert::default() }
}

fn lookup(from: &str, direction: Direction) -> Lookup {
    Lookup { namespace: "n".into(), from: entity(from), direction, ..Lookup::default() }
}

fn found(db: &Db, lookup: Lookup) -> Vec<String> {
    db.run(lookup)
        .into_iter()
        .map(|edge| format!("{} {}:{}", edge.relation, edge.entity.kind, edge.entity.id))
        .collect()
}

fn create_links(db: &Db) {
    db.run(link("task:a", "mirrors", "task:b"));
    db.run(link("user:u", "owns", "task:a"));
    db.run(link("task:a", "blocks", "task:b"));
    db.run(link("task:a", "repeats", "task:a"));
    db.run(link("task:a", "mirrors", "ticket:b"));
    db.run(Upsert { namespace: "other".into(), ..link("task:a", "mirrors", "task:z") });
}

#[test]
fn the_same_edge_keeps_its_id_and_takes_the_new_attributes() {
    on_both(|db| {
        let plain = Upsert { relation: None, ..link("task:a", "", "task:b") };
        let first = db.run(Upsert { attributes: Some(json!({"a": 1})), ..plain.clone() });
        let second = db.run(Upsert { attributes: Some(json!({"b": 2})), ..plain.clone() });
        assert_eq!((first.created, second.created, second.link_id), (true, false, first.link_id));
        db.refused(Upsert { attributes: Some(json!([1])), ..plain.clone() }, "VALIDATION_ERROR");
        db.refused(Upsert { attributes: Some(json!({"a": "x".repeat(300_000)})), ..plain }, "VALIDATION_ERROR");
        db.reopen();
        let matches = db.run(lookup("task:a", Direction::Forward));
        assert_eq!((matches.len(), &*matches[0].relation, &matches[0].attributes), (1, "related", &json!({"b": 2})));
        assert!(db.run(link("task:b", "related", "task:a")).created);
    });
}

#[test]
fn a_lookup_gives_each_edge_once_and_oldest_first() {
    on_both(|db| {
        create_links(db);
        let either = lookup("task:a", Direction::Either);
        assert_eq!(
            found(db, lookup("task:a", Direction::Forward)),
            ["mirrors task:b", "blocks task:b", "repeats task:a", "mirrors ticket:b"]
        );
        assert_eq!(found(db, lookup("task:a", Direction::Reverse)), ["owns user:u", "repeats task:a"]);
        assert_eq!(
            found(db, either.clone()),
            ["mirrors task:b", "owns user:u", "blocks task:b", "repeats task:a", "mirrors ticket:b"]
        );
        assert_eq!(found(db, Lookup { limit: Some(2), ..either.clone() }), ["mirrors task:b", "owns user:u"]);
        assert_eq!(found(db, Lookup { to_type: Some("user".into()), ..either.clone() }), ["owns user:u"]);
        assert_eq!(found(db, Lookup { relation: Some("blocks".into()), ..either }), ["blocks task:b"]);
    });
}

#[test]
fn a_delete_needs_an_end_and_matches_all_that_is_given() {
    on_both(|db| {
        create_links(db);
        let any = Delete { namespace: "n".into(), ..Delete::default() };
        let (from, to) = (Some(entity("task:a")), Some(entity("task:b")));
        db.refused(Delete { relation: Some("mirrors".into()), ..any.clone() }, "VALIDATION_ERROR");
        assert_eq!(db.run(Delete { from: to.clone(), ..any.clone() }), 0);
        assert_eq!(db.run(Delete { to, relation: Some("blocks".into()), ..any.clone() }), 1);
        let once = Delete { from, idempotency_key: Some("e".into()), ..any };
        assert_eq!(db.run(once.clone()), 3);
        db.run(link("task:a", "mirrors", "task:c"));
        assert_eq!(db.run(once), 3);

        let counts: Vec<_> = db.run(ListNamespaces).into_iter().map(|one| (one.namespace, one.count)).collect();
        assert_eq!(counts, [("n".into(), 2), ("other".into(), 1)]);
        let namespace = Some("n".into());
        let audit_log =
            db.run(audit::List { subject: Subject::Links, namespace, key: None, limit: None, cursor: None });
        assert_eq!((audit_log.items.len(), &audit_log.items[1].details["deleted_count"]), (9, &json!(3)));
    });
}

#[test]
fn a_listing_is_filtered_and_stable_under_writes() {
    on_both(|db| {
        create_links(db);
        let (from_type, to_type) = (Some("task".into()), Some("task".into()));
        let list = List { namespace: "n".into(), from_type, to_type, limit: Some(2), ..List::default() };
        let first = db.run(list.clone());
        db.run(Delete { namespace: "n".into(), to: Some(entity("task:b")), ..Delete::default() });
        db.run(link("task:c", "follows", "task:a"));
        let second = db.run(List { cursor: first.next_cursor, ..list });
        let relations: Vec<_> = first.items.iter().chain(&second.items).map(|edge| &edge.relation).collect();
        assert_eq!(relations, ["mirrors", "blocks", "repeats", "follows"]);
        assert_eq!(second.next_cursor, None);
    });
}
