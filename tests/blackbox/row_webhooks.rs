//! A table's webhooks: those that are told of a change, and those that are asked first.

use std::sync::{Mutex, mpsc};

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};
use sha2::Sha256;

use crate::support::{Mock, MockReply, Project, Received, Reply, Server, eventually};

const ROWS: &str = "/api/tables/items/rows";
const SAVE: &str = "flow: save
triggers: { hook: { type: webhook, path: save, response: sync } }
nodes: [{ id: save, use: table.insert, with: { table: items, row: '{{ trigger.body }}' } }]";

fn project(webhooks: &str) -> Project {
    let columns = "columns: { name: { type: string, unique: true }, n: int }";
    let tables = format!("tables: {{ items: {{ {columns}, webhooks: {{ {webhooks} }} }} }}");
    Project::empty().with("items.tables.yaml", &tables).with("save.flow.yaml", SAVE)
}

/// `MOCK` in `webhooks` stands for the mock's origin.
fn start(mock: &Mock, webhooks: &str) -> Server {
    let server = Server::builder().allow_loopback().start();
    server.deploy_path(project(&webhooks.replace("MOCK", &mock.url(""))).path());
    server
}

fn post(server: &Server, row: &Value) -> Reply {
    server.api("POST", ROWS).json(row).send()
}

#[track_caller]
fn insert(server: &Server, row: &Value) -> String {
    format!("{ROWS}/{}", post(server, row).expect(201).json()["_id"].as_str().unwrap())
}

fn count(server: &Server) -> Value {
    server.api("GET", &format!("{ROWS}/count")).send().json()["count"].take()
}

fn deliveries(server: &Server, query: &str, count: usize) -> Vec<Value> {
    eventually(&format!("{count} deliveries with {query}"), || {
        let page = server.api("GET", &format!("/api/tables/items/deliveries?{query}")).send().expect(200).json();
        page["deliveries"].as_array().filter(|found| found.len() >= count).cloned()
    })
}

fn is_signed(request: &Received, key: &[u8]) -> bool {
    let signed =
        format!("{}.{}.{}", request.headers["webhook-id"], request.headers["webhook-timestamp"], request.text());
    let mac = Hmac::<Sha256>::new_from_slice(key).unwrap().chain_update(signed).finalize().into_bytes();
    request.headers["webhook-signature"] == format!("v1,{}", BASE64_STANDARD.encode(mac))
}

#[test]
fn kept_changes_are_delivered_signed_and_in_order_through_failures() {
    let mock = Mock::start(|request| MockReply::status(if request.index < 2 { 404 } else { 204 }));
    let server = start(
        &mock,
        "crm: { url: '{{ env.CRM }}/in', method: PUT, when: row.n > 0, secret: '{{ secrets.SIGN }}',
                headers: { X-Key: 'k {{ secrets.KEY }}' }, retry: { attempts: 3, backoff: 200ms } }",
    );
    let message = post(&server, &json!({"n": 1})).expect_error(502, "WEBHOOK_FAILED")["message"].take();
    assert!(message.as_str().unwrap().contains("webhook `crm` of table `items`: `CRM` is not set"), "{message}");
    let key = b"twenty-four bytes of key";
    server.cli(["env", "set", &format!("CRM={}", mock.url(""))]).ok();
    server.shell(&format!("printf whsec_{} | runnel secret set SIGN", BASE64_STANDARD.encode(key))).ok();
    server.shell("printf stored-value | runnel secret set KEY --host 127.0.0.1").ok();

    insert(&server, &json!({"name": "small", "n": 0}));
    let undone = json!({"rows": [{"name": "undone", "n": 1}, {"name": "small"}]});
    server.api("POST", &format!("{ROWS}/batch")).json(&undone).send().expect(409);
    let row = insert(&server, &json!({"name": "{{ secrets.KEY }}", "n": 1}));
    server.api("PATCH", &row).json(&json!({"n": 2})).send().expect(200);
    server.api("DELETE", &row).send();

    let logged = deliveries(&server, "status=succeeded&tag=crm", 3);
    assert_eq!(logged.iter().map(|delivery| &delivery["attempt_count"]).collect::<Vec<_>>(), [1, 1, 3]);
    let seen = mock.requests();
    let types: Vec<_> = seen.iter().map(|request| request.json()["type"].take()).collect();
    assert_eq!(types, ["row.created", "row.created", "row.created", "row.updated", "row.deleted"]);
    assert!(seen.iter().all(|request| is_signed(request, key) && request.header("x-key") == Some("k stored-value")));
    assert_eq!(seen[0].headers["webhook-id"], seen[2].headers["webhook-id"]);
    assert_ne!(seen[2].headers["webhook-id"], seen[3].headers["webhook-id"]);
    let data = &seen[3].json()["data"];
    assert_eq!((&*seen[3].method, &data["row"]["name"]), ("PUT", &json!("{{ secrets.KEY }}")));
    assert_eq!((&data["changes"], &data["user"]), (&json!({"n": {"old": 1, "new": 2}}), &json!("admin")));
    assert_eq!(server.api("GET", "/api/calls").send().json()["calls"], json!([]));
}

#[test]
fn a_failed_delivery_is_logged_and_can_be_sent_again() {
    let mock =
        Mock::start(|request| MockReply::status(if request.index == 0 { 410 } else { 200 }).body("text/plain", "why"));
    let server = start(&mock, "crm: { url: MOCK }");
    insert(&server, &json!({"n": 1}));
    let id = deliveries(&server, "status=failed", 1)[0]["id"].as_str().unwrap().to_owned();
    assert!(server.cli(["delivery", "get", "items", &id]).ok().contains("410 why"));
    let again = server.cli(["delivery", "redeliver", "items", &id]).json()["id"].take();
    assert_eq!(deliveries(&server, "status=succeeded", 1)[0]["id"], again);
    let seen = mock.requests();
    assert_eq!((&seen[0].body, &seen[0].headers["webhook-id"]), (&seen[1].body, &seen[1].headers["webhook-id"]));
    assert!(server.cli(["delivery", "list", "items", "--status", "failed"]).ok().contains(&id));
    let clerk = server.create_key("clerk", "clerk");
    let shown =
        |key: &str| server.request("GET", "/api/tables/items").key(key).send().expect(200).json()["webhooks"].take();
    assert_eq!((shown(&clerk), &shown(server.admin_key())["crm"]["url"]), (Value::Null, &json!(mock.url(""))));
    server.api("GET", "/api/tables/item/deliveries").send().expect_error(404, "TABLE_NOT_FOUND");
    server.request("GET", "/api/tables/items/deliveries").key(&clerk).send().expect(403);
}

#[test]
fn a_dead_webhook_delays_no_other_and_deliveries_survive_a_crash() {
    let mock =
        Mock::start(|request| if request.path() == "/dead" { MockReply::never() } else { MockReply::status(200) });
    let mut server = start(&mock, "dead: { url: MOCK/dead, timeout: 10m }, live: { url: MOCK/live }");
    let rows: Vec<_> = (0..200).map(|n| json!({ "n": n })).collect();
    server.api("POST", &format!("{ROWS}/batch")).json(&json!({ "rows": rows })).send().expect(201);
    server.restart();
    assert_eq!(deliveries(&server, "status=succeeded&tag=live&limit=1000", 200).len(), 200);
    let pending = deliveries(&server, "status=scheduled&tag=dead", 1)[0]["id"].as_str().unwrap().to_owned();
    server
        .api("POST", &format!("/api/tables/items/deliveries/{pending}/redeliver"))
        .send()
        .expect_error(409, "CONFLICT");
}

#[test]
fn a_before_webhook_can_refuse_writes_of_the_api_and_of_nodes() {
    let mock = Mock::start(|request| match request.json()["data"]["row"]["n"].as_i64() {
        _ if request.json()["type"] == "row.before_delete" => MockReply::status(403).body("text/plain", "keep it"),
        Some(13) => MockReply::json(422, &json!({"message": "unlucky"})),
        Some(302) => MockReply::status(302).header("location", "/login"),
        Some(500) => MockReply::status(500),
        Some(999) => MockReply::never(),
        _ => MockReply::status(200),
    });
    let server = start(&mock, "check: { url: MOCK, before: true, timeout: 5s, when: row.n }");
    insert(&server, &json!({"name": "unasked"}));
    post(&server, &json!({"name": "unasked", "n": 1})).expect_error(409, "CONFLICT");
    assert!(mock.requests().is_empty());

    let row = insert(&server, &json!({"name": "a", "n": 1}));
    server.hook("save", &json!({"n": 2})).expect(204);
    assert_eq!(mock.requests().len(), 2);
    assert_eq!(mock.requests()[0].json()["data"]["row"].get("_id"), None);

    let error = post(&server, &json!({"n": 13})).expect_error(422, "VALIDATION_FAILED");
    assert_eq!(error["message"], "webhook `check` refused the change: unlucky");
    server.hook("save", &json!({"n": 13})).expect_error(500, "VALIDATION_FAILED");
    let batch = |numbers: &[i64]| {
        let rows: Vec<_> = numbers.iter().map(|n| json!({ "n": n })).collect();
        server.api("POST", &format!("{ROWS}/batch")).json(&json!({ "rows": rows })).send()
    };
    batch(&[3, 13, 4]).expect(422);
    assert_eq!(
        server.api("DELETE", &row).send().expect_error(422, "VALIDATION_FAILED")["details"][0]["message"],
        "keep it"
    );
    for n in [302, 500, 999] {
        post(&server, &json!({ "n": n })).expect_error(502, "WEBHOOK_FAILED");
    }
    assert_eq!(count(&server), 3);
    batch(&[3, 4, 5]).expect(201);
    assert_eq!(count(&server), 6);
}

#[test]
fn other_writes_go_on_while_a_webhook_is_asked_and_a_changed_row_is_asked_about_again() {
    let (release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    let mock = Mock::start(move |request| {
        if request.index == 0 {
            released.lock().unwrap().recv().unwrap();
        }
        MockReply::status(if request.json()["data"]["old"]["name"] == "locked" { 403 } else { 200 })
    });
    let server = start(&mock, "check: { url: MOCK, before: true, timeout: 5m, on: update, when: changes.n }");
    let row = insert(&server, &json!({"name": "free", "n": 1}));
    let slow = server.api("PATCH", &row).json(&json!({"n": 2}));
    let slow = std::thread::spawn(|| slow.send());
    mock.wait_for_requests(1);
    assert_eq!(server.api("PATCH", &row).json(&json!({"name": "locked"})).send().expect(200).json()["n"], 1);
    release.send(()).unwrap();
    slow.join().unwrap().expect(422);
    assert_eq!((mock.requests().len(), &server.api("GET", &row).send().json()["n"]), (2, &json!(1)));
}

#[test]
fn a_webhook_that_could_not_be_sent_is_refused_at_deploy() {
    let server = Server::start();
    for (webhook, message) in [
        ("on: create", "needs `url`"),
        ("url: crm.invalid", "must start with http"),
        ("url: 'https://crm.invalid/{{ row.name }}'", "the row is in the body"),
        ("url: 'https://crm.invalid', secret: literal", "must name a secret"),
        ("url: 'https://crm.invalid', before: true, retry: {}", "has no `retry`"),
        ("url: 'https://crm.invalid', to: paid", "has no `states`"),
    ] {
        let printed = server.cli(["deploy"]).arg(project(&format!("crm: {{ {webhook} }}")).path()).fails();
        assert!(printed.contains(message), "{printed}");
    }
}

#[test]
fn a_webhook_that_is_switched_off_sends_and_refuses_nothing() {
    let mock = Mock::start(|request| MockReply::status(if request.path() == "/ask" { 400 } else { 200 }));
    let webhooks = |enabled: bool| {
        format!(
            "tell: {{ url: 'MOCK/tell', enabled: {enabled} }}, ask: {{ url: 'MOCK/ask', before: true, enabled: false }}"
        )
    };
    let mut server = start(&mock, &webhooks(false));
    server.restart();
    insert(&server, &json!({"name": "unseen"}));
    server.deploy_path(project(&webhooks(true).replace("MOCK", &mock.url(""))).path());
    insert(&server, &json!({"name": "seen"}));
    assert_eq!(deliveries(&server, "", 1).len(), 1);
    let requests = mock.wait_for_requests(1);
    assert!(requests.len() == 1 && requests[0].text().contains("\"seen\""), "{}", requests[0].text());
}
