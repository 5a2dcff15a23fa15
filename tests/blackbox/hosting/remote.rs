//! Databases on a real sqld, and what can go wrong on the way there.

use std::process::Command;
use std::sync::{Arc, Mutex};

use runnel_db::{Connection, Location};
use serde_json::{Value, json};

use super::Tenant;
use crate::support::{Mock, MockReply, ON_SQLD, Received, Request, Server, Sqld, eventually, repo_path};

/// The next request to hold this text meets the fault.
type Trap = Arc<Mutex<Option<(&'static str, Mishap)>>>;

#[derive(Clone, Copy, Debug)]
enum Mishap {
    RequestLost,
    ReplyLost,
    StreamExpired,
    /// The server has rolled the transaction back, and would run what follows outside of any.
    TransactionAborted,
}

/// A server whose tenants are reached through a proxy.
fn behind_proxy(sqld: &Sqld) -> (Server, Mock, Trap) {
    let (trap, url) = (Trap::default(), format!("{}/v3/pipeline", sqld.url()));
    let armed = trap.clone();
    let proxy = Mock::start(move |request: &Received| {
        let namespace = request.header("x-namespace-bin").unwrap();
        let pass = |body: &Value| Request::new("POST", &url).header("x-namespace-bin", namespace).json(body).send();
        let mut body = request.json();
        let mishap =
            armed.lock().unwrap().take_if(|(text, _)| request.text().contains(*text)).map(|(_, mishap)| mishap);
        match mishap {
            Some(Mishap::RequestLost) => return MockReply::status(502),
            Some(Mishap::ReplyLost) => {
                return MockReply::status(504).body("text/plain", pass(&body).expect(200).text());
            }
            Some(Mishap::StreamExpired) => {
                pass(&json!({ "baton": body["baton"], "requests": [{ "type": "close" }] })).expect(200);
                return MockReply::json(400, &json!({ "message": "The stream has expired", "code": "STREAM_EXPIRED" }));
            }
            Some(Mishap::TransactionAborted) if body["baton"].is_string() => {
                let rollback = json!([{ "type": "execute", "stmt": { "sql": "ROLLBACK" } }]);
                body["baton"] = pass(&json!({ "baton": body["baton"], "requests": rollback })).json()["baton"].take();
            }
            _ => {}
        }
        let reply = pass(&body);
        MockReply::status(reply.status).body("application/json", reply.body)
    });
    (sqld.offer(Server::builder(), &proxy.url("")).flag("--tenant-dbs", "sqld").start(), proxy, trap)
}

#[test]
fn the_core_of_this_suite_passes_on_sqld() {
    let core = ["deployments::", "durability::", "runs::", "schedules::", "sessions::", "tags::", "waits::"];
    let mut suite = Command::new(std::env::current_exe().unwrap());
    let output = suite.args(core).args(["--skip", "hosting::"]).env(ON_SQLD, "1").output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{printed}{}", String::from_utf8_lossy(&output.stderr));
    assert!(core.iter().all(|module| printed.contains(&format!("test {module}"))), "{printed}");
}

#[test]
fn a_run_takes_few_round_trips() {
    let sqld = Sqld::start();
    let (server, proxy, _) = behind_proxy(&sqld);
    let acme = Tenant::with_orders(&server, "acme");
    acme.cli(&["deploy"]).arg(repo_path("examples/echo.flow.yaml")).ok();
    let round_trips = |path| {
        let once = |_| {
            let before = proxy.requests().len();
            acme.hook(path, &json!({ "order": "a", "qty": 2, "price": 3 })).expect(200);
            // Goes through the writer, and so comes after all that the run writes.
            server.api("DELETE", "/api/store/marker/end").header("runnel-tenant", "acme").send();
            proxy.requests()[before..].iter().take_while(|request| !request.text().contains("marker")).count()
        };
        let mut counts: Vec<_> = (0..15).map(once).collect();
        counts.sort_unstable();
        println!("{path}: {counts:?}");
        counts[counts.len() / 2]
    };
    // docs/scaling.md gives these.
    let (echo, three_step) = (round_trips("echo"), round_trips("three-step"));
    assert!((2..=4).contains(&echo) && (2..=14).contains(&three_step), "{echo} and {three_step}");
}

#[test]
fn an_order_is_stored_once_whatever_becomes_of_a_transaction() {
    let sqld = Sqld::start();
    let (server, _proxy, trap) = behind_proxy(&sqld);
    let acme = Tenant::with_orders(&server, "acme");
    acme.order("first").expect(200);
    let mishaps = [Mishap::ReplyLost, Mishap::StreamExpired, Mishap::TransactionAborted];
    let places = ["COMMIT", "UPDATE store_entry", "INTO journal"];
    let mut cases: Vec<_> = places.into_iter().flat_map(|place| mishaps.map(|mishap| (place, mishap))).collect();
    // Its stream holds the write lock until the server ends it, after five seconds.
    cases.push(("COMMIT", Mishap::RequestLost));
    cases.retain(|case| !matches!(case, (place, Mishap::ReplyLost) if *place != "COMMIT"));
    let mut refusals = 0;
    for &(place, mishap) in &cases {
        let order = format!("{mishap:?} at {}", place.to_lowercase());
        *trap.lock().unwrap() = Some((place, mishap));
        eventually("the order to be answered", || {
            let request = server.request("POST", "/t/acme/three-step").header("Idempotency-Key", &order);
            let reply = request.json(&json!({ "order": order, "qty": 2, "price": 3 })).send();
            assert!(matches!(reply.status, 200 | 503), "{order}: {}", reply.text());
            refusals += usize::from(reply.status == 503);
            (reply.status == 200).then_some(())
        });
        assert!(trap.lock().unwrap().is_none(), "{order} did not happen");
    }
    assert!(refusals > 0);
    assert_eq!(acme.orders().len(), cases.len() + 1);
}

#[test]
fn a_server_outlives_its_databases() {
    let mut sqld = Sqld::start();
    let server = sqld.host_all(Server::builder()).flag("--lease", "3s").start();
    let acme = Tenant::with_orders(&server, "acme");
    let order = |order: &str| {
        let request = server.request("POST", "/t/acme/three-step").header("Idempotency-Key", order);
        request.json(&json!({ "order": order, "qty": 2, "price": 3 })).send()
    };
    eventually("the first order", || (order("a").status == 200).then_some(()));
    sqld.kill();
    order("b").expect_error(503, "UNAVAILABLE");
    eventually("the lease to run out", || server.log().contains("gives up a tenant").then_some(()));
    server.request("GET", "/readyz").send().expect(503);
    sqld.restart();
    eventually("recovery", || (order("b").status == 200).then_some(()));
    assert_eq!(acme.orders().len(), 2);
    assert!(!server.data_dir().join("control.db").exists());

    let namespace = acme.database_name();
    server.cli(["tenant", "delete", "acme", "--yes"]).ok();
    assert!(sqld.has(&namespace));
    server.cli(["tenant", "purge", "acme", "--yes"]).ok();
    assert!(!sqld.has(&namespace));
}

#[test]
fn a_lower_fence_can_write_nothing() {
    let sqld = Sqld::start();
    let open = |fence| {
        let location = Box::new(Location::Remote { url: sqld.url(), token: None, namespace: Some("default".into()) });
        Connection::open(&Location::Fenced { location, fence })
    };
    let write = |connection: &mut Connection, sql| connection.transaction(|tx| tx.execute(sql, Vec::new()));
    let mut old = open(1).unwrap();
    write(&mut old, "CREATE TABLE t (n)").unwrap();
    let mut new = open(2).unwrap();
    let refusal = write(&mut old, "INSERT INTO t VALUES (1)").unwrap_err();
    assert!(refusal.is_fatal() && refusal.to_string().contains("another instance"), "{refusal}");
    assert!(open(1).is_err());
    write(&mut new, "INSERT INTO t VALUES (2)").unwrap();
    assert_eq!(new.query("SELECT n FROM t", Vec::new()).unwrap().len(), 1);
}

#[test]
fn flags_that_cannot_work_are_refused_at_the_start() {
    let mut server = Server::start();
    server.terminate();
    let serve = |flags: &[&str]| {
        flags
            .iter()
            .fold(server.cli(["serve", "--listen", "127.0.0.1:0", "--data"]).arg(server.data_dir()), |cli, flag| {
                cli.arg(flag)
            })
    };
    serve(&["--tenant-dbs", "sqld"]).fails_with("--sqld-url and --sqld-admin-url");
    serve(&["--tenant-dbs", "postgres"]).fails_with("local, sqld or turso");
    serve(&["--turso-org", "o", "--turso-group", "g"]).fails_with("RUNNEL_TURSO_TOKEN");
    serve(&["--control-db", &Mock::start(|_| MockReply::status(500)).url("")]).fails_with("tenants of its own");
}
