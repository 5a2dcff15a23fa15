//! Tags, their overrides and their history.

use serde_json::{Value, json};

use crate::deployments::{saying, word_at};
use crate::support::Server;

fn with_two_versions() -> Server {
    let server = Server::start();
    server.deploy(&saying("one"));
    server.deploy(&saying("two"));
    server
}

#[test]
fn deploys_move_latest_and_lock_a_tag_to_each_version() {
    let server = with_two_versions();
    let tags = server.cli(["tag", "list", "says"]).json()["tags"].take();
    let tags: Value =
        tags.as_array().unwrap().iter().map(|it| json!([it["name"], it["version"], it["locked"]])).collect();
    let unset = |name| json!([name, null, false]);
    assert_eq!(
        tags,
        json!([["latest", 2, false], unset("production"), unset("staging"), ["v2", 2, true], ["v1", 1, true]])
    );

    assert_eq!([word_at(&server, "says"), word_at(&server, "says:v1")], ["two", "one"]);
    server.hook("says:production", &json!({})).expect_error(404, "TAG_NOT_FOUND");
    server.cli(["tag", "move", "says", "v1", "v2"]).fails_with("TAG_LOCKED");
    for kept in ["v1", "latest", "production"] {
        server.cli(["tag", "delete", "says", kept, "--yes"]).fails_with("TAG_LOCKED");
    }
    server.cli(["tag", "move", "says", "prodution", "v1"]).fails_with("did you mean `production`");
    server.cli(["tag", "move", "says", "production", "v9"]).fails_with("no version 9");
}

#[test]
fn a_trigger_follows_its_tag_through_promotion_rollback_and_restart() {
    let mut server = with_two_versions();
    server
        .cli(["trigger", "create", "says", "live", "type=webhook", "path=live", "response=sync", "tag=production"])
        .ok();
    server.cli(["tag", "move", "says", "staging", "latest"]).ok();
    server.cli(["tag", "move", "says", "production", "staging"]).ok();
    server.deploy(&saying("three"));
    assert_eq!(word_at(&server, "live"), "two");

    let releaser = server.create_key("releaser", "admin");
    assert_eq!(
        server.cli(["tag", "move", "says", "production", "v1"]).key(&releaser).ok(),
        "says:production is now v1.\n"
    );
    assert_eq!(word_at(&server, "live"), "one");
    server.restart();
    let run = server.run(&server.hook("live", &json!({})).expect(200).execution_id());
    assert_eq!([&run["tag"], &run["version"]], [&json!("production"), &json!(1)]);

    let history = server.cli(["tag", "history", "says", "production"]).json()["history"].take();
    let told = |it: &Value| json!([it["action"], it["from_version"], it["to_version"], it["performed_by"]]);
    assert_eq!(
        [told(&history[0]), told(&history[1])],
        [json!(["moved", 2, 1, "releaser"]), json!(["created", null, 2, "admin"])]
    );
    let when: jiff::Timestamp = history[0]["created_at"].as_str().unwrap().parse().unwrap();
    assert!(when.duration_until(jiff::Timestamp::now()).as_hours() == 0);
}

#[test]
fn a_custom_tag_is_made_moved_and_deleted() {
    let server = with_two_versions();
    assert_eq!(server.cli(["tag", "create", "says", "canary", "v1"]).json()["kind"], "custom");
    server.cli(["tag", "create", "says", "canary", "v2"]).fails_with("runnel tag move");
    server.cli(["tag", "create", "says", "v7"]).fails_with("kept for versions");
    assert_eq!(word_at(&server, "says:canary"), "one");
    server.cli(["tag", "move", "says", "canary", "v2"]).ok();

    server.cli(["tag", "delete", "says", "canary"]).fails_with("--yes");
    assert_eq!(word_at(&server, "says:canary"), "two");
    server.cli(["tag", "delete", "says", "canary", "--yes"]).ok();
    server.hook("says:canary", &json!({})).expect_error(404, "TAG_NOT_FOUND");
    assert_eq!(server.cli(["tag", "history", "says", "canary"]).json()["history"][0]["action"], "deleted");
}

#[test]
fn a_tag_overrides_the_flows_variables_and_the_tenants_env() {
    let server = Server::start();
    server.deploy(
        "flow: shop
variables: { limit: 100, unit: kg }
env: [SHOP_URL, REGION]
triggers:
  hook: { type: webhook, path: shop, response: sync }
nodes:
  - { id: reply, use: respond, with: { body: { vars: '{{ vars }}', env: '{{ env }}' } } }
",
    );
    let seen = |path| server.hook(path, &json!({})).expect(200).json();
    server.cli(["env", "set", "SHOP_URL=https://shop.example/?a=b", "UNLISTED=x"]).ok();
    server.cli(["env", "set", "REGION", "eu"]).ok();
    server.cli(["tag", "move", "shop", "staging", "v1"]).ok();
    let tag = server.cli(["tag", "update", "shop", "staging", "--env", "SHOP_URL=test", "--var", "limit=5"]).json();
    assert_eq!(
        [&tag["env_override"], &tag["variables_override"]],
        [&json!({"SHOP_URL": "test"}), &json!({"limit": 5})]
    );

    let plain =
        json!({"vars": {"limit": 100, "unit": "kg"}, "env": {"SHOP_URL": "https://shop.example/?a=b", "REGION": "eu"}});
    assert_eq!(seen("shop"), plain);
    assert_eq!(
        seen("shop:staging"),
        json!({"vars": {"limit": 5, "unit": "kg"}, "env": {"SHOP_URL": "test", "REGION": "eu"}})
    );

    server.cli(["tag", "update", "shop", "staging", "--unset-env", "SHOP_URL", "--unset-var", "limit"]).ok();
    assert_eq!(seen("shop:staging"), plain);
    server.cli(["env", "delete", "REGION", "--yes"]).ok();
    assert_eq!(seen("shop")["env"]["REGION"], Value::Null);
    assert_eq!(
        server.cli(["env", "list"]).json(),
        json!({"env": {"SHOP_URL": "https://shop.example/?a=b", "UNLISTED": "x"}})
    );
}

#[test]
fn a_run_keeps_the_version_that_it_started_with() {
    let flow = |word: &str| {
        format!(
            "flow: slow
triggers:
  hook: {{ type: webhook, path: slow }}
nodes:
  - {{ id: pause, use: wait, with: {{ timeout: 1h }} }}
  - {{ id: last, use: set, with: {{ word: {word} }} }}
"
        )
    };
    let mut server = Server::start();
    server.deploy(&flow("old"));
    let id = server.hook("slow", &json!({})).expect(202).execution_id();
    server.wait_for_status(&id, "waiting");
    server.deploy(&flow("new"));
    server.cli(["deployment", "archive", "slow", "v1"]).ok();
    server.restart();
    server.cli(["runs", "resume", &id]).ok();
    assert_eq!(server.wait_for_status(&id, "completed")["output"], json!({"word": "old"}));
}
