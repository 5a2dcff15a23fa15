//! The SDK as an author meets it.

use runnel_sdk::http::{Request, Response};
use runnel_sdk::link::{self, Direction, Entity, LookupOptions, Selection, UpsertOptions};
use runnel_sdk::store::{self, ListOptions, SetOptions};
use runnel_sdk::table::{self, Filter, Operator, Order, QueryOptions};
use runnel_sdk::testing::Host;
use runnel_sdk::values::Duration;
use runnel_sdk::{Outcome, Result, Value, export, json, node, session};
use schemars::JsonSchema;
use serde::Deserialize;

export!(pick, fetch);

#[derive(Deserialize, JsonSchema)]
struct Pick {
    /// Where to go.
    port: String,
    #[serde(default)]
    delays: Vec<Duration>,
}

/// Takes a port.
///
/// More about it.
#[node(name = "test.pick", ports = ["left"])]
fn pick(input: Pick) -> Result<Outcome<Vec<u64>>> {
    Ok(Outcome::port(input.port, input.delays.iter().map(|delay| delay.millis).collect()))
}

/// Fetches JSON.
#[node]
fn fetch(url: Value) -> Result<Value> {
    Request::get(url["url"].as_str().unwrap_or_default()).send()?.error_for_status()?.json()
}

#[test]
fn a_node_is_described_by_its_types_and_comments() {
    let [pick, fetch] = &node_types()[..] else { panic!("two nodes are exported") };
    assert_eq!(
        (pick.name, pick.description, pick.ports),
        ("test.pick", "Takes a port.\n\nMore about it.", &["left"][..])
    );
    assert_eq!(pick.input_schema["properties"]["port"], json!({ "description": "Where to go.", "type": "string" }));
    assert_eq!((&pick.input_schema["required"], &pick.output_schema["type"]), (&json!(["port"]), &json!("array")));
    assert_eq!(fetch.name, "fetch");
}

#[test]
fn input_and_ports_are_checked() -> Result<()> {
    let host = Host::new();
    let done = host.run::<pick>(json!({ "port": "left", "delays": ["500ms", "1.5s", "1h30m", "3d"] }))?;
    assert_eq!(done.output, json!([500, 1500, 5_400_000, 259_200_000]));
    for delay in [json!("5"), json!(5), json!("m"), json!("-1s"), json!("1w"), json!("")] {
        let error = host.run::<pick>(json!({ "port": "left", "delays": ["1s", delay] })).unwrap_err();
        assert_eq!(error.details.unwrap().text(), r#"{"field":"delays[1]"}"#);
    }
    assert_eq!(host.run::<pick>(json!({ "port": "right" })).unwrap_err().code, "UNKNOWN_PORT");
    Ok(())
}

#[test]
fn requests_are_answered_only_by_a_mock() -> Result<()> {
    let host = Host::new();
    let get = |url: &str| host.run::<fetch>(json!({ "url": url }));
    assert_eq!(get("http://127.0.0.1/a").unwrap_err().code, "EGRESS_DENIED");
    host.on_request(|request| Ok(Response::new(if request.url.ends_with('a') { 200 } else { 404 }, "[1]")));
    assert_eq!(get("http://127.0.0.1/a")?.output, json!([1]));
    assert_eq!(get("http://127.0.0.1/b").unwrap_err().code, "HTTP_STATUS");
    assert_eq!(host.requests().len(), 3);
    Ok(())
}

#[test]
fn the_fake_store_has_revisions_expiry_pages_and_idempotency() -> Result<()> {
    let host = Host::new();
    let create = SetOptions { if_revision: Some(0), ttl_seconds: Some(5), ..SetOptions::default() };
    assert!(store::set_with("n", "a", "first", &create)?.created);
    assert_eq!(store::set_with("n", "a", "second", &create).unwrap_err().code, "CONFLICT");
    assert_eq!(store::increment("n", "a", 1).unwrap_err().code, "VALIDATION_ERROR");
    for _ in 0..2 {
        assert_eq!(store::increment_with("n", "b", 2.into(), 10.into(), Some("once"))?.value, 12.into());
    }

    let first = store::list("n", &ListOptions { limit: Some(1), ..ListOptions::default() })?;
    let second = store::list("n", &ListOptions { cursor: first.next_cursor, ..ListOptions::default() })?;
    assert_eq!((&*first.items[0].key, &*second.items[0].key, second.next_cursor), ("a", "b", None));

    host.advance(5000);
    assert_eq!((store::get::<String>("n", "a")?, store::delete("n", "a")?), (None, false));
    assert_eq!(store::list_namespaces()?[0].count, 1);
    Ok(())
}

#[test]
fn the_fake_links_go_both_ways() -> Result<()> {
    let _host = Host::new();
    let (a, b) = (Entity::new("task", "a"), Entity::new("task", "b"));
    for (source, target, created) in [(&a, &b, true), (&a, &b, false), (&a, &a, true), (&b, &a, true)] {
        assert_eq!(link::upsert("n", source, target, UpsertOptions::default())?.created, created);
    }
    for (direction, expected) in [(Direction::Forward, "ba"), (Direction::Reverse, "ab"), (Direction::Either, "bab")] {
        let found = link::lookup("n", &a, &LookupOptions { direction, ..LookupOptions::default() })?;
        assert_eq!(found.into_iter().map(|far| far.entity.id).collect::<String>(), expected);
    }
    assert_eq!(link::delete("n", &Selection { source: Some(a), ..Selection::default() }, None)?, 2);
    assert_eq!(link::list("n", &link::ListOptions::default())?.items[0].source, b);
    Ok(())
}

#[test]
fn a_fake_table_filters_sorts_and_keeps_columns_unique() -> Result<()> {
    let _host = Host::new().with_table("t", &["name"]);
    let row = |name: &str, n: f64| json!({ "name": name, "n": n });
    table::insert_batch("t", &[row("a", 1.0), row("b", 2.0), row("c", 3.0)])?;
    assert_eq!(table::insert_batch("t", &[row("d", 4.0), row("a", 5.0)]).unwrap_err().code, "CONFLICT");
    assert!(!table::upsert("t", &row("b", 9.0), None)?.created);

    let filters = vec![Filter::new("n", Operator::Gt, &1)?];
    let order_by = vec![Order { column: "n".into(), descending: true }];
    let page = table::query::<Value>("t", &QueryOptions { filters, order_by, limit: Some(1), ..Default::default() })?;
    assert_eq!((&page.rows[0]["name"], page.total), (&json!("b"), 2));
    assert_eq!(table::count("other", &[]).unwrap_err().code, "NOT_FOUND");
    Ok(())
}

#[test]
fn a_session_exists_only_when_asked_for() -> Result<()> {
    let host = Host::new();
    assert_eq!(session::set_memory("m", &1).unwrap_err().code, "NO_SESSION");
    let _host = host.with_session("chat");
    session::set_variables(&json!({ "a": 1 }))?;
    assert_eq!(session::set_variables(&json!({ "b": 2 }))?.text(), r#"{"a":1,"b":2}"#);
    session::set_memory("m", &[1, 2])?;
    assert_eq!(session::memory("m")?, Some(vec![1, 2]));
    Ok(())
}
