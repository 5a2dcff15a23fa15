//! How long it takes to retry a flow's failed runs, and what the tenant's other requests notice meanwhile.

use std::time::{Duration, Instant};

use crate::load::Load;
use crate::percentile;
use crate::support::{Server, repo_path, wait_until};

const BROKEN: &str = "flow: broken
triggers: { hook: { type: webhook, path: broken, response: sync } }
nodes:
  - { id: before, use: store.increment, with: { namespace: count, key: before } }
  - id: after
    use: store.increment
    with: { namespace: count, key: after, by: '{{ 1 // (trigger.body.qty - 3) }}' }";

pub fn measure(runs: usize) {
    println!("retrying {runs} runs         seconds   live p50 ms   live p99 ms");
    for (label, limits) in [
        ("without limits", ["max_concurrent_executions=0", "max_queue_depth=0"]),
        ("10 runs at once", ["max_concurrent_executions=10", "max_queue_depth=100"]),
    ] {
        let server = Server::start();
        server.deploy_path(repo_path("examples/three-step.flow.yaml"));
        server.deploy(BROKEN);
        let time = Duration::from_secs(120);
        Load { path: "broken", connections: 32, time, requests: runs, status: 500, contains: "EXPRESSION_ERROR" }
            .run(&server);
        server.deploy(&BROKEN.replace("- 3", "- 2"));
        server.cli(["tenant", "limits", "default"].iter().chain(&limits)).ok();
        let time = Duration::from_millis(200);
        let live =
            Load { path: "three-step", connections: 1, time, requests: usize::MAX, status: 200, contains: "13.5" };
        let count = |key: &str| server.api("GET", &format!("/api/store/count/{key}")).send().json()["value"].as_u64();

        let (elapsed, mut latencies) = std::thread::scope(|scope| {
            let retrying = scope.spawn(|| {
                let started = Instant::now();
                let command = ["runs", "retry", "--flow", "broken", "--from-failed", "--latest", "--yes"];
                assert_eq!(server.cli(command).json()["retried"], runs);
                wait_until("the retries to end", || count("after") == Some(runs as u64));
                started.elapsed()
            });
            let mut latencies = live.run(&server).0;
            while !retrying.is_finished() {
                latencies.extend(live.run(&server).0);
            }
            (retrying.join().unwrap(), latencies)
        });
        assert_eq!(count("before"), Some(runs as u64), "a finished node was repeated");
        latencies.sort_unstable();
        let [p50, p99] = [0.5, 0.99].map(|share| percentile(&latencies, share).as_secs_f64() * 1e3);
        println!("{label:25} {:9.1} {p50:13.2} {p99:13.2}", elapsed.as_secs_f64());
    }
}
