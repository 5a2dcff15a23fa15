//! Databases on a real sqld, and what can go wrong on the way there.

use std::process::Command;
use std::sync::{Arc, Mutex};

use runnel_db::{Connection, Location};
use serde_json::{Value, json};

use super::Tenant;
use crate::support::{Mock, MockReply, ON_SQLD, Received, Request, Server, Sqld, eventually, repo_path};

/// What happens to the next requests that write the order with this name.
type Trap = Arc<Mutex<(String, Vec<Mishap>)>>;

#[derive(Clone, Copy, Debug)]
enum Mishap {
    RequestLost,
    ReplyLost,
}

/// A server whose tenants are reached through a proxy.
fn behind_proxy(sqld: &Sqld) -> (Server, Mock, Trap) {
    let (trap, url) = (Trap::default(), format!("{}/v3/pipeline", sqld.url()));
    let armed = trap.clone();
    let proxy = Mock::start(move |request: &Received| {
        let namespace = request.header("x-namespace-bin").unwrap();
        let pass = |body: &Value| Request::new("POST", &url).header("x-namespace-bin", namespace).json(body).send();
        let mishap = {
            let (order, mishaps) = &mut *armed.lock().unwrap();
            mishaps.pop_if(|_| request.text().contains(order.as_str()))
        };
        match mishap {
            Some(Mishap::RequestLost) => {
                // An open stream would hold the write lock until the server ends it, after five seconds.
                pass(&json!({ "baton": request.json()["baton"], "requests": [{ "type": "close" }] }));
                MockReply::status(502)
            }
            Some(Mishap::ReplyLost) => {
                MockReply::status(504).body("text/plain", pass(&request.json()).expect(200).text())
            }
            None => {
                let reply = pass(&request.json());
                MockReply::status(reply.status).body("application/json", reply.body)
            }
        }
    });
    (sqld.offer(Server::builder(), &proxy.url("")).flag("--tenant-dbs", "sqld").start(), proxy, trap)
}

#[test]
fn the_core_of_this_suite_passes_on_sqld() {
    let core = [
        "deployments::",
        "durability::",
        "queues::",
        "retries::",
        "runs::",
        "schedules::",
        "sessions::",
        "tags::",
        "undo::",
        "waits::",
    ];
    let mut suite = Command::new(std::env::current_exe().unwrap());
    let output = suite
        .args(core)
        .args(["--skip", "hosting::", "--skip", "isolation::", "--skip", "compatibility::"])
        .env(ON_SQLD, "1")
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{printed}{}", String::from_utf8_lossy(&output.stderr));
    assert!(core.iter().all(|module| printed.contains(&format!("test {module}"))), "{printed}");
}

#[test]
fn a_lone_run_takes_one_round_trip() {
    let sqld = Sqld::start();
    let (server, proxy, _) = behind_proxy(&sqld);
    let acme = Tenant::with_orders(&server, "acme");
    acme.cli(&["deploy"]).arg(repo_path("examples/echo.flow.yaml")).ok();
    for (path, has_key) in [("echo", false), ("echo", true), ("three-step", false), ("three-step", true)] {
        let once = |number: usize| {
            let before = proxy.requests().len();
            let request = server.request("POST", &format!("/t/acme/{path}"));
            let request = if has_key { request.header("Idempotency-Key", &number.to_string()) } else { request };
            request.json(&json!({ "order": "a", "qty": 2, "price": 3 })).send().expect(200);
            // This goes through the writer, and so comes after all that the run writes.
            server
                .api("PUT", "/api/store/marker/end")
                .header("runnel-tenant", "acme")
                .json(&json!({ "value": 1 }))
                .send();
            proxy.requests()[before..].iter().position(|request| request.text().contains("marker")).unwrap()
        };
        // A sweep, or a run that a busy machine has slowed down, adds a request now and then.
        let mut counts: Vec<_> = (0..15).map(once).collect();
        counts.sort_unstable();
        assert_eq!(counts[counts.len() / 2], 1, "{path}, with a key: {has_key}: {counts:?}");
    }
}

#[test]
fn an_order_is_stored_once_whatever_becomes_of_its_batch() {
    use Mishap::{ReplyLost, RequestLost};
    let sqld = Sqld::start();
    let (server, _proxy, trap) = behind_proxy(&sqld);
    let acme = Tenant::with_orders(&server, "acme");
    acme.order("first").expect(200);
    let builds = || server.log().matches("building the working copy").count();
    let builds_before = builds();
    // The mishaps happen from the last to the first. The caller notices none unless the second attempt fails too.
    let cases: [(&[Mishap], u16); 4] =
        [(&[RequestLost], 200), (&[ReplyLost], 200), (&[ReplyLost, RequestLost], 503), (&[RequestLost; 2], 503)];
    for (number, (mishaps, status)) in cases.into_iter().enumerate() {
        let order = format!("order number {number}");
        *trap.lock().unwrap() = (order.clone(), mishaps.into());
        let send = || {
            let request = server.request("POST", "/t/acme/three-step").header("Idempotency-Key", &number.to_string());
            request.json(&json!({ "order": order, "qty": 2, "price": 3 })).send().status
        };
        assert_eq!(send(), status, "{mishaps:?}");
        assert!(trap.lock().unwrap().1.is_empty(), "{mishaps:?} did not happen");
        eventually("the order to be answered", || (send() == 200).then_some(()));
        // The copy is built again only if the primary lacks a batch that the copy has.
        assert_eq!(builds(), builds_before + usize::from(number == 3));
    }
    assert_eq!(acme.orders().len(), cases.len() + 1);
}

#[test]
fn a_closed_working_copy_is_used_again_and_holds_no_finished_runs() {
    let sqld = Sqld::start();
    let mut server = sqld.offer(Server::builder(), &sqld.url()).flag("--tenant-dbs", "sqld").start();
    let acme = Tenant::with_orders(&server, "acme");
    let run = acme.order("first").expect(200).execution_id();
    let copy = server.data_dir().join("copies").join(format!("{}.db", acme.database_name()));
    server.terminate();
    let mut closed = Connection::open_reader(&Location::File(copy)).unwrap();
    let mut count = |table| closed.query(&format!("SELECT 1 FROM {table}"), Vec::new()).unwrap().len();
    assert_eq!([count("execution"), count("data_audit"), count("store_entry")], [0, 0, 1]);
    drop(closed);

    let (log_length, orphan) = (server.log().len(), server.data_dir().join("copies/runnel-of-a-purged-tenant.db"));
    std::fs::write(&orphan, "").unwrap();
    server.restart();
    eventually("a copy without a tenant to be removed", || (!orphan.exists()).then_some(()));
    server.cli(["runs", "cancel", &run, "--tenant", "acme"]).fails_with("has already ended");
    assert!(!server.log()[log_length..].contains("building the working copy"), "{}", server.log());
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
