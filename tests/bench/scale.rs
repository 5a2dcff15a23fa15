//! What waiting and looping cost.

use std::time::{Duration, Instant};

use jiff::Timestamp;
use serde_json::{Value, json};

use crate::load::{Load, ORDER};
use crate::support::{Server, repo_path, wait_until};
use crate::{memory, percentile};

/// A bound for loads that are meant to end by their count.
const LONGEST_LOAD: Duration = Duration::from_secs(600);

fn napping_flow(duration: &str) -> String {
    format!(
        "flow: nap
triggers:
  hook: {{ type: webhook, path: nap }}
nodes:
  - {{ id: nap, use: sleep, with: {{ for: {duration} }} }}
  - {{ id: awake, use: set, with: {{ done: true }} }}
"
    )
}

pub fn parked_runs(count: usize) {
    let mut server = Server::start();
    server.deploy_path(repo_path("examples/echo.flow.yaml"));
    server.deploy(&napping_flow("3d"));
    let order: Value = serde_json::from_str(ORDER).unwrap();
    server.hook("echo", &order).expect(200);
    let report_restart = |server: &mut Server, parked: usize| {
        server.terminate();
        let started = Instant::now();
        server.restart();
        server.hook("echo", &order).expect(200);
        println!("{parked:11} {:27} {:9.0}", started.elapsed().as_millis(), memory(server));
    };
    println!("parked runs  start to first answer, ms        MB");
    report_restart(&mut server, 0);

    let (time, contains) = (LONGEST_LOAD, "execution_id");
    let accepted = Load { path: "nap", connections: 64, time, requests: count, status: 202, contains }.run(&server).0;
    let none =
        |status| server.cli(["runs", "list", "--flow", "nap", "--status", status]).json()["executions"] == json!([]);
    wait_until("all runs to park", || none("queued") && none("running"));
    assert!(none("failed") && none("completed") && !none("waiting"));
    report_restart(&mut server, accepted.len());
}

pub fn timer_lateness() {
    const TIMERS: usize = 50;
    const NAP_MS: i64 = 200;
    let server = Server::start();
    server.deploy(&napping_flow(&format!("{NAP_MS}ms")));
    let lateness = |_| {
        let id = server.hook("nap", &json!({})).expect(202).execution_id();
        // Polling during the nap would keep the server from being idle.
        std::thread::sleep(Duration::from_millis(NAP_MS as u64 + 60));
        let run = server.wait_for_status(&id, "completed");
        let start = |node: usize| run["nodes"][node]["started_at"].as_str().unwrap().parse::<Timestamp>().unwrap();
        start(1).as_millisecond() - start(0).as_millisecond() - NAP_MS
    };
    // The first run also compiles the component.
    lateness(0);
    let mut samples: Vec<_> = (0..TIMERS).map(lateness).collect();
    samples.sort_unstable();
    assert!(samples[0] >= 0, "a timer fired early");
    println!("timers  late by: p50 ms  worst ms");
    println!("{TIMERS:6} {:16} {:9}", percentile(&samples, 0.5), percentile(&samples, 1.0));
}

pub fn long_loop(passes: usize) {
    println!("loop passes   seconds  µs a pass        MB  data MB");
    for passes in [passes / 10, passes] {
        let mut server = Server::start();
        server.deploy(&format!(
            "flow: spin
triggers:
  hook: {{ type: webhook, path: spin }}
nodes:
  - id: passes
    repeat: {passes}
    nodes:
      - {{ id: double, use: set, with: {{ n: '{{{{ index * 2 }}}}' }} }}
  - {{ id: last, use: set, with: {{ count: '{{{{ passes.count }}}}' }} }}
"
        ));
        let id = server.hook("spin", &json!({})).expect(202).execution_id();
        // Watching costs the server nothing, while each look at a long run reads its history.
        server.cli(["runs", "watch", &id]).ok();
        let megabytes = memory(&mut server);
        let run = server.run(&id);
        assert_eq!(run["output"]["count"], passes, "{}", run["error"]);
        server.terminate();
        let milliseconds = run["duration_ms"].as_f64().unwrap();
        let (seconds, each) = (milliseconds / 1e3, milliseconds * 1e3 / passes as f64);
        let data = size_of_folder(server.data_dir()) as f64 / 1e6;
        println!("{passes:11} {seconds:9.2} {each:10.0} {megabytes:9.0} {data:8.1}");
    }
}

fn size_of_folder(folder: &std::path::Path) -> u64 {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.map(|path| if path.is_dir() { size_of_folder(&path) } else { path.metadata().unwrap().len() }).sum()
}
