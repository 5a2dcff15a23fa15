//! What a webhook answers, to good requests and to bad ones.

use std::io::{Cursor, Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::support::{Server, ServerBuilder, patience, repo_path};

const MIRROR: &str = "flow: mirror
triggers:
  hook: { type: webhook, path: in/mirror, response: sync, methods: [POST, GET] }
nodes:
  - { id: reply, use: respond, with: { status: 201, headers: { x-seen: 'yes' }, body: '{{ trigger }}' } }
";

fn mirror(options: ServerBuilder) -> Server {
    let server = options.start();
    server.deploy(MIRROR);
    server
}

fn post(server: &Server, content_type: &str, body: impl Into<reqwest::blocking::Body>) -> crate::support::Reply {
    server.request("POST", "/t/default/in/mirror").body(content_type, body).send()
}

fn run_count(server: &Server) -> usize {
    server.cli(["runs", "list"]).json()["executions"].as_array().unwrap().len()
}

/// Sends bytes as they are, and reads until the server closes the connection.
fn exchange(server: &Server, request: &[u8]) -> String {
    let mut stream = TcpStream::connect(server.address()).unwrap();
    stream.set_read_timeout(Some(patience())).unwrap();
    stream.write_all(request).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn a_flow_sees_the_request_and_shapes_the_answer() {
    let server = mirror(Server::builder());
    let body = r#"{"z":9007199254740993123,"a":"{{ 1 + 1 }}"}"#;
    let request = server.request("POST", "/t/default/in/mirror?q=a%20b").header("X-Mixed-Case", "v");
    let reply = request.body("application/json", body).send().expect(201);
    assert_eq!([reply.header("x-seen"), reply.header("content-type")], [Some("yes"), Some("application/json")]);
    let trigger = reply.json();
    assert_eq!(trigger["body"].to_string(), body);
    let seen = [&trigger["type"], &trigger["method"], &trigger["query"]["q"], &trigger["headers"]["x-mixed-case"]];
    assert_eq!(seen, ["webhook", "POST", "a b", "v"]);
    assert_eq!(server.run(&reply.execution_id())["trigger"]["body"].to_string(), body);
    assert_eq!(server.request("GET", "/t/default/in/mirror").send().expect(201).json()["body"], Value::Null);
}

#[test]
fn a_run_without_respond_answers_by_how_it_went() {
    let server = Server::start();
    server.deploy(
        "flow: moody
triggers:
  now: { type: webhook, path: now, response: sync }
  later: { type: webhook, path: later }
nodes:
  - { id: refuse, when: trigger.body.fail, use: fail, with: { code: NO_STOCK, message: sold out } }
  - { id: pause, when: trigger.body.wait, use: sleep, with: { for: 1h } }
",
    );
    let quiet = server.hook("now", &json!({})).expect(204);
    assert_eq!(server.run(&quiet.execution_id())["status"], "completed");

    let failed = server.hook("now", &json!({"fail": true}));
    assert_eq!(server.run(&failed.execution_id())["status"], "failed");
    assert_eq!(failed.expect_error(500, "NO_STOCK")["message"], "sold out");

    for (path, body, status) in [("now", json!({"wait": true}), "waiting"), ("later", json!({"fail": true}), "failed")]
    {
        let accepted = server.hook(path, &body).expect(202);
        assert_eq!(accepted.json(), json!({"execution_id": accepted.execution_id()}));
        server.wait_for_status(&accepted.execution_id(), status);
    }
}

#[test]
fn a_repeated_idempotency_key_gives_the_first_answer() {
    let mut server = Server::start();
    server.deploy_path(repo_path("examples/three-step.flow.yaml"));
    let send = |server: &Server, path: &str, key: &str| {
        let request = server.request("POST", &format!("/t/default/{path}")).header("idempotency-key", key);
        let reply = request.json(&json!({"order": "A", "qty": 1, "price": 2})).send();
        (reply.status, reply.execution_id(), reply.text())
    };
    let answers: Vec<_> = std::thread::scope(|scope| {
        let senders: Vec<_> = (0..8).map(|_| scope.spawn(|| send(&server, "three-step", "first"))).collect();
        senders.into_iter().map(|sender| sender.join().unwrap()).collect()
    });
    assert!(answers.iter().all(|answer| answer.0 == 200 && *answer == answers[0]), "{answers:?}");
    let accepted = send(&server, "three-step-async", "second");
    server.restart();
    assert_eq!(send(&server, "three-step", "first"), answers[0]);
    assert_eq!(send(&server, "three-step-async", "second"), accepted);
    server.wait_for_status(&accepted.1, "completed");
    assert!(send(&server, "three-step", "third").2.contains(r#""count":3"#));
}

#[test]
fn a_run_goes_on_when_its_caller_hangs_up() {
    let mock = crate::support::Mock::start(|_| {
        crate::support::MockReply::status(200).after(std::time::Duration::from_millis(300))
    });
    let server = Server::builder().allow_loopback().start();
    server.deploy(
        &MIRROR
            .replace("nodes:", &format!("nodes:\n  - {{ id: call, use: http, with: {{ url: '{}' }} }}", mock.url("/"))),
    );
    let mut stream = TcpStream::connect(server.address()).unwrap();
    stream.write_all(b"GET /t/default/in/mirror HTTP/1.1\r\nHost: a\r\n\r\n").unwrap();
    mock.wait_for_requests(1);
    drop(stream);
    let id = server.cli(["runs", "list"]).json()["executions"][0]["id"].take();
    server.wait_for_status(id.as_str().unwrap(), "completed");
}

#[test]
fn bad_requests_are_refused_by_name_and_start_no_run() {
    let server = mirror(Server::builder());
    let nested = |depth| format!("{}{}", "[".repeat(depth), "]".repeat(depth));
    assert_eq!(
        post(&server, "application/json", "{\"a\":\n oops}").expect_error(400, "INVALID_JSON")["details"]["line"],
        2
    );
    post(&server, "application/json", nested(129)).expect_error(400, "VALUE_TOO_DEEP");
    post(&server, "application/json", nested(1_000_000)).expect_error(400, "VALUE_TOO_DEEP");
    server.hook("in/mirror:nope", &json!({})).expect_error(404, "TAG_NOT_FOUND");
    for path in [
        "/t/default/nope",
        "/t/nobody/in/mirror",
        "/t/01ARZ3NDEKTSV4RRFFQ69G5FAV",
        "/t/",
        "/t/%ff",
        "/nope",
        "/api/nope",
    ] {
        server.request("POST", path).send().expect_error(404, "ROUTE_NOT_FOUND");
    }
    let wrong_method = server.request("DELETE", "/t/default/in/mirror").send();
    assert_eq!(wrong_method.header("allow"), Some("POST, GET"));
    wrong_method.expect_error(405, "METHOD_NOT_ALLOWED");
    server.api("DELETE", "/api/approvals").send().expect_error(405, "METHOD_NOT_ALLOWED");
    assert!(exchange(&server, b"this is not HTTP\r\n\r\n").starts_with("HTTP/1.1 400"));
    assert_eq!(run_count(&server), 0);

    assert!(post(&server, "application/json", nested(128)).expect(201).text().contains(&nested(128)));
}

#[test]
fn a_body_past_the_limit_is_refused_however_it_is_sent() {
    let server = mirror(Server::builder().flag("--max-body-size", "1KiB").flag("--max-json-depth", "3"));
    assert_eq!(
        post(&server, "text/plain", vec![b'a'; 1025]).expect_error(413, "BODY_TOO_LARGE")["details"]["limit"],
        1024
    );
    let chunked = reqwest::blocking::Body::new(Cursor::new(vec![b'a'; 1025]));
    post(&server, "text/plain", chunked).expect_error(413, "BODY_TOO_LARGE");
    post(&server, "application/json", "[[[[]]]]").expect_error(400, "VALUE_TOO_DEEP");

    let head = |length| format!("POST /t/default/in/mirror HTTP/1.1\r\nHost: a\r\nContent-Length: {length}\r\n\r\n");
    assert!(exchange(&server, head(1_usize << 40).as_bytes()).contains("BODY_TOO_LARGE"), "before the body is sent");
    let whole = [head(20 << 20).into_bytes(), vec![b'a'; 20 << 20]].concat();
    assert!(exchange(&server, &whole).contains("BODY_TOO_LARGE"), "to a client that reads only after sending");

    assert_eq!(run_count(&server), 0);
    post(&server, "text/plain", vec![b'a'; 1024]).expect(201);
}

#[test]
fn the_body_limit_is_ten_mebibytes_by_default() {
    let server = Server::start();
    server.deploy_path(repo_path("examples/echo.flow.yaml"));
    let send = |size: usize| {
        let mut body = br#"{"order": "A", "qty": 1, "price": 2}"#.to_vec();
        body.resize(size, b' ');
        server.request("POST", "/t/default/echo").body("application/json", body).send()
    };
    send((10 << 20) + 1).expect_error(413, "BODY_TOO_LARGE");
    assert_eq!(send(10 << 20).expect(200).json()["total"], 2);
}

#[test]
fn a_client_that_stalls_is_cut_off() {
    let server = mirror(Server::builder().flag("--read-timeout", "2s"));
    assert_eq!(exchange(&server, b"POST /t/default/in/mirror HTTP/1.1\r\nHost"), "");
    let half = b"POST /t/default/in/mirror HTTP/1.1\r\nHost: a\r\nContent-Length: 10\r\n\r\nhalf";
    assert!(exchange(&server, half).contains("REQUEST_TIMEOUT"));
    assert_eq!(run_count(&server), 0);
}

#[test]
fn a_node_that_traps_fails_only_its_run() {
    let server = Server::builder().flag("--max-node-cpu", "200ms").start();
    server.deploy(MIRROR);
    server.deploy(
        "flow: spin
triggers:
  hook: { type: webhook, path: spin, response: sync }
nodes:
  - { id: spin, use: template, with: { source: '{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}' } }
",
    );
    server.hook("spin", &json!({})).expect_error(500, "NODE_CPU_LIMIT");
    post(&server, "text/plain", "still here").expect(201);
}
