//! Request bodies are charged to their tenant from their first bytes.

use std::io::Write;
use std::net::TcpStream;

use serde_json::json;

use super::{assert_within_budget, capped_server, limit_count};
use crate::support::wait_until;

const ECHO: &str = "flow: echo
triggers: { hook: { type: webhook, path: echo, response: sync } }
nodes: [{ id: reply, use: respond, with: { body: ok } }]";

#[test]
fn bodies_that_never_end_are_refused_at_the_tenants_share_and_other_tenants_are_served() {
    let mut server = capped_server().flag("--max-pending-bodies", "10GiB").start();
    server.cli(["tenant", "create", "other"]).ok();
    server.deploy(ECHO);
    let project = crate::support::Project::empty().with("echo.flow.yaml", ECHO);
    server.cli(["--tenant", "other", "deploy", project.path().to_str().unwrap()]).ok();

    let most_of_a_body = vec![b' '; 9_000_000];
    let upload = |_| {
        let mut stream = TcpStream::connect(server.address()).unwrap();
        let head = "POST /t/default/echo HTTP/1.1\r\nhost: a\r\ncontent-length: 10000000\r\n\r\n";
        // Writing fails once the server has refused the request and closed the connection.
        let _ = stream.write_all(head.as_bytes()).and_then(|()| stream.write_all(&most_of_a_body));
        stream
    };
    let uploads: Vec<_> = (0..50).map(upload).collect();
    wait_until("a refusal", || limit_count(&server, "limit_refusals_total", "max_memory") > 0.0);
    server.request("POST", "/t/other/echo").json(&json!({})).send().expect(200);
    assert!(server.log().lines().any(|line| line.contains("a limit refused work") && line.contains("max_memory")));
    assert_within_budget(&mut server);

    drop(uploads);
    let large = json!("x".repeat(2_000_000));
    wait_until("the memory to be given back", || server.hook("echo", &large).status == 200);
}
