//! `runnel chat`, and the manual's page on bots.

use serde_json::json;

use super::fake_telegram::{TOKEN, Telegram};
use super::{ASK, start};
use crate::support::{Cli, Project, repo_path};

#[test]
fn a_flow_file_is_talked_to_without_a_server() {
    let greeter = repo_path("examples/greeter");
    let expected = "What is your name?\nWhat is your name?\nHello, <Ada>!\n";
    assert_eq!(
        Cli::new(["chat"]).arg(greeter.join("greeter.flow.yaml")).stdin("\u{feff}hi\r\n\r\nx\r\n<Ada>\r\n").ok(),
        expected
    );
    assert_eq!(Cli::new(["chat", "greeter"]).dir(&greeter).stdin("hi").ok(), "What is your name?\n");
    Cli::new(["chat"]).arg(repo_path("examples/echo.flow.yaml")).fails_with("there is no bot here");
}

#[test]
fn a_deployed_bot_is_talked_to_without_its_service_hearing_of_it() {
    let (server, telegram) = (start(), Telegram::start());
    let nodes = "[{ id: ask, use: wait, with: { prompt: Which, buttons: [Tea, { label: Milk, value: m }] } },
      { id: tell, use: respond, with: { message: '{{ ask.input.button.label }}={{ ask.input.text }}' } },
      { id: oops, when: ask.input.text == 'Tea', use: fail, with: { code: NO_TEA, message: none left } }]";
    telegram.deploy(&server, "shop", "allowed_commands: /order, allowed_chat_types: group", nodes);
    let talk = |lines: &str| server.cli(["chat", "shop", "--chat", "mine"]).stdin(lines).run();
    let (first, menu) = (talk("hello\n/order\n2\n/order\ntea\n/order\n"), "Which\n  [1] Tea\n  [2] Milk\n");
    assert_eq!(first.stdout, format!("{menu}Milk=m\n{menu}Tea=Tea\n{menu}"));
    assert!(first.stderr.contains("No run took that") && first.stderr.contains("NO_TEA: none left"), "{first:?}");
    assert_eq!(talk("water\n").stdout, "=water\n");
    assert_eq!(telegram.calls("sendMessage").len(), 0);

    server.deploy("flow: plain\nnodes: [{ id: a, use: set }]");
    server.cli(["chat", "plain"]).stdin("hi").fails_with("is not a bot");
    server.cli(["chat", "missing"]).stdin("hi").fails_with("missing");
}

#[test]
fn a_bots_trigger_can_be_tried_dry() {
    let (server, telegram) = (start(), Telegram::start());
    server.deploy(&telegram.flow("ask", "", ASK));
    let tried = server.cli(["trigger", "test", "ask", "bot", "--input", "\"hi\""]).json();
    assert_eq!((&tried["status"], &tried["reply"]["body"]), (&json!("waiting"), &json!({ "prompt": "Which?" })));
}

/// The page's commands, with the fake's address wherever Telegram's is meant.
#[test]
fn the_manual_leads_from_a_token_to_a_running_bot() {
    let page = std::fs::read_to_string(repo_path("docs/chat.md")).unwrap();
    let blocks = |kind: &str| {
        page.split(&format!("```{kind}\n"))
            .skip(1)
            .map(|block| block.split("```").next().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    let (telegram, project) = (Telegram::start(), Project::empty());
    let script = blocks("sh")[0].replace("api.telegram.org", "127.0.0.1");
    let greeter = std::fs::read_to_string(repo_path("examples/greeter/greeter.flow.yaml")).unwrap();
    let greeter = greeter.replace("mode: polling", &format!("mode: polling, api_url: '{}'", telegram.mock.url("")));
    let project = project.with("examples/greeter/greeter.flow.yaml", &greeter);
    let [enter, talk, serve, secret, list] = script.lines().collect::<Vec<_>>()[..] else {
        panic!("not five commands")
    };
    let shell = |command: &str| Cli::shell(&format!("{enter}\n{command}")).dir(project.path());
    assert_eq!(shell(talk).stdin("hi\nAda\n").ok(), "What is your name?\nHello, Ada!\n");
    let serve = shell(&format!("exec {}", serve.split(['&', '#']).next().unwrap()));
    let mut dev = serve.env("RUNNEL_LISTEN", "127.0.0.1:0").env("RUNNEL_ALLOW_EGRESS", "127.0.0.0/8").spawn();
    dev.wait_for_line("Deployed greeter");
    shell(secret).stdin(TOKEN).ok();
    assert!(shell(list).ok().trim_end().ends_with("polling"));
    telegram.say(1, &["/start", "Ada"]);
    telegram.expect(1, &["What is your name?", "Hello, <b>Ada</b>!"]);

    for flow in blocks("yaml") {
        Cli::new(["check"]).arg(Project::empty().with("page.flow.yaml", &flow).path()).ok();
    }
}
