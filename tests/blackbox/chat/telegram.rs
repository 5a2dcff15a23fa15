//! How updates get from Telegram to a flow.

use std::process::Command;

use serde_json::{Value, json};

use super::fake_telegram::{FILE, TOKEN, Telegram, message};
use super::{ASK, ECHO, deploy_greeter, runs, set_secret, start, trigger, wait_for_problem, wait_for_reply};
use crate::support::{Cli, Process, Project, Request, Server, eventually, repo_path, wait_until};

fn public_server() -> Server {
    Server::builder().allow_loopback().flag("--public-url", "https://bots.invalid").start()
}

fn update(id: i64, text: &str) -> Value {
    json!({ "update_id": id, "message": message(1, json!({ "text": text })) })
}

#[test]
fn the_greeter_works_against_telegram_test_api() {
    let folder = repo_path("tests/telegram");
    assert!(folder.join("node_modules").exists(), "run `./bootstrap install` first");
    let mut telegram = Process::spawn(Command::new("node").arg("server.js").current_dir(folder));
    let url = telegram.wait_for_line("Listening on ").rsplit(' ').next().unwrap().to_owned();
    let server = start();
    deploy_greeter(&server, &url);
    let post =
        |path: &str, body: Value| Request::new("POST", &format!("{url}{path}")).json(&body).send().expect(200).json();
    let exchange = |text: &str| {
        post("/sendMessage", message(42, json!({ "text": text, "botToken": TOKEN })));
        eventually("a reply", || post("/getUpdates", json!({ "token": TOKEN, "chatId": 42 }))["result"].get(0).cloned())
            ["message"]
            .take()
    };
    assert_eq!(exchange("/start"), json!({ "chat_id": 42, "text": "What is your name?" }));
    assert_eq!(exchange("Ada"), json!({ "chat_id": 42, "text": "Hello, <b>Ada</b>!", "parse_mode": "HTML" }));
}

#[test]
fn a_webhook_is_registered_once_and_takes_each_authentic_update_once() {
    let (mut server, telegram) = (public_server(), Telegram::start());
    telegram.deploy(&server, "echo", "", ECHO);
    assert_eq!(telegram.post(&server, &update(10, "a")).expect(200).text(), "");
    let listed = trigger(&server, "echo");
    let (hook, path) = (telegram.state().webhook.clone().unwrap(), format!("/tg/{}", listed["id"].as_str().unwrap()));
    assert_eq!((&hook["url"], &listed["url"]), (&json!(format!("https://bots.invalid{path}")), &hook["url"]));
    assert!(hook["allowed_updates"].as_array().unwrap().contains(&json!("callback_query")));

    let forged = || server.request("POST", &path).json(&update(11, "forged"));
    forged().send().expect_error(401, "UNAUTHENTICATED");
    forged().header("x-telegram-bot-api-secret-token", "guess").send().expect_error(401, "UNAUTHENTICATED");
    for useless in
        [json!([]), json!({ "update_id": 12, "poll": {} }), json!({ "update_id": 13, "message": { "chat": 1 } })]
    {
        telegram.post(&server, &useless).expect(200);
    }

    wait_for_reply(&server, 0, "sent");
    telegram.deploy(&server, "echo", "debounce: 1ms", ECHO);
    telegram.deploy(&server, "second", "allowed_commands: /second", ECHO);
    let checks = telegram.calls("getWebhookInfo").len();
    server.restart();
    wait_until("the webhook to be looked at", || telegram.calls("getWebhookInfo").len() > checks);
    telegram.post(&server, &update(10, "a")).expect(200);
    // After a silent week, ids start anew.
    telegram.post(&server, &update(3, "b")).expect(200);
    telegram.expect(1, &["got a", "got b"]);
    assert_eq!((telegram.calls("setWebhook").len(), telegram.calls("getUpdates").len()), (1, 0));

    server.cli(["trigger", "disable", "second", "bot"]).ok();
    server.cli(["trigger", "disable", "echo", "bot"]).ok();
    wait_until("the webhook to be removed", || telegram.state().webhook.is_none());
    server.cli(["trigger", "enable", "echo", "bot"]).ok();
    telegram.post(&server, &update(4, "c")).expect(200);
    server.cli(["trigger", "update", "echo", "bot", "mode=polling"]).ok();
    telegram.expect(1, &["got a", "got b", "got c"]);
    telegram.say(1, &["d"]);
    telegram.expect(1, &["got a", "got b", "got c", "got d"]);
}

#[test]
fn polling_goes_on_after_a_clean_stop_and_replaces_an_old_webhook() {
    let (mut server, telegram) = (start(), Telegram::start());
    telegram.state().webhook = Some(json!({ "url": "https://old.invalid/hook" }));
    telegram.deploy(&server, "echo", "", ECHO);
    telegram.say(1, &["a"]);
    wait_for_reply(&server, 0, "sent");
    assert!(server.terminate().success());
    server.restart();
    telegram.say(1, &["b"]);
    telegram.expect(1, &["got a", "got b"]);
}

#[test]
fn a_development_server_leaves_anothers_webhook_alone() {
    let telegram = Telegram::start();
    telegram.state().webhook = Some(json!({ "url": "https://production.invalid/hook" }));
    let project = Project::empty().with("echo.flow.yaml", telegram.flow("echo", "", ECHO));
    let mut dev =
        Cli::new(["dev", "--listen", "127.0.0.1:0", "--allow-egress", "127.0.0.0/8"]).dir(project.path()).spawn();
    dev.wait_for_line("Deployed echo");
    Cli::new(["secret", "set", "BOT_TOKEN", "--host", "127.0.0.1"]).dir(project.path()).stdin(TOKEN).ok();
    dev.wait_for_line("another server has this bot's webhook");
    assert!(telegram.state().webhook.is_some());
}

#[test]
fn what_keeps_a_bot_from_working_is_shown_on_its_trigger() {
    let (server, telegram) = (start(), Telegram::start());
    let project = Project::empty().with("echo.flow.yaml", telegram.flow("echo", "", ECHO));
    assert!(server.cli(["deploy"]).arg(project.path()).ok().contains("`runnel secret set BOT_TOKEN --host 127.0.0.1`"));
    server.cli(["secret", "set", "BOT_TOKEN"]).stdin(TOKEN).ok();
    wait_for_problem(&server, "echo", "SECRET_HOST_DENIED");
    assert_eq!(telegram.mock.requests().len(), 0);

    set_secret(&server, "BOT_TOKEN", "7001:wrongToken");
    assert!(wait_for_problem(&server, "echo", "CHAT_TOKEN_REFUSED").contains("@BotFather"));
    telegram.deploy(&server, "echo", "mode: webhook", ECHO);
    assert!(wait_for_problem(&server, "echo", "CHAT_REFUSED").contains("--public-url"));
    telegram.deploy(&server, "echo", "", ECHO);
    telegram.say(1, &["a"]);
    telegram.expect(1, &["got a"]);
    wait_until("the problem to be gone", || trigger(&server, "echo")["problem"].is_null());
    assert!(!server.log().contains("wrongToken") && !server.log().contains(TOKEN));

    let guarded = Server::start();
    telegram.deploy(&guarded, "echo", "", ECHO);
    wait_for_problem(&guarded, "echo", "EGRESS_DENIED");
}

#[test]
fn mistakes_in_a_bots_trigger_are_reported_with_their_remedy() {
    let flow = "flow: bad\ntriggers:
  one: { type: telegram, bot_token: '123:abc', allowed_commands: [two words], allowed_chat_types: [privat], api_url: localhost }
  two: { type: whatsapp, phone_number_id: 1, access_token: '{{ secrets.A }}', verify_token: '{{ secrets.B }}' }
nodes: [{ id: a, use: set }]";
    let report = Cli::new(["check", "--json"]).arg(Project::empty().with("bad.flow.yaml", flow).path()).run();
    assert_eq!(report.code, Some(1));
    for expected in
        ["must name a secret", "cannot be a command", "`private`", "cannot be `api_url`", "needs `app_secret`"]
    {
        assert!(format!("{}{}", report.stdout, report.stderr).contains(expected), "no {expected:?} in {report:#?}");
    }
}

#[test]
fn every_kind_of_message_reaches_the_flow_as_the_same_shape() {
    let (server, telegram) = (start(), Telegram::start());
    telegram.deploy(&server, "echo", "", ECHO);
    let group = -1_001_234_567_890_123;
    let photo = json!([{ "file_id": "small", "width": 90 }, { "file_id": "big", "width": 800, "file_size": 7 }]);
    telegram.push(
        "message",
        [
            message(1, json!({ "new_chat_members": [] })),
            message(2, json!({ "caption": "/Scan@TestBot  this one", "photo": photo })),
            message(group, json!({ "text": "in a topic", "message_thread_id": 77, "is_topic_message": true })),
            message(-5, json!({ "text": "in a thread", "message_thread_id": 78 })),
        ],
    );
    telegram.push("edited_message", [message(3, json!({ "text": "edited" }))]);
    telegram
        .push("channel_post", [json!({ "message_id": 1, "chat": { "id": -6, "type": "channel" }, "text": "post" })]);
    assert_eq!(telegram.sent(group, 1)[0]["message_thread_id"], 77);
    assert_eq!(telegram.sent(-5, 1)[0].get("message_thread_id"), None);
    telegram.expect(-6, &["got post"]);

    let events: Vec<_> =
        runs(&server).iter().map(|run| server.run(run["id"].as_str().unwrap())["trigger"].take()).collect();
    let pick = |index: usize, keys: &str| {
        keys.split(' ').map(|key| events[index].pointer(key).unwrap().clone()).collect::<Value>()
    };
    assert_eq!(events.len(), 5);
    assert_eq!(
        pick(0, "/type /command /args /file/type /file/id /file/size /user_id /user/name /edited /payload/message_id"),
        json!(["telegram", "/scan", "this one", "photo", "big", 7, "2", "Ada", false, 5])
    );
    assert_eq!(pick(1, "/chat_id /chat_type /topic_id"), json!([group.to_string(), "supergroup", 77]));
    assert_eq!(pick(3, "/text /edited"), json!(["edited", true]));
    assert_eq!(pick(4, "/chat_type /user_id"), json!(["channel", null]));
}

#[test]
fn filters_and_edits_start_and_answer_nothing() {
    let (server, telegram) = (start(), Telegram::start());
    telegram.deploy(&server, "ask", "allowed_chat_types: [private], edits: false", ASK);
    telegram.say(-1, &["in a group"]);
    telegram.push("edited_message", [message(1, json!({ "text": "old" }))]);
    telegram.say(1, &["a"]);
    telegram.expect(1, &["Which?"]);
    telegram.deploy(&server, "ask", "allowed_chat_types: [private]", ASK);
    telegram.push("edited_message", [message(1, json!({ "text": "A" }))]);
    telegram.say(1, &["b"]);
    telegram.expect(1, &["Which?", "a then b"]);
    assert_eq!(runs(&server).len(), 1);
}

#[test]
fn a_press_answers_with_its_value_if_the_button_was_offered() {
    let (server, telegram) = (start(), Telegram::start());
    let long = "é".repeat(40);
    let nodes = format!(
        "[{{ id: ask, use: wait, with: {{ prompt: Pick, buttons: [[1, 2, 3, 4, 5, 6, 7, 8, 9], {{ label: Long, value: {long} }}] }} }},
          {{ id: done, use: respond, with: {{ message: '{{{{ ask.input.button.label }}}} {{{{ ask.input.text }}}}' }} }}]"
    );
    telegram.deploy(&server, "pick", "", &nodes);
    telegram.say(1, &["hi"]);
    let keyboard = telegram.sent(1, 1)[0]["reply_markup"]["inline_keyboard"].take();
    assert_eq!(keyboard[1], json!([{ "text": "9", "callback_data": "9" }]));
    telegram.press(1, &json!("made up"));
    telegram.press(2, &json!("9"));
    telegram.press(1, &keyboard[2][0]["callback_data"]);
    telegram.expect(1, &["Pick", &format!("Long {long}")]);
    wait_until("every press to be acknowledged", || telegram.calls("answerCallbackQuery").len() == 3);
    assert_eq!(runs(&server).len(), 1);
}

#[test]
fn a_node_fetches_an_incoming_file_without_the_token() {
    let (server, telegram) = (start(), Telegram::start());
    let nodes = "[{ id: get, use: http, with: { url: '{{ trigger.file.url }}' } },
      { id: tell, use: respond, with: { message: '{{ get.body }}' } },
      { id: sorry, after: get.error, use: respond, with: { message: '{{ get.error.message }}' } }]";
    telegram.deploy(&server, "files", "", nodes);
    telegram.push("message", ["large-One_1", "huge"].map(|id| message(1, json!({ "document": { "file_id": id } }))));
    let sent = telegram.sent(1, 2);
    assert_eq!(sent[0]["text"], FILE);
    assert!(sent[1]["text"].as_str().unwrap().contains("file is too big"), "{sent:?}");
    for run in runs(&server) {
        assert!(!server.run(run["id"].as_str().unwrap()).to_string().contains(&TOKEN[5..]));
    }
}
