//! How replies get to Telegram.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::fake_telegram::{FILE, Telegram, message, refusal};
use super::{ASK, ECHO, runs, start, wait_for_reply};
use crate::support::eventually;

#[test]
fn what_a_person_wrote_stays_text_in_every_format() {
    let (server, telegram) = (start(), Telegram::start());
    let nodes = "[{ id: plain, use: respond, with: { message: '<b>{{ trigger.text }}' } },
      { id: html, use: respond, with: { format: html, message: '1 < 2<br><strong>{{ trigger.text }}' } },
      { id: markdown, use: respond, with: { format: markdown, message: 'Hi, **{{ trigger.text }}** (1.5)!' } }]";
    telegram.deploy(&server, "formats", "", nodes);
    telegram.say(1, &[r"<a>*_&\"]);
    telegram.expect(1, &[r"<b><a>*_&\", "1 &lt; 2\n<b>&lt;a&gt;*_&amp;\\</b>", r"Hi, *<a\>\*\_&\\* \(1\.5\)\!"]);
    let modes: Value = telegram.sent(1, 3).iter().map(|sent| sent["parse_mode"].clone()).collect();
    assert_eq!(modes, json!([null, "HTML", "MarkdownV2"]));
}

#[test]
fn a_long_reply_is_cut_to_size_and_paced() {
    let (server, telegram) = (start(), Telegram::start());
    let nodes =
        "[{ id: long, use: respond, with: { format: html, buttons: [OK], message: '<b>{{ trigger.text }}</b>' } }]";
    telegram.deploy(&server, "long", "", nodes);
    let (text, started) = ("😀&".repeat(3000), Instant::now());
    telegram.say(1, &[&text]);
    let sent = telegram.sent(1, 3);
    // Load can only add to this.
    assert!(started.elapsed() >= Duration::from_secs(2));
    let inner = |sent: &Value| {
        sent["text"].as_str().unwrap().strip_prefix("<b>").unwrap().strip_suffix("</b>").unwrap().replace("&amp;", "&")
    };
    assert_eq!(sent.iter().map(inner).collect::<String>(), text);
    assert_eq!(sent.iter().map(|sent| sent["reply_markup"].is_object()).collect::<Vec<_>>(), [false, false, true]);
}

#[test]
fn photos_and_documents_go_before_the_text() {
    let (server, telegram) = (start(), Telegram::start());
    let nodes = format!(
        "[{{ id: files, use: respond, with: {{ message: Done, attachments: [
          {{ type: photo, source: '{{{{ trigger.file.url }}}}', caption: '{{{{ trigger.text }}}}' }},
          {{ type: document, source: '{}', file_name: 'März \"1\".csv', caption: Report }}] }} }}]",
        telegram.mock.url("/report.csv")
    );
    telegram.deploy(&server, "files", "", &nodes);
    let caption = "c".repeat(1025);
    telegram.push("message", [message(1, json!({ "caption": caption, "photo": [{ "file_id": "p1" }] }))]);
    let expected = json!([
        { "method": "sendPhoto", "chat_id": 1, "photo": "p1" },
        { "method": "sendMessage", "chat_id": 1, "text": caption },
        { "method": "sendDocument", "chat_id": 1, "document": FILE, "file_name": "März _1_.csv", "caption": "Report" },
        { "method": "sendMessage", "chat_id": 1, "text": "Done" },
    ]);
    assert_eq!(json!(telegram.sent(1, 4)), expected);
}

#[test]
fn retry_after_holds_up_its_chat_only_and_outlasts_a_kill() {
    let (mut server, telegram) = (start(), Telegram::start());
    let limited = |seconds| refusal(429, "Too Many Requests", json!({ "retry_after": seconds }));
    telegram
        .state()
        .refusals
        .extend([(1, [limited(4), refusal(502, "Bad Gateway", json!({}))].into()), (2, [limited(3600)].into())]);
    telegram.deploy(&server, "echo", "", ECHO);
    let started = Instant::now();
    telegram.say(1, &["a"]);
    telegram.say(2, &["late"]);
    for run in 0..2 {
        eventually("the refusal to be stored", || {
            let run = server.run(runs(&server).get(run)?["id"].as_str()?);
            (run["messages"][1]["error"].is_object() || run["messages"][1]["status"] == "sent").then_some(())
        });
    }
    server.restart();
    telegram.say(1, &["b"]);
    telegram.say(2, &["later"]);
    telegram.expect(1, &["got a", "got b"]);
    assert!(started.elapsed() >= Duration::from_secs(5));
    assert_eq!(wait_for_reply(&server, 1, "queued")["error"]["code"], "CHAT_RATE_LIMITED");
    assert_eq!(telegram.calls("sendMessage").iter().filter(|call| call.json()["chat_id"] == 2).count(), 1);
}

#[test]
fn a_final_refusal_is_shown_on_the_run_and_not_tried_again() {
    let (server, telegram) = (start(), Telegram::start());
    telegram.state().refusals.insert(1, [refusal(403, "Forbidden: bot was blocked by the user", json!({}))].into());
    telegram.deploy(&server, "echo", "", "[{ id: echo, use: respond, with: { message: '{{ trigger.args }}' } }]");
    telegram.say(1, &["/say a", "/say", "/say b"]);
    telegram.expect(1, &["b"]);
    assert_eq!(telegram.calls("sendMessage").len(), 2);
    assert_eq!(wait_for_reply(&server, 0, "failed")["node"], "echo");
    assert_eq!(wait_for_reply(&server, 1, "failed")["error"]["code"], "INVALID_MESSAGE");
    assert!(server.cli(["runs", "get", runs(&server)[0]["id"].as_str().unwrap()]).ok().contains("bot was blocked"));
}

#[test]
fn a_conversation_follows_its_group_to_a_new_id() {
    let (server, telegram) = (start(), Telegram::start());
    let upgraded = refusal(400, "group chat was upgraded to a supergroup chat", json!({ "migrate_to_chat_id": -100 }));
    telegram.state().refusals.insert(-1, [upgraded].into());
    telegram.deploy(&server, "ask", "allowed_chat_types: group", ASK);
    telegram.say(-1, &["a"]);
    telegram.expect(-100, &["Which?"]);
    telegram.push("message", [message(-100, json!({ "migrate_to_chat_id": -200 }))]);
    telegram.say(-200, &["b"]);
    telegram.expect(-200, &["a then b"]);
}
