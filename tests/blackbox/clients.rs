//! Clients that are many, slow or large, and those that speak TLS.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::time::Duration;

use serde_json::json;

use crate::support::{Cli, Mock, MockReply, Project, Server, eventually, patience, repo_path, wait_until};

fn connect(server: &Server, first_bytes: &str) -> TcpStream {
    let mut stream = TcpStream::connect(server.address()).unwrap();
    stream.set_read_timeout(Some(patience())).unwrap();
    stream.write_all(first_bytes.as_bytes()).unwrap();
    stream
}

fn rest(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

#[test]
fn a_body_that_only_trickles_is_cut_off() {
    let server = Server::builder().flag("--read-timeout", "2s").start();
    server.deploy_path(repo_path("examples/echo.flow.yaml"));
    let stream = connect(&server, "POST /t/default/echo HTTP/1.1\r\nHost: x\r\nContent-Length: 1000000\r\n\r\n");
    let mut dripping = stream.try_clone().unwrap();
    std::thread::spawn(move || {
        while dripping.write_all(b" ").is_ok() {
            std::thread::sleep(Duration::from_millis(100));
        }
    });
    assert!(rest(stream).contains("REQUEST_TIMEOUT"));
}

#[test]
fn a_refusal_that_leaves_the_body_unread_says_that_the_connection_ends() {
    let server = Server::start();
    let answer = rest(connect(&server, "POST /t/default/none HTTP/1.1\r\nHost: x\r\nContent-Length: 5\r\n\r\n"));
    assert!(answer.starts_with("HTTP/1.1 404") && answer.contains("connection: close"), "{answer}");
}

#[test]
fn connections_past_the_limit_wait_for_a_place() {
    let server = Server::builder().flag("--max-connections", "1").start();
    let first = connect(&server, "GET /healthz HTTP/1.1\r\n");
    let mut second = connect(&server, "GET /healthz HTTP/1.0\r\n\r\n");
    second.set_read_timeout(Some(Duration::from_millis(300))).unwrap();
    assert!(second.read(&mut [0]).is_err(), "the second was served beside the first");
    drop(first);
    second.set_read_timeout(Some(patience())).unwrap();
    assert!(rest(second).starts_with("HTTP/1.0 200"));
}

#[test]
fn large_requests_are_shed_while_small_ones_and_other_tenants_get_through() {
    let mock = Mock::start(|_| MockReply::never());
    let server = Server::builder().allow_loopback().flag("--max-pending-bodies", "1MiB").start();
    let flow = format!(
        "flow: hold\ntriggers: {{ hook: {{ type: webhook, path: hold }} }}\nnodes: [{{ id: hang, use: http, with: {{ url: '{}' }} }}]",
        mock.url("/")
    );
    server.deploy(&flow);
    server.cli(["tenant", "create", "other"]).ok();
    server.cli(["deploy", "--tenant", "other"]).arg(Project::empty().with("hold.flow.yaml", &flow).path()).ok();
    let large = json!("x".repeat(300 << 10));

    let first = server.hook("hold", &large).expect(202).execution_id();
    assert_eq!(
        server.hook("hold", &large).expect_error(429, "LIMIT_EXCEEDED")["details"]["limit"],
        "max_pending_bodies"
    );
    server.hook("hold", &json!("small")).expect(202);
    server.request("POST", "/t/other/hold").json(&large).send().expect(202);
    server.cli(["runs", "cancel", &first, "--yes"]).ok();
    wait_until("the canceled run to make room", || server.hook("hold", &large).status == 202);
}

/// Writes `NAME.crt` and `NAME.key`.
fn make_certificate(folder: &Path, name: &str) {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    std::fs::write(folder.join(format!("{name}.crt")), made.cert.pem()).unwrap();
    std::fs::write(folder.join(format!("{name}.key")), made.signing_key.serialize_pem()).unwrap();
}

#[test]
fn tls_is_served_from_files_and_follows_their_renewal() {
    let folder = Project::empty();
    let path = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    make_certificate(folder.path(), "live");
    make_certificate(folder.path(), "new");
    std::fs::copy(path("live.crt"), path("old.crt")).unwrap();
    let serve = |key: &str| {
        Cli::new([
            "serve",
            "--listen",
            "127.0.0.1:0",
            "--data",
            &path("data"),
            "--tls-cert",
            &path("live.crt"),
            "--tls-key",
            &path(key),
        ])
    };
    serve("new.key").fails_with("cannot use the certificate with the key");
    serve("live.crt").fails_with("holds the private key");

    let mut process = serve("live.key").spawn();
    let port = process.wait_for_line("Listening on https://").rsplit(':').next().unwrap().to_owned();
    let (url, key) = (format!("https://localhost:{port}"), std::fs::read_to_string(path("data/admin.key")).unwrap());
    let tenants =
        |trusted: &str| Cli::new(["tenant", "list", "--url", &url, "--ca-file", &path(trusted)]).key(key.trim());
    assert!(tenants("old.crt").ok().contains("default"));
    tenants("new.crt").fails_with("certificate");

    std::fs::rename(path("new.key"), path("live.key")).unwrap();
    assert!(tenants("old.crt").ok().contains("default"), "half a renewal keeps the old pair");
    std::fs::copy(path("new.crt"), path("live.crt")).unwrap();
    eventually("the new certificate", || (tenants("new.crt").run().code == Some(0)).then_some(()));
}
