//! Tenants, their keys and their limits.

use serde_json::json;

use crate::deployments::{saying, word_at};
use crate::support::{Mock, MockReply, Project, Reply, Server};

/// Makes the tenant `acme`, and gives a key of it.
fn acme(server: &Server) -> String {
    server.cli(["tenant", "create", "acme"]).ok();
    server.cli(["key", "create", "app", "--tenant", "acme"]).ok().trim().to_owned()
}

fn deploy_to_acme(server: &Server, flow: &str) -> crate::support::Output {
    server.cli(["deploy", "--tenant", "acme"]).dir(Project::empty().with("a.flow.yaml", flow).path()).run()
}

fn call_acme(server: &Server, path: &str) -> Reply {
    server.request("POST", &format!("/t/acme/{path}")).send()
}

#[track_caller]
fn expect_limit(reply: Reply, limit: &str) {
    assert!(reply.header("retry-after").unwrap().parse::<u32>().unwrap() >= 1);
    let error = reply.expect(429).json()["error"].take();
    assert!(error["message"].as_str().unwrap().contains(limit), "{error}");
}

#[test]
fn management_needs_a_valid_key() {
    let server = Server::start();
    let revoked = server.create_key("old", "admin");
    server.cli(["runs", "list"]).key(&revoked).ok();
    server.cli(["key", "revoke", "old", "--yes"]).ok();

    let missing = server.request("GET", "/api/approvals").send();
    assert_eq!(missing.header("www-authenticate"), Some("Bearer"));
    missing.expect_error(401, "UNAUTHENTICATED");
    for key in ["wrong", &revoked] {
        server.request("GET", "/api/approvals").key(key).send().expect_error(401, "UNAUTHENTICATED");
        server.cli(["runs", "list"]).key(key).fails_with("UNAUTHENTICATED");
    }
    let connect = server.request("POST", "/runnel.v1.ExecutionService/ExecutionList").json(&json!({})).send();
    assert_eq!(connect.expect(401).json()["code"], "unauthenticated");
}

#[test]
fn a_key_opens_its_own_tenant_and_no_other() {
    let mut server = Server::start();
    let key = acme(&server);
    server.deploy(&saying("ours"));
    deploy_to_acme(&server, &saying("theirs"));
    server.restart();
    assert_eq!(call_acme(&server, "says").expect(200).json()["word"], "theirs");
    assert_eq!(word_at(&server, "says"), "ours");

    let ours = server.hook("says", &json!({})).execution_id();
    assert_eq!(server.cli(["runs", "list"]).key(&key).json()["executions"].as_array().unwrap().len(), 1);
    server.cli(["runs", "get", &ours]).key(&key).fails_with("EXECUTION_NOT_FOUND");
    // A tenant that does not exist is refused in the same way, so that a key cannot find out which do.
    for other in ["default", "nobody"] {
        server.cli(["runs", "list", "--tenant", other]).key(&key).fails_with("PERMISSION_DENIED");
        server.cli(["tenant", "limits", other]).key(&key).fails_with("PERMISSION_DENIED");
        let request = server.request("GET", "/api/approvals").key(&key).header("runnel-tenant", other);
        request.send().expect_error(403, "PERMISSION_DENIED");
    }
    server.cli(["runs", "list", "--tenant", "nobody"]).fails_with("TENANT_NOT_FOUND");
}

#[test]
fn only_the_admin_key_manages_the_server() {
    let server = Server::start();
    let key = acme(&server);
    let commands: [&[&str]; 3] = [
        &["tenant", "create", "mine"],
        &["tenant", "limits", "acme", "max_triggers=0"],
        &["secret", "rotate-master-key"],
    ];
    for command in commands {
        server.cli(command).key(&key).fails_with("PERMISSION_DENIED");
    }
    let names = |key: &str| {
        let tenants = server.cli(["tenant", "list"]).key(key).json()["tenants"].take();
        tenants.as_array().unwrap().iter().map(|tenant| tenant["name"].clone()).collect::<Vec<_>>()
    };
    assert_eq!(names(&key), ["acme"]);
    assert_eq!(names(server.admin_key()), ["acme", "default"]);
    server.cli(["tenant", "create", "acme"]).fails_with("ALREADY_EXISTS");
    server.cli(["tenant", "create", "../up"]).fails_with("INVALID_ARGUMENT");
}

#[test]
fn a_key_without_the_admin_role_manages_nothing() {
    let server = Server::start();
    let key = server.create_key("desk", "finance");
    let commands: [&[&str]; 4] = [&["key", "create", "mine"], &["runs", "list"], &["runs", "watch"], &["env", "list"]];
    for command in commands {
        server.cli(command).key(&key).fails_with("PERMISSION_DENIED");
    }
    server.cli(["approval", "list"]).key(&key).ok();

    let listed = server.cli(["key", "list"]).json();
    assert_eq!([&listed["keys"][0]["name"], &listed["keys"][0]["roles"]], [&json!("desk"), &json!(["finance"])]);
    assert!(!listed.to_string().contains(&key));
    let search = format!("! grep -rqF {key} {}", server.data_dir().display());
    server.shell(&search).ok();
}

#[test]
fn new_tenants_have_limits_and_the_first_has_none() {
    let server = Server::start();
    acme(&server);
    let limits = |args: &[&str]| server.cli([&["tenant", "limits"], args].concat()).json()["limits"].take();
    assert!(limits(&["default"]).as_object().unwrap().values().all(|limit| *limit == 0));
    assert_eq!(limits(&["acme"])["max_executions_per_hour"], 1000);
    let changed = limits(&["acme", "max_triggers=3"]);
    assert_eq!([&changed["max_triggers"], &changed["max_concurrent_executions"]], [3, 10]);
    server.cli(["tenant", "limits", "acme", "max_triggers=9", "max_things=1"]).fails_with("max_queue_depth");
    assert_eq!(limits(&["acme"]), changed);
}

#[test]
fn the_hourly_limit_refuses_with_retry_after_until_it_is_raised() {
    let mut server = Server::start();
    acme(&server);
    deploy_to_acme(&server, &saying("one"));
    server.cli(["tenant", "limits", "acme", "max_executions_per_hour=2"]).ok();
    call_acme(&server, "says").expect(200);
    call_acme(&server, "says").expect(200);
    expect_limit(call_acme(&server, "says"), "max_executions_per_hour");
    server.restart();
    expect_limit(call_acme(&server, "says"), "max_executions_per_hour");
    server.cli(["tenant", "limits", "acme", "max_executions_per_hour=0"]).ok();
    call_acme(&server, "says").expect(200);
}

#[test]
fn a_full_tenant_queues_then_refuses_and_holds_up_no_other() {
    let mock = Mock::start(|request| if request.index == 0 { MockReply::never() } else { MockReply::status(200) });
    let server = Server::builder().allow_loopback().start();
    acme(&server);
    server.cli(["tenant", "limits", "acme", "max_concurrent_executions=1", "max_queue_depth=2"]).ok();
    server.deploy(&saying("free"));
    let call = format!("{{ id: call, use: http, with: {{ url: '{}' }} }}", mock.url("/"));
    deploy_to_acme(
        &server,
        &format!("flow: slow\ntriggers: {{ hook: {{ type: webhook, path: slow }} }}\nnodes: [{call}]"),
    );

    let stuck = call_acme(&server, "slow").expect(202).execution_id();
    mock.wait_for_requests(1);
    let queued = [(); 2].map(|()| call_acme(&server, "slow").expect(202).execution_id());
    expect_limit(call_acme(&server, "slow"), "max_queue_depth");
    assert_eq!(word_at(&server, "says"), "free");
    assert_eq!(server.cli(["runs", "get", &queued[0], "--tenant", "acme"]).json()["status"], "queued");
    assert_eq!(mock.requests().len(), 1);

    server.cli(["runs", "cancel", &stuck, "--tenant", "acme"]).ok();
    for id in queued {
        assert!(server.cli(["runs", "watch", &id, "--tenant", "acme"]).ok().contains("completed"));
    }
}

#[test]
fn deployments_and_triggers_are_counted_against_the_limits() {
    let server = Server::start();
    acme(&server);
    server.cli(["tenant", "limits", "acme", "max_deployments=1", "max_triggers=1"]).ok();
    assert_eq!(deploy_to_acme(&server, &saying("one")).code, Some(0));
    server.cli(["tag", "move", "says", "production", "v1", "--tenant", "acme"]).ok();
    assert!(deploy_to_acme(&server, &saying("two")).stderr.contains("max_deployments"));
    server.cli(["trigger", "create", "says", "extra", "type=webhook", "--tenant", "acme"]).fails_with("max_triggers");
    server.cli(["deployment", "archive", "says", "v1", "--tenant", "acme"]).ok();
    assert_eq!(deploy_to_acme(&server, &saying("two")).code, Some(0));
}
