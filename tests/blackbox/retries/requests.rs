//! A repeated idempotency key comes with the same request, and placeholders of secrets hold only within their run.

use serde_json::{Value, json};

use super::{BUG, failed_run, fixed, flow, id_of, retried};
use crate::support::{Mock, MockReply, Server, wait_until};

/// Answers with the given statuses in turn, and then with 200.
fn service(statuses: &'static [u16]) -> (Mock, Server) {
    let mock = Mock::start(|request| MockReply::status(statuses.get(request.index).copied().unwrap_or(200)));
    (mock, Server::builder().allow_loopback().start())
}

fn charge(mock: &Mock, attempts: u32) -> String {
    let body = "{ amount: 5, at: '{{ now() }}', id: '{{ uuid() }}', run: '{{ run.id }}' }";
    let retry = format!("{{ attempts: {attempts}, backoff: 20ms }}");
    format!("{{ id: charge, use: http, retry: {retry}, with: {{ url: '{}', json: {body} }} }}", mock.url("/"))
}

fn sent(mock: &Mock) -> Vec<(String, Value)> {
    mock.requests().iter().map(|it| (it.header("idempotency-key").unwrap().to_owned(), it.json())).collect()
}

#[test]
fn every_attempt_and_every_retry_sends_one_key_and_one_body_from_a_sub_flow_too() {
    for name in ["pay", "top"] {
        let (mock, server) = service(&[504; 5]);
        server.deploy(&flow("pay", &["{ id: before, use: set, with: {} }", &charge(&mock, 2)]));
        server.deploy(&flow("top", &["{ id: call, use: flow, with: { flow: pay } }"]));
        let again = retried(&server, &failed_run(&server, name), "failed");
        retried(&server, id_of(&again), "completed");
        let sent = sent(&mock);
        assert_eq!(sent, vec![sent[0].clone(); 6]);
    }
}

#[test]
fn a_corrected_request_gets_a_new_key_only_if_no_earlier_one_can_have_had_an_effect() {
    for (statuses, keeps_key) in [(&[400, 400], false), (&[504, 400], true)] {
        let (mock, server) = service(statuses);
        let source = flow("pay", &[&charge(&mock, 1)]);
        server.deploy(&source);
        let again = retried(&server, &failed_run(&server, "pay"), "failed");
        server.deploy(&source.replace("amount: 5", "amount: 6"));
        retried(&server, id_of(&again), "completed");
        let sent = sent(&mock);
        assert_eq!(sent[0], sent[1]);
        assert_eq!((sent[2].0 == sent[0].0, &sent[2].1["amount"]), (keeps_key, &json!(6)));
    }
}

#[test]
fn a_node_that_has_or_gains_a_rate_repeats_its_request_exactly() {
    let (mock, server) = service(&[504; 3]);
    let source = flow("pay", &["{ id: before, use: set, with: {} }", &charge(&mock, 1)]);
    server.deploy(&source);
    let id = failed_run(&server, "pay");
    server.deploy(&source.replace("use:", "rate: 50/s, use:").replace("attempts: 1", "attempts: 2"));
    retried(&server, id_of(&retried(&server, &id, "failed")), "completed");
    let sent = sent(&mock);
    assert_eq!(sent, vec![sent[0].clone(); 4]);
}

#[test]
fn a_get_reads_the_clock_again_in_each_attempt() {
    let (mock, server) = service(&[503]);
    let with = format!("{{ url: '{}', query: {{ at: '{{{{ now() }}}}' }} }}", mock.url("/"));
    server.deploy(&flow("f", &[&format!("{{ id: get, use: http, retry: {{ backoff: 20ms }}, with: {with} }}")]));
    server.hook("f", &json!({})).expect(202);
    let requests = mock.wait_for_requests(2);
    assert_ne!(requests[0].target, requests[1].target);
}

#[test]
fn a_placeholder_holds_in_a_retry_and_is_an_error_in_any_other_run() {
    let (mock, server) = service(&[]);
    server.cli(["secret", "set", "KEY", "--host", "127.0.0.1"]).stdin("hush-hush").ok();
    let url = mock.url("/");
    let send = format!("{{ id: send, use: http, with: {{ url: '{url}', body: '{{{{ got.value }}}}' }} }}");
    let get = "{ id: got, use: store.get, with: { namespace: n, key: k } }";
    let keep = "{ id: keep, use: store.set, with: { namespace: n, key: k, value: '{{ secrets.KEY }}' } }";
    let source = flow("first", &[keep, get, BUG, &send]);
    server.deploy(&source);
    let id = failed_run(&server, "first");
    server.deploy(&fixed(&source));
    retried(&server, &id, "completed");
    assert_eq!(mock.requests()[0].text(), "hush-hush");

    for with in [
        "use: http, with: { url: 'URL', json: { key: VALUE } }",
        "use: http, with: { url: 'URL', query: { key: VALUE } }",
        "use: http, with: { url: 'URL', auth: { basic: { username: a, password: VALUE } } }",
        "use: call.schedule, with: { name: a, request: { url: 'URL', headers: { x-key: VALUE } } }",
        "use: store.set, with: { namespace: n, key: copy, value: VALUE }",
    ] {
        let later = format!("{{ id: later, {} }}", with.replace("URL", &url).replace("VALUE", "'{{ got.value }}'"));
        server.deploy(&flow("later", &[get, &later]));
        assert_eq!(server.run(&failed_run(&server, "later"))["error"]["code"], "SECRET_PLACEHOLDER_EXPIRED", "{with}");
    }
    assert_eq!(mock.requests().len(), 1);
}

#[test]
fn a_failure_handler_can_store_an_error_that_quotes_a_placeholder() {
    let server = Server::start();
    let note = "{ id: note, use: store.set, with: { namespace: n, key: why, value: '{{ trigger.error.message }}' } }";
    server.deploy(&flow("alert", &[note]));
    server.deploy(
        &(flow("f", &["{ id: stop, use: fail, with: { message: 'bad {{ secrets.KEY }}' } }"]) + "on_failure: alert"),
    );
    failed_run(&server, "f");
    wait_until("the note", || server.api("GET", "/api/store/n/why").send().json()["value"] == "bad [secret]");
}
