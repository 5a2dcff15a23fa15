//! Webhooks as their senders send them: signed, compressed, through proxies and from pages.

use std::io::Write;

use base64::prelude::{BASE64_STANDARD, Engine};
use flate2::Compression;
use flate2::write::GzEncoder;
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};
use sha2::Sha256;

use crate::support::{Cli, Project, Request, Server, repo_path};

const SECRET: &str = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";

/// Deploys a flow that answers with its payload. Each trigger is a path and its further settings.
fn deploy_echo(server: &Server, triggers: &[(&str, &str)]) {
    let trigger =
        |(path, more): &(_, _)| format!("  {path}: {{ type: webhook, path: {path}, response: sync, {more} }}\n");
    let triggers: String = triggers.iter().map(trigger).collect();
    let reply = "{ id: reply, use: respond, with: { body: '{{ trigger.payload }}' } }";
    server.deploy(&format!("flow: echo\ntriggers:\n{triggers}nodes: [{reply}]"));
}

fn verify(settings: &str) -> String {
    format!("verify: {{ secret: '{{{{ secrets.HOOK }}}}', {settings} }}")
}

fn set_secret(server: &Server, name: &str, value: &str) {
    server.cli(["secret", "set", name]).stdin(value).ok();
}

fn sign(secret: &str, message: impl AsRef<[u8]>) -> Vec<u8> {
    Hmac::<Sha256>::new_from_slice(secret.as_bytes()).unwrap().chain_update(message).finalize().into_bytes().to_vec()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn post(server: &Server, path: &str, body: impl Into<Vec<u8>>) -> Request {
    server.request("POST", &format!("/t/default/{path}")).body("application/json", body.into())
}

fn run_count(server: &Server) -> usize {
    server.cli(["runs", "list"]).json()["executions"].as_array().unwrap().len()
}

fn only_trigger(server: &Server) -> Value {
    server.cli(["trigger", "list"]).json()["triggers"][0].take()
}

#[test]
fn the_senders_own_packages_are_understood() {
    let folder = repo_path("tests/senders");
    assert!(folder.join("node_modules").exists(), "run `./bootstrap install` first");
    let server = Server::start();
    set_secret(&server, "HOOK", SECRET);
    let [github, stripe, standard] = ["github", "stripe", "standard"].map(|name| verify(&format!("scheme: {name}")));
    deploy_echo(&server, &[("github", &github), ("stripe", &stripe), ("standard", &standard), ("open", "")]);
    let report = server.shell("node --test --test-reporter=tap senders.test.js").env("SECRET", SECRET).dir(folder).ok();
    assert!(report.contains("# pass 5\n"), "{report}");
}

#[test]
fn slack_gets_its_challenge_back_and_its_retries_start_nothing() {
    let server = Server::start();
    set_secret(&server, "HOOK", SECRET);
    deploy_echo(&server, &[("slack", &verify("scheme: slack"))]);
    let send = |secret, body: &str| {
        let now = jiff::Timestamp::now().as_second().to_string();
        let signature = format!("v0={}", hex::encode(sign(secret, format!("v0:{now}:{body}"))));
        post(&server, "slack", body)
            .header("x-slack-request-timestamp", &now)
            .header("x-slack-signature", &signature)
            .send()
    };
    let challenge = r#"{"type":"url_verification","challenge":"abc"}"#;
    send("other", challenge).expect_error(401, "INVALID_SIGNATURE");
    assert_eq!(send(SECRET, challenge).expect(200).json(), json!({ "challenge": "abc" }));
    assert_eq!(run_count(&server), 0);
    let event = r#"{"type":"event_callback","event_id":"Ev1"}"#;
    assert_eq!(send(SECRET, event).execution_id(), send(SECRET, event).execution_id());
}

#[test]
fn shopify_is_verified_over_the_bytes_that_arrived_and_deduplicated_across_a_restart() {
    let mut server = Server::start();
    set_secret(&server, "HOOK", SECRET);
    deploy_echo(&server, &[("shop", &verify("scheme: shopify"))]);
    let order = r#"{"id":8209829119461545089}"#;
    let body = gzip(format!("\u{feff}{order}\r\n").as_bytes());
    let send = |server: &Server| {
        let signed =
            post(server, "shop", &*body).header("x-shopify-hmac-sha256", &BASE64_STANDARD.encode(sign(SECRET, &body)));
        signed.header("content-encoding", "gzip").header("x-shopify-webhook-id", "1").send().expect(200)
    };
    let first = send(&server);
    assert_eq!(first.text(), order);
    server.restart();
    assert_eq!(send(&server).execution_id(), first.execution_id());
}

#[test]
fn a_secret_is_rotated_without_a_gap() {
    let server = Server::start();
    let secrets = "secret: ['{{ secrets.OLD }}', '{{ secrets.NEW }}']";
    let settings = format!("verify: {{ scheme: hmac, header: X-Sig, encoding: base64, prefix: 'v1 ', {secrets} }}");
    deploy_echo(&server, &[("signed", &settings)]);
    let send = |secret| {
        post(&server, "signed", "{}")
            .header("x-sig", &format!("v1 {}", BASE64_STANDARD.encode(sign(secret, "{}"))))
            .send()
    };
    send("").expect_error(503, "TRIGGER_SECRET_MISSING");
    assert!(only_trigger(&server)["problem"]["message"].as_str().unwrap().contains("runnel secret set OLD"));

    set_secret(&server, "OLD", "one");
    assert_eq!([send("one").status, send("two").status], [200, 401]);
    set_secret(&server, "NEW", "two");
    // A change through the API writes the settings out and reads them again.
    server
        .rpc("TriggerService/TriggerUpdate", &json!({ "id": only_trigger(&server)["id"], "configJson": "{}" }))
        .expect(200);
    assert_eq!([send("one").status, send("two").status, send("three").status], [200, 200, 401]);
    server.cli(["secret", "delete", "OLD", "--yes"]).ok();
    assert_eq!([send("one").status, send("two").status], [401, 200]);
}

#[test]
fn refusals_are_counted_and_logged_and_credentials_stay_out_of_history() {
    let server = Server::start();
    set_secret(&server, "HOOK", "hush-1");
    deploy_echo(&server, &[("token", &verify("scheme: token, header: X-Door"))]);
    post(&server, "token", "{}").send().expect_error(401, "INVALID_SIGNATURE");
    post(&server, "token", "{}").header("x-door", "hush-2").send().expect_error(401, "INVALID_SIGNATURE");
    post(&server, "token", "{").header("x-door", "hush-1").send().expect_error(400, "INVALID_JSON");
    let trigger = only_trigger(&server);
    assert_eq!(trigger["refusals"], json!({ "INVALID_JSON": 1, "INVALID_SIGNATURE": 2 }));
    assert_eq!(trigger["last_refusal"]["code"], "INVALID_JSON");
    assert_eq!(run_count(&server), 0);

    let request = post(&server, "token", "{}").header("x-door", "hush-1").header("x-plain", "seen");
    let request = ["Authorization", "Cookie", "X-Gitlab-Token", "X-API-Key"]
        .iter()
        .fold(request, |request, name| request.header(name, "hush-3"));
    let run = server.run(&request.send().expect(200).execution_id());
    assert_eq!(run["trigger"]["headers"]["x-plain"], "seen");
    crate::support::wait_until("the refusal's line", || server.log().contains("the header `x-door` is missing"));
    assert!(!format!("{run}{}", server.log()).contains("hush"), "{run}");
}

#[test]
fn a_forwarded_address_counts_only_from_a_trusted_proxy() {
    let mut server = Server::start();
    deploy_echo(&server, &[("far", "allowed_ips: [192.0.2.0/24]"), ("near", "allowed_ips: 127.0.0.1")]);
    let send = |server: &Server, path, forwarded| post(server, path, "{}").header("x-forwarded-for", forwarded).send();
    send(&server, "far", "192.0.2.7").expect_error(403, "IP_NOT_ALLOWED");
    send(&server, "near", "192.0.2.7").expect(200);
    server.restart_with(Server::builder().flag("--trusted-proxy", "127.0.0.0/8"));
    send(&server, "far", "192.0.2.7").expect(200);
    send(&server, "far", "192.0.2.7, 198.51.100.1").expect_error(403, "IP_NOT_ALLOWED");
    send(&server, "near", "192.0.2.7").expect_error(403, "IP_NOT_ALLOWED");
}

#[test]
fn only_listed_pages_may_read_answers() {
    let server = Server::start();
    deploy_echo(&server, &[("shop", "cors: ['https://shop.example']"), ("any", "cors: true"), ("none", "")]);
    let preflight = |path: &str, origin| {
        let asking = server.request("OPTIONS", &format!("/t/default/{path}")).header("origin", origin);
        asking
            .header("access-control-request-method", "POST")
            .header("access-control-request-headers", "content-type")
            .send()
    };
    let allowed = preflight("shop", "https://shop.example").expect(204);
    let granted = ["origin", "methods", "headers"].map(|what| allowed.header(&format!("access-control-allow-{what}")));
    assert_eq!(granted, [Some("https://shop.example"), Some("POST"), Some("content-type")]);
    assert_eq!(preflight("shop", "https://other.example").header("access-control-allow-origin"), None);
    preflight("none", "https://shop.example").expect(405);
    assert_eq!(run_count(&server), 0);
    for (body, status) in [("{}", 200), ("{", 400)] {
        let reply = post(&server, "any", body).header("origin", "https://other.example").send().expect(status);
        assert_eq!(reply.header("access-control-allow-origin"), Some("https://other.example"));
    }
}

#[test]
fn compressed_bodies_are_unpacked_within_the_limit() {
    let server = Server::builder().flag("--max-body-size", "1MiB").start();
    deploy_echo(&server, &[("open", "")]);
    let send = |coding, body: Vec<u8>| post(&server, "open", body).header("content-encoding", coding).send();
    let padded = |length: usize| gzip(format!("[1{}]", " ".repeat(length - 3)).as_bytes());
    assert_eq!(send("gzip", padded(1 << 20)).text(), "[1]");
    send("gzip", padded((1 << 20) + 1)).expect_error(413, "BODY_TOO_LARGE");
    send("gzip", padded(1 << 20).repeat(50)).expect_error(413, "BODY_TOO_LARGE");
    send("gzip", padded(100)[..20].to_vec()).expect_error(400, "INVALID_BODY");
    send("br", b"[1]".to_vec()).expect_error(415, "UNSUPPORTED_ENCODING");
    assert_eq!(send("gzip", b"[1]".to_vec()).text(), "[1]");
    assert_eq!(post(&server, "open", padded(100)).send().text(), "[1]");
}

#[test]
fn respond_gives_pages_bytes_and_redirects() {
    let server = Server::start();
    let answer = |with: &str, content_type, body: &[u8]| {
        let trigger = "hook: { type: webhook, path: reply, response: sync }";
        server.deploy(&format!(
            "flow: reply\ntriggers: {{ {trigger} }}\nnodes: [{{ id: reply, use: respond, with: {{ {with} }} }}]"
        ));
        server.request("POST", "/t/default/reply").body(content_type, body.to_vec()).send()
    };
    let text = |with| answer(with, "text/plain", b"<b>&");
    let page = text("format: html, body: '<p>{{ trigger.body }}</p>'");
    assert_eq!(
        (page.header("content-type"), &*page.text()),
        (Some("text/html; charset=utf-8"), "<p>&lt;b&gt;&amp;</p>")
    );
    assert!(page.header("content-security-policy").unwrap().starts_with("sandbox"));
    assert_eq!(text("headers: { Content-Type: text/html }, body: '{{ trigger.body }}'").text(), "&lt;b&gt;&amp;");
    assert_eq!(
        text("headers: { content-type: application/xml }, body: '<a>{{ trigger.body }}</a>'").text(),
        "<a>&lt;b&gt;&amp;</a>"
    );
    assert_eq!(text("format: html, body: '{{ trigger.body | safe }}'").text(), "<b>&");
    assert_eq!(text("body: 'got {{ trigger.body }}'").text(), "got <b>&");

    let redirect = text("redirect: 'https://shop.example/?q={{ trigger.body }}'").expect(302);
    assert_eq!(redirect.header("location"), Some("https://shop.example/?q=%3Cb%3E%26"));

    let bytes: Vec<u8> = (0..=255).collect();
    let echoed =
        answer("body: '{{ trigger.body }}', body_encoding: '{{ trigger.body_encoding }}'", "image/png", &bytes);
    assert_eq!((echoed.header("content-type"), &echoed.body), (Some("application/octet-stream"), &bytes));
}

#[test]
fn a_guard_that_cannot_work_is_a_mistake_in_the_file() {
    let cases = [
        ("verify: { scheme: githbu, secret: '{{ secrets.A }}' }", "did you mean `github`"),
        ("verify: { scheme: github, secret: hunter2 }", "must name a secret"),
        ("verify: { scheme: stripe, header: x, secret: '{{ secrets.A }}' }", "this scheme has no `header`"),
        ("verify: null", "`verify`"),
        ("allowed_ips: []", "`allowed_ips` is empty"),
        ("allowed_ips: null", "`allowed_ips`"),
        ("allowed_ips: [10.0.0.0/33]", "is not an IP address"),
        ("cors: [example.com]", "is not an origin"),
    ];
    for (settings, message) in cases {
        let flow =
            format!("flow: f\ntriggers:\n  hook: {{ type: webhook, {settings} }}\nnodes: [{{ id: a, use: set }}]");
        Cli::new(["check"]).arg(Project::empty().with("f.flow.yaml", &flow).path()).fails_with(message);
    }
}
