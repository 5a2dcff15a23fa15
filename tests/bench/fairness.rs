//! What one tenant notices of another that floods the server or spins in guests.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::load::Load;
use crate::support::{Project, Server, repo_path};
use crate::{memory, percentile};

const SPINNER: &str = "flow: spin
triggers: { hook: { type: webhook, path: spin } }
nodes: [{ id: spin, use: js, with: { code: 'export default () => { for (;;) {} }' } }]";

pub fn measure(time: Duration) {
    println!("the other tenant          runs/s   p50 ms   p99 ms        MB");
    for trouble in ["is idle", "floods on 256", "spins in 64 guests"] {
        let mut server = Server::start();
        let flows = repo_path("examples/three-step.flow.yaml");
        server.deploy_path(&flows);
        server.cli(["tenant", "create", "other"]).ok();
        let unlimited = ["max_concurrent_executions=0", "max_queue_depth=0", "max_executions_per_hour=0"];
        server.cli(["tenant", "limits", "other"].iter().chain(&unlimited)).ok();
        server.cli(["deploy", "--tenant", "other"]).arg(&flows).ok();
        let quiet = Load {
            path: "default/three-step",
            connections: 1,
            time,
            requests: usize::MAX,
            status: 200,
            contains: "13.5",
        };
        Load { requests: 1, ..quiet }.run(&server);

        if trouble.starts_with("spins") {
            server
                .cli(["deploy", "--tenant", "other"])
                .arg(Project::empty().with("spin.flow.yaml", SPINNER).path())
                .ok();
        }
        let started = Instant::now();
        let (latencies, elapsed) = std::thread::scope(|scope| {
            scope.spawn(|| match trouble {
                "is idle" => {}
                "floods on 256" => drop(Load { path: "other/three-step", connections: 256, ..quiet }.run(&server)),
                _ => {
                    // A guest is stopped after its 10 s, so fresh ones keep coming.
                    while started.elapsed() < time {
                        (0..64).for_each(|_| {
                            drop(server.request("POST", "/t/other/spin").json(&json!({})).send().expect(202))
                        });
                        std::thread::sleep(time.saturating_sub(started.elapsed()).min(Duration::from_secs(10)));
                    }
                }
            });
            quiet.run(&server)
        });
        let rate = latencies.len() as f64 / elapsed.as_secs_f64();
        let [p50, p99] = [0.5, 0.99].map(|share| percentile(&latencies, share).as_secs_f64() * 1e3);
        println!("{trouble:22} {rate:9.0} {p50:8.2} {p99:8.2} {:9.0}", memory(&mut server));
    }
}
