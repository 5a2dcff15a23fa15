//! What many tenants cost one server, and how soon another instance takes one over.

use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use crate::support::{Mock, MockReply, Server, Sqld, repo_path};
use crate::{memory, percentile};

const FILE_LIMIT: usize = 1024;
const CLIENTS: usize = 4;

/// Each tenant has a database, a key, a deployed flow and a run.
pub fn many(count: usize) {
    let mut server = Server::builder().under(&format!("ulimit -n {FILE_LIMIT}; exec")).start();
    let echo = BASE64_STANDARD.encode(std::fs::read(repo_path("examples/echo.flow.yaml")).unwrap());
    let call = |server: &Server, number: usize| {
        let started = Instant::now();
        let request = server.request("POST", &format!("/t/t{number}/echo"));
        assert_eq!(request.json(&json!({ "order": "a", "qty": 2, "price": 3 })).send().expect(200).json()["total"], 6);
        started.elapsed()
    };
    let make = |number: usize| {
        let name = format!("t{number}");
        let rpc = |method: &str| server.api("POST", &format!("/runnel.v1.{method}")).header("runnel-tenant", &name);
        rpc("TenantService/TenantCreate").json(&json!({ "name": name })).send().expect(200);
        rpc("KeyService/KeyCreate").json(&json!({ "name": "app" })).send().expect(200);
        let files = json!({ "files": [{ "path": "echo.flow.yaml", "content": echo }] });
        rpc("DeploymentService/DeploymentCreate").json(&files).send().expect(200);
        call(&server, number);
    };
    std::thread::scope(|scope| {
        for first in 0..CLIENTS {
            scope.spawn(move || (first..count).step_by(CLIENTS).for_each(make));
        }
    });
    let report = |server: &mut Server, when: &str| {
        let files = std::fs::read_dir(format!("/proc/{}/fd", server.process().id())).map(Iterator::count);
        println!("{when:34} {:6.0} {:11}", memory(server), files.map_or("?".into(), |files| files.to_string()));
    };
    println!("{:34} {:>6} {:>11}", format!("{count} tenants, {FILE_LIMIT} files allowed"), "MB", "open files");
    report(&mut server, "after each was made and used");

    server.kill();
    let started = Instant::now();
    server.restart();
    call(&server, 0);
    let start = started.elapsed();
    std::thread::sleep(Duration::from_secs(3));
    report(&mut server, "idle after kill -9 and a start");
    let mut wakings: Vec<_> = (0..count).step_by((count / 1000).max(1)).map(|number| call(&server, number)).collect();
    report(&mut server, &format!("after waking {}", wakings.len()));
    wakings.sort_unstable();
    let [p50, p99] = [0.5, 0.99].map(|share| percentile(&wakings, share).as_secs_f64() * 1e3);
    println!(
        "start to first answer {} ms; answer of a closed tenant: p50 {p50:.1} ms, p99 {p99:.1} ms",
        start.as_millis()
    );
}

/// From `kill -9` of the owner until a run whose sleep is over goes on at the other instance.
pub fn takeover() {
    let (sqld, mock) = (Sqld::start(), Mock::start(|_| MockReply::status(200)));
    let instance =
        || sqld.host_all(Server::builder().allow_loopback()).env("RUNNEL_MASTER_KEY", &"k".repeat(32)).start();
    let mut owner = instance();
    owner.deploy(&format!(
        "flow: nap
triggers: {{ hook: {{ type: webhook, path: nap }} }}
nodes: [{{ id: nap, use: sleep, with: {{ for: 2s }} }}, {{ id: tell, use: http, with: {{ url: '{}' }} }}]",
        mock.url("/")
    ));
    // The first run also compiles the components.
    owner.wait_for_status(&owner.hook("nap", &json!({})).execution_id(), "completed");
    let _other = instance();
    owner.wait_for_status(&owner.hook("nap", &json!({})).execution_id(), "waiting");
    let killed = Instant::now();
    owner.kill();
    mock.wait_for_requests(2);
    println!(
        "a parked run went on at another instance {:.1} s after its owner was killed",
        killed.elapsed().as_secs_f64()
    );
}
