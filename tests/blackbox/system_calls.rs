//! `kill -9` keeps the page cache, so it cannot show that an answer waits for the disk. A trace of the server can.

use serde_json::json;
use ulid::Ulid;

use crate::support::{Project, Server, eventually, repo_path};

const CLIENTS: usize = 4;
const ROUNDS: usize = 5;

/// As `strace -xx` writes bytes.
fn escaped(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("\\x{byte:02x}")).collect()
}

/// The lines at which each fsync of a write-ahead log began and ended well.
fn syncs(lines: &[&str], log: &str) -> Vec<(usize, usize)> {
    let began = lines.iter().enumerate().filter(|(_, line)| line.contains("sync(") && line.contains(log));
    let ended = |(at, line): (usize, &&str)| {
        let thread = line.split(' ').next();
        let end = at + lines[at..].iter().position(|line| line.split(' ').next() == thread && line.contains(" = "))?;
        lines[end].ends_with("= 0").then_some((at, end))
    };
    began.filter_map(ended).collect()
}

#[test]
fn each_2xx_is_sent_after_the_fsync_of_what_it_acknowledges() {
    let folder = Project::empty();
    let file = folder.path().join("trace");
    let calls = "pwrite64,fsync,fdatasync,write,writev,sendto,sendmsg";
    let strace = format!("exec strace -D -f -y -xx -s 5000 --seccomp-bpf -e trace={calls} -o {}", file.display());
    let mut server = Server::builder().under(&strace).start();
    server.deploy_path(repo_path("examples/three-step.flow.yaml"));

    // For each request: bytes that only its change puts in the database, and text that only its answer has.
    let requests = |name: String| {
        let order = |kind: &str| json!({ "order": format!("{kind} {name}"), "qty": 1, "price": 1 });
        let sync = server.hook("three-step", &order("sync")).expect(200).execution_id();
        let accepted = server.hook("three-step-async", &order("async")).expect(202).execution_id();
        let row = server.api("POST", "/api/tables/orders/rows").json(&json!({ "order": format!("row {name}") }));
        let row = row.send().expect(201).json()["_id"].as_str().unwrap().to_owned();
        let run = Ulid::from_string(&accepted).unwrap().to_bytes().to_vec();
        [(format!("sync {name}").into_bytes(), sync), (run, accepted), (format!("row {name}").into_bytes(), row)]
    };
    let acknowledged: Vec<_> = std::thread::scope(|scope| {
        let client = |client| (0..ROUNDS).flat_map(|round| requests(format!("{client}/{round}"))).collect::<Vec<_>>();
        let clients: Vec<_> = (0..CLIENTS).map(|number| scope.spawn(move || client(number))).collect();
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    server.terminate();
    let id = server.process().id().to_string();
    let is_last = |line: &str| line.split(' ').next() == Some(&id) && line.contains("+++ exited");
    let trace =
        eventually("strace to end", || std::fs::read_to_string(&file).ok().filter(|it| it.lines().any(is_last)));

    let (lines, log) = (Vec::from_iter(trace.lines()), escaped(b"-wal"));
    let (syncs, success) = (syncs(&lines, &log), escaped(b"HTTP/1.1 20"));
    for (stored, answer) in acknowledged {
        let first_with = |a: &str, b: &str| lines.iter().position(|line| line.contains(a) && line.contains(b)).unwrap();
        let (written, sent) = (first_with(&log, &escaped(&stored)), first_with(&success, &escaped(answer.as_bytes())));
        let is_between = |(began, ended): &(usize, usize)| written < *began && *ended < sent;
        assert!(
            syncs.iter().any(is_between),
            "{answer} was written at line {written} and sent at {sent}, with no fsync between"
        );
    }
}
