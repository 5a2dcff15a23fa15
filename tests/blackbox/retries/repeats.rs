//! A sender repeats an event whose run has failed.

use serde_json::json;

use super::{count, counter, flow, retried};
use crate::support::{Mock, MockReply, Reply, Server};

/// Serves a flow whose request fails `failures` times.
fn shop(edition: u32, response: &str, failures: usize) -> (Mock, Server) {
    let mock = Mock::start(move |request| MockReply::status(if request.index < failures { 503 } else { 200 }));
    let server = Server::builder().allow_loopback().start();
    let post = format!("{{ id: post, use: http, with: {{ url: '{}', json: {{}} }} }}", mock.url("/"));
    let source = flow(
        "f",
        &[&counter("first"), &post, "{ id: reply, use: respond, with: { body: { n: '{{ first.value }}' } } }"],
    );
    server.deploy(&format!(
        "edition: {edition}\n{}",
        source.replace("path: f", &format!("path: f, response: {response}"))
    ));
    (mock, server)
}

fn deliver(server: &Server) -> Reply {
    server.request("POST", "/t/default/f").header("idempotency-key", "k").json(&json!({})).send()
}

#[test]
fn in_edition_1_the_sender_gets_the_failure_again() {
    let (mock, server) = shop(1, "sync", 1);
    assert_eq!(deliver(&server).expect(500).execution_id(), deliver(&server).expect(500).execution_id());
    assert_eq!(mock.requests().len(), 1);
}

#[test]
fn in_edition_2_the_run_goes_on_once_however_many_repeats_come_together() {
    let (mock, mut server) = shop(2, "sync", 2);
    let first = deliver(&server).expect(500).execution_id();
    let second = deliver(&server).expect(500).execution_id();
    assert_eq!(server.run(&second)["retry_of"], first);
    server.restart();
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| assert_eq!(deliver(&server).expect(200).json(), json!({ "n": 1 })));
        }
    });
    assert_eq!(deliver(&server).expect(200).execution_id(), server.run(&second)["retried_by"]);
    let keys: Vec<_> = mock.requests().iter().map(|sent| sent.headers["idempotency-key"].clone()).collect();
    assert_eq!((count(&server, "first"), &keys), (1, &vec![keys[0].clone(); 3]));
}

#[test]
fn an_asynchronous_sender_gets_the_retry_and_a_retry_by_hand_is_not_repeated() {
    let (_mock, server) = shop(2, "async", 1);
    server.wait_for_status(&deliver(&server).expect(202).execution_id(), "failed");
    let retry = deliver(&server).expect(202).execution_id();
    server.wait_for_status(&retry, "completed");
    assert_eq!((deliver(&server).expect(202).execution_id(), count(&server, "first")), (retry, 1));

    let (mock, server) = shop(2, "sync", 1);
    retried(&server, &deliver(&server).expect(500).execution_id(), "completed");
    assert_eq!((deliver(&server).expect(200).json(), mock.requests().len()), (json!({ "n": 1 }), 2));
}
