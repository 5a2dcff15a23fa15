//! Runs a second, latency and memory of the two example flows, with the server's defaults.

use std::time::Duration;

use serde_json::json;

use crate::load::Load;
use crate::support::{Server, repo_path};
use crate::{memory, percentile};

pub fn measure(time: Duration) {
    println!("flow        connections    runs/s   p50 ms   p99 ms  idle MB  loaded MB");
    for path in ["echo", "three-step"] {
        for connections in [1, 64] {
            let mut server = Server::start();
            server.deploy_path(repo_path(&format!("examples/{path}.flow.yaml")));
            let load = Load { path, connections, time, requests: usize::MAX, status: 200, contains: r#""total":13.5"# };
            let first = Load { requests: 1, ..load }.run(&server).0.len();
            // Idle memory is that of a server which finds its components compiled.
            server.restart();
            let second = Load { requests: 1, ..load }.run(&server).0.len();
            let idle = memory(&mut server);
            let warm_up = Load { time: time / 5, ..load }.run(&server).0.len();

            let (latencies, elapsed) = load.run(&server);
            let loaded = memory(&mut server);
            if path == "three-step" {
                check_data(&server, first + second + warm_up + latencies.len());
            }
            let rate = latencies.len() as f64 / elapsed.as_secs_f64();
            let [p50, p99] = [0.5, 0.99].map(|share| percentile(&latencies, share).as_secs_f64() * 1e3);
            println!("{path:11} {connections:11} {rate:9.0} {p50:8.2} {p99:8.2} {idle:8.0} {loaded:10.0}");
        }
    }
}

fn check_data(server: &Server, answered: usize) {
    let counter = server.api("GET", "/api/store/stats/orders").send().expect(200).json();
    let rows = server.api("GET", "/api/tables/orders/rows?limit=1").send().expect(200).json();
    assert_eq!([&counter["value"], &rows["total"]], [&json!(answered); 2], "counter and rows must equal the answers");
}
