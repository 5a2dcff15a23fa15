//! How soon the dashboard opens over a long history.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::load::Load;
use crate::support::{Server, repo_path};

/// The failures are the oldest runs, which is the worst place for a list that begins with the newest.
const FAILURES: usize = 100;
const FAILING_FLOW: &str = "flow: broken
triggers:
  hook: { type: webhook, path: broken, response: sync }
nodes:
  - { id: stop, use: fail, with: { code: BROKEN, message: on purpose } }
";

pub fn open_time(runs: usize) {
    let server = Server::start();
    server.deploy(FAILING_FLOW);
    server.deploy_path(repo_path("examples/echo.flow.yaml"));
    let time = Duration::from_secs(3600);
    let load = Load { path: "broken", connections: 64, time, requests: FAILURES, status: 500, contains: "BROKEN" };
    let failed = load.run(&server).0.len();
    let completed = Load { path: "echo", requests: runs, status: 200, contains: "A-1", ..load }.run(&server).0.len();
    let stats = server.rpc("ReportService/ExecutionStats", &json!({"bucketSeconds": 3600})).expect(200).json();
    let counts = stats["buckets"].as_array().unwrap().iter().filter_map(|bucket| bucket["runs"].as_str());
    let stored: usize = counts.map(|count| count.parse::<usize>().unwrap()).sum();
    assert_eq!(stored, failed + completed, "runs were lost or pruned");
    println!("dashboard with {stored} runs stored, in headless Chromium");
    print!("{}", server.shell("node open-time.js").dir(repo_path("runtime/dashboard")).ok());

    let started = Instant::now();
    let found = server.rpc("ReportService/ExecutionSearch", &json!({"text": "absent"})).expect(200).json();
    println!("one search call reads {} runs in {} ms", found["scanned"], started.elapsed().as_millis());
}
