//! Service calls: by REST, by command and by node.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use crate::support::{Mock, MockReply, Server, eventually, wait_until};

const FAR: &str = "2100-01-01T00:00:00Z";
const TRACE: &str = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";

fn start() -> Server {
    Server::builder().allow_loopback().start()
}

fn ok() -> Mock {
    Mock::start(|_| MockReply::json(200, &json!({"ok": true})))
}

/// A call to `url`, with `more` on top.
fn call(url: &str, more: Value) -> Value {
    let mut call = json!({"name": "test", "request": {"method": "POST", "url": url}});
    call.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    call
}

#[track_caller]
fn submit(server: &Server, call: &Value) -> String {
    server.api("POST", "/api/calls").json(call).send().expect(202).json()["id"].as_str().unwrap().to_owned()
}

#[track_caller]
fn get(server: &Server, path: &str) -> Value {
    server.api("GET", &format!("/api/calls{path}")).send().expect(200).json()
}

#[track_caller]
fn ended(server: &Server, id: &str, status: &str) -> Value {
    let call = eventually("the call to end", || {
        Some(get(server, &format!("/{id}"))).filter(|call| !call["finished_at"].is_null())
    });
    assert_eq!(call["status"], status, "{call:#}");
    call
}

fn ids(page: &Value) -> Vec<&str> {
    page["calls"].as_array().unwrap().iter().map(|call| call["id"].as_str().unwrap()).collect()
}

#[test]
fn a_call_is_made_as_submitted_and_not_before_its_time() {
    let arrived = Arc::new(Mutex::new(None));
    let noted = arrived.clone();
    let mock = Mock::start(move |_| {
        *noted.lock().unwrap() = Some(Timestamp::now());
        MockReply::status(201).body("text/plain", "é".repeat(5000))
    });
    let server = start();
    let due = Timestamp::now() + SignedDuration::from_millis(1500);
    let due_at = due.display_with_offset(jiff::tz::offset(-7)).to_string();
    let request =
        json!({"method": "put", "url": mock.url("/a?b=1"), "headers": {"X-N": 7}, "body": "{{ 1 + 1 }}\u{0}"});
    let submitted = json!({"name": "greet", "due_at": due_at, "request": request, "tags": ["x"]});
    let reply = server.api("POST", "/api/calls").json(&submitted).send().expect(202);
    let id = reply.json()["id"].as_str().unwrap().to_owned();
    assert_eq!(reply.header("location"), Some(&*format!("/api/calls/{id}")));

    let call = ended(&server, &id, "succeeded");
    assert!(arrived.lock().unwrap().unwrap() >= due);
    let [seen] = &mock.requests()[..] else { panic!("not one request") };
    assert_eq!((&*seen.method, &*seen.target, &*seen.text()), ("PUT", "/a?b=1", "{{ 1 + 1 }}\u{0}"));
    assert_eq!((seen.header("x-n"), seen.header("idempotency-key")), (Some("7"), Some(&*id)));
    let attempt = &call["attempts"][0];
    assert_eq!((&attempt["response"]["status"], &attempt["request"]["method"]), (&json!(201), &json!("PUT")));
    assert_eq!(attempt["response"]["body"], "é".repeat(512));
    assert!(attempt["latency_ms"].is_u64() && attempt["error"].is_null());
}

#[test]
fn a_key_gives_the_same_call_or_a_conflict() {
    let (server, mock) = (start(), ok());
    let post = |call: &Value| server.api("POST", "/api/calls").header("idempotency-key", "k").json(call).send();
    let at = |time: &str| call(&mock.url("/"), json!({"due_at": time}));
    let id = post(&at("2020-01-01T12:00:00Z")).expect(202).json()["id"].take();
    ended(&server, id.as_str().unwrap(), "succeeded");
    assert_eq!(post(&at("2020-01-01T13:00:00+01:00")).expect(202).json()["id"], id);
    assert_eq!(post(&at("2020-01-01T13:00:00Z")).expect_error(409, "CONFLICT")["details"]["id"], id);
    assert_eq!((ids(&get(&server, "")).len(), mock.requests().len()), (1, 1));
}

#[test]
fn what_could_never_be_sent_is_refused_by_field() {
    let (server, mock) = (start(), ok());
    let url = mock.url("/");
    let request = |more: Value| json!({"request": more});
    for (field, more) in [
        ("name", json!({"name": " "})),
        ("due_at", json!({"due_at": "2030-01-01T09:00:00"})),
        ("due_at", json!({"due_at": i64::MAX})),
        ("dueAt", json!({"dueAt": FAR})),
        ("delay", json!({"due_at": FAR, "delay": "1s"})),
        ("tags", json!({"tags": "a"})),
        ("timeout", json!({"timeout": "1h"})),
        ("retry.attempts", json!({"retry": {"attempts": 0}})),
        ("request", json!({"request": null})),
        ("request.url", request(json!({"url": "/relative"}))),
        ("request.url", request(json!({"url": url.replace("http", "ftp")}))),
        ("request.method", request(json!({"url": url, "method": "FETCH"}))),
        ("request.headers", request(json!({"url": url, "headers": {"a": "b\r\nc: d"}}))),
        ("request", request(json!({"url": url, "body": "x".repeat(300_000)}))),
    ] {
        let reply = server.api("POST", "/api/calls").json(&call(&url, more)).send();
        assert_eq!(reply.expect_error(400, "VALIDATION_ERROR")["details"]["field"], field);
    }
    assert_eq!(get(&server, "")["calls"], json!([]));
    for query in ["status=done", "cursor=é", "from=yesterday", "limit=0", "state=failed"] {
        server.api("GET", &format!("/api/calls?{query}")).send().expect_error(400, "VALIDATION_ERROR");
    }
    server.api("GET", "/api/calls/nothing").send().expect_error(404, "CALL_NOT_FOUND");
}

#[test]
fn calls_are_listed_by_status_tags_and_time_in_pages() {
    let (server, mock) = (start(), ok());
    let on_day = |day: u32| {
        let tags = if day.is_multiple_of(2) { json!(["all", "even"]) } else { json!(["all"]) };
        submit(&server, &call(&mock.url("/"), json!({"due_at": format!("2100-01-0{day}T00:00:00Z"), "tags": tags})))
    };
    let days: Vec<_> = (1..=5).map(on_day).collect();
    let of = |numbers: &[usize]| numbers.iter().map(|day| days[day - 1].as_str()).collect::<Vec<_>>();
    server.api("POST", &format!("/api/calls/{}/cancel", days[3])).send().expect(200);

    assert_eq!(ids(&get(&server, "?tag=even")), of(&[4, 2]));
    assert_eq!(ids(&get(&server, "?tag=all&tag=even&status=scheduled")), of(&[2]));
    assert_eq!(ids(&get(&server, "?status=canceled&tag=")), of(&[4]));
    assert_eq!(ids(&get(&server, "?from=2100-01-02T01:00:00+01:00&to=2100-01-04T00:00:00Z")), of(&[3, 2]));
    for filter in ["", "&tags=all"] {
        let first = get(&server, &format!("?limit=3{filter}"));
        let second = get(&server, &format!("?limit=3{filter}&cursor={}", first["next_cursor"].as_str().unwrap()));
        assert_eq!((ids(&first), ids(&second), &second["next_cursor"]), (of(&[5, 4, 3]), of(&[2, 1]), &Value::Null));
    }
}

#[test]
fn only_a_call_that_is_not_on_its_way_can_be_canceled() {
    let mock = Mock::start(|request| match request.path() {
        "/hang" => MockReply::never(),
        "/busy" => MockReply::status(503),
        _ => MockReply::status(200),
    });
    let server = start();
    let cancel = |id: &str| server.api("POST", &format!("/api/calls/{id}/cancel")).send();
    let later = submit(&server, &call(&mock.url("/later"), json!({"due_at": FAR})));
    assert_eq!(cancel(&later).expect(200).json()["status"], "canceled");
    assert_eq!(cancel(&later).expect(200).json()["status"], "canceled");

    let hanging = submit(&server, &call(&mock.url("/hang"), json!({"timeout": "10m"})));
    mock.wait_for_requests(1);
    assert_eq!(cancel(&hanging).expect_error(409, "CONFLICT")["details"]["status"], "running");

    let pausing = submit(&server, &call(&mock.url("/busy"), json!({"retry": {"backoff": "1h"}})));
    wait_until("the first attempt", || get(&server, &format!("/{pausing}"))["error"]["code"] == "HTTP_STATUS");
    assert_eq!(cancel(&pausing).expect(200).json()["attempt_count"], 1);

    let done = submit(&server, &call(&mock.url("/"), json!({})));
    ended(&server, &done, "succeeded");
    assert_eq!(cancel(&done).expect_error(409, "CONFLICT")["details"]["status"], "succeeded");
}

#[test]
fn there_is_one_attempt_unless_retry_is_given_and_the_failure_may_pass() {
    let mock = Mock::start(|request| match request.path() {
        "/hang" => MockReply::never(),
        "/flaky" if request.index == 0 => MockReply::status(429).header("retry-after", "1"),
        "/flaky" => MockReply::status(200),
        path => MockReply::status(path[1..].parse().unwrap()),
    });
    let server = start();
    let retry = json!({"retry": {"attempts": 3, "backoff": "10ms"}});
    let run = |path: &str, more: &Value, status| {
        ended(&server, &submit(&server, &call(&mock.url(path), more.clone())), status)
    };

    let flaky = run("/flaky", &retry, "succeeded");
    let started = |index: usize| flaky["attempts"][index]["started_at"].as_str().unwrap().parse::<Timestamp>().unwrap();
    assert!(started(1).duration_since(started(0)) >= SignedDuration::from_secs(1), "{flaky:#}");
    assert_eq!(mock.requests()[0].header("idempotency-key"), mock.requests()[1].header("idempotency-key"));

    assert_eq!(run("/500", &json!({}), "failed")["attempt_count"], 1);
    assert_eq!(run("/500", &retry, "failed")["attempt_count"], 3);
    assert_eq!(run("/404", &retry, "failed")["attempt_count"], 1);
    assert_eq!(mock.requests().len(), 7);
    assert_eq!(run("/hang", &json!({"timeout": "100ms"}), "failed")["error"]["code"], "HTTP_TIMEOUT");
}

#[test]
fn secrets_are_sent_only_where_they_are_bound_and_credentials_are_never_shown() {
    let mock = Mock::start(|request| {
        let echo = json!({"target": request.target, "headers": request.headers, "body": request.text()});
        MockReply::json(200, &echo).header("set-cookie", "sid=cookie-value")
    });
    let server = start();
    server.shell("printf %s stored-value | runnel secret set KEY --host 127.0.0.1").ok();
    server.shell("printf %s other-value | runnel secret set OTHER --host other.invalid").ok();
    server.api("PUT", "/api/events/kinds").json(&json!({"kinds": ["call"]})).send().expect(200);
    let request = json!({
        "url": mock.url("/{{ secrets.KEY }}?api_key=query-value"),
        "headers": {"Authorization": "Bearer literal-value", "x-mine": "{{secrets.KEY}}"},
        "body": {"k": "{{ secrets.KEY }}"},
    });
    let call = ended(&server, &submit(&server, &json!({"name": "n", "request": request})), "succeeded");
    let seen = &mock.requests()[0];
    assert_eq!((seen.path(), seen.header("x-mine")), ("/stored-value", Some("stored-value")));
    assert_eq!(
        (seen.json(), seen.header("authorization")),
        (json!({"k": "stored-value"}), Some("Bearer literal-value"))
    );
    assert_eq!(call["request"]["headers"]["x-mine"], "{{ secrets.KEY }}");
    let events = server.api("GET", "/api/events?follow=false").send().text();
    let shown = format!("{call}{}{events}{}", get(&server, ""), server.log());
    assert!(
        events.contains("call.succeeded") && !shown.contains("-value") && !shown.contains("runnelsecret"),
        "{shown}"
    );

    for (name, code) in [("OTHER", "SECRET_HOST_DENIED"), ("UNSET", "SECRET_NOT_SET")] {
        let request = json!({"url": mock.url("/"), "body": format!("{{{{ secrets.{name} }}}}")});
        let id = submit(&server, &json!({"name": "n", "request": request, "retry": {}}));
        assert_eq!(ended(&server, &id, "failed")["error"]["code"], code);
    }
    assert_eq!(mock.requests().len(), 1);
}

#[test]
fn calls_pass_the_egress_guard_and_belong_to_their_tenant_and_its_admins() {
    let (server, mock) = (Server::start(), ok());
    let id = submit(&server, &call(&mock.url("/"), json!({})));
    assert_eq!(ended(&server, &id, "failed")["error"]["code"], "EGRESS_DENIED");
    assert!(mock.requests().is_empty());

    server.cli(["tenant", "create", "other"]).ok();
    let path = format!("/api/calls/{id}");
    server.api("GET", &path).header("runnel-tenant", "other").send().expect_error(404, "CALL_NOT_FOUND");
    server.request("GET", &path).send().expect(401);
    let clerk = server.create_key("clerk", "clerk");
    server.request("POST", "/api/calls").key(&clerk).json(&call(&mock.url("/"), json!({}))).send().expect(403);
}

#[test]
fn a_crash_repeats_the_call_in_flight_under_its_key_and_no_finished_one() {
    let mock = Mock::start(|request| if request.index == 1 { MockReply::never() } else { MockReply::status(200) });
    let mut server = start();
    ended(&server, &submit(&server, &call(&mock.url("/done"), json!({}))), "succeeded");
    let flying = submit(&server, &call(&mock.url("/flying"), json!({"timeout": "10m"})));
    mock.wait_for_requests(2);
    submit(&server, &call(&mock.url("/later"), json!({"delay": "2s"})));
    server.restart();

    // Nothing is asked of the server until it has sent both by itself.
    mock.wait_for_requests(4);
    let call = ended(&server, &flying, "succeeded");
    assert_eq!(call["attempts"][0]["error"]["code"], "INTERRUPTED");
    let keys = |path: &str| -> Vec<_> {
        let seen = mock.requests().into_iter().filter(|request| request.path() == path);
        seen.map(|request| request.headers["idempotency-key"].clone()).collect()
    };
    assert_eq!(keys("/flying"), [flying.clone(), flying]);
    assert_eq!(keys("/done").len(), 1);
}

#[test]
fn a_stop_waits_for_the_call_in_flight() {
    let mock = Mock::start(|_| MockReply::status(200).after(Duration::from_millis(500)));
    let mut server = start();
    let id = submit(&server, &call(&mock.url("/"), json!({})));
    mock.wait_for_requests(1);
    assert!(server.terminate().success());
    server.restart();
    assert_eq!(ended(&server, &id, "succeeded")["attempt_count"], 1);
}

#[test]
fn an_idle_tenant_is_opened_for_a_call_and_stays_open_while_it_is_on_its_way() {
    let mock = Mock::start(|_| MockReply::status(200).after(Duration::from_millis(800)));
    let server = Server::builder().allow_loopback().flag("--tenant-idle", "100ms").start();
    let id = submit(&server, &call(&mock.url("/"), json!({"delay": "2500ms"})));
    mock.wait_for_requests(1);
    // Looking at the call would keep the tenant open.
    std::thread::sleep(Duration::from_millis(1000));
    assert_eq!(ended(&server, &id, "succeeded")["attempt_count"], 1);
}

#[test]
fn dead_endpoints_delay_no_other() {
    let dead = Mock::start(|_| MockReply::never());
    let mixed =
        Mock::start(|request| if request.path() == "/ok" { MockReply::status(200) } else { MockReply::never() });
    let server = start();
    let patient = json!({"timeout": "10m"});
    for number in 0..200 {
        submit(&server, &call(&dead.url(&format!("/{number}")), patient.clone()));
        submit(&server, &call(&mixed.url("/hang"), patient.clone()));
    }
    let healthy: Vec<_> = (0..30).map(|_| submit(&server, &call(&mixed.url("/ok"), json!({})))).collect();
    healthy.iter().for_each(|id| drop(ended(&server, id, "succeeded")));
    assert_eq!(mixed.wait_for_requests(64 + 30).len(), 64 + 30);
    assert!(dead.requests().len() < 200);
}

#[test]
fn a_burst_is_delivered_once_each() {
    let (server, mock) = (start(), ok());
    let due_at = (Timestamp::now() + SignedDuration::from_secs(2)).to_string();
    let one = |number: usize| submit(&server, &call(&mock.url(&format!("/{}", number % 7)), json!({"due_at": due_at})));
    let submitted: BTreeSet<_> = (0..450).map(one).collect();
    wait_until("all to succeed", || ids(&get(&server, "?status=succeeded&limit=1000")).len() == submitted.len());
    let keys: Vec<_> = mock.requests().iter().map(|request| request.headers["idempotency-key"].clone()).collect();
    assert_eq!((keys.len(), BTreeSet::from_iter(keys)), (submitted.len(), submitted));
}

#[test]
fn the_command_submits_shows_and_cancels() {
    let (server, mock) = (start(), ok());
    let url = mock.url("/");
    let args = ["call", "submit", "ping", &url, "--body", r#"{"a":1}"#, "-H", "X-A: b:c", "--idempotency-key", "k"];
    let id = server.cli(args).json()["id"].as_str().unwrap().to_owned();
    assert_eq!(server.cli(args).json()["id"], id);
    ended(&server, &id, "succeeded");
    let seen = &mock.requests()[0];
    assert_eq!((seen.header("content-type"), seen.header("x-a")), (Some("application/json"), Some("b:c")));
    assert!(server.cli(["call", "get", &id]).ok().contains(r#"200 {"ok":true}"#));

    let later = server.cli(["call", "submit", "later", &url, "--due-at", FAR, "--tag", "t"]).json()["id"].take();
    server.cli(["call", "cancel", later.as_str().unwrap()]).ok();
    assert_eq!(ids(&server.cli(["call", "list", "--tag", "t", "--status", "canceled"]).json()), [&later]);
}

#[test]
fn a_node_schedules_a_call_with_the_secrets_of_its_flow_and_data_stays_data() {
    let (server, mock) = (start(), ok());
    server.shell("printf %s stored-value | runnel secret set KEY --host 127.0.0.1").ok();
    let flow = r#"
flow: remind
triggers: { hook: { type: webhook, path: remind } }
nodes:
  - id: soon
    use: call.schedule
    with:
      name: "remind {{ trigger.body.n }}"
      delay: 100ms
      tags: ["{{ trigger.body.n }}"]
      request:
        url: "ORIGIN/{{ trigger.body.who }}"
        headers: { x-key: "k {{ secrets.KEY }}" }
        body: { n: "{{ trigger.body.n }}", note: "see {{ trigger.body.note }}" }
  - { id: late, use: call.schedule, with: { name: late, due_at: "2100-01-01T00:00:00Z", request: { url: ORIGIN } } }
  - { id: undo, use: call.cancel, with: { id: "{{ late.id }}" } }
"#;
    server.deploy(&flow.replace("ORIGIN", &mock.url("")));
    let body = json!({"n": 7, "who": "a/b c", "note": "{{ secrets.KEY }}"});
    let run =
        server.request("POST", "/t/default/remind").header("traceparent", TRACE).json(&body).send().execution_id();
    assert_eq!(server.wait_for_status(&run, "completed")["output"], json!({"canceled": true}));
    let seen = &mock.wait_for_requests(1)[0];
    assert_eq!((&*seen.target, seen.header("x-key")), ("/a%2Fb%20c", Some("k stored-value")));
    assert_eq!(seen.json(), json!({"n": 7, "note": "see {{ secrets.KEY }}"}));
    assert_eq!([seen.header("x-correlation-id"), seen.header("traceparent")], [Some(&*run), Some(TRACE)]);
    assert_eq!(ids(&get(&server, &format!("?correlation_id={run}"))).len(), 2);
    assert_eq!(get(&server, "?tag=7")["calls"][0]["name"], "remind 7");
    assert_eq!(get(&server, "?status=canceled")["calls"][0]["name"], "late");
}

#[test]
fn a_call_carries_its_correlation_id_and_its_trace() {
    let (server, mock) = (start(), ok());
    let traced = |trace: &str, more: Value| {
        let request = server.api("POST", "/api/calls").header("traceparent", trace).header("tracestate", "a=1");
        request.json(&call(&mock.url("/"), more)).send().expect(202).json()["id"].take()
    };
    let sent = |count: usize| {
        let request = &mock.wait_for_requests(count)[count - 1];
        json!(["x-correlation-id", "traceparent", "tracestate"].map(|name| request.header(name)))
    };
    let first = traced(TRACE, json!({"idempotency_key": "k"}));
    assert_eq!(sent(1), json!([&TRACE[3..35], TRACE, "a=1"]));
    assert_eq!(traced(&TRACE.replace('4', "5"), json!({"idempotency_key": "k"})), first);
    traced("malformed", json!({}));
    assert_eq!(sent(2), json!([null, null, null]));
    let own = json!({"url": mock.url("/"), "headers": {"traceparent": "own", "x-correlation-id": "own"}});
    traced(TRACE, json!({"request": own}));
    assert_eq!(sent(3), json!(["own", "own", null]));

    let submit = || server.cli(["call", "submit", "a", &mock.url("/"), "--correlation-id", "order-7", "--traceparent"]);
    submit().arg("00-1").fails_with("`traceparent` must be like");
    let id = submit().arg(TRACE).json()["id"].take();
    assert_eq!(sent(4), json!(["order-7", TRACE, null]));
    let found = server.cli(["call", "list", "--correlation-id", "order-7"]).json();
    assert_eq!((ids(&found), &found["calls"][0]["traceparent"]), (vec![id.as_str().unwrap()], &json!(TRACE)));
}
