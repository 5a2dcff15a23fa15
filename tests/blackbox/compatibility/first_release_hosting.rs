//! A chat, a service call, a pipe log, a tag split, a tenant on sqld and a backup, as the first release stored them.

use std::collections::BTreeSet;
use std::path::PathBuf;

use serde_json::{Value, json};

use super::{replace_data, with_recorded_keys};
use crate::chat::fake_telegram::Telegram;
use crate::support::{Cli, Mock, MockReply, Server, ServerBuilder, Sqld, eventually, repo_path, wait_until};

fn fixture(name: &str) -> PathBuf {
    repo_path("tests/blackbox/fixtures/released/1-hosting").join(name)
}

/// A text from `recorded.json`, which holds the ids, keys and links that the recording server handed out.
fn recorded(pointer: &str) -> String {
    let all: Value = serde_json::from_slice(&std::fs::read(fixture("recorded.json")).unwrap()).unwrap();
    all.pointer(pointer).unwrap().as_str().unwrap().to_owned()
}

/// The settings of a server that keeps the recorded history, however old it has become.
fn keeping_history() -> ServerBuilder {
    with_recorded_keys().flag("--history-age", "36500d")
}

/// A server on the recorded data folder, and the mocks that its bot and its pending call reach as soon as it starts.
struct Released {
    server: Server,
    telegram: Telegram,
    call_receiver: Mock,
}

impl Released {
    fn start(options: ServerBuilder) -> Self {
        let (mut server, telegram) = (options.start(), Telegram::start());
        let call_receiver = Mock::start(|_| MockReply::status(200));
        replace_data(&mut server, &fixture("data.tar.zst"));
        let database = server.data_dir().join("tenants").join(recorded("/default/database"));
        let mut bytes = std::fs::read(&database).unwrap();
        replace_address(&mut bytes, &recorded("/chat/address"), &telegram.mock);
        replace_address(&mut bytes, &recorded("/call/address"), &call_receiver);
        std::fs::write(database, bytes).unwrap();
        server.restart();
        Self { server, telegram, call_receiver }
    }
}

/// Points an address in a database file at a mock, so that no test needs a fixed port. No API changes the URL of a
/// call. The port is padded to the same length, and SQLite's pages have no checksums, so the file stays valid.
fn replace_address(database: &mut [u8], old: &str, mock: &Mock) {
    let new = format!("127.0.0.1:{:05}", mock.port());
    let places: Vec<_> = (0..database.len()).filter(|at| database[*at..].starts_with(old.as_bytes())).collect();
    assert!(!places.is_empty(), "the database does not hold {old}");
    for at in places {
        database[at..at + old.len()].copy_from_slice(new.as_bytes());
    }
}

fn get(server: &Server, tenant: &str, path: &str) -> Value {
    server.api("GET", path).header("runnel-tenant", tenant).send().expect(200).json()
}

/// Some fields of each object in a list, as a list of lists.
fn fields(list: &Value, names: &[&str]) -> Value {
    let pick = |item: &Value| names.iter().map(|name| item[name].clone()).collect::<Value>();
    list.as_array().unwrap().iter().map(pick).collect()
}

#[test]
fn a_chat_in_mid_conversation_takes_its_next_message() {
    let Released { server, telegram, .. } = &Released::start(keeping_history());

    // Both chats have given a name and have been asked for a drink. One writes, and one presses a recorded button.
    telegram.say(1, &["Water"]);
    telegram.press(2, &json!(recorded("/chat/coffee_button")));
    telegram.expect(1, &["Water for Ada"]);
    telegram.expect(2, &["Coffee for Grace"]);

    server.wait_for_status(&recorded("/chat/run"), "completed");
    let session = server.cli(["session", "get", &recorded("/chat/session")]).json();
    let transcript = json!([
        ["in", "hi"],
        ["out", "Your name?"],
        ["in", "Ada"],
        ["out", "Your drink?"],
        ["in", "Water"],
        ["out", "Water for Ada"]
    ]);
    assert_eq!(fields(&session["messages"], &["direction", "text"]), transcript);
}

#[test]
fn a_pending_call_is_sent_with_its_secret() {
    let Released { server, call_receiver, .. } = &Released::start(keeping_history());
    let id = recorded("/call/id");

    // The call fell due while no server ran. Nothing is asked of the server until it has sent the call by itself.
    let sent = &call_receiver.wait_for_requests(1)[0];
    assert_eq!((&*sent.method, &*sent.target, sent.json()), ("PUT", "/remind?order=17", json!({ "urgent": true })));
    assert_eq!(sent.header("authorization"), Some("Bearer kept-secret"));
    assert_eq!(sent.header("idempotency-key"), Some(&*id));

    let succeeded = || get(server, "default", "/api/calls?tag=orders&status=succeeded")["calls"].take();
    let calls = eventually("the call to succeed", || Some(succeeded()).filter(|calls| *calls != json!([])));
    assert_eq!(fields(&calls, &["id", "name", "attempt_count"]), json!([[id, "remind", 1]]));
}

#[test]
fn the_rows_of_the_pipe_log_are_listed_and_replayed() {
    let released = Released::start(keeping_history());
    let get = |path| get(&released.server, "default", path);
    let entries = get("/api/admin/wal/entries")["entries"].take();
    let row = |email| json!({ "email": email, "source": "web" });
    let listed = json!([["discarded", row("ada@example.com")], ["pending", row("grace@example.com")]]);
    assert_eq!(fields(&entries, &["status", "row"]), listed);
    assert!(entries.as_array().unwrap().iter().all(|entry| entry["error"]["code"] == "CONFLICT"), "{entries}");

    // The table refused both rows as duplicates, so it takes them once the originals are gone.
    for original in get("/api/tables/signups/rows")["rows"].as_array().unwrap() {
        let path = format!("/api/tables/signups/rows/{}", original["_id"].as_str().unwrap());
        released.server.api("DELETE", &path).send().expect(200);
    }
    released.server.api("POST", "/api/admin/wal/replay").json(&json!({ "discarded": true })).send().expect(200);

    let rows = get("/api/tables/signups/rows?sort=email")["rows"].take();
    assert_eq!(fields(&rows, &["email", "source"]), json!([["ada@example.com", "web"], ["grace@example.com", "web"]]));
    assert_eq!(
        fields(&rows, &["_id", "_execution_id", "_created_at"]),
        fields(&entries, &["id", "execution_id", "created_at"])
    );
    assert_eq!(get("/api/admin/wal/entries")["entries"], json!([]));
}

#[test]
fn a_tag_split_is_shown_and_splits_until_its_candidate_is_promoted() {
    let released = Released::start(keeping_history());
    let tag = || released.server.cli(["tag", "get", "quote", "production"]).json();
    let shown = tag();
    assert_eq!([&shown["version"], &shown["split"]["version"], &shown["split"]["percent"]], [1, 2, 50]);

    // The split needs 30 runs of v2 at each share, so the chance that v1 gets no run is below one in a billion.
    let mut prices = BTreeSet::new();
    wait_until("v2 to be promoted", || {
        for _ in 0..10 {
            let quote = released.server.hook("quote", &json!({})).expect(200).json();
            assert_eq!(quote["currency"], "EUR");
            prices.insert(quote["price"].as_u64().unwrap());
        }
        tag()["version"] == 2
    });
    assert_eq!(prices, [10, 20].into());

    let history = released.server.cli(["tag", "history", "quote", "production"]).json()["history"].take();
    let steps = fields(&history, &["action", "percent"]);
    assert_eq!(
        steps.as_array().unwrap()[..3],
        [json!(["promoted", 100]), json!(["stepped", 75]), json!(["split", 50])]
    );
}

#[test]
fn a_tenant_on_sqld_has_its_data_and_goes_on() {
    let (sqld, namespace) = (Sqld::start(), recorded("/remote/database"));
    assert_eq!(sqld.admin("POST", &format!("{namespace}/create")), 200);
    let dump = Cli::shell(&format!("zstd -dc '{}'", fixture("remote.sql.zst").display())).ok();
    let load = json!({ "requests": [{ "type": "sequence", "sql": dump }, { "type": "close" }] });
    let loaded = sqld.pipeline(&namespace, &load).send().expect(200).json();
    assert_eq!(loaded["results"][0]["type"], "ok", "{loaded}");

    let released = Released::start(sqld.offer(keeping_history(), &sqld.url()));
    assert_eq!(released.server.cli(["tenant", "limits", "remote"]).json()["database"], "sqld");
    expect_shipping_to_go_on(&released.server, "remote");
}

#[test]
fn a_backup_is_restored_on_a_new_server_and_goes_on() {
    let server = keeping_history().start();
    server.cli(["tenant", "restore", "saved"]).arg(fixture("saved.backup")).ok();
    expect_shipping_to_go_on(&server, "saved");
}

/// Checks a tenant that was recorded with the flow `ship` and one parked run of it.
fn expect_shipping_to_go_on(server: &Server, tenant: &str) {
    let [key, run, link] = ["key", "run", "link"].map(|name| recorded(&format!("/{tenant}/{name}")));
    let status = || server.cli(["runs", "get", &run]).key(&key).json()["status"].take();
    assert_eq!(status(), "waiting");
    assert_eq!(server.cli(["tenant", "limits", tenant]).json()["limits"]["max_triggers"], 7);

    // The recorded resume link wakes the run, which then sends the recorded secret.
    let carrier = Mock::start(|_| MockReply::status(200));
    let resumed = server.request("POST", &link).json(&json!({ "url": carrier.url("/") })).send();
    assert!(resumed.status < 300, "{}", resumed.text());
    let told = &carrier.wait_for_requests(1)[0];
    assert_eq!((told.header("authorization"), told.json()), (Some("kept-secret"), json!({ "order": "A-1" })));
    wait_until("the parked run to complete", || status() == "completed");

    // A new run adds to the recorded data.
    let order = json!({ "order": "A-2", "details": "new" });
    server.request("POST", &format!("/t/{tenant}/ship")).json(&order).send().expect(200);
    assert_eq!(get(server, tenant, "/api/store/stats/parcels")["value"], 2);
    let parcels = get(server, tenant, "/api/tables/parcels/rows?sort=order")["rows"].take();
    let details = json!({ "to": "Zoë's café", "serial": 9_007_199_254_740_993_i64 });
    assert_eq!(fields(&parcels, &["order", "details"]), json!([["A-1", details], ["A-2", "new"]]));
    server.cli(["tenant", "health", tenant, "--thorough"]).ok();
}
