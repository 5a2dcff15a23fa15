//! The example flows at 64 connections in each setting that has a target, and the memory of an idle server.

use std::path::PathBuf;
use std::time::Duration;

use crate::endurance::spread_tenants;
use crate::load::Load;
use crate::support::{DelayProxy, Project, Server, ServerBuilder, Sqld, repo_path};
use crate::{memory, percentile};

const EXAMPLES: [&str; 2] = ["echo", "three-step"];
/// The time after its last request at which a server counts as idle.
const SETTLE: Duration = Duration::from_secs(3);

fn flow_files() -> [PathBuf; 3] {
    ["examples/echo", "examples/three-step", "tests/bench/upsert"].map(|name| repo_path(&format!("{name}.flow.yaml")))
}

fn start(options: ServerBuilder) -> Server {
    let server = options.start();
    flow_files().iter().for_each(|file| drop(server.deploy_path(file)));
    server
}

fn load(path: &'static str, time: Duration) -> Load {
    Load { path, connections: 64, time, requests: usize::MAX, status: 200, contains: r#""total":13.5"# }
}

/// Warms up, measures and prints one row, and gives its rate. `plain` is the rate that it is compared with.
fn row(setting: &str, load: Load, run: impl Fn(Load) -> (Vec<Duration>, Duration), plain: Option<f64>) -> f64 {
    run(Load { requests: 1, ..load });
    run(Load { time: load.time / 5, ..load });
    let (latencies, elapsed) = run(load);
    let (flow, rate) = (load.path.trim_start_matches("t{n}/"), latencies.len() as f64 / elapsed.as_secs_f64());
    let [p50, p99] = [0.5, 0.99].map(|share| percentile(&latencies, share).as_secs_f64() * 1e3);
    println!("{flow:11} {setting:24} {rate:9.0} {p50:8.2} {p99:8.2} {:8.0}%", 100.0 * rate / plain.unwrap_or(rate));
    rate
}

pub fn measure(time: Duration) {
    println!("flow        setting                     runs/s   p50 ms   p99 ms  of plain");
    let server = start(Server::builder());
    let plain = EXAMPLES.map(|path| {
        let plain = row("plain", load(path, time), |load| load.run(&server), None);
        row("fresh Idempotency-Key", load(path, time), |load| load.run_with_fresh_keys(&server), Some(plain));
        plain
    });
    spread_tenants(&server, &flow_files()[..2]);
    for (path, plain) in ["t{n}/echo", "t{n}/three-step"].into_iter().zip(plain) {
        row("100 tenants", load(path, time), |load| load.run(&server), Some(plain));
    }
    drop(server);

    let sqld = Sqld::start();
    let far = DelayProxy::start(&sqld.url(), 10);
    for (setting, url) in [("sqld", sqld.url()), ("sqld, 10 ms a round trip", far.url())] {
        let server = start(sqld.offer(Server::builder(), &url).flag("--tenant-dbs", "sqld"));
        for (path, plain) in [("echo", plain[0]), ("three-step", plain[1]), ("upsert", plain[1])] {
            row(setting, load(path, time), |load| load.run(&server), Some(plain));
        }
    }
}

pub fn idle_memory() {
    let cache = Project::empty();
    let mut server = start(Server::builder().env("RUNNEL_CACHE_DIR", cache.path().to_str().unwrap()));
    for when in ["after the start that compiles", "with compiled components in the cache"] {
        for path in EXAMPLES {
            Load { requests: 1, ..load(path, SETTLE) }.run(&server);
        }
        std::thread::sleep(SETTLE);
        println!("idle memory {when}: {:.0} MB", memory(&mut server));
        server.restart();
    }
}
