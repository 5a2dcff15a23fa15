//! Starting and stopping the server.

use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::sync::{Arc, Barrier};

use serde_json::json;

use crate::support::{Cli, Mock, MockReply, Project, Server, wait_until};

fn calling(mock: &Mock, response: &str) -> String {
    format!(
        "flow: caller
triggers:
  hook: {{ type: webhook, path: caller, response: {response} }}
nodes:
  - {{ id: call, use: http, with: {{ url: '{}' }} }}
  - {{ id: reply, use: respond, with: {{ body: {{ got: '{{{{ call.status }}}}' }} }} }}
",
        mock.url("/")
    )
}

#[test]
fn the_first_start_writes_private_keys_and_answers_probes() {
    let server = Server::start();
    for name in ["admin.key", "master.key"] {
        assert_eq!(server.data_dir().join(name).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
    assert!(!server.log().contains(server.admin_key()));
    for probe in ["/healthz", "/readyz"] {
        server.request("GET", probe).send().expect(200);
    }
}

#[test]
fn an_admin_key_from_the_environment_is_not_written_down() {
    let server = Server::builder().env("RUNNEL_ADMIN_KEY", "a-key-that-the-operator-chose").start();
    server.cli(["tenant", "list"]).ok();
    assert!(!server.data_dir().join("admin.key").exists());
}

#[test]
fn a_second_server_is_refused_the_data_folder_and_the_port() {
    let server = Server::start();
    Cli::new(["serve", "--listen", "127.0.0.1:0", "--data"]).arg(server.data_dir()).fails_with("in use");
    let elsewhere = Project::empty();
    Cli::new(["serve", "--listen", server.address(), "--data"]).arg(elsewhere.path()).fails_with("--listen");
    assert_eq!(std::fs::read_to_string(server.data_dir().join("server.url")).unwrap().trim(), server.url(""));
    server.cli(["runs", "list"]).ok();
}

#[test]
fn sigterm_lets_a_request_finish_and_ends_streams() {
    let gate = Arc::new(Barrier::new(2));
    let mock = Mock::start({
        let gate = gate.clone();
        move |_| {
            gate.wait();
            MockReply::status(201)
        }
    });
    let mut server = Server::builder().allow_loopback().flag("--drain-timeout", "10m").start();
    server.deploy(&calling(&mock, "sync"));
    let mut watcher = server.cli(["runs", "watch"]).spawn();
    watcher.wait_for_line("Watching");
    let _idle = TcpStream::connect(server.address()).unwrap();
    let request = server.request("POST", "/t/default/caller");
    let caller = std::thread::spawn(move || request.send());
    mock.wait_for_requests(1);

    server.process().signal_stop();
    server.process().wait_for_line("Stopping");
    gate.wait();
    assert_eq!(caller.join().unwrap().expect(200).json(), json!({"got": 201}));
    assert_eq!(server.process().wait().code(), Some(0));
    watcher.wait_for_line("is stopping");
}

#[test]
fn a_run_that_outlasts_the_drain_goes_on_after_the_next_start() {
    let mock = Mock::start(|request| if request.index == 0 { MockReply::never() } else { MockReply::status(200) });
    let mut server = Server::builder().allow_loopback().flag("--drain-timeout", "100ms").start();
    server.deploy(&calling(&mock, "async"));
    let id = server.hook("caller", &json!({})).expect(202).execution_id();
    mock.wait_for_requests(1);
    assert_eq!(server.terminate().code(), Some(0));
    server.restart();
    wait_until("the call to be made again", || mock.requests().len() == 2);
    server.wait_for_status(&id, "completed");
}

#[test]
fn a_setting_that_makes_no_sense_stops_the_start() {
    let folder = Project::empty();
    let cases = [
        ("--max-body-size", "lots", "10MiB"),
        ("--max-node-cpu", "10", "30s"),
        ("--max-json-depth", "100000", "512"),
        ("--allow-egress", "everything", "10.0.0.0/8"),
        ("--public-url", "hooks.example", "https://"),
    ];
    for (flag, value, remedy) in cases {
        assert!(Cli::new(["serve", flag, value]).dir(folder.path()).fails_with(flag).contains(remedy));
    }
    Cli::new(["serve"]).dir(folder.path()).env("RUNNEL_MAX_BODY_SIZE", "lots").fails_with("--max-body-size");
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn groups_of_routes_can_be_switched_off() {
    let mut server = Server::builder().flag("--disable-routes", "tables,pipe-log").start();
    server.deploy(
        "flow: save
tables: { notes: { columns: { text: string } } }
triggers: { hook: { type: webhook, path: save, response: sync } }
nodes: [{ id: save, use: table.insert, with: { table: notes, row: { text: a } } }]",
    );
    server.hook("save", &serde_json::json!({})).expect(204);
    let description = server.api("GET", "/api/openapi.json").send().expect(200).json();
    let paths: Vec<_> = description["paths"].as_object().unwrap().keys().collect();
    assert!(paths.iter().any(|path| *path == "/api/calls"), "{paths:?}");
    assert!(!paths.iter().any(|path| path.starts_with("/api/tables") || path.contains("/wal")), "{paths:?}");
    for path in ["/api/tables", "/api/tables/notes/rows", "/api/tables/notes/export", "/api/admin/wal/status"] {
        server.api("GET", path).send().expect_error(404, "ROUTE_NOT_FOUND");
    }
    server.cli(["table", "query", "notes"]).fails_with("without `--disable-routes tables`");

    server.restart_with(Server::builder().flag("--disable-routes", "pipe-log"));
    assert_eq!(server.api("GET", "/api/tables/notes/rows/count").send().expect(200).json()["count"], 1);
    server.api("GET", "/api/admin/wal/status").send().expect(404);
}
