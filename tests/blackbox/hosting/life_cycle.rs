//! Suspending, deleting, hibernating and migrating tenants.

use serde_json::json;

use super::{NAPPING, PARKING, TICKING, Tenant, tamper};
use crate::support::{Mock, MockReply, Server, wait_until};

#[test]
fn a_suspended_tenant_finishes_what_it_accepted_and_takes_nothing_new() {
    let mock = Mock::start(|_| MockReply::status(200));
    let mut server = Server::builder().allow_loopback().start();
    let acme = Tenant::with_orders(&server, "acme");
    [NAPPING, PARKING, TICKING].into_iter().for_each(|flow| drop(acme.deploy(flow)));
    let key = acme.cli(&["key", "create", "app"]).ok();
    let (_, link) = acme.park();
    let nap = |acme: Tenant| acme.hook("nap", &json!({ "for": "3s", "url": mock.url("/") }));
    let napping = nap(acme).expect(202).execution_id();

    server.cli(["tenant", "suspend", "acme"]).key(key.trim()).fails_with("admin key");
    assert_eq!(server.cli(["tenant", "suspend", "acme"]).json()["status"], "suspended");
    let suspended_at = jiff::Timestamp::now().as_millisecond();
    acme.wait_for(&napping, "completed");
    server.restart();
    let acme = Tenant(&server, "acme");
    nap(acme).expect_error(403, "TENANT_SUSPENDED");
    server.request("POST", &link).send().expect_error(403, "TENANT_SUSPENDED");
    server.cli(["runs", "list"]).key(key.trim()).fails_with("TENANT_SUSPENDED");
    server.cli(["key", "create", "more"]).key(key.trim()).fails_with("TENANT_SUSPENDED");
    let ticks_since = |time: i64| acme.rows("ticks").iter().filter(|row| row["at"].as_i64().unwrap() > time).count();
    assert_eq!(ticks_since(suspended_at), 0);

    server.cli(["tenant", "resume", "acme"]).ok();
    acme.order("a").expect(200);
    assert!(server.request("POST", &link).send().status < 300);
    wait_until("the schedule to go on", || ticks_since(suspended_at) > 0);
}

#[test]
fn a_deleted_tenant_comes_back_whole_until_it_is_purged() {
    let server = Server::start();
    let acme = Tenant::with_orders(&server, "acme");
    let key = acme.cli(&["key", "create", "app"]).ok();
    acme.order("a").expect(200);
    server.cli(["tenant", "purge", "acme", "--yes"]).fails_with("runnel tenant delete acme");
    server.cli(["tenant", "delete", "acme"]).fails_with("--yes");
    server.cli(["tenant", "delete", "default", "--yes"]).fails_with("cannot be deleted");

    let deleted = server.cli(["tenant", "delete", "acme", "--yes"]).json();
    assert_eq!((&deleted["status"], &deleted["open"]), (&json!("deleted"), &json!(false)));
    acme.order("b").expect(404);
    server.cli(["runs", "list"]).key(key.trim()).fails_with("TENANT_NOT_FOUND");
    acme.cli(&["runs", "list"]).fails_with("runnel tenant resume");
    server.cli(["tenant", "create", "acme"]).fails_with("belongs to a deleted tenant");

    server.cli(["tenant", "resume", "acme"]).ok();
    assert_eq!(acme.order("c").expect(200).json()["count"], 2);
    server.cli(["runs", "list"]).key(key.trim()).ok();

    let file = acme.file();
    server.cli(["tenant", "delete", "acme", "--yes"]).ok();
    assert!(file.exists());
    server.cli(["tenant", "purge", "acme", "--yes"]).ok();
    assert!(!file.exists());
    assert_eq!(Tenant::with_orders(&server, "acme").order("d").expect(200).json()["count"], 1);
    server.cli(["runs", "list"]).key(key.trim()).fails_with("UNAUTHENTICATED");
}

#[test]
fn a_deleted_tenant_is_purged_after_thirty_days() {
    let mut server = Server::start();
    let files = ["old", "recent"].map(|name| Tenant::with_orders(&server, name).file());
    ["old", "recent"].into_iter().for_each(|name| drop(server.cli(["tenant", "delete", name, "--yes"]).ok()));
    server.terminate();
    let ageing = "UPDATE tenant SET deleted_at = deleted_at - iif(name = 'old', 30, 29) * 86400000";
    tamper(server.data_dir().join("control.db"), ageing);
    server.restart();
    wait_until("the old one's file to go", || !files[0].exists());
    server.cli(["tenant", "resume", "old"]).fails_with("TENANT_NOT_FOUND");
    server.cli(["tenant", "resume", "recent"]).ok();
    Tenant(&server, "recent").order("a").expect(200);
}

#[test]
fn the_least_recently_used_tenant_hibernates_until_an_event_or_a_timer() {
    let mock = Mock::start(|_| MockReply::status(200));
    let server = Server::builder().allow_loopback().flag("--max-open-tenants", "2").start();
    let [a, b, c] = ["a", "b", "c"].map(|name| Tenant::with_orders(&server, name));
    let open = || [a, b, c].map(|tenant| tenant.record()["open"] == true);
    b.order("1").expect(200);
    a.order("1").expect(200);
    assert_eq!(open(), [true, true, false]);

    a.deploy(NAPPING);
    let run = a.hook("nap", &json!({ "for": "8s", "url": mock.url("/") })).expect(202).execution_id();
    a.wait_for(&run, "waiting");
    wait_until("the sleeper to hibernate", || {
        [b, c].into_iter().for_each(|tenant| drop(tenant.cli(&["runs", "list"]).ok()));
        open() == [false, true, true]
    });
    mock.wait_for_requests(1);
    assert_eq!(a.order("2").expect(200).json()["count"], 2);
}

#[test]
fn many_clients_lose_nothing_while_tenants_take_turns_at_being_open() {
    let server = Server::builder().flag("--max-open-tenants", "1").start();
    let tenants = ["a", "b", "c"].map(|name| Tenant::with_orders(&server, name));
    std::thread::scope(|scope| {
        for tenant in tenants {
            scope.spawn(move || assert_eq!(tenant.order_during(|more| (0..3).for_each(|_| more())), tenant.orders()));
        }
    });
}

#[test]
fn a_failed_migration_stops_at_the_canary_and_can_be_retried() {
    let mut server = Server::start();
    let [broken, _] = ["broken", "sound"].map(|name| Tenant::with_orders(&server, name).file());
    let latest = Tenant(&server, "sound").record()["schema_version"].clone();
    server.terminate();
    // Without its record, the last migration meets the tables that it means to create.
    let forget = "CREATE TABLE kept AS SELECT * FROM migrations; DELETE FROM migrations WHERE version > 1";
    tamper(broken.clone(), forget);
    tamper(server.data_dir().join("control.db"), "UPDATE tenant SET schema_version = 1 WHERE name != 'default'");
    server.restart();

    server.cli(["tenant", "migrate", "--canary", "broken"]).fails_with("the canary broken failed");
    assert_eq!(Tenant(&server, "sound").record()["schema_version"], 1);
    server.cli(["tenant", "migrate", "--canary", "sound"]).fails_with("Migrated 1 tenant, but not broken");
    assert_eq!(Tenant(&server, "sound").record()["schema_version"], latest);
    Tenant(&server, "sound").order("a").expect(200);
    Tenant(&server, "broken").order("a").expect_error(503, "UNAVAILABLE");
    server.cli(["tenant", "health"]).fails_with("migration 2");

    tamper(broken, "INSERT OR IGNORE INTO migrations SELECT * FROM kept");
    server.cli(["tenant", "migrate"]).ok();
    Tenant(&server, "broken").order("a").expect(200);
    server.cli(["tenant", "health", "--thorough"]).ok();
}

#[test]
fn data_that_is_newer_or_missing_is_refused_and_left_alone() {
    const FUTURE: &str = "INSERT INTO migrations VALUES (999, 'future', 0)";
    let mut server = Server::start();
    let [newer, gone] = ["newer", "gone"].map(|name| Tenant::with_orders(&server, name).file());
    server.terminate();
    tamper(newer, FUTURE);
    std::fs::remove_file(&gone).unwrap();
    server.restart();
    for (name, reason) in [("newer", "schema version 999"), ("gone", "is missing")] {
        let error = Tenant(&server, name).order("a").expect_error(503, "UNAVAILABLE");
        assert!(error["message"].as_str().unwrap().contains(reason), "{error}");
        server.cli(["tenant", "health", name]).fails_with(reason);
    }
    assert!(!gone.exists());
    server.cli(["runs", "list"]).ok();

    server.terminate();
    tamper(server.data_dir().join("control.db"), FUTURE);
    server.cli(["serve", "--listen", "127.0.0.1:0", "--data"]).arg(server.data_dir()).fails_with("schema version 999");
}

#[test]
fn production_can_be_kept_for_a_role() {
    let server = Server::start();
    server.deploy(PARKING);
    let (admin, release) = (server.create_key("dev", "admin"), server.create_key("ci", "release"));
    let move_tag = |tag: &str, key: &str| server.cli(["tag", "move", "park", tag, "v1"]).key(key);
    move_tag("production", &release).fails_with("PERMISSION_DENIED");
    server.cli(["tenant", "limits", "default", "production_role=Release"]).ok();

    move_tag("production", &admin).fails_with("the role `release`");
    server.cli(["key", "create", "sly", "--role", "RELEASE"]).key(&admin).fails_with("the role `release`");
    move_tag("staging", &admin).ok();
    move_tag("production", &release).ok();
    move_tag("staging", &release).fails_with("PERMISSION_DENIED");
    move_tag("production", server.admin_key()).ok();

    server.cli(["tenant", "limits", "default", "production_role="]).ok();
    move_tag("production", &admin).ok();
}
