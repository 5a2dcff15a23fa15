//! The `http` node and the egress guard, against servers on loopback.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use flate2::{Compression, write::GzEncoder};
use jiff::Timestamp;
use serde_json::{Value, json};

use crate::support::{Mock, MockReply, Project, Reply, Server, ServerBuilder, repo_path};

/// Deploys a flow of one `http` node with this `with`, and runs it.
pub fn send(server: &Server, with: &Value) -> Reply {
    let hook = json!({ "type": "webhook", "path": "send", "response": "sync" });
    let nodes = json!([
        { "id": "call", "use": "http", "with": with },
        { "id": "reply", "use": "respond", "with": { "body": "{{ call }}" } },
    ]);
    server.deploy(&json!({ "flow": "send", "triggers": { "hook": hook }, "nodes": nodes }).to_string());
    server.hook("send", &json!({ "awkward": "a/b?c=d&e #" }))
}

fn get(server: &Server, url: &str) -> Reply {
    send(server, &json!({ "url": url }))
}

fn open() -> ServerBuilder {
    Server::builder().allow_loopback()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn redirect(status: u16, location: &str) -> MockReply {
    MockReply::status(status).header("location", location)
}

#[test]
fn every_kind_of_body_goes_out_and_comes_back_over_one_connection() {
    let mock = Mock::start(|sent| MockReply::status(200).body(sent.header("content-type").unwrap(), sent.body.clone()));
    let server = open().start();
    let big = json!({ "z": u64::MAX, "a": "é" });
    let cases = [
        (json!({ "json": big }), "application/json", big.to_string().into_bytes(), big),
        (
            json!({ "form": { "a b": ["1&", 2] } }),
            "application/x-www-form",
            b"a+b=1%26&a+b=2".into(),
            json!("a+b=1%26&a+b=2"),
        ),
        (json!({ "body": "plain é" }), "text/plain", "plain é".into(), json!("plain é")),
        (
            json!({ "body": "AP+A", "body_encoding": "base64" }),
            "application/octet-stream",
            vec![0, 255, 128],
            json!("AP+A"),
        ),
    ];
    for (mut with, content_type, bytes, echoed) in cases {
        with["url"] = json!(mock.url("/"));
        assert_eq!(send(&server, &with).expect(200).json()["body"], echoed);
        let sent = mock.requests().pop().unwrap();
        assert!(sent.header("content-type").unwrap().starts_with(content_type), "{sent:?}");
        assert_eq!((sent.method.as_str(), sent.body), ("POST", bytes));
    }
    let requests = mock.requests();
    assert!(requests.windows(2).any(|pair| pair[0].connection == pair[1].connection), "connections are kept");
}

#[test]
fn values_stay_data_in_a_url_and_credentials_become_headers() {
    let mock = Mock::start(|_| MockReply::status(204));
    let server = open().start();
    let url = mock.url("/items/{{ trigger.body.awkward }}?q={{ trigger.body.awkward }}");
    send(&server, &json!({ "url": url, "query": { "n": [1, 2], "no": null }, "auth": { "bearer": "t0ken" } }))
        .expect(200);
    send(&server, &json!({ "url": mock.url("/"), "auth": { "basic": { "username": "ann", "password": "p:w" } } }))
        .expect(200);
    get(&server, &format!("http://ann:p%3Aw@127.0.0.1:{}/", mock.port())).expect(200);

    let requests = mock.requests();
    assert_eq!(requests[0].target, "/items/a%2Fb%3Fc%3Dd%26e%20%23?q=a%2Fb%3Fc%3Dd%26e%20%23&n=1&n=2");
    let credentials: Vec<_> = requests.iter().map(|sent| sent.header("authorization").unwrap()).collect();
    assert_eq!(credentials, ["Bearer t0ken", "Basic YW5uOnA6dw==", "Basic YW5uOnA6dw=="]);
    assert_eq!(requests[0].header("idempotency-key"), None);

    send(&server, &json!({ "url": mock.url("/"), "headers": { "x-a": "1\r\nx-b: 2" } }))
        .expect_error(500, "VALIDATION_ERROR");
    get(&server, "file:///notes.txt").expect_error(500, "VALIDATION_ERROR");
    assert_eq!(mock.requests().len(), 3);
}

#[test]
fn responses_are_unpacked_bounded_and_timed() {
    let too_much = vec![b'x'; (10 << 20) + 1];
    let packed = gzip(&too_much);
    let mock = Mock::start(move |sent| match sent.path() {
        "/gzip" => MockReply::status(200).body("application/json", gzip(b"[1]")).header("content-encoding", "gzip"),
        "/large" => MockReply::status(200).body("text/plain", too_much.clone()),
        "/expands" => MockReply::status(200).body("text/plain", packed.clone()).header("content-encoding", "gzip"),
        "/named" => MockReply::status(200).header("x-name", "résumé.pdf"),
        "/missing" => MockReply::json(404, &json!({ "why": "gone" })),
        _ => MockReply::never(),
    });
    let server = open().start();
    assert_eq!(get(&server, &mock.url("/gzip")).expect(200).json()["body"], json!([1]));
    assert_eq!(get(&server, &mock.url("/named")).expect(200).json()["headers"]["x-name"], "résumé.pdf");
    get(&server, &mock.url("/large")).expect_error(500, "HTTP_RESPONSE_TOO_LARGE");
    get(&server, &mock.url("/expands")).expect_error(500, "HTTP_RESPONSE_TOO_LARGE");
    send(&server, &json!({ "url": mock.url("/never"), "timeout": "100ms" })).expect_error(500, "HTTP_TIMEOUT");

    let error = get(&server, &mock.url("/missing")).expect_error(500, "HTTP_STATUS");
    assert_eq!((&error["details"]["status"], &error["details"]["body"]["why"]), (&json!(404), &json!("gone")));
    let accepted = send(&server, &json!({ "url": mock.url("/missing"), "accept_status": "4xx" }));
    assert_eq!(accepted.expect(200).json()["status"], 404);
}

#[test]
fn loopback_is_refused_however_it_is_spelled() {
    let mock = Mock::start(|_| MockReply::status(200));
    let server = Server::start();
    for host in ["127.0.0.1", "localhost", "2130706433", "0x7f.1", "0177.0.0.1", "127.1", "[::ffff:127.0.0.1]"] {
        let error = get(&server, &format!("http://{host}:{}/", mock.port())).expect_error(500, "EGRESS_DENIED");
        assert!(error["message"].as_str().unwrap().contains("--allow-egress"), "{error}");
    }
    assert_eq!(mock.requests().len(), 0);
}

#[test]
fn each_redirect_is_judged_and_leaves_credentials_behind() {
    let closed = TcpListener::bind("127.0.0.2:0").unwrap();
    closed.set_nonblocking(true).unwrap();
    let elsewhere = Mock::start(|_| MockReply::status(200));
    let (closed_url, elsewhere_url) = (format!("http://{}/", closed.local_addr().unwrap()), elsewhere.url("/"));
    let mock = Mock::start(move |sent| match sent.path() {
        "/closed" => redirect(302, &closed_url),
        "/elsewhere" => redirect(307, &elsewhere_url),
        "/see-other" => redirect(303, "/end"),
        "/end" => MockReply::status(200),
        _ => redirect(302, "/again"),
    });
    let server = Server::builder().flag("--allow-egress", "127.0.0.1").start();
    let post = |path: &str| send(&server, &json!({ "url": mock.url(path), "body": "hi", "auth": { "bearer": "t" } }));

    post("/closed").expect_error(500, "EGRESS_DENIED");
    assert_eq!(closed.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
    post("/elsewhere").expect(200);
    let sent = &elsewhere.requests()[0];
    assert_eq!((&*sent.method, &*sent.text(), sent.header("authorization")), ("POST", "hi", None));
    post("/see-other").expect(200);
    let sent = &mock.requests().pop().unwrap();
    assert_eq!((&*sent.method, &*sent.text(), sent.header("authorization")), ("GET", "", Some("Bearer t")));
    post("/again").expect_error(500, "HTTP_TOO_MANY_REDIRECTS");
}

#[test]
fn an_error_after_a_redirect_names_the_request_that_failed() {
    let mock = Mock::start(|sent| match sent.path() {
        "/old" => redirect(303, "/new?token=1"),
        _ => MockReply::status(404).header("runnel-redirected-to", "GET http://elsewhere.example/"),
    });
    let server = open().start();
    let message = |path: &str| {
        let id = send(&server, &json!({ "url": mock.url(path), "body": "hi" })).expect(500).execution_id();
        let error = server.wait_for_status(&id, "failed")["error"].take();
        assert!(!error.to_string().contains("runnel-redirected-to"), "{error}");
        error["message"].as_str().unwrap().to_owned()
    };
    let (old, new) = (mock.url("/old"), mock.url("/new"));
    assert!(message("/old").ends_with(&format!("GET {new} answered 404, after a redirect from POST {old}")));
    assert!(message("/new").ends_with(&format!("POST {new} answered 404")));
}

#[test]
fn a_response_in_utf16_is_decoded_without_the_secret_that_it_repeats() {
    let mock = Mock::start(|sent| {
        let bytes = if sent.path() == "/le" { u16::to_le_bytes } else { u16::to_be_bytes };
        let text = format!("\u{feff}я{}я", sent.header("x-key").unwrap());
        MockReply::status(200).body("text/plain", text.encode_utf16().flat_map(bytes).collect::<Vec<_>>())
    });
    let server = open().start();
    server.cli(["secret", "set", "KEY", "--host", "127.0.0.1"]).stdin("sk-0123456789").ok();
    for path in ["/le", "/be"] {
        let with = json!({ "url": mock.url(path), "headers": { "x-key": "{{ secrets.KEY }}" } });
        let received = send(&server, &with).expect(200).json();
        let body = received["body"].as_str().unwrap();
        let inside = body.strip_prefix('я').and_then(|rest| rest.strip_suffix('я')).unwrap();
        assert!(inside.is_ascii() && !inside.contains("sk-0123456789"), "{body}");
    }
}

#[test]
fn a_tenants_lists_narrow_what_it_may_reach_at_once() {
    let mock = Mock::start(|_| MockReply::status(200));
    let (by_name, by_address) = (format!("http://localhost:{}/", mock.port()), mock.url("/"));
    let mut server = open().start();
    let cases = [
        ("", "", [200, 200]),
        ("localhost", "", [200, 500]),
        ("", "localhost", [500, 200]),
        // A network also holds for what a name resolves to, and for connections that are open already.
        ("", "127.0.0.0/8", [500, 500]),
        ("localhost,127.0.0.1", &format!("localhost:{}", mock.port()), [500, 200]),
    ];
    for (allow, deny, statuses) in cases {
        server
            .cli(["tenant", "limits", "default", &format!("egress_allow={allow}"), &format!("egress_deny={deny}")])
            .ok();
        for (url, status) in [&by_name, &by_address].into_iter().zip(statuses) {
            let reply = get(&server, url).expect(status);
            assert!(status == 200 || reply.json()["error"]["code"] == "EGRESS_DENIED", "{}", reply.text());
        }
    }
    assert_eq!(mock.requests().len(), 5);
    for entry in ["https://a.example/x", "a.example:http", "[[["] {
        server.cli(["tenant", "limits", "default", &format!("egress_deny={entry}")]).fails_with("is not a host");
    }
    let tenants_own = server.create_key("ops", "admin");
    server.cli(["tenant", "limits", "default", "egress_deny="]).key(&tenants_own).fails_with("admin key");

    server.restart_with(Server::builder());
    get(&server, &by_address).expect_error(500, "EGRESS_DENIED");
}

#[test]
fn https_needs_a_certificate_that_is_trusted_and_names_the_host() {
    let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let key = rustls::pki_types::PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    #[expect(deprecated, reason = "the other provider needs more than a C compiler to build")]
    let config = rustls::ServerConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let config = Arc::new(config.with_single_cert(vec![made.cert.der().clone()], key.into()).unwrap());
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for socket in listener.incoming().take(3) {
            let mut tls =
                rustls::StreamOwned::new(rustls::ServerConnection::new(config.clone()).unwrap(), socket.unwrap());
            if tls.read(&mut [0; 4096]).is_ok() {
                tls.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 6\r\nconnection: close\r\n\r\nsealed").unwrap();
            }
        }
    });

    let mut server = open().start();
    let refused = |server: &Server, host: &str| {
        let error = get(server, &format!("https://{host}:{port}/")).expect_error(500, "HTTP_CONNECTION_FAILED");
        assert!(error["message"].as_str().unwrap().contains("certificate"), "{error}");
    };
    refused(&server, "localhost");
    let folder = Project::empty().with("ca.pem", made.cert.pem()).with("junk.pem", "not a certificate");
    server.restart_with(open().flag("--egress-ca", folder.path().join("ca.pem").to_str().unwrap()));
    refused(&server, "127.0.0.1");
    assert_eq!(get(&server, &format!("https://localhost:{port}/")).expect(200).json()["body"], "sealed");

    let serve = crate::support::Cli::new(["serve", "--listen", "127.0.0.1:0", "--egress-ca", "junk.pem"]);
    serve.dir(folder.path()).fails_with("PEM");
}

#[test]
fn a_retry_waits_as_long_as_it_is_asked_to_and_keeps_its_key() {
    let mock =
        Mock::start(|sent| MockReply::status(if sent.index == 0 { 429 } else { 200 }).header("retry-after", "1"));
    let server = open().start();
    server.deploy(&format!(
        "flow: retry
triggers: {{ hook: {{ type: webhook, path: retry }} }}
nodes:
  - {{ id: call, use: http, retry: {{ attempts: 2, backoff: 1ms }}, with: {{ method: POST, url: '{}' }} }}",
        mock.url("/")
    ));
    let run = server.wait_for_status(&server.hook("retry", &json!({})).execution_id(), "completed");
    let time =
        |attempt: usize, field: &str| run["nodes"][attempt][field].as_str().unwrap().parse::<Timestamp>().unwrap();
    assert!(time(1, "started_at") >= time(0, "started_at") + Duration::from_secs(1), "{run:#}");
    server.wait_for_status(&server.hook("retry", &json!({})).execution_id(), "completed");
    let keys: Vec<_> = mock.requests().iter().map(|sent| sent.headers["idempotency-key"].clone()).collect();
    assert!(keys[0] == keys[1] && keys[1] != keys[2], "{keys:?}");
}

#[test]
fn after_a_crash_only_the_unfinished_request_is_repeated_and_with_its_key() {
    let mock =
        Mock::start(|sent| if sent.index == 2 { MockReply::never() } else { MockReply::json(200, &json!(sent.index)) });
    let mut server = open().start();
    let url = mock.url("");
    server.deploy(&format!(
        "flow: crash
triggers: {{ hook: {{ type: webhook, path: crash }} }}
nodes:
  - {{ id: first, use: http, with: {{ method: POST, url: '{url}/node' }} }}
  - id: second
    use: js
    allow: {{ http: [127.0.0.1] }}
    with:
      code: |
        const post = async (path) => (await fetch('{url}' + path, {{ method: 'POST' }})).json();
        export default async () => [await post('/finished'), await post('/cut-off')];"
    ));
    let id = server.hook("crash", &json!({})).expect(202).execution_id();
    mock.wait_for_requests(3);
    server.restart();
    assert_eq!(server.wait_for_status(&id, "completed")["output"], json!([1, 3]));
    let requests = mock.requests();
    assert_eq!(Vec::from_iter(requests.iter().map(|sent| sent.path())), ["/node", "/finished", "/cut-off", "/cut-off"]);
    let key = |index: usize| &requests[index].headers["idempotency-key"];
    assert!(key(2) == key(3) && key(1) != key(2) && key(0) != key(1));
}

#[test]
fn the_mirror_samples_nodes_update_each_twin_of_a_task() {
    let tracker = Mock::start(|_| MockReply::json(200, &json!({ "ok": true })));
    let server = open().start();
    server.cli(["env", "set", &format!("TRACKER_URL={}", tracker.url(""))]).ok();
    server.cli(["secret", "set", "TRACKER_KEY", "--host", "127.0.0.1"]).stdin("tracker-key\n").ok();
    server.deploy(
        "flow: twins
triggers: { hook: { type: webhook, path: twins, response: sync } }
nodes:
  - id: each
    for_each: trigger.body
    nodes:
      - id: link
        use: links.upsert
        with: { namespace: task-mirror, from: { type: task, id: 7 }, to: { type: task, id: '{{ item }}' } }",
    );
    server.hook("twins", &json!(["a", "b/c"])).expect(204);

    // The sample's signature check and its pipe have tests of their own.
    let sample = std::fs::read_to_string(repo_path("examples/mirror.flow.yaml")).unwrap();
    let lines = sample.lines().take_while(|line| *line != "pipes:").filter(|line| !line.contains("verify:"));
    let deployed = server.deploy(&lines.collect::<Vec<_>>().join("\n"));
    let hook = crate::support::Request::new("POST", deployed["triggers"][0]["url"].as_str().unwrap());
    let reply = hook.json(&json!({ "task": { "id": 7, "title": "Ship \"it\"" } })).send().expect(202);
    assert_eq!(server.wait_for_status(&reply.execution_id(), "completed")["output"]["count"], 2);

    let mut requests = tracker.requests();
    requests.sort_by_key(|sent| sent.target.clone());
    assert_eq!(Vec::from_iter(requests.iter().map(|sent| sent.path())), ["/tasks/a", "/tasks/b%2Fc"]);
    for sent in requests {
        assert_eq!((&*sent.method, sent.header("authorization")), ("PATCH", Some("Bearer tracker-key")));
        assert_eq!(sent.json(), json!({ "title": "Ship \"it\"" }));
    }
}
