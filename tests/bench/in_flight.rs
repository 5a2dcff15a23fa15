//! How many model calls can be in flight at once, what they cost, and what another flow notices of them.

use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;

use crate::load::Load;
use crate::support::{Mock, MockReply, Server, repo_path};
use crate::{memory, percentile};

const CALLS: usize = 5000;
/// If no further call arrives for this long, the rest are taken to be queued.
const QUIET_TIME: Duration = Duration::from_secs(5);

pub fn measure(time: Duration) {
    // The mock holds a connection for each call.
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let model = Mock::start(|_| MockReply::never());
    let mut server = Server::builder().allow_loopback().start();
    let with = json!({ "provider": "openai", "base_url": model.url("/v1"), "model": "slow", "prompt": "Hello" });
    let hook = json!({ "type": "webhook", "path": "ask", "response": "async" });
    let nodes = json!([{ "id": "ask", "use": "ai", "with": with }]);
    server.deploy(&json!({ "flow": "ask", "triggers": { "hook": hook }, "nodes": nodes }).to_string());
    server.deploy_path(repo_path("examples/echo.flow.yaml"));

    let echo = Load { path: "echo", connections: 1, time, requests: usize::MAX, status: 200, contains: "A-1" };
    let report = |server: &mut Server| {
        let (latencies, _) = echo.run(server);
        let [median, tail] = [0.5, 0.99].map(|share| percentile(&latencies, share).as_secs_f64() * 1e3);
        let in_flight = model.requests().len();
        println!("{in_flight:15} {:9.0} {median:13.2} {tail:13.2}", memory(server));
    };
    println!("calls in flight        MB   echo p50 ms   echo p99 ms");
    report(&mut server);

    let started = Instant::now();
    let time = crate::support::patience();
    Load { path: "ask", connections: 64, time, requests: CALLS, status: 202, contains: "" }.run(&server);
    let (mut arrived, mut last_arrival) = (0, Instant::now());
    while arrived < CALLS && last_arrival.elapsed() < QUIET_TIME {
        std::thread::sleep(Duration::from_millis(100));
        let count = model.requests().len();
        if count > arrived {
            (arrived, last_arrival) = (count, Instant::now());
        }
    }
    let took = last_arrival - started;
    report(&mut server);
    println!("{arrived} of {CALLS} calls reached the model within {:.1} s", took.as_secs_f64());
}
