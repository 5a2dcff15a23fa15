//! Whether speed and memory hold as runs pile up, as time passes, and as the load spreads over tenants.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use crate::load::{Load, SPREAD};
use crate::memory;
use crate::support::{Server, repo_path};

const THREE_STEP: Load = Load {
    path: "three-step",
    connections: 64,
    time: Duration::from_secs(3600),
    requests: usize::MAX,
    status: 200,
    contains: r#""total":13.5"#,
};

fn warm_server() -> Server {
    let server = Server::start();
    server.deploy_path(repo_path("examples/three-step.flow.yaml"));
    Load { requests: 2000, ..THREE_STEP }.run(&server);
    server
}

fn rate(load: Load, server: &Server) -> f64 {
    let (latencies, elapsed) = load.run(server);
    latencies.len() as f64 / elapsed.as_secs_f64()
}

/// Prints the medians of three alternating runs of a new server with one tenant, and of `other`.
fn compare(label: &str, load: Load, other: &Server) {
    let fresh = warm_server();
    let rounds = [(); 3].map(|()| [rate(Load { path: THREE_STEP.path, ..load }, &fresh), rate(load, other)]);
    let [base, measured] = [0, 1].map(|side| {
        let mut rates = rounds.map(|round| round[side]);
        rates.sort_by(f64::total_cmp);
        rates[1]
    });
    println!("three-step {label}: {measured:.0} runs/s, {:.0}% of {base:.0}", 100.0 * measured / base);
}

pub fn stored_runs(count: usize, time: Duration) {
    let mut server = warm_server();
    Load { requests: count, ..THREE_STEP }.run(&server);
    compare(&format!("with {count} runs stored"), Load { time, ..THREE_STEP }, &server);
    let mut starts = [(); 5].map(|()| {
        server.terminate();
        let started = Instant::now();
        server.restart();
        Load { requests: 1, connections: 1, ..THREE_STEP }.run(&server);
        started.elapsed().as_millis()
    });
    starts.sort_unstable();
    println!("start to first answer on that data: {} ms, then {:.0} MB", starts[2], memory(&mut server));
}

/// Makes the tenants that `t{n}` in a path names. They have the default limits, but none on the runs of an hour.
pub fn spread_tenants(server: &Server, flows: &[PathBuf]) {
    for name in (0..SPREAD).map(|number| format!("t{number}")) {
        server.cli(["tenant", "create", &name]).ok();
        server.cli(["tenant", "limits", &name, "max_executions_per_hour=0"]).ok();
        for flow in flows {
            server.cli(["deploy", "--no-test", "--tenant", &name]).arg(flow).ok();
        }
    }
}

pub fn spread(time: Duration) {
    let server = Server::start();
    spread_tenants(&server, &[repo_path("examples/three-step.flow.yaml")]);
    let load = Load { path: "t{n}/three-step", time, ..THREE_STEP };
    Load { requests: 64 * SPREAD, ..load }.run(&server);
    compare(&format!("over {SPREAD} tenants"), load, &server);
}

pub fn soak(minutes: u32) {
    let mut server = warm_server();
    println!("minute    runs/s        MB");
    for minute in 1..=minutes {
        let rate = rate(Load { time: Duration::from_secs(60), ..THREE_STEP }, &server);
        println!("{minute:6} {rate:9.0} {:9.0}", memory(&mut server));
    }
}
