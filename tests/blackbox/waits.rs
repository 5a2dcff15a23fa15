//! Runs that wait: sleeps, answers, approvals and sub-flows, and acting on runs from outside.

use serde_json::{Value, json};

use crate::support::{Mock, MockReply, Request, Server, eventually, wait_until};

fn flow(name: &str, response: &str, nodes: &str) -> String {
    format!("flow: {name}\ntriggers:\n  hook: {{ type: webhook, path: {name}, response: {response} }}\nnodes:{nodes}")
}

fn start(server: &Server, name: &str) -> String {
    server.hook(name, &json!({})).expect(202).execution_id()
}

/// The run's open waits, once it is waiting with `count` of them.
fn waits(server: &Server, id: &str, count: usize) -> Vec<Value> {
    eventually("the run's waits", || {
        let run = server.run(id);
        run["waits"].as_array().filter(|waits| run["status"] == "waiting" && waits.len() == count).cloned()
    })
}

fn post(url: &Value, body: &Value) -> crate::support::Reply {
    Request::new("POST", url.as_str().unwrap()).json(body).send()
}

fn node<'a>(run: &'a Value, id: &str) -> &'a Value {
    run["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .rfind(|node| node["node"] == id)
        .unwrap_or_else(|| panic!("no `{id}` in {run}"))
}

fn runs_of(server: &Server, flow: &str) -> Vec<Value> {
    server.cli(["runs", "list", "--flow", flow]).json()["executions"].as_array().unwrap().clone()
}

fn pending_approvals(server: &Server) -> Vec<Value> {
    server.api("GET", "/api/approvals").send().expect(200).json()["approvals"].as_array().unwrap().clone()
}

const ASK: &str = "
  - { id: bump, use: store.increment, with: { namespace: stats, key: asked } }
  - { id: ask, use: wait, with: { timeout: 1h, validate: 'input.body.n > 0' } }
  - { id: done, use: set, with: { asked: '{{ bump.value }}', n: '{{ ask.input.body.n }}' } }
";

#[test]
fn a_wait_survives_a_kill_asks_again_and_takes_the_answer() {
    let mut server = Server::start();
    server.deploy(&flow("ask", "sync", ASK));
    let id = start(&server, "ask");
    assert_eq!(server.run(&id)["status"], "waiting");
    server.restart();
    server.cli(["runs", "resume", &id, "--input", r#"{"n": 0}"#]).fails_with("ANSWER_REFUSED");
    waits(&server, &id, 1);
    server.restart();
    server.cli(["runs", "resume", &id, "--input", r#"{"n": 9223372036854775807}"#]).ok();
    assert_eq!(server.wait_for_status(&id, "completed")["output"], json!({ "asked": 1, "n": i64::MAX }));
    server.cli(["runs", "resume", &id, "--input", "{}"]).fails_with("already ended");
}

#[test]
fn a_sleep_ends_after_a_kill_and_never_early() {
    let mut server = Server::start();
    server.deploy(&flow("nap", "sync", "\n  - { id: before, use: set, with: { at: '{{ now() }}' } }\n  - { id: nap, use: sleep, with: { for: 3s } }\n  - { id: after, use: set, with: { slept: '{{ now() - before.at }}' } }"));
    let id = start(&server, "nap");
    server.restart();
    assert!(server.wait_for_status(&id, "completed")["output"]["slept"].as_i64() >= Some(3000));
}

#[test]
fn a_timer_opens_the_database_of_an_idle_tenant() {
    let mock = Mock::start(|_| MockReply::status(200));
    let server = Server::builder().allow_loopback().flag("--tenant-idle", "200ms").start();
    let nodes = format!(
        "\n  - {{ id: nap, use: sleep, with: {{ for: 6s }} }}\n  - {{ id: call, use: http, with: {{ url: '{}' }} }}",
        mock.url("/")
    );
    server.deploy(&flow("nap", "async", &nodes));
    let mut server = server;
    let id = start(&server, "nap");
    let descriptors = format!("/proc/{}/fd", server.process().id());
    let tenants = server.data_dir().canonicalize().unwrap().join("tenants");
    let is_open = || {
        std::fs::read_dir(&descriptors)
            .unwrap()
            .flatten()
            .flat_map(|fd| fd.path().read_link())
            .any(|file| file.starts_with(&tenants))
    };
    wait_until("the tenant's database to close", || !is_open());
    assert!(mock.requests().is_empty(), "the database stayed open until the timer fired");
    mock.wait_for_requests(1);
    server.wait_for_status(&id, "completed");
}

#[test]
fn a_wait_that_times_out_gives_its_default_or_fails() {
    let server = Server::start();
    server.deploy(&flow("lenient", "async", "\n  - { id: ask, use: wait, with: { timeout: 50ms, default: nobody } }"));
    server.deploy(&flow("strict", "async", "\n  - { id: ask, use: wait, with: { timeout: 3d } }"));
    assert_eq!(
        server.wait_for_status(&start(&server, "lenient"), "completed")["output"],
        json!({ "input": "nobody", "timed_out": true })
    );
    server.cli(["tenant", "limits", "default", "wait_timeout_sec=1"]).ok();
    assert_eq!(server.wait_for_status(&start(&server, "strict"), "failed")["error"]["code"], "WAIT_TIMEOUT");
}

#[test]
fn a_resume_link_works_once_and_keeps_an_early_answer() {
    let mut server = Server::start();
    let nodes = "
  - { id: hand, use: respond, with: { body: { first: \"{{ resume_url('first') }}\", second: \"{{ resume_url('second') }}\" } } }
  - { id: first, use: wait }
  - { id: second, use: wait }
  - { id: done, use: set, with: { got: '{{ [first.input.body, second.input.body] }}' } }";
    server.deploy(&flow("links", "sync", nodes));
    let reply = server.hook("links", &json!({})).expect(200);
    let (id, links) = (reply.execution_id(), reply.json());
    let first = links["first"].as_str().unwrap();

    Request::new("GET", first).send().expect(200);
    let (base, token) = first.rsplit_once('/').unwrap();
    let forged = format!("{base}/{}{}", if token.starts_with('A') { 'B' } else { 'A' }, &token[1..]);
    post(&json!(forged), &json!(0)).expect_error(404, "RESUME_LINK_NOT_FOUND");

    assert!(post(&links["second"], &json!("early")).status < 300);
    post(&links["second"], &json!("again")).expect_error(410, "RESUME_LINK_USED");
    server.restart();
    assert_eq!(waits(&server, &id, 1)[0]["node"], "first");
    assert!(post(&links["first"], &json!("late")).status < 300);
    post(&links["first"], &json!("again")).expect_error(410, "RESUME_LINK_USED");
    assert_eq!(server.wait_for_status(&id, "completed")["output"], json!({ "got": ["late", "early"] }));
}

#[test]
fn waits_in_loop_passes_and_branches_are_told_apart() {
    let mut server = Server::start();
    let nodes = "
  - { id: each, repeat: 3, concurrency: 3, nodes: [{ id: ask, use: wait }, { id: got, use: set, with: { pass: '{{ index }}', said: '{{ ask.input.body }}' } }] }
  - { id: aside, after: start, use: wait }
  - { id: done, after: [each, aside], use: set, with: { all: '{{ each.results }}', aside: '{{ aside.input.body }}' } }";
    server.deploy(&flow("many", "async", nodes));
    let id = start(&server, "many");
    for wait in waits(&server, &id, 4).iter().rev() {
        assert!(
            post(&wait["resume_url"], &json!(format!("{}{}", wait["node"].as_str().unwrap(), wait["path"][0]))).status
                < 300
        );
        server.restart();
    }
    let all: Vec<_> = (0..3).map(|pass| json!({ "pass": pass, "said": format!("ask{pass}") })).collect();
    assert_eq!(server.wait_for_status(&id, "completed")["output"], json!({ "all": all, "aside": "asidenull" }));
}

const APPROVE: &str = "
  - { id: ask, use: approval, with: { role: accounts, message: Pay it?, timeout: '{{ trigger.body.timeout or \"1h\" }}' } }
  - { id: paid, after: ask.approved, use: set, with: { outcome: paid, by: '{{ ask.by }}' } }
  - { id: refused, after: ask.rejected, use: set, with: { outcome: refused } }
  - { id: late, after: ask.timeout, use: set, with: { outcome: late } }
";

#[test]
fn an_approval_is_decided_once_by_a_key_with_the_role() {
    let mut server = Server::start();
    server.deploy(&flow("pay", "async", APPROVE));
    let (accounts, clerk) = (server.create_key("ledger", "accounts"), server.create_key("desk", "clerk"));
    let id = start(&server, "pay");
    waits(&server, &id, 1);
    server.restart();
    let approval = pending_approvals(&server).remove(0);
    for (field, expected) in
        [("execution_id", id.as_str()), ("node", "ask"), ("role", "accounts"), ("message", "Pay it?")]
    {
        assert_eq!(approval[field], expected);
    }
    let decide = |verb: &str, key: &str| {
        server.request("POST", &format!("/api/approvals/{}/{verb}", approval["id"].as_str().unwrap())).key(key).send()
    };
    decide("approve", &clerk).expect_error(403, "PERMISSION_DENIED");
    decide("approve", &accounts).expect(200);
    decide("reject", &accounts).expect_error(409, "CONFLICT");
    assert_eq!(server.wait_for_status(&id, "completed")["output"], json!({ "outcome": "paid", "by": "ledger" }));
    assert!(pending_approvals(&server).is_empty());
}

#[test]
fn an_approval_can_be_rejected_or_run_out() {
    let server = Server::start();
    server.deploy(&flow("pay", "async", APPROVE));
    let id = start(&server, "pay");
    let approval = waits(&server, &id, 1).first().map(|_| pending_approvals(&server).remove(0)).unwrap();
    server.cli(["approval", "reject", approval["id"].as_str().unwrap()]).ok();
    assert_eq!(server.wait_for_status(&id, "completed")["output"]["outcome"], "refused");

    let id = server.hook("pay", &json!({ "timeout": "50ms" })).expect(202).execution_id();
    assert_eq!(server.wait_for_status(&id, "completed")["output"]["outcome"], "late");
    assert!(pending_approvals(&server).is_empty());
}

#[test]
fn the_winner_of_a_race_disarms_the_losers() {
    let server = Server::start();
    let nodes = "
  - { id: answer, use: wait }
  - { id: decision, after: start, use: approval, with: { message: Go? } }
  - { id: won, after: [answer, decision], join: first, use: set, with: {} }
  - { id: stay, use: sleep, with: { for: 1h } }";
    server.deploy(&flow("race", "async", nodes));
    let id = start(&server, "race");
    waits(&server, &id, 2);
    let approval = pending_approvals(&server).remove(0);
    server.cli(["runs", "resume", &id, "--input", "1"]).ok();
    wait_until("the race to be over", || server.run(&id)["waits"][0]["node"] == "stay");
    assert_eq!(node(&server.run(&id), "decision")["status"], "canceled");
    server
        .api("POST", &format!("/api/approvals/{}/approve", approval["id"].as_str().unwrap()))
        .send()
        .expect_error(409, "CONFLICT");
}

const CALL_ASK: &str = "
  - { id: child, use: flow, with: { flow: ask } }
  - { id: reply, use: respond, with: { body: '{{ child }}' } }
  - { id: done, use: set, with: { child: '{{ child }}' } }";

#[test]
fn a_sub_flow_waits_across_a_kill_and_its_parent_goes_on() {
    let mut server = Server::start();
    server.deploy(&flow("ask", "async", ASK));
    server.deploy(&flow("parent", "sync", CALL_ASK));
    let id = start(&server, "parent");
    server.restart();
    server.cli(["runs", "resume", &id, "--input", r#"{"n": 4}"#]).ok();
    assert_eq!(server.wait_for_status(&id, "completed")["output"], json!({ "child": { "asked": 1, "n": 4 } }));
    assert_eq!(runs_of(&server, "ask").iter().map(|run| &run["parent_id"]).collect::<Vec<_>>(), [&id]);
}

#[test]
fn parents_do_not_deadlock_on_the_concurrency_limit() {
    let server = Server::start();
    server.cli(["tenant", "limits", "default", "max_concurrent_executions=1"]).ok();
    // A sub-flow's own `respond` must not answer its parent's caller.
    server.deploy(&flow(
        "ask",
        "sync",
        "\n  - { id: own, use: respond, with: { status: 418 } }\n  - { id: out, use: set, with: { n: 1 } }",
    ));
    server.deploy(&flow("parent", "sync", CALL_ASK));
    let url = server.url("/t/default/parent");
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| assert_eq!(Request::new("POST", &url).send().expect(200).json(), json!({ "n": 1 })));
        }
    });
}

#[test]
fn canceling_stops_guests_children_approvals_and_links() {
    let mock = Mock::start(|_| MockReply::never());
    let server = Server::builder().allow_loopback().start();
    server.deploy(&flow("pay", "async", APPROVE));
    let nodes = format!(
        "
  - {{ id: child, use: flow, with: {{ flow: pay }} }}
  - {{ id: ask, after: start, use: wait }}
  - {{ id: hang, after: start, use: http, with: {{ url: '{}' }} }}",
        mock.url("/")
    );
    server.deploy(&flow("parent", "async", &nodes));
    server.cli(["tenant", "limits", "default", "max_concurrent_executions=2"]).ok();
    let id = start(&server, "parent");
    mock.wait_for_requests(1);
    wait_until("the request to show", || {
        server.run(&id)["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .any(|node| node["node"] == "hang" && node["status"] == "running")
    });
    wait_until("the child's approval", || pending_approvals(&server).len() == 1);
    let link = eventually("the link", || {
        server.run(&id)["waits"].as_array()?.iter().find(|wait| wait["node"] == "ask").cloned()
    });

    server.cli(["runs", "cancel", &id, "--yes"]).ok();
    let run = server.run(&id);
    assert_eq!(
        (&run["status"], &run["error"]["code"], &run["waits"]),
        (&json!("canceled"), &json!("CANCELED"), &json!([]))
    );
    assert_eq!(node(&run, "hang")["status"], "canceled");
    assert_eq!(runs_of(&server, "pay")[0]["status"], "canceled");
    assert!(pending_approvals(&server).is_empty());
    post(&link["resume_url"], &json!(1)).expect_error(410, "RESUME_LINK_USED");
    server.cli(["runs", "cancel", &id, "--yes"]).fails_with("already ended");

    // With one slot, this starts only if the canceled run has let go of its own.
    server.cli(["tenant", "limits", "default", "max_concurrent_executions=1"]).ok();
    waits(&server, &start(&server, "pay"), 1);
}

#[test]
fn the_time_limit_counts_active_time_only() {
    let mock = Mock::start(|_| MockReply::never());
    let server = Server::builder().allow_loopback().start();
    server.deploy(&flow(
        "hang",
        "sync",
        &format!("\n  - {{ id: hang, use: http, with: {{ url: '{}' }} }}", mock.url("/")),
    ));
    server.deploy(&flow(
        "nap",
        "async",
        "\n  - { id: nap, use: sleep, with: { for: 4s } }\n  - { id: done, use: set, with: {} }",
    ));
    server.cli(["tenant", "limits", "default", "execution_timeout_sec=3"]).ok();
    let nap = start(&server, "nap");
    let reply = server.hook("hang", &json!({}));
    let id = reply.execution_id();
    reply.expect_error(500, "EXECUTION_TIMEOUT");
    assert_eq!(server.run(&id)["status"], "canceled");
    server.wait_for_status(&nap, "completed");
}

#[test]
fn a_retry_starts_over_or_goes_on_from_the_failed_node() {
    let server = Server::start();
    let nodes = "
  - { id: bump, use: store.increment, with: { namespace: stats, key: runs } }
  - { id: gate, use: store.set, with: { namespace: stats, key: lock, value: 1, if_revision: 0 } }
  - { id: done, use: set, with: { run: '{{ bump.value }}', sent: '{{ trigger.body.sent }}' } }";
    server.deploy(&flow("gated", "async", nodes));
    server.api("PUT", "/api/store/stats/lock").json(&json!({ "value": 0 })).send();
    let failed = server.hook("gated", &json!({ "sent": "once" })).execution_id();
    assert_eq!(server.wait_for_status(&failed, "failed")["error"]["code"], "CONFLICT");

    let retry = |flags: &[&str]| {
        server.api("DELETE", "/api/store/stats/lock").send().expect(200);
        let id = server.cli([&["runs", "retry", &failed], flags].concat()).json()["id"].as_str().unwrap().to_owned();
        (server.wait_for_status(&id, "completed")["output"].clone(), id)
    };
    assert_eq!(retry(&["--from-failed"]).0, json!({ "run": 1, "sent": "once" }));
    let (output, id) = retry(&[]);
    assert_eq!(output, json!({ "run": 2, "sent": "once" }));
    server.cli(["runs", "retry", &id]).fails_with("only a failed or canceled run");
}

#[test]
fn a_dry_run_sees_its_own_changes_and_keeps_and_sends_nothing() {
    let mock = Mock::start(|_| MockReply::status(200));
    let server = Server::builder().allow_loopback().start();
    let nodes = format!(
        "
  - {{ id: bump, use: store.increment, with: {{ namespace: stats, key: n }} }}
  - {{ id: save, use: table.insert, with: {{ table: notes, row: {{ text: '{{{{ trigger.body.text }}}}' }} }} }}
  - {{ id: nap, use: sleep, with: {{ for: 3d }} }}
  - {{ id: load, use: table.get, with: {{ table: notes, id: '{{{{ save.row_id }}}}' }} }}
  - {{ id: call, use: http, with: {{ url: '{}' }} }}
  - {{ id: reply, after: call.error, use: respond, with: {{ body: '{{{{ [bump.value, load.row.text, call.error.code] }}}}' }} }}
tables: {{ notes: {{ columns: {{ text: string }} }} }}",
        mock.url("/")
    );
    server.deploy(&flow("dry", "sync", &nodes));
    server.api("PUT", "/api/store/stats/n").json(&json!({ "value": 41 })).send();
    let trigger = server.cli(["trigger", "list"]).json()["triggers"][0]["id"].clone();
    let tested = server
        .rpc("TriggerService/TriggerTest", &json!({ "id": trigger, "inputJson": r#"{"text": "hello"}"# }))
        .expect(200)
        .json();
    assert_eq!(
        (&tested["status"], &tested["reply"]["bodyJson"]),
        (&json!("completed"), &json!(r#"[42,"hello","DRY_RUN"]"#))
    );
    assert_eq!(server.api("GET", "/api/store/stats/n").send().json()["value"], 41);
    assert_eq!(server.api("GET", "/api/tables/notes/rows/count").send().json(), json!({ "count": 0 }));
    assert!(runs_of(&server, "dry").is_empty() && mock.requests().is_empty());
}
