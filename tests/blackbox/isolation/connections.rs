//! Connections, streams and unread responses are bounded for each tenant, and end with their keys.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use super::{assert_within_budget, capped_server, limit_count};
use crate::support::{Project, Server, patience, wait_until};

const ECHO: &str = "flow: echo
triggers: { hook: { type: webhook, path: echo, response: sync } }
nodes: [{ id: reply, use: respond, with: { body: \"{{ 'x' * (trigger.body.size or 1) }}\" } }]";

fn with_other_tenant(server: Server) -> Server {
    server.deploy(ECHO);
    server.cli(["tenant", "create", "other"]).ok();
    server.cli(["deploy", "--tenant", "other"]).arg(Project::empty().with("echo.flow.yaml", ECHO).path()).ok();
    server
}

/// Sends a request, and reads only the status of its response.
fn begin(server: &Server, request: &str) -> (TcpStream, u16) {
    let mut stream = TcpStream::connect(server.address()).unwrap();
    stream.set_read_timeout(Some(patience())).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    let mut line = [0; 12];
    stream.read_exact(&mut line).unwrap();
    (stream, str::from_utf8(&line[9..]).unwrap().parse().unwrap())
}

fn post(path: &str, key: &str, content_type: &str, body: &str) -> String {
    let length = body.len();
    format!(
        "POST {path} HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {key}\r\ncontent-type: {content_type}\r\n\
         content-length: {length}\r\n\r\n{body}"
    )
}

fn event_stream(key: &str) -> String {
    format!("GET /api/events HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {key}\r\n\r\n")
}

#[test]
fn one_keys_streams_leave_room_for_probes_other_tenants_and_revoking_the_key() {
    let server = with_other_tenant(Server::builder().flag("--max-connections", "64").start());
    let key = server.create_key("greedy", "admin");
    let (open, refused): (Vec<_>, Vec<_>) =
        (0..100).map(|_| begin(&server, &event_stream(&key))).partition(|(_, status)| *status == 200);
    assert_eq!(open.len(), 42);
    assert!(refused.iter().all(|(_, status)| *status == 429));
    assert_eq!(limit_count(&server, "limit_refusals_total", "max_connections"), 58.0);

    server.request("GET", "/healthz").send().expect(200);
    server.request("POST", "/t/other/echo").json(&json!({})).send().expect(200);
    server.hook("echo", &json!({})).expect(200);
    server.cli(["key", "revoke", "greedy", "--yes"]).ok();
    wait_until("the streams to end", || server.api("GET", "/api/store").send().status == 200);
}

#[test]
fn connections_that_send_nothing_make_way_for_those_that_do() {
    let server = Server::builder().flag("--max-connections", "16").flag("--read-timeout", "1h").start();
    let _silent: Vec<_> = (0..24).map(|_| TcpStream::connect(server.address()).unwrap()).collect();
    server.request("GET", "/healthz").send().expect(200);
    assert!(limit_count(&server, "limit_waits_total", "max_connections") > 0.0);
}

#[test]
fn a_silent_stream_of_runs_ends_when_its_key_is_revoked() {
    let server = Server::start();
    let key = server.create_key("watcher", "admin");
    let watch = post("/runnel.v1.ExecutionService/ExecutionSync", &key, "application/connect+json", "\0\0\0\0\x02{}");
    let (mut stream, status) = begin(&server, &watch);
    assert_eq!(status, 200);
    server.cli(["key", "revoke", "watcher", "--yes"]).ok();
    let mut received = Vec::new();
    while !received.ends_with(b"\r\n0\r\n\r\n") {
        received.push(0);
        stream.read_exact(received.last_chunk_mut::<1>().unwrap()).unwrap();
    }
    assert!(String::from_utf8_lossy(&received).contains("the API key is unknown or revoked"));
}

#[test]
fn responses_that_nobody_reads_are_charged_to_their_tenant() {
    let mut server = with_other_tenant(capped_server().start());
    // A repeated event gets the stored response, so each request makes the server hold 8 MB without running anything.
    let request = post("/t/default/echo", "none", "application/json", r#"{"size": 8000000}"#)
        .replace("host: a", "host: a\r\nidempotency-key: same");
    let mut unread = Vec::new();
    let refusal = loop {
        match begin(&server, &request) {
            (stream, 200) if unread.len() < 60 => unread.push(stream),
            (_, status) => break status,
        }
    };
    assert_eq!((unread.len() < 60, refusal), (true, 503));
    server.request("POST", "/t/other/echo").json(&json!({})).send().expect(200);
    assert_within_budget(&mut server);
}

#[test]
fn json_for_the_api_is_charged_by_what_it_takes_when_parsed() {
    let mut server = capped_server().start();
    let zeros = format!(r#"{{"value": [{}0]}}"#, "0,".repeat(4_000_000));
    let refused = server.api("PUT", "/api/store/a/b").body("application/json", zeros).send();
    assert_eq!(refused.expect_error(429, "LIMIT_EXCEEDED")["details"]["limit"], "max_memory");
    assert_within_budget(&mut server);
}
