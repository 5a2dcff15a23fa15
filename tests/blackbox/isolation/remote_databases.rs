//! A tenant's remote database that hangs or is down harms neither the instance nor its other tenants.

use rustix::process::Signal;
use serde_json::json;

use super::{gauge, limit_count};
use crate::support::{Request, Server, Sqld, wait_until};

fn write(server: &Server, tenant: &str) -> Request {
    server.api("PUT", "/api/store/test/a").header("runnel-tenant", tenant).json(&json!({ "value": 1 }))
}

fn create_remote(server: &Server, tenant: &str) {
    server.cli(["tenant", "create", tenant]).ok();
    server.cli(["tenant", "move", tenant, "--to", "sqld"]).ok();
    assert!(write(server, tenant).send().status < 300);
}

#[test]
fn frozen_databases_hold_a_bounded_number_of_threads_and_the_lease_is_kept() {
    let (control, frozen) = (Sqld::start(), Sqld::start());
    let server = frozen.offer(Server::builder(), &frozen.url()).flag("--control-db", &control.url());
    let server = server.flag("--max-remote-db-threads", "2").flag("--max-open-tenants", "6").start();
    let remote = ["a", "b", "c", "d", "e", "f"];
    remote.iter().for_each(|tenant| create_remote(&server, tenant));
    let waits = || limit_count(&server, "limit_waits_total", "max_remote_db_threads");
    let before = waits();

    frozen.process().signal(Signal::STOP);
    std::thread::scope(|scope| {
        // The last tenant stays idle, so it is the one that is closed to make room for the local tenant.
        let requests = remote[..5].iter().map(|tenant| write(&server, tenant));
        let writes: Vec<_> = requests.map(|request| scope.spawn(move || request.send().status)).collect();
        wait_until("writes to wait for a thread", || waits() >= before + 3.0);
        server.cli(["tenant", "create", "local"]).ok();
        assert!(write(&server, "local").send().status < 300);
        for probe in ["/healthz", "/readyz"] {
            server.request("GET", probe).send().expect(200);
        }
        assert!(writes.iter().all(|write| !write.is_finished()));
        frozen.process().signal(Signal::CONT);
    });
    remote.iter().for_each(|tenant| wait_until("the tenant to recover", || write(&server, tenant).send().status < 300));
    assert!(!server.log().contains("lease ran out"));
}

#[test]
fn a_tenant_whose_database_is_down_shows_in_its_health_and_a_metric_but_not_in_readiness() {
    let mut sqld = Sqld::start();
    let server = sqld.offer(Server::builder(), &sqld.url()).start();
    create_remote(&server, "remote");
    assert_eq!(gauge(&server, "tenant_failing", "remote"), Some(0.0));

    sqld.kill();
    write(&server, "remote").send().expect_error(503, "UNAVAILABLE");
    server.request("GET", "/readyz").send().expect(200);
    assert!(write(&server, "default").send().status < 300);
    server.cli(["tenant", "health", "remote"]).fails_with("unavailable");
    assert_eq!(["remote", "default"].map(|tenant| gauge(&server, "tenant_failing", tenant)), [Some(1.0), Some(0.0)]);

    sqld.restart();
    wait_until("the tenant to recover", || gauge(&server, "tenant_failing", "remote") == Some(0.0));
    server.cli(["tenant", "health", "remote"]).ok();
}
