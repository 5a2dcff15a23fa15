//! Values of secrets that are set for one tag.

use serde_json::json;

use super::failed_run;
use crate::support::{Mock, MockReply, Project, Server};

const VALUES: [(&str, Option<&str>); 3] = [
    ("shared-0123456789abcdef", None),
    ("staging-0123456789abcdef", Some("staging")),
    ("production-0123456789abcdef", Some("production")),
];

/// A server with all the values of `KEY`, and a shop that answers with all of them.
fn start() -> (Server, Mock) {
    let server = Server::builder().allow_loopback().start();
    for (value, tag) in VALUES {
        let flags = tag.map_or(["--host", "127.0.0.1"], |tag| ["--tag", tag]);
        server.cli(["secret", "set", "KEY", flags[0], flags[1]]).stdin(value).ok();
    }
    (server, Mock::start(|_| MockReply::json(200, &json!(VALUES.map(|(value, _)| value)))))
}

/// A node that sends `KEY` to the shop.
fn send(shop: &Mock) -> String {
    format!(
        "{{ id: send, use: http, with: {{ url: '{}', headers: {{ key: '{{{{ secrets.KEY }}}}' }} }} }}",
        shop.url("/")
    )
}

/// The first word of each value that the shop was sent, from request number `from` to the last, `until`.
fn keys(shop: &Mock, from: usize, until: usize) -> Vec<String> {
    let word = |key: &str| key.split('-').next().unwrap().to_owned();
    shop.wait_for_requests(until)[from..].iter().map(|request| word(request.header("key").unwrap())).collect()
}

#[test]
fn a_tags_value_reaches_all_that_its_runs_start_unless_a_url_chose_the_tag() {
    let (server, shop) = start();
    server.deploy(&format!("flow: inner\nnodes: [{}]", send(&shop)));
    let request = format!("{{ url: '{}', headers: {{ key: '{{{{ secrets.KEY }}}}' }} }}", shop.url("/"));
    server.deploy(&format!(
        "flow: outer
on_failure: inner
triggers: {{ hook: {{ type: webhook, path: outer, tag: staging }} }}
nodes:
  - {}
  - {{ id: plain, use: flow, with: {{ flow: inner }} }}
  - {{ id: later, use: call.schedule, with: {{ name: later, request: {request} }} }}
  - {{ id: stop, use: fail, with: {{ message: no }} }}",
        send(&shop)
    ));
    for tag in ["staging", "production"] {
        server.cli(["tag", "move", "outer", tag, "v1"]).ok();
    }
    let mut sent = 0;
    let mut expect = |word: &str, id: &str| {
        let run = server.wait_for_status(id, "failed");
        assert!(!run.to_string().contains("0123456789abcdef"), "{run}");
        assert_eq!(keys(&shop, sent, sent + 4), [word; 4]);
        sent += 4;
    };
    let retry = |id: &str| server.cli(["runs", "retry", id]).json()["id"].as_str().unwrap().to_owned();
    for (path, word) in [("outer", "staging"), ("outer:production", "shared")] {
        let id = server.hook(path, &json!({})).execution_id();
        expect(word, &id);
        expect(word, &retry(&id));
    }
    expect("production", failed_run(&server, &["outer", "--tag", "production"])["id"].as_str().unwrap());
    server.cli(["secret", "delete", "KEY", "--tag", "staging", "--yes"]).ok();
    server.hook("outer", &json!({})).expect(202);
    assert_eq!(keys(&shop, sent, sent + 4), ["shared"; 4]);
}

#[test]
fn a_sub_flow_that_names_a_tag_gets_its_value_unless_a_url_chose_the_callers_tag() {
    let (server, shop) = start();
    server.deploy(&format!("flow: inner\nnodes: [{}]", send(&shop)));
    server.cli(["tag", "move", "inner", "production", "v1"]).ok();
    server.deploy(
        "flow: outer
triggers: { hook: { type: webhook, path: outer, response: sync } }
nodes: [{ id: call, use: flow, with: { flow: inner, tag: production } }]",
    );
    server.hook("outer", &json!({}));
    server.hook("outer:v1", &json!({}));
    assert_eq!(keys(&shop, 0, 2), ["production", "shared"]);
}

#[test]
fn a_run_that_goes_on_from_its_failed_node_keeps_its_values() {
    let (server, _) = start();
    let shop = Mock::start(|_| MockReply::status(400));
    let hook = "{ type: webhook, path: pay, tag: staging, tag_override: true, response: sync }";
    server.deploy(&format!("flow: pay\nedition: 2\ntriggers: {{ hook: {hook} }}\nnodes: [{}]", send(&shop)));
    for tag in ["staging", "production"] {
        server.cli(["tag", "move", "pay", tag, "v1"]).ok();
    }
    let id = server.hook("pay:production", &json!({})).execution_id();
    server.cli(["runs", "retry", &id, "--from-failed"]).ok();
    assert_eq!(keys(&shop, 0, 2), ["shared"; 2]);
    let id = server.hook("pay", &json!({})).execution_id();
    server.cli(["runs", "retry", &id, "--from-failed"]).ok();
    assert_eq!(keys(&shop, 2, 4), ["staging"; 2]);
}

#[test]
fn a_trigger_is_verified_with_the_value_of_its_own_tag() {
    let (server, _) = start();
    let verify = "{ scheme: token, header: key, secret: '{{ secrets.KEY }}' }";
    let hook = format!("{{ type: webhook, path: door, tag: production, verify: {verify} }}");
    server.deploy(&format!("flow: door\ntriggers: {{ hook: {hook} }}\nnodes: [{{ id: a, use: set }}]"));
    for tag in ["staging", "production"] {
        server.cli(["tag", "move", "door", tag, "v1"]).ok();
    }
    for path in ["/t/default/door", "/t/default/door:staging"] {
        let statuses = VALUES.map(|(value, _)| server.request("POST", path).header("key", value).send().status);
        assert_eq!(statuses, [401, 401, 202]);
    }
}

#[test]
fn each_tag_can_have_a_bot_of_its_own() {
    let (server, _) = start();
    let telegram = Mock::start(|_| MockReply::json(401, &json!({ "ok": false, "error_code": 401 })));
    let bot = |tag| {
        let url = telegram.url("");
        format!("{tag}: {{ type: telegram, tag: {tag}, bot_token: '{{{{ secrets.KEY }}}}', api_url: '{url}' }}")
    };
    server.deploy(&format!(
        "flow: bot\ntriggers: {{ {}, {} }}\nnodes: [{{ id: a, use: set }}]",
        bot("staging"),
        bot("production")
    ));
    let has_called = |token: &str| telegram.requests().iter().any(|request| request.path().contains(token));
    crate::support::wait_until("both bots to connect", || has_called("staging-") && has_called("production-"));
    assert!(!has_called("shared-"));
    server.cli(["secret", "delete", "KEY", "--tag", "staging", "--yes"]).ok();
    server.cli(["secret", "delete", "KEY", "--tag", "production", "--yes"]).fails_with("the same messages of one bot");
}

#[test]
fn values_survive_rotation_and_a_restore_and_hints_name_their_tag_and_tenant() {
    let (server, shop) = start();
    server.deploy(&format!("flow: pay\nnodes: [{}]", send(&shop)));
    server.cli(["tag", "move", "pay", "staging", "v1"]).ok();
    server.cli(["secret", "rotate-master-key"]).ok();
    let folder = Project::empty();
    server.cli(["tenant", "backup", "default", "saved"]).dir(folder.path()).ok();
    server.cli(["tenant", "restore", "acme", "saved"]).dir(folder.path()).ok();
    let in_acme = |command: &str| server.cli(command.split(' ').chain(["--tenant", "acme"]));
    in_acme("run pay --tag staging").ok();
    assert_eq!(keys(&shop, 0, 1), ["staging"]);
    in_acme("flow pull pay out").dir(folder.path()).ok();

    let listed = in_acme("secret list --tag staging").json()["secrets"].take();
    assert_eq!((listed.as_array().unwrap().len(), &listed[0]["tag"]), (1, &json!("staging")));
    in_acme("secret set KEY --tag staging --host other.example").stdin("new").ok();
    in_acme("secret delete KEY --yes").ok();
    in_acme("secret delete KEY --yes").fails_with("`runnel secret list --tenant acme`");
    for (tag, hint) in
        [("staging", "other.example --tag staging --tenant acme`"), ("v1", "127.0.0.1 --tag TAG --tenant acme`")]
    {
        let id = in_acme(&format!("run pay --no-wait --tag {tag}")).ok();
        in_acme(&format!("runs watch {}", id.trim())).ok();
        let error = in_acme(&format!("runs get {}", id.trim())).json()["error"].take();
        assert!(error["message"].as_str().unwrap().contains(hint), "{error}");
    }

    in_acme("secret set KEY --tag a:b").stdin("x").fails_with("cannot name a tag");
    server.cli(["tenant", "limits", "default", "production_role=release"]).ok();
    let developer = server.create_key("dev", "admin");
    server.cli(["secret", "set", "KEY", "--tag", "production"]).stdin("x").key(&developer).fails_with("`release`");
}
