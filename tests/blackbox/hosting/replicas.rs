//! History, reports and backups from a real sqld replica.

use serde_json::json;

use super::Tenant;
use crate::support::{Cli, DelayProxy, Mock, MockReply, Project, Received, Server, Sqld, wait_until};

/// Passes requests on to the sqld at `url`, and records them.
fn recorder(url: String) -> Mock {
    Mock::start(move |request: &Received| {
        let onward = crate::support::Request::new("POST", &format!("{url}{}", request.path()));
        match onward
            .header("x-namespace-bin", request.header("x-namespace-bin").unwrap())
            .json(&request.json())
            .try_send()
        {
            Ok(reply) => MockReply::status(reply.status).body("application/json", reply.body),
            Err(_) => MockReply::status(502),
        }
    })
}

/// Makes a run, and checks that the history and a backup have it at once. Gives the number of orders.
fn check_fresh(server: &Server, order: &str) -> usize {
    let (acme, folder) = (Tenant(server, "acme"), Project::empty());
    let run = acme.order(order).expect(200).execution_id();
    assert_eq!(acme.cli(&["runs", "list"]).json()["executions"][0]["id"], run);
    assert_eq!(acme.cli(&["runs", "get", &run]).json()["status"], "completed");
    let file = folder.path().join("backup");
    server.cli(["tenant", "backup", "acme"]).arg(&file).ok();
    server.cli(["tenant", "restore", order]).arg(&file).arg("--yes").ok();
    Tenant(server, order).rows("orders").len()
}

#[test]
fn reads_use_the_replica_only_while_it_is_up_to_date() {
    let primary = Sqld::start_primary();
    let link = DelayProxy::start(&primary.replication_url(), 0);
    let mut replica = Sqld::start_replica(&link.url());
    let seen = recorder(replica.url());
    let server = primary.offer(Server::builder(), &primary.url()).flag("--tenant-dbs", "sqld");
    let server = server.flag("--replica-url", &seen.url("")).start();
    let acme = Tenant::with_orders(&server, "acme");
    let run = acme.order("first").expect(200).execution_id();
    assert!(seen.requests().is_empty(), "a run read the replica");

    // On a busy machine the replica may lag at first.
    let reaches_replica = |text: &str, read: &dyn Fn()| {
        wait_until(&format!("the replica to be asked for {text}"), || {
            let before = seen.requests().len();
            read();
            seen.requests()[before..].iter().any(|request| request.text().contains(text))
        });
    };
    let folder = Project::empty();
    let back_up = || {
        drop(server.cli(["tenant", "backup", "acme"]).arg(folder.path().join(ulid::Ulid::generate().to_string())).ok())
    };
    reaches_replica("FROM execution", &|| assert_eq!(acme.cli(&["runs", "list"]).json()["executions"][0]["id"], run));
    reaches_replica("FROM journal", &|| assert_eq!(acme.cli(&["runs", "get", &run]).json()["status"], "completed"));
    reaches_replica("FROM execution", &|| {
        let usage = server.api("POST", "/runnel.v1.ReportService/TenantUsage").header("runnel-tenant", "acme");
        usage.json(&json!({})).send().expect(200);
    });
    reaches_replica("sqlite_master WHERE sql", &back_up);
    assert!(seen.requests().iter().all(|request| !request.text().contains("BEGIN")), "a transaction is passed on");
    assert_eq!(check_fresh(&server, "current"), 2);

    link.set_delay(3_600_000);
    assert_eq!(check_fresh(&server, "lagging"), 3);
    replica.kill();
    assert_eq!(check_fresh(&server, "unreachable"), 4);
    assert!(server.log().contains("the read replica cannot be used"));
}

#[test]
fn a_backup_is_not_taken_from_a_replica_that_lacks_rows() {
    let primary = Sqld::start_primary();
    let url = format!("{}/v3/pipeline", primary.url());
    // It is as far as the primary, which answers for it, but its table of runs seems empty.
    let replica = Mock::start(move |request: &Received| {
        let body = request.text().replace(r#"FROM \"execution\" t "#, r#"FROM \"execution\" t WHERE 0 "#);
        let onward = crate::support::Request::new("POST", &url);
        let onward = onward.header("x-namespace-bin", request.header("x-namespace-bin").unwrap());
        MockReply::json(200, &onward.json(&serde_json::from_str(&body).unwrap()).send().json())
    });
    let server = primary.offer(Server::builder(), &primary.url()).flag("--tenant-dbs", "sqld");
    let server = server.flag("--replica-url", &replica.url("")).start();
    let run = Tenant::with_orders(&server, "acme").order("first").expect(200).execution_id();
    let folder = Project::empty();
    let file = folder.path().join("backup");
    server.cli(["tenant", "backup", "acme", "--pause"]).arg(&file).ok();
    assert!(server.log().contains("its rows differ from the primary's"), "{}", server.log());
    server.cli(["tenant", "restore", "copy"]).arg(&file).arg("--yes").ok();
    assert_eq!(Tenant(&server, "copy").cli(&["runs", "get", &run]).json()["status"], "completed");
}

#[test]
fn a_replica_needs_a_primary() {
    Cli::new(["serve", "--listen", "127.0.0.1:0", "--replica-url", "http://127.0.0.1:1"]).fails_with("--sqld-url");
}
