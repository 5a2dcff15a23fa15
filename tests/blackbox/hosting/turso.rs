//! Turso, played by a fake of its Platform API in front of a real sqld.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use serde_json::json;

use super::Tenant;
use crate::support::{Mock, MockReply, Received, Server, ServerBuilder, Sqld};

const PLATFORM_TOKEN: &str = "platform-token";
const GROUPS: [&str; 2] = ["europe", "asia"];
const JWT_PREFIX: &str = "jwt.of.";

struct Turso {
    sqld: Sqld,
    /// The group of each database.
    databases: Mutex<BTreeMap<String, String>>,
    /// So many further creations take effect, or meet the name taken, but answer 500.
    failures: AtomicUsize,
}

impl Turso {
    fn start() -> (Arc<Self>, Mock) {
        let turso = Arc::new(Self { sqld: Sqld::start(), databases: Mutex::default(), failures: AtomicUsize::new(0) });
        (turso.clone(), Mock::start(move |request| turso.answer(request)))
    }

    fn answer(&self, request: &Received) -> MockReply {
        let error = |status, text: &str| MockReply::json(status, &json!({ "error": text }));
        let token = request.header("authorization").and_then(|value| value.strip_prefix("Bearer ")).unwrap_or_default();
        if request.path() == "/v3/pipeline" {
            let Some(name) = token.strip_prefix(JWT_PREFIX) else { return error(401, "no database token") };
            let reply = self.sqld.pipeline(name, &request.json()).send();
            return MockReply::status(reply.status).body("application/json", reply.body);
        }
        if token != PLATFORM_TOKEN {
            return error(401, "token contains an invalid number of segments");
        }
        if let Some(group) = request.path().strip_prefix("/v1/organizations/acme-org/groups/") {
            let found = MockReply::json(200, &json!({ "group": { "name": group } }));
            return if GROUPS.contains(&group) { found } else { error(404, "group not found") };
        }
        let Some(path) = request.path().strip_prefix("/v1/organizations/acme-org/databases") else {
            return error(403, "not a member");
        };
        let described = |name: &str| {
            let database = json!({ "DbId": "1", "Hostname": request.header("host"), "Name": name });
            MockReply::json(200, &json!({ "database": database }))
        };
        let mut databases = self.databases.lock().unwrap();
        match (request.method.as_str(), &path.split('/').skip(1).collect::<Vec<_>>()[..]) {
            ("POST", []) => {
                let body = request.json();
                let name = body["name"].as_str().unwrap();
                assert!(name.len() < 40 && name.bytes().all(|c| matches!(c, b'a'..=b'z' | b'0'..=b'9' | b'-')));
                let group = body["group"].as_str().unwrap();
                if !GROUPS.contains(&group) {
                    return error(400, "group not found");
                }
                let is_new = databases.insert(name.into(), group.into()).is_none()
                    && self.sqld.admin("POST", &format!("{name}/create")) == 200;
                match self.failures.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| left.checked_sub(1)) {
                    Ok(_) => error(500, "internal"),
                    Err(_) if is_new => described(name),
                    Err(_) => error(409, "database already exists"),
                }
            }
            (_, [name, ..]) if !databases.contains_key(*name) => error(404, "could not find database"),
            ("GET", [name]) => described(name),
            ("POST", [name, "auth", "tokens"]) => {
                MockReply::json(200, &json!({ "jwt": format!("{JWT_PREFIX}{name}") }))
            }
            ("DELETE", [name]) => {
                databases.remove(*name);
                MockReply::json(self.sqld.admin("DELETE", name), &json!({ "database": name }))
            }
            _ => error(404, "no such route"),
        }
    }

    fn count(&self) -> usize {
        self.databases.lock().unwrap().len()
    }
}

fn on_turso(api: &Mock, group: &str, token: &str) -> ServerBuilder {
    let server = Server::builder().flag("--tenant-dbs", "turso").flag("--turso-api-url", &api.url(""));
    server.flag("--turso-org", "acme-org").flag("--turso-group", group).env("RUNNEL_TURSO_TOKEN", token)
}

#[test]
fn a_tenant_lives_on_turso_and_its_token_is_never_in_the_clear() {
    let (turso, api) = Turso::start();
    let mut server = on_turso(&api, "europe", PLATFORM_TOKEN).start();
    Tenant::with_orders(&server, "acme").order("a").expect(200);
    server.rpc("SecretService/MasterKeyRotate", &json!({})).expect(200);
    server.terminate();
    let stored = std::fs::read(server.data_dir().join("control.db")).unwrap();
    let log = std::fs::read(server.data_dir().join("control.db-wal")).unwrap_or_default();
    let seen = format!("{}{}", String::from_utf8_lossy(&[stored, log].concat()), server.log());
    assert!(seen.contains("turso") && !seen.contains(JWT_PREFIX) && !seen.contains(PLATFORM_TOKEN));

    server.restart();
    let acme = Tenant(&server, "acme");
    for (place, count, databases) in [("local", 2, 0), ("turso", 3, 1)] {
        server.cli(["tenant", "move", "acme", "--to", place]).ok();
        assert_eq!((&acme.order(place).expect(200).json()["count"], turso.count()), (&json!(count), databases));
    }
    server.cli(["tenant", "delete", "acme", "--yes"]).ok();
    server.cli(["tenant", "purge", "acme", "--yes"]).ok();
    assert_eq!(turso.count(), 0);
}

#[test]
fn provisioning_is_safe_to_retry_and_says_what_is_wrong() {
    let (turso, api) = Turso::start();
    let mut server = on_turso(&api, "europe", "wrong").start();
    server.cli(["tenant", "create", "acme"]).fails_with("RUNNEL_TURSO_TOKEN");
    server.restart_with(on_turso(&api, "mars", PLATFORM_TOKEN));
    server.cli(["tenant", "create", "acme"]).fails_with("group not found");

    server.restart_with(on_turso(&api, "europe", PLATFORM_TOKEN));
    // One more than a single command rides out.
    turso.failures.store(4, Ordering::SeqCst);
    server.cli(["tenant", "create", "acme"]).fails_with("500");
    Tenant::with_orders(&server, "acme").order("a").expect(200);
    assert_eq!(turso.count(), 1);
    server.cli(["tenant", "create", "acme"]).fails_with("exists already");
}

#[test]
fn a_tenant_stays_in_the_group_that_it_was_created_in() {
    let (turso, api) = Turso::start();
    let mut server = Server::start();
    server.cli(["tenant", "create", "acme", "--turso-group", "asia"]).fails_with("--turso-org");
    server.restart_with(on_turso(&api, "europe", PLATFORM_TOKEN));
    for group in ["mars", "..", ""] {
        server.cli(["tenant", "create", "acme", "--turso-group", group]).fails_with("has no group");
    }
    let group_of = |name| turso.databases.lock().unwrap()[&Tenant(&server, name).database_name()].clone();
    server.cli(["tenant", "create", "plain"]).ok();
    assert_eq!(server.cli(["tenant", "create", "acme", "--turso-group", "asia"]).json()["turso_group"], "asia");
    assert_eq!([group_of("plain"), group_of("acme")], ["europe", "asia"]);

    let folder = crate::support::Project::empty();
    let file = folder.path().join("backup");
    server.cli(["tenant", "backup", "acme"]).arg(&file).ok();
    server.cli(["tenant", "restore", "acme", "--yes"]).arg(&file).ok();
    assert_eq!(group_of("acme"), "asia");
    for place in ["local", "turso"] {
        server.cli(["tenant", "move", "acme", "--to", place]).ok();
    }
    assert_eq!(group_of("acme"), "asia");
}
