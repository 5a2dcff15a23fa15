//! Domain events: what is recorded, in which order, and the live stream.

use std::io::{BufRead, BufReader, Lines, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::support::{Mock, MockReply, Server, patience, wait_until};

const FLOW: &str = "flow: note
tables: { notes: { columns: { text: { type: string, unique: true } } } }
triggers: { hook: { type: webhook, path: note, response: sync } }
nodes:
  - { id: save, use: table.insert, with: { table: notes, row: { text: '{{ trigger.body.text }}' } } }
";

fn page(server: &Server, query: &str) -> Value {
    server.api("GET", &format!("/api/events?follow=false&{query}")).send().expect(200).json()
}

fn types(page: &Value) -> Vec<&str> {
    page["events"].as_array().unwrap().iter().map(|event| event["type"].as_str().unwrap()).collect()
}

fn note(server: &Server, text: &str) -> String {
    server.hook("note", &json!({ "text": text })).execution_id()
}

/// A reader of the stream. It asks in HTTP/1.0, so that the body comes without chunks.
struct Stream(Lines<BufReader<TcpStream>>);

impl Stream {
    fn open(server: &Server, key: &str, query: &str, headers: &str) -> Self {
        let mut socket = TcpStream::connect(server.address()).unwrap();
        socket.set_read_timeout(Some(patience())).unwrap();
        write!(socket, "GET /api/events?{query} HTTP/1.0\r\nAuthorization: Bearer {key}\r\n{headers}\r\n").unwrap();
        let mut lines = BufReader::new(socket).lines();
        let head: Vec<_> = lines.by_ref().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        assert!(head.contains(&"content-type: text/event-stream".to_owned()), "{head:?}");
        Self(lines)
    }

    fn next(&mut self) -> Option<Value> {
        self.0.find_map(|line| Some(line.unwrap().strip_prefix("data: ")?.parse().unwrap()))
    }
}

#[test]
fn only_kinds_that_are_switched_on_are_recorded_and_only_for_changes_that_are_kept() {
    let mut server = Server::start();
    server.deploy(FLOW);
    note(&server, "unseen");
    assert_eq!(page(&server, ""), json!({"events": [], "next_cursor": "0", "more": false}));

    server.cli(["events", "record", "row"]).ok();
    server.restart();
    let run = note(&server, "seen");
    let batch = json!({"rows": [{"text": "undone"}, {"text": "seen"}]});
    server.api("POST", "/api/tables/notes/rows/batch").json(&batch).send().expect(409);
    let events = page(&server, "");
    assert_eq!(types(&events), ["row.created"]);
    let event = &events["events"][0];
    assert_eq!((&event["data"]["row"]["text"], &event["data"]["execution_id"]), (&json!("seen"), &json!(run)));

    server.cli(["events", "record", "--none"]).ok();
    note(&server, "unseen again");
    assert_eq!(page(&server, ""), events);
}

#[test]
fn each_subject_has_its_events_in_order() {
    let (server, mock) = (Server::builder().allow_loopback().start(), Mock::start(|_| MockReply::status(500)));
    server.cli(["events", "record", "call", "row", "run", "tag"]).ok();
    server.deploy(FLOW);
    server.cli(["tag", "move", "note", "production", "v1"]).ok();
    let (good, bad) = (note(&server, "a"), note(&server, "a"));
    let row = server.api("POST", "/api/tables/notes/rows").json(&json!({"text": "b"})).send().json()["_id"].take();
    let row = row.as_str().unwrap();
    server.api("PATCH", &format!("/api/tables/notes/rows/{row}")).json(&json!({"text": "c"})).send().expect(200);
    server.api("DELETE", &format!("/api/tables/notes/rows/{row}")).send();
    let call = server.cli(["call", "submit", "c", &mock.url("/")]).json()["id"].as_str().unwrap().to_owned();

    let of = |subject: &str| page(&server, &format!("subject={subject}"));
    wait_until("the call to fail", || types(&of(&call)).contains(&"call.failed"));
    assert_eq!(types(&of(&call)), ["call.submitted", "call.scheduled", "call.running", "call.failed"]);
    assert_eq!(types(&of(row)), ["row.created", "row.updated", "row.deleted"]);
    assert_eq!(of(row)["events"][1]["data"]["changes"], json!({"text": {"old": "b", "new": "c"}}));
    assert_eq!(types(&of(&good)), ["run.created", "run.completed"]);
    assert_eq!(of(&bad)["events"][1]["data"]["error"]["code"], "CONFLICT");
    assert_eq!(of("note:production")["events"][0]["data"]["to_version"], 1);

    let (all, mut paged, mut cursor) = (page(&server, "kinds=run,row")["events"].take(), Vec::new(), String::new());
    loop {
        let next = page(&server, &format!("kinds=run,row&limit=3&cursor={cursor}"));
        paged.extend(next["events"].as_array().unwrap().clone());
        cursor = next["next_cursor"].as_str().unwrap().to_owned();
        if next["more"] == false {
            break;
        }
    }
    assert_eq!((paged.len(), json!(paged)), (8, all));
}

#[test]
fn a_stream_subscribes_and_a_reader_that_comes_back_has_missed_nothing() {
    let mut server = Server::start();
    server.deploy(FLOW);
    let mut stream = Stream::open(&server, server.admin_key(), "kinds=row", "");
    note(&server, "live");
    let first = stream.next().unwrap();
    assert_eq!(first["data"]["row"]["text"], "live");

    assert!(server.terminate().success());
    assert_eq!(stream.next(), None);
    server.restart();
    note(&server, "meanwhile");
    let header = format!("Last-Event-ID: {}\r\n", first["cursor"].as_str().unwrap());
    let mut stream = Stream::open(&server, server.admin_key(), "kinds=row&cursor=0", &header);
    assert_eq!(stream.next().unwrap()["data"]["row"]["text"], "meanwhile");
    assert_eq!(types(&page(&server, "")), ["row.created"; 2]);

    let mut watcher = server.cli(["events", "watch", "--kind", "row", "--cursor", "1"]).spawn();
    assert!(watcher.wait_for_line("row.created").starts_with("2  "));
}

#[test]
fn events_are_for_admins_while_their_keys_last_and_bad_requests_are_refused() {
    let server = Server::start();
    server.deploy(FLOW);
    server.request("GET", "/api/events").key(&server.create_key("clerk", "clerk")).send().expect(403);
    for query in ["kinds=rows", "cursor=x", "cursor=99", "limit=0", "kind=row"] {
        server.api("GET", &format!("/api/events?{query}")).send().expect_error(400, "VALIDATION_ERROR");
    }
    let mut stream = Stream::open(&server, &server.create_key("reader", "admin"), "", "");
    server.cli(["key", "revoke", "reader", "--yes"]).ok();
    note(&server, "secret");
    assert_eq!(stream.next(), None);
}

#[test]
fn old_events_and_ended_calls_are_deleted_and_a_cursor_into_them_says_so() {
    let (mut server, mock) = (Server::builder().allow_loopback().start(), Mock::start(|_| MockReply::status(200)));
    server.cli(["events", "record", "call"]).ok();
    server.cli(["call", "submit", "now", &mock.url("/"), "--tag", "t"]).ok();
    server.cli(["call", "submit", "later", &mock.url("/"), "--tag", "t", "--delay", "30d"]).ok();
    wait_until("the call to succeed", || types(&page(&server, "")).contains(&"call.succeeded"));

    server.restart_with(Server::builder().flag("--history-age", "1s"));
    let calls = |server: &Server| server.api("GET", "/api/calls?tag=t").send().json()["calls"].take();
    wait_until("history to go", || types(&page(&server, "")).is_empty() && calls(&server)[1].is_null());
    assert_eq!(calls(&server)[0]["name"], "later");
    server.api("GET", "/api/events?cursor=1").send().expect_error(410, "CURSOR_EXPIRED");
    assert_eq!(page(&server, "cursor=6")["next_cursor"], "6");
}
