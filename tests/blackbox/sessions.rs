//! Conversations over a webhook.

use serde_json::{Value, json};

use crate::support::{Reply, Server, wait_until};

fn flow(name: &str, response: &str, ttl: &str, nodes: &str) -> String {
    let session = format!("{{ key: trigger.body.user, ttl: {ttl} }}");
    format!(
        "flow: {name}\ntriggers:\n  hook: {{ type: webhook, path: {name}, response: {response}, session: {session} }}\nnodes:{nodes}"
    )
}

fn say(server: &Server, flow: &str, user: &str, text: &str) -> Reply {
    server.hook(flow, &json!({ "user": user, "text": text }))
}

fn sessions(server: &Server) -> Vec<Value> {
    server.cli(["session", "list"]).json()["sessions"].as_array().unwrap().clone()
}

const GREET: &str = "
  - { id: name, when: not session.variables.name, use: wait, with: { prompt: 'Your name?', validate: 'input.body.text | length > 1' } }
  - { id: remember, when: name, use: session.set, with: { name: '{{ name.input.body.text }}' } }
  - { id: hello, use: respond, with: { body: { hello: '{{ session.variables.name }}' } } }
";

#[test]
fn each_request_is_answered_by_the_next_prompt_or_reply_across_a_kill() {
    let mut server = Server::start();
    server.deploy(&flow("greet", "sync", "1h", GREET));
    let question = json!({ "prompt": "Your name?" });
    let first = say(&server, "greet", "a", "hi").expect(200);
    assert_eq!(first.json(), question);
    assert_eq!(say(&server, "greet", "b", "hi").expect(200).json(), question);
    server.restart();
    assert_eq!(say(&server, "greet", "a", "x").expect(200).json(), question);
    let last = say(&server, "greet", "a", "Alpha").expect(200);
    assert_eq!((last.json(), last.execution_id()), (json!({ "hello": "Alpha" }), first.execution_id()));
    assert_eq!(say(&server, "greet", "b", "Beta").json(), json!({ "hello": "Beta" }));

    let later = say(&server, "greet", "a", "me again").expect(200);
    assert_eq!(later.json(), json!({ "hello": "Alpha" }));
    assert_ne!(later.execution_id(), first.execution_id());
    server.hook("greet", &json!({})).expect_error(400, "SESSION_KEY_MISSING");
}

#[test]
fn a_sub_flow_asks_in_its_callers_session() {
    let server = Server::start();
    server.deploy("flow: ask\nnodes:\n  - { id: ask, use: wait, with: { prompt: 'Which?' } }\n  - { id: keep, use: session.set, with: { pick: '{{ ask.input.body.text }}' } }");
    let nodes = "\n  - { id: child, use: flow, with: { flow: ask } }\n  - { id: reply, use: respond, with: { body: '{{ session.variables }}' } }";
    server.deploy(&flow("menu", "sync", "1h", nodes));
    assert_eq!(say(&server, "menu", "a", "hi").expect(200).json(), json!({ "prompt": "Which?" }));
    assert_eq!(say(&server, "menu", "a", "tea").expect(200).json(), json!({ "pick": "tea" }));
}

#[test]
fn a_sessions_events_are_handled_in_arrival_order_across_a_kill() {
    let mut server = Server::start();
    let nodes = "
  - { id: nap, use: sleep, with: { for: '{{ 200 - 20 * trigger.body.text | int }}ms' } }
  - { id: log, use: session.set, with: { seen: '{{ (session.variables.seen or \"\") ~ trigger.body.text }}' } }";
    server.deploy(&flow("log", "async", "1h", nodes));
    let ids: Vec<_> =
        (0..10).map(|digit| say(&server, "log", "a", &digit.to_string()).expect(202).execution_id()).collect();
    server.restart();
    server.wait_for_status(&ids[9], "completed");
    assert_eq!(sessions(&server)[0]["variables"], json!({ "seen": "0123456789" }));
}

#[test]
fn an_event_that_comes_before_the_wait_is_kept_for_it() {
    let server = Server::start();
    let nodes = "
  - { id: gate, use: sleep, with: { for: 2s } }
  - { id: ask, use: wait }
  - { id: both, use: set, with: { said: '{{ [trigger.body.text, ask.input.body.text] }}' } }";
    server.deploy(&flow("pair", "async", "1h", nodes));
    let (first, second) =
        (say(&server, "pair", "a", "one").execution_id(), say(&server, "pair", "a", "two").execution_id());
    assert_eq!(server.wait_for_status(&first, "completed")["output"], json!({ "said": ["one", "two"] }));
    assert_eq!(server.run(&second)["id"], first);
}

#[test]
fn a_repeated_answer_is_not_taken_for_the_next_one() {
    let server = Server::start();
    let nodes = "\n  - { id: one, use: wait, with: { prompt: one } }\n  - { id: two, use: wait, with: { prompt: two } }\n  - { id: three, use: wait, with: { prompt: three } }";
    server.deploy(&flow("quiz", "sync", "1h", nodes));
    let send = |key| {
        server
            .request("POST", "/t/default/quiz")
            .header("Idempotency-Key", key)
            .json(&json!({ "user": 7 }))
            .send()
            .json()["prompt"]
            .clone()
    };
    assert_eq!(["a", "b", "b", "a", "c"].map(send), ["one", "two", "two", "one", "three"]);
}

#[test]
fn a_session_expires_and_makes_room_for_another() {
    let server = Server::start();
    let nodes = "
  - { id: count, use: session.set, with: { n: '{{ (session.variables.n or 0) + 1 }}' } }
  - { id: reply, use: respond, with: { body: '{{ session.variables }}' } }";
    server.deploy(&flow("lasting", "sync", "1h", nodes));
    server.deploy(&flow("brief", "sync", "100ms", nodes));
    server.cli(["tenant", "limits", "default", "max_active_sessions=1"]).ok();
    for _ in 0..2 {
        assert_eq!(say(&server, "brief", "a", "").expect(200).json(), json!({ "n": 1 }));
        wait_until("the session to expire", || sessions(&server).is_empty());
    }
    assert_eq!(say(&server, "lasting", "a", "").json(), json!({ "n": 1 }));
    let refused = say(&server, "lasting", "b", "");
    assert!(refused.header("retry-after").is_some());
    assert!(refused.expect(429).text().contains("max_active_sessions"));
    assert_eq!(say(&server, "lasting", "a", "").json(), json!({ "n": 2 }));
}

#[test]
fn deleting_a_session_cancels_its_run_and_starts_afresh() {
    let server = Server::start();
    server.deploy(&flow("greet", "sync", "1h", GREET));
    let waiting = say(&server, "greet", "a", "hi").execution_id();
    let id = sessions(&server)[0]["id"].as_str().unwrap().to_owned();
    let session = server.cli(["session", "get", &id]).json();
    assert_eq!((&session["key"], &session["executions"][0]["id"]), (&json!("a"), &json!(waiting)));
    server.cli(["session", "delete", &id, "--yes"]).ok();
    assert_eq!(server.run(&waiting)["status"], "canceled");
    assert_eq!(say(&server, "greet", "a", "Alpha").json(), json!({ "prompt": "Your name?" }));
}
