//! The store and the links, by node and by REST.

use serde_json::{Value, json};

use crate::manual::follow;
use crate::support::{Server, wait_until};

/// Deploys a flow whose webhook gives the listed fields of its body to one node, and returns a way to call it.
fn node<'a>(server: &'a Server, node_type: &str, fields: &[&str]) -> impl Fn(Value) -> Value + use<'a> {
    let name = node_type.replace(['.', '_'], "-");
    let with: Value = fields.iter().map(|field| (*field, format!("{{{{ trigger.body['{field}'] }}}}"))).collect();
    server.deploy(&format!(
        "flow: {name}
triggers:
  hook: {{ type: webhook, path: {name}, response: sync }}
nodes:
  - {{ id: work, use: {node_type}, with: {with} }}
  - {{ id: reply, use: respond, with: {{ body: '{{{{ work }}}}' }} }}"
    ));
    move |input| server.hook(&name, &input).json()
}

fn get(server: &Server, path: &str) -> Value {
    server.api("GET", path).send().expect(200).json()
}

#[test]
fn the_page_works_as_written() {
    follow("docs/store-and-links.md");
}

#[test]
fn nodes_and_rest_see_the_same_store_in_the_same_shapes() {
    let server = Server::start();
    let set = node(&server, "store.set", &["namespace", "key", "value", "if_revision", "ttl_seconds"]);
    let read = node(&server, "store.get", &["namespace", "key"]);
    let (slot, path) = (json!({"namespace": "n", "key": "a/b é?"}), "/api/store/n/a%2Fb%20%C3%A9%3F");
    assert_eq!(read(slot.clone())["found"], false);
    server.api("GET", path).send().expect_error(404, "KEY_NOT_FOUND");

    let value = json!({"z": 1_234_567_890_123_456_789_i64, "a": "{{ 1 + 1 }}"});
    let create = json!({"namespace": "n", "key": "a/b é?", "value": value, "if_revision": 0, "ttl_seconds": 3600});
    assert_eq!(set(create.clone()), json!({"revision": 1, "created": true}));
    assert_eq!(set(create)["error"]["code"], "CONFLICT");
    assert_eq!(get(&server, path), read(slot.clone()));
    assert_eq!(get(&server, path)["value"].to_string(), value.to_string());

    let put = |body| server.api("PUT", path).json(&body).send();
    put(json!({"value": null, "if_revision": 2})).expect_error(409, "CONFLICT");
    assert_eq!(put(json!({"value": null, "if_revision": 1})).json(), json!({"revision": 2, "created": false}));
    let stored = json!({"found": true, "value": null, "value_type": "json", "revision": 2, "expires_at": null});
    assert_eq!(read(slot.clone()), stored);

    let increment = node(&server, "store.increment", &["namespace", "key", "by"]);
    assert_eq!(increment(json!({"namespace": "n", "key": 7, "by": 0.1})), json!({"value": 0.1, "revision": 1}));
    let sum = server.api("POST", "/api/store/n/7/increment").json(&json!({"by": 0.2})).send().json();
    assert_eq!(sum, json!({"value": 0.3, "revision": 2}));

    let list = node(&server, "store.list", &["namespace", "limit", "cursor"]);
    let first = get(&server, "/api/store/n?limit=1");
    assert_eq!(first, list(json!({"namespace": "n", "limit": 1})));
    assert_eq!(list(json!({"namespace": "n", "cursor": first["next_cursor"]}))["items"][0]["key"], slot["key"]);
    let namespaces = json!({"namespaces": [{"namespace": "n", "key_count": 2}]});
    assert_eq!(get(&server, "/api/store"), namespaces);
    assert_eq!(node(&server, "store.list_namespaces", &[])(json!({})), namespaces);

    assert_eq!(node(&server, "store.delete", &["namespace", "key"])(slot), json!({"deleted": true}));
    server.api("DELETE", path).send().expect_error(404, "KEY_NOT_FOUND");
    let trail = get(&server, "/api/audit/store?namespace=n&key=7");
    assert_eq!(trail["items"][0]["api_key"], "admin");
    assert_eq!(server.run(trail["items"][1]["execution_id"].as_str().unwrap())["flow"], "store-increment");
}

#[test]
fn nodes_and_rest_see_the_same_links_in_the_same_shapes() {
    let server = Server::start();
    let (a, b) = (json!({"type": "task", "id": 1_234_567_890_123_456_789_i64}), json!({"type": "card", "id": "b&c"}));
    let upsert = node(&server, "links.upsert", &["namespace", "from", "to"]);
    let link_id = upsert(json!({"namespace": "n", "from": a, "to": b}))["link_id"].take();
    let again = server.api("POST", "/api/links/n").json(&json!({"from": a, "to": b, "attributes": {"x": 1}})).send();
    assert_eq!(again.json(), json!({"link_id": link_id, "created": false}));

    let lookup = node(&server, "links.lookup", &["namespace", "from", "direction", "right_type"]);
    let found = lookup(json!({"namespace": "n", "from": b, "direction": "reverse", "right_type": "task"}));
    let far = json!({"link_id": link_id, "type": "task", "id": "1234567890123456789", "relation": "related", "attributes": {"x": 1}});
    assert_eq!(found, json!({"matches": [far]}));
    assert_eq!(get(&server, "/api/links/n/lookup?type=card&id=b%26c&direction=either&right_type=task"), found);
    assert_eq!(get(&server, "/api/links/n"), node(&server, "links.list", &["namespace"])(json!({"namespace": "n"})));
    assert_eq!(get(&server, "/api/links"), node(&server, "links.list_namespaces", &[])(json!({})));

    for loose in ["", "?from_type=task", "?to_type=card&to_id=b%26c&relaton=x"] {
        server.api("DELETE", &format!("/api/links/n{loose}")).send().expect_error(400, "VALIDATION_ERROR");
    }
    let delete = node(&server, "links.delete", &["namespace", "to"]);
    assert_eq!(delete(json!({"namespace": "n", "to": b})), json!({"deleted_count": 1}));
    assert_eq!(get(&server, "/api/links"), json!({"namespaces": []}));
}

#[test]
fn acknowledged_increments_survive_a_kill_and_repeats_count_once() {
    let mut server = Server::start();
    let add = |server: &Server, event: usize| {
        let request = server.api("POST", "/api/store/n/k/increment").header("idempotency-key", &event.to_string());
        request.send().expect(200).json()["value"].take()
    };
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..10).for_each(|event| drop(add(&server, event))));
        }
    });
    server.api("PUT", "/api/store/n/brief").json(&json!({"value": 1, "ttl_seconds": 1})).send().expect(200);
    server.restart();
    assert_eq!(add(&server, 0), 1);
    assert_eq!(get(&server, "/api/store/n/k")["value"], 10);
    wait_until("the key to expire", || server.api("GET", "/api/store/n/brief").send().status == 404);
}

#[test]
fn bad_requests_and_other_peoples_keys_are_refused() {
    let server = Server::builder().flag("--max-value-size", "100").start();
    let put = |body| server.api("PUT", "/api/store/n/k").json(&body).send();
    put(json!({"value": 1})).expect(200);
    for body in [json!({}), json!({"value": 2, "ttl": 5}), json!({"value": 2, "if_revision": -1}), json!(2)] {
        put(body).expect_error(400, "VALIDATION_ERROR");
    }
    assert_eq!(
        put(json!({"value": "x".repeat(99)})).expect_error(400, "VALIDATION_ERROR")["details"]["max_bytes"],
        100
    );
    server.api("GET", "/api/store/n?limit=201").send().expect_error(400, "VALIDATION_ERROR");
    server.cli(["store", "set", "n", "k", "{broken"]).fails_with("not valid JSON");
    server.cli(["store", "delete", "n", "k"]).fails_with("--yes");
    assert_eq!(server.cli(["store", "get", "n", "k"]).json()["revision"], 1);

    let clerk = server.create_key("clerk", "clerk");
    for path in ["/api/store/n/k", "/api/links/n", "/api/audit/store"] {
        server.request("GET", path).send().expect_error(401, "UNAUTHENTICATED");
        server.api("GET", path).key(&clerk).send().expect_error(403, "PERMISSION_DENIED");
    }
    server.cli(["tenant", "create", "other"]).ok();
    server.cli(["store", "get", "n", "k", "--tenant", "other"]).fails_with("KEY_NOT_FOUND");
}
