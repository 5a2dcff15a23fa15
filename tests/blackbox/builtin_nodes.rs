//! The built-in nodes as compiled components, against a real database.

use serde_json::{Value, json};

use crate::support::{Reply, Server};

/// Runs nodes, given as the YAML lines of a list, and answers with the expression `answer`.
fn run(server: &Server, nodes: &str, answer: &str, body: &Value) -> Reply {
    let nodes: String =
        nodes.lines().map(|line| format!("{}\n", line.strip_prefix("        ").unwrap_or(line))).collect();
    server.deploy(&format!(
        "flow: test
tables:
  orders: {{ columns: {{ name: {{ type: string, required: true, unique: true }}, status: string, total: number }} }}
triggers:
  hook: {{ type: webhook, path: test, response: sync }}
nodes:
{nodes}
- {{ id: reply, use: respond, with: {{ body: \"{{{{ {answer} }}}}\" }} }}
"
    ));
    server.hook("test", body)
}

#[track_caller]
fn output(server: &Server, nodes: &str, answer: &str) -> Value {
    run(server, nodes, answer, &json!({})).expect(200).json()
}

#[test]
fn the_store_nodes_keep_values_between_runs() {
    let server = Server::start();
    let writes = "
        - { id: a, use: store.set, with: { namespace: n, key: 42, value: { id: 9007199254740993 }, if_revision: 0 } }
        - { id: b, use: store.set, with: { namespace: n, key: none, value: null, ttl_seconds: 3600, value_type: string } }
        - { id: c, use: store.increment, with: { namespace: m, key: c, initial: 10, idempotency_key: once } }
        - { id: d, use: store.increment, with: { namespace: m, key: c, by: 5, idempotency_key: once } }
        - { id: e, use: store.increment, with: { namespace: m, key: c, by: -0.5 } }";
    let written = json!([{ "revision": 1, "created": true }, 11, 11, { "value": 10.5, "revision": 2 }]);
    assert_eq!(output(&server, writes, "[a, c.value, d.value, e]"), written);
    server.hook("test", &json!({})).expect_error(500, "CONFLICT");

    let reads = "
        - { id: a, use: store.get, with: { namespace: n, key: '42' } }
        - { id: b, use: store.get, with: { namespace: n, key: none } }
        - { id: first, use: store.list, with: { namespace: n, limit: 1 } }
        - { id: rest, use: store.list, with: { namespace: n, cursor: '{{ first.next_cursor }}' } }
        - { id: names, use: store.list_namespaces }
        - { id: gone, use: store.delete, with: { namespace: n, key: 42 } }
        - { id: miss, use: store.get, with: { namespace: n, key: 42 } }";
    let read = output(&server, reads, "[a.value, [b.found, b.value, b.value_type], names, gone, miss, first, rest]");
    let expected = json!([
        { "id": 9_007_199_254_740_993_u64 },
        [true, null, "string"],
        { "namespaces": [{ "namespace": "m", "key_count": 1 }, { "namespace": "n", "key_count": 2 }] },
        { "deleted": true },
        { "found": false, "value": null, "value_type": null, "revision": null, "expires_at": null },
    ]);
    assert_eq!(read.as_array().unwrap()[..5], expected.as_array().unwrap()[..]);
    assert_eq!(read[5]["items"][0]["key"], "42");
    let listed = server.api("GET", "/api/store/n").send().expect(200).json();
    assert_eq!(read[6], listed, "the node and the REST route give the same shape");
}

#[test]
fn the_link_nodes_go_in_three_directions() {
    let nodes = "
        - id: a
          use: links.upsert
          with: { namespace: n, from: { type: task, id: 1 }, to: { type: task, id: 2 }, attributes: { x: 1 } }
        - { id: b, use: links.upsert, with: { namespace: n, from: { type: user, id: u }, to: { type: task, id: 1 }, relation: owns } }
        - { id: forward, use: links.lookup, with: { namespace: n, from: { type: task, id: '1' } } }
        - { id: reverse, use: links.lookup, with: { namespace: n, from: { type: task, id: 1 }, direction: reverse } }
        - { id: users, use: links.lookup, with: { namespace: n, from: { type: task, id: 1 }, direction: either, right_type: user } }
        - { id: tasks, use: links.lookup, with: { namespace: n, from: { type: task, id: 1 }, direction: either, to_type: task } }
        - { id: owned, use: links.list, with: { namespace: n, left_type: user } }
        - { id: gone, use: links.delete, with: { namespace: n, to: { type: task, id: 2 } } }
        - { id: names, use: links.list_namespaces }";
    let found = output(&Server::start(), nodes, "[a, b, forward, reverse, users, tasks, owned, gone, names]");
    let [a, b, forward, reverse, users, tasks, owned, gone, names] = &found.as_array().unwrap()[..] else { panic!() };
    let task =
        json!({ "link_id": a["link_id"], "type": "task", "id": "2", "relation": "related", "attributes": { "x": 1 } });
    let user = json!({ "link_id": b["link_id"], "type": "user", "id": "u", "relation": "owns", "attributes": {} });
    assert_eq!([forward, tasks], [&json!({ "matches": [task] }); 2]);
    assert_eq!([reverse, users], [&json!({ "matches": [user] }); 2]);
    assert_eq!(owned["items"].as_array().unwrap().len(), 1);
    assert_eq!(owned["items"][0]["from"], json!({ "type": "user", "id": "u" }));
    assert_eq!(gone, &json!({ "deleted_count": 1 }));
    assert_eq!(names, &json!({ "namespaces": [{ "namespace": "n", "link_count": 1 }] }));
}

#[test]
fn the_table_nodes_take_both_spellings_of_a_query() {
    let server = Server::start();
    let nodes = "
        - id: many
          use: table.insert
          with: { table: orders, rows: [{ name: a, status: paid, total: 4 }, { name: b, status: paid, total: 9 }] }
        - { id: one, use: table.insert, with: { table: orders, row: { name: c, status: open, total: 7 } } }
        - { id: again, use: table.upsert, with: { table: orders, row: { name: a, total: 6 } } }
        - { id: short, use: table.query, with: { table: orders, filters: { status: paid, total.gt: 5 }, order_by: -total } }
        - id: long
          use: table.query
          with:
            table: orders
            filters: [{ column: name, op: in, value: [a, c] }]
            order_by: { column: total, direction: desc }
            limit: 1
            offset: 1
        - { id: changed, use: table.update, with: { table: orders, id: '{{ one.row_id }}', row: { status: void } } }
        - { id: got, use: table.get, with: { table: orders, id: '{{ one.row_id }}' } }
        - { id: gone, use: table.delete, with: { table: orders, filters: { status.neq: paid } } }
        - { id: miss, use: table.get, with: { table: orders, id: '{{ one.row_id }}' } }
        - { id: left, use: table.count, with: { table: orders } }";
    let answer = "[again.row_id == many.row_ids[0], again.created, short.rows | map(attribute='name') | list, \
                  long.rows[0].name, long.total, changed, got.row.status, gone, miss, left]";
    let expected = json!([
        true, false, ["b", "a"], "a", 2, { "updated_count": 1 }, "void", { "deleted_count": 1 },
        { "found": false, "row": null }, { "count": 2 },
    ]);
    assert_eq!(output(&server, nodes, answer), expected);

    let delete = "- { id: gone, use: table.delete, with: { table: orders, filters: '{{ trigger.body.filters }}' } }";
    for filters in [Value::Null, json!({}), json!({ "total.above": 1 })] {
        run(&server, delete, "gone", &json!({ "filters": filters })).expect(500);
    }
    assert_eq!(server.api("GET", "/api/tables/orders/rows/count").send().expect(200).json()["count"], 2);
}

#[test]
fn a_value_nested_to_the_limit_passes_through_every_component() {
    let server = Server::start();
    let deep = (0..127).fold(json!(1), |inner, _| json!([inner]));
    let nodes = "
        - { id: a, use: store.set, with: { namespace: n, key: k, value: '{{ trigger.body }}' } }
        - { id: b, use: store.get, with: { namespace: n, key: k } }
        - { id: c, use: set, with: { value: '{{ b.value }}' } }
        - { id: d, use: js, with: { code: 'export default (input) => input', input: '{{ c.value }}' } }
        - { id: e, use: template, with: { source: '{{ value }}', data: { value: '{{ d }}' } } }";
    assert_eq!(run(&server, nodes, "e.text", &json!([deep])).expect(200).text(), json!([deep]).to_string());
}

#[test]
fn a_template_is_rendered_in_the_sandbox_and_its_data_is_not() {
    let server = Server::start();
    let nodes = "
        - id: page
          use: template
          with:
            format: html
            source: '{% for item in items %}<li>{{ loop.index }}. {{ item }}{% endfor %}'
            data: { items: '{{ trigger.body.items }}' }";
    let reply = run(&server, nodes, "page.text", &json!({ "items": ["<b>", "{{ 7 * 7 }}"] })).expect(200);
    assert_eq!(reply.text(), "<li>1. &lt;b&gt;<li>2. {{ 7 * 7 }}");
    assert_eq!(reply.header("content-type"), Some("text/plain; charset=utf-8"));

    let broken = "- { id: page, use: template, with: { source: \"a\\n{% if %}\" } }";
    let error = run(&server, broken, "page", &json!({})).expect_error(500, "TEMPLATE_ERROR");
    assert_eq!(error["details"]["line"], 2);
}
