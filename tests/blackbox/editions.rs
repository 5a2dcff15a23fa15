//! What the edition of a flow file changes.

use serde_json::{Value, json};

use crate::support::{Cli, Mock, MockReply, Project, Request, Server};

const FORM: &str = "application/x-www-form-urlencoded";

fn flow(name: &str, edition: u8, rest: &str) -> String {
    let trigger = format!("{{ hook: {{ type: webhook, path: {name}, response: sync }} }}");
    format!("flow: {name}\nedition: {edition}\ntriggers: {trigger}\n{rest}\n")
}

fn echo(edition: u8) -> String {
    let body = "'{{ [trigger.body, trigger.payload == trigger.body, trigger.query] }}'";
    flow("echo", edition, &format!("nodes: [{{ id: r, use: respond, with: {{ body: {body} }} }}]"))
}

#[test]
fn the_page_on_editions_works_as_written() {
    crate::manual::follow("docs/editions.md");
}

#[test]
fn only_two_editions_exist_and_naming_the_first_makes_no_version() {
    let server = Server::start();
    server.deploy(&echo(1).replace("edition: 1\n", ""));
    assert_eq!(server.deploy(&echo(1))["version"], 1);
    assert_eq!(server.deploy(&echo(2))["version"], 2);
    for wrong in ["3", "'2'", "2.5"] {
        let project = Project::empty().with("a.flow.yaml", echo(2).replace("edition: 2", &format!("edition: {wrong}")));
        Cli::new(["check"]).dir(project.path()).fails_with("1 or 2");
    }
}

#[test]
fn a_url_picks_no_tag_in_edition_2_unless_the_trigger_allows_it() {
    let server = Server::start();
    server.deploy(&echo(2));
    server.hook("echo:v1", &json!({})).expect_error(403, "PERMISSION_DENIED");
    server.cli(["trigger", "create", "echo", "extra", "type=webhook", "path=extra"]).ok();
    server.hook("extra:v1", &json!({})).expect_error(403, "PERMISSION_DENIED");
    server.deploy(&echo(2).replace("sync", "sync, tag_override: true"));
    server.hook("echo:v1", &json!({})).expect(200);
}

#[test]
fn a_called_flow_runs_in_its_callers_tag_in_edition_2() {
    let server = Server::start();
    let child = |word| format!("flow: child\nnodes: [{{ id: a, use: set, with: {{ word: {word} }} }}]");
    server.deploy(&child("old"));
    server.cli(["tag", "move", "child", "production", "v1"]).ok();
    server.deploy(&child("new"));
    let nodes = "on_failure: child
nodes:
  - { id: c, use: flow, with: { flow: child } }
  - { id: f, use: fail, when: trigger.body.fails }
  - { id: r, use: respond, with: { body: '{{ c.word }}' } }";
    for (edition, in_production) in [(1, "new"), (2, "old")] {
        let name = format!("parent{edition}");
        server.deploy(&flow(&name, edition, nodes).replace("sync", "sync, tag_override: true"));
        for tag in ["production", "staging"] {
            server.cli(["tag", "move", &name, tag, "v1"]).ok();
        }
        let word = |tag| server.hook(&format!("{name}:{tag}"), &json!({})).expect(200).text();
        assert_eq!(["production", "staging", "v1"].map(word), [in_production, "new", "new"]);

        let failed = server.hook(&format!("{name}:production"), &json!({ "fails": true })).execution_id();
        server.wait_for_status(&failed, "failed");
        let handler = server.cli(["runs", "list", "--flow", "child"]).json()["executions"][0].take();
        let handler = server.wait_for_status(handler["id"].as_str().unwrap(), "completed");
        assert_eq!([&handler["trigger"]["type"], &handler["output"]["word"]], ["failure", in_production]);
    }
}

#[test]
fn keys_with_brackets_nest_by_the_edition_of_the_version_that_runs() {
    let server = Server::start();
    server.deploy(&echo(1));
    server.deploy(&echo(2).replace("sync", "sync, tag_override: true, dedupe: trigger.body.event.id"));
    let post = |path: &str, kind: &str, body: &str| {
        server.request("POST", &format!("/t/default/{path}")).body(kind, body.to_owned()).send()
    };
    let nested = json!([{ "a": { "b": ["x"] } }, true, { "q": { "99999999999": "1" } }]);
    assert_eq!(post("echo?q[99999999999]=1", FORM, "a%5Bb%5D[0]=x").json(), nested);
    assert_eq!(post("echo:v1?q[r]=1", FORM, "a[b]=x").json(), json!([{ "a[b]": "x" }, true, { "q[r]": "1" }]));
    assert_eq!(post("echo", FORM, r#"{"a[b]":1}"#).json()[0], json!({ "a[b]": 1 }));
    let parts = "--x\r\nContent-Disposition: form-data; name=\"a[b]\"\r\n\r\n1\r\n--x--\r\n";
    assert_eq!(post("echo", "multipart/form-data; boundary=x", parts).json()[0], json!({ "a": { "b": "1" } }));
    assert_eq!(post("echo", FORM, "event[id]=7").execution_id(), post("echo", FORM, "event[id]=7").execution_id());
    post("echo", FORM, &format!("a{}=1", "[b]".repeat(5000))).expect_error(400, "VALUE_TOO_DEEP");
}

#[test]
fn a_parked_run_gets_its_answer_in_its_own_edition() {
    let server = Server::start();
    let nodes = "nodes:
  - { id: r, use: respond, with: { body: \"{{ resume_url('w') }}\" } }
  - { id: w, use: wait }
  - { id: got, use: set, with: { body: '{{ w.input.body }}' } }";
    let mut parked = Vec::new();
    for (edition, expected) in [(1, json!({ "a[b]": "1" })), (2, json!({ "a": { "b": "1" } }))] {
        server.deploy(&flow("ask", edition, nodes).replace("sync", "sync, session: { key: trigger.query.who }"));
        for way in ["link", "session"] {
            let url = server.url(&format!("/t/default/ask?who={way}{edition}"));
            let reply = Request::new("POST", &url).send().expect(200);
            server.wait_for_status(&reply.execution_id(), "waiting");
            parked.push((reply.execution_id(), if way == "link" { reply.text() } else { url }, expected.clone()));
        }
    }
    for (id, url, expected) in parked {
        Request::new("POST", &url).body(FORM, "a[b]=1").send();
        assert_eq!(server.wait_for_status(&id, "completed")["output"]["body"], expected, "{url}");
    }
}

#[test]
fn the_http_node_nests_what_it_sends_in_edition_2() {
    let (server, mock) = (Server::builder().allow_loopback().start(), Mock::start(|_| MockReply::status(200)));
    for (edition, extra) in [(1, ""), (2, ""), (2, ", nested: false")] {
        let with = format!("{{ method: POST, url: '{}', form: {{ a: [x, y] }}{extra} }}", mock.url("/"));
        server.deploy(&flow("send", edition, &format!("nodes: [{{ id: h, use: http, with: {with} }}]")));
        server.wait_for_status(&server.hook("send", &json!({})).execution_id(), "completed");
    }
    let sent = mock.requests().into_iter().map(|request| request.text().replace("%5B", "[").replace("%5D", "]"));
    assert_eq!(sent.collect::<Vec<_>>(), ["a=x&a=y", "a[0]=x&a[1]=y", "a=x&a=y"]);
}

#[test]
fn check_notes_only_the_differences_that_matter_to_the_file() {
    let notes = |text: &str| {
        let checked = Cli::new(["check"]).dir(Project::empty().with("a.flow.yaml", text).path()).json();
        assert_eq!(checked["warnings"], json!([]));
        checked["notes"].as_array().unwrap().iter().map(|note| note["line"].clone()).collect::<Value>()
    };
    let text = "flow: a
triggers:
  open: { type: webhook }
  closed: { type: webhook, tag_override: false }
  keyed: { type: webhook, tag_override: true, dedupe: trigger.body.id }
on_failure: alert
nodes:
  - { id: a, use: flow, with: { flow: b } }
  - { id: b, use: flow, with: { flow: b, tag: latest } }
  - { id: c, use: http, with: { url: 'https://example.com', form: { a: [1] } } }
  - { id: d, use: http, with: { url: 'https://example.com', form: { a: 1 } } }
";
    assert_eq!(notes(text), json!([3, 5, 6, 8, 10]));
    assert_eq!(notes(&format!("{text}edition: 2")), json!([]));
}
