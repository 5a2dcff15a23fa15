//! What a retry keeps of loops, branches, waits and sub-flows, and which changes of them it refuses.

use serde_json::json;

use super::{BUG, count, counter, failed_run, fixed, flow, id_of, node, retried, retry_latest};
use crate::support::{Request, Server, eventually};

#[test]
fn a_change_of_the_finished_part_is_refused_and_any_other_is_not() {
    let server = Server::start();
    let nodes = [
        &counter("first"),
        "{ id: maybe, when: 'vars.on', use: set, with: { a: 1 } }",
        "{ id: each, for_each: 'vars.items', nodes: [{ id: inner, use: set, with: { b: '{{ item }}' } }] }",
        BUG,
    ];
    let source = flow("f", &nodes) + "variables: { on: true, items: [1, 2], other: 1 }";
    server.deploy(&source);
    let id = failed_run(&server, "f");
    for (old, new, named) in [
        ("key: first", "key: other", "`first`"),
        ("id: first", "id: renamed", "`first`"),
        ("  - { id: maybe", "  - { id: added, use: set, with: {} }\n  - { id: maybe", "`maybe`"),
        ("'vars.on'", "'not vars.on'", "`maybe`"),
        ("on: true", "on: false", "`maybe`"),
        ("'vars.items'", "'vars.items | reverse'", "`each`"),
        ("[1, 2]", "[2, 1]", "`each`"),
        ("}' } }] }", "}' } }, { id: more, use: set, with: {} }] }", "`inner`"),
    ] {
        server.deploy(&fixed(&source).replace(old, new));
        let refusal = retry_latest(&server, &id).fails_with("FLOW_CHANGED");
        assert!(refusal.contains(named), "{new}: {refusal}");
    }
    assert!(server.run(&id)["retried_by"].is_null());
    let harmless = fixed(&source).replace("other: 1", "other: 2").replace("id: first,", "id: first, timeout: 9s,");
    server.deploy(&harmless.replace("  - { id: bug", &format!("  - {}\n  - {{ id: bug", counter("added"))));
    retried(&server, &id, "completed");
    assert_eq!([count(&server, "first"), count(&server, "added")], [1, 1]);
}

#[test]
fn a_loop_goes_on_at_its_failed_pass_and_conditions_keep_their_time() {
    let server = Server::start();
    let body = format!("[{}, {{ id: bug, use: set, with: {{ x: '{{{{ 1 // (item - 3) }}}}' }} }}]", counter("pass"));
    let nodes = [
        "{ id: clock, use: set, with: { at: '{{ now() }}' } }",
        "{ id: nap, use: sleep, with: { for: 5ms } }",
        "{ id: late, when: 'now() > clock.at', use: set, with: {} }",
        &format!("{{ id: each, for_each: '[1, 2, 3, 4]', timeout: 1h, nodes: {body} }}"),
    ];
    let source = flow("f", &nodes);
    server.deploy(&source);
    let id = failed_run(&server, "f");
    server.deploy(&source.replace("item - 3", "item + 3"));
    assert_eq!(retried(&server, &id, "completed")["output"]["count"], 4);
    assert_eq!(count(&server, "pass"), 4);
}

#[test]
fn an_answer_is_kept_and_a_wait_that_timed_out_asks_again_under_its_link() {
    let server = Server::start();
    let nodes = [
        "{ id: asked, use: wait }",
        "{ id: mail, use: set, with: { link: \"{{ resume_url('again') }}\" } }",
        "{ id: again, use: wait, with: { timeout: 1ms } }",
        "{ id: both, use: set, with: { sum: '{{ asked.input.body + again.input.body }}' } }",
    ];
    let source = flow("f", &nodes);
    server.deploy(&source);
    let id = server.hook("f", &json!({})).execution_id();
    server.cli(["runs", "resume", &id, "--input", "1"]).ok();
    let failed = server.wait_for_status(&id, "failed");
    server.deploy(&source.replace("1ms", "1h"));
    let retry = retried(&server, &id, "waiting");
    let link = node(&failed, "mail")["output"]["link"].as_str().unwrap();
    assert_eq!(Request::new("POST", link).json(&json!(2)).send().expect(202).execution_id(), id_of(&retry));
    assert_eq!(server.wait_for_status(id_of(&retry), "completed")["output"]["sum"], 3);
}

#[test]
fn sub_flows_go_on_from_their_own_failed_nodes_at_any_depth() {
    let server = Server::start();
    let leaf = flow("leaf", &[&counter("leaf"), BUG, &counter("end")]);
    let middle = flow("middle", &[&counter("middle"), "{ id: call, use: flow, with: { flow: leaf } }"]);
    let calls =
        "{ id: each, repeat: 3, concurrency: 3, nodes: [{ id: call, use: flow, with: { flow: middle, input: 1 } }] }";
    let top = flow("top", &[&counter("top"), calls]);
    [&leaf, &middle, &top].into_iter().for_each(|source| drop(server.deploy(source)));
    let id = failed_run(&server, "top");
    let children = server.run(&id)["children"].take();
    assert_eq!([&children[2]["node"], &children[2]["path"]], [&json!("call"), &json!([2])]);
    assert_eq!(server.cli(["runs", "list", "--parent", &id]).json()["executions"].as_array().unwrap().len(), 3);

    server.deploy(&fixed(&leaf).replace("key: leaf", "key: other"));
    assert!(retry_latest(&server, &id).fails_with("FLOW_CHANGED").contains("`leaf`"));
    server.deploy(&leaf);
    server.deploy(&top.replace("input: 1", "input: 2"));
    retry_latest(&server, &id).fails_with("already done work");
    server.deploy(&top);
    let again = retried(&server, &id, "failed");
    server.deploy(&fixed(&leaf));
    let retry = retried(&server, id_of(&again), "completed");
    assert_eq!(["top", "middle", "leaf", "end"].map(|key| count(&server, key)), [1, 3, 3, 3]);
    let child = server.run(id_of(&retry["children"][0]));
    assert!(child["parent_id"] == retry["id"] && child["retry_of"].is_string(), "{child:#}");
}

#[test]
fn a_sub_flow_that_was_retried_by_itself_gives_its_result_to_the_parent() {
    let server = Server::start();
    let child = flow("child", &[&counter("child"), BUG]);
    server.deploy(&child);
    server.deploy(&flow("top", &["{ id: call, use: flow, with: { flow: child } }"]));
    let id = failed_run(&server, "top");
    server.deploy(&fixed(&child));
    let left_out = server.cli(["runs", "retry", "--flow", "child", "--yes"]).json();
    assert_eq!([&left_out["retried"], &left_out["subflows"]], [0, 1]);
    retried(&server, id_of(&server.run(&id)["children"][0]), "completed");
    assert_eq!(retried(&server, &id, "completed")["output"], json!({ "x": 1 }));
    assert_eq!(count(&server, "child"), 1);
}

#[test]
fn a_canceled_run_asks_for_its_approval_again_and_survives_a_kill() {
    let mut server = Server::start();
    server.deploy(&flow("f", &[&counter("first"), "{ id: ok, use: approval, timeout: 1h }"]));
    let id = server.hook("f", &json!({})).execution_id();
    server.wait_for_status(&id, "waiting");
    server.cli(["runs", "cancel", &id]).ok();
    let retry = retry_latest(&server, &id).json();
    server.restart();
    let pending =
        || server.api("GET", "/api/approvals").send().json()["approvals"][0]["id"].as_str().map(str::to_owned);
    server.cli(["approval", "approve", &eventually("the approval", pending)]).ok();
    server.wait_for_status(id_of(&retry), "completed");
    assert_eq!(count(&server, "first"), 1);
}
