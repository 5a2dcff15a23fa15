//! Whose turn it is in a chat.

use serde_json::{Value, json};

use super::fake_telegram::{Telegram, message};
use super::{ASK, ECHO, deploy_greeter, runs, start, wait_for_problem, wait_for_reply};
use crate::support::wait_until;

#[test]
fn the_greeter_goes_on_after_a_kill_between_question_and_answer() {
    let (mut server, telegram) = (start(), Telegram::start());
    deploy_greeter(&server, &telegram.mock.url(""));
    telegram.state().forgetful = true;
    telegram.say(1, &["hi"]);
    wait_for_reply(&server, 0, "sent");
    server.kill();
    telegram.say(1, &["x", "<i>Ada</i> & co"]);
    server.restart();
    let (question, greeting) = ("What is your name?", "Hello, <b>&lt;i&gt;Ada&lt;/i&gt; &amp; co</b>!");
    telegram.expect(1, &[question, question, greeting]);

    let [run] = &runs(&server)[..] else { panic!("the update that came again started a run") };
    let id = run["sessionId"].as_str().unwrap();
    let session = server.cli(["session", "get", id]).json();
    assert_eq!((&session["key"], &session["variables"]), (&json!("1"), &json!({ "name": "<i>Ada</i> & co" })));
    let lines: Value =
        session["messages"].as_array().unwrap().iter().map(|line| json!([line["direction"], line["text"]])).collect();
    let said = json!([
        ["in", "hi"],
        ["out", question],
        ["in", "x"],
        ["out", question],
        ["in", "<i>Ada</i> & co"],
        ["out", greeting]
    ]);
    assert_eq!(lines, said);
    server.cli(["session", "delete", id, "--yes"]).ok();
    assert_eq!(server.cli(["session", "get", id]).json()["messages"], json!([]));
}

#[test]
fn two_hundred_chats_at_once_each_get_their_own_answers_in_order() {
    let (server, telegram) = (start(), Telegram::start());
    deploy_greeter(&server, &telegram.mock.url(""));
    let said = |text: fn(i64) -> String| (1..=200).map(move |chat| message(chat, json!({ "text": text(chat) })));
    telegram.push("message", said(|_| "hi".into()).chain(said(|chat| format!("number {chat}"))));
    for chat in 1..=200 {
        telegram.expect(chat, &["What is your name?", &format!("Hello, <b>number {chat}</b>!")]);
    }
    assert_eq!(runs(&server).len(), 200);
}

#[test]
fn each_run_waits_its_turn_and_sees_the_variables_of_the_last() {
    let (server, telegram) = (start(), Telegram::start());
    let nodes = "[{ id: nap, use: sleep, with: { for: '{{ trigger.text }}ms' } },
      { id: keep, use: session.set, with: { all: '{{ session.variables.all }}{{ trigger.text }},' } },
      { id: tell, use: respond, with: { message: '{{ session.variables.all }}' } }]";
    telegram.deploy(&server, "sum", "", nodes);
    telegram.say(1, &["300", "1", "20"]);
    telegram.say(2, &["7"]);
    telegram.expect(1, &["300,", "300,1,", "300,1,20,"]);
    telegram.expect(2, &["7,"]);
}

#[test]
fn debounce_merges_a_burst_but_not_a_command() {
    let (mut server, telegram) = (start(), Telegram::start());
    let nodes = "[{ id: echo, use: respond, with: { message: '{{ trigger.text }}+{{ trigger.files | length }}' } }]";
    telegram.deploy(&server, "echo", "debounce: 1h", nodes);
    telegram.say(1, &["one", "two"]);
    telegram.push(
        "message",
        ["a", "b"].map(|id| message(1, json!({ "photo": [{ "file_id": id }], "media_group_id": "9" }))),
    );
    wait_until("the burst to be confirmed", || telegram.state().pending.is_empty());
    server.restart();
    telegram.say(1, &["three", "/go"]);
    telegram.expect(1, &["one\ntwo\nthree+2", "/go+0"]);

    telegram.deploy(&server, "echo", "debounce: 100ms", nodes);
    telegram.say(2, &["alone"]);
    telegram.expect(2, &["alone+0"]);
}

#[test]
fn the_cancel_command_ends_a_waiting_run() {
    let (server, telegram) = (start(), Telegram::start());
    telegram.deploy(&server, "ask", "cancel_command: /stop, cancel_reply: Stopped.", ASK);
    telegram.say(1, &["first", "/STOP", "second", "/cancel"]);
    telegram.expect(1, &["Which?", "Stopped.", "Which?", "second then /cancel"]);
    let first = server.wait_for_status(runs(&server)[0]["id"].as_str().unwrap(), "canceled");
    assert!(first["error"]["message"].as_str().unwrap().contains("`/stop`"), "{first}");
}

#[test]
fn flows_share_a_bot_by_command() {
    let (server, telegram) = (start(), Telegram::start());
    telegram.deploy(&server, "order", "allowed_commands: [/order]", ASK);
    telegram.deploy(
        &server,
        "help",
        "allowed_commands: [/help]",
        "[{ id: help, use: respond, with: { message: Help } }]",
    );
    telegram.say(1, &["nobody's", "/unknown", "/order", "/help", "/unknown", "tea"]);
    telegram.expect(1, &["Which?", "Help", "/order then tea"]);

    telegram.deploy(&server, "rest", "", ECHO);
    telegram.say(2, &["/help", "hi", "/order@testbot", "/order@OtherBot", "milk"]);
    telegram.expect(2, &["Help", "got hi", "Which?", "/order@testbot then milk"]);
    assert_eq!(telegram.calls("getMe").len(), 1);

    let rival = crate::support::Project::empty()
        .with("rival.flow.yaml", telegram.flow("rival", "allowed_commands: help", ECHO));
    server.cli(["deploy"]).arg(rival.path()).fails_with("would take the same messages");
}

#[test]
fn a_message_over_a_limit_stays_with_telegram_while_answers_go_on() {
    let (server, telegram) = (start(), Telegram::start());
    server.cli(["tenant", "limits", "default", "max_executions_per_hour=1"]).ok();
    telegram.deploy(&server, "ask", "", ASK);
    telegram.say(1, &["a"]);
    telegram.expect(1, &["Which?"]);
    telegram.say(2, &["c", "d"]);
    telegram.say(1, &["b"]);
    telegram.expect(1, &["Which?", "a then b"]);
    wait_for_problem(&server, "ask", "LIMIT_EXCEEDED");
    assert_eq!(runs(&server).len(), 1);
    server.cli(["tenant", "limits", "default", "max_executions_per_hour=0"]).ok();
    telegram.expect(2, &["Which?", "c then d"]);
    assert_eq!(runs(&server).len(), 2);
}

#[test]
fn a_sub_flow_and_a_retry_talk_to_the_same_chat() {
    let (server, telegram) = (start(), Telegram::start());
    server.deploy("flow: child\nnodes: [{ id: ask, use: wait, with: { prompt: 'Child?' } }]");
    let nodes = "[{ id: sub, use: flow, with: { flow: child } },
      { id: check, when: sub.input.text == 'no', use: fail, with: { code: REFUSED, message: refused } },
      { id: done, use: respond, with: { message: 'said {{ sub.input.text }}' } }]";
    telegram.deploy(&server, "parent", "", nodes);
    telegram.say(1, &["hi", "no"]);
    telegram.expect(1, &["Child?"]);
    let parent = runs(&server).into_iter().find(|run| run["flow"] == "parent").unwrap();
    server.wait_for_status(parent["id"].as_str().unwrap(), "failed");
    server.cli(["runs", "retry", parent["id"].as_str().unwrap()]).ok();
    telegram.say(1, &["yes"]);
    telegram.expect(1, &["Child?", "Child?", "said yes"]);
}
