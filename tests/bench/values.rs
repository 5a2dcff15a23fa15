//! What it costs to hand a large value through many nodes, and to show that run afterwards.

use serde_json::{Value, json};

use crate::support::Server;

const NODES: usize = 20;
const OBJECTS: usize = 80_000;

pub fn measure() {
    let mut server = Server::start();
    let set = |number: usize| {
        let source = if number == 0 { "trigger.body".to_owned() } else { format!("n{}.x", number - 1) };
        json!({ "id": format!("n{number}"), "use": "set", "with": { "x": format!("{{{{ {source} }}}}") } })
    };
    let reply = json!({ "id": "reply", "use": "respond", "with": { "body": "{{ run.id }}" } });
    let nodes: Vec<_> = (0..NODES).map(set).chain([reply]).collect();
    let hook = json!({ "type": "webhook", "path": "pass", "response": "sync" });
    server.deploy(&json!({ "flow": "pass", "triggers": { "hook": hook }, "nodes": nodes }).to_string());
    // The first run compiles the built-in nodes.
    server.hook("pass", &json!([])).expect(200);

    let object = |id: usize| json!({ "id": id, "name": format!("item {id}"), "price": 19.99, "in_stock": true });
    let body: Value = (0..OBJECTS).map(object).collect();
    println!("{:.1} MB through {NODES} nodes     peak MB    CPU s", body.to_string().len() as f64 / 1e6);
    report(&mut server, "before", |_| ());
    let id = report(&mut server, "the run", |server| server.hook("pass", &body).expect(200).execution_id());
    report(&mut server, "runs get", |server| server.cli(["runs", "get", &id]).ok());
    let text = json!({ "text": "ten bytes ".repeat(500_000) });
    report(&mut server, "a run with one long string", |server| server.hook("pass", &text).expect(200));
}

/// Prints the server's peak memory after `work`, and the processor time that it used for it.
fn report<T>(server: &mut Server, name: &str, work: impl FnOnce(&Server) -> T) -> T {
    let before = cpu_seconds(server);
    let result = work(server);
    println!("{name:27} {:8.0} {:8.2}", server.process().peak_memory(), cpu_seconds(server) - before);
    result
}

fn cpu_seconds(server: &mut Server) -> f64 {
    /// Linux reports processor time in these units on every architecture.
    const TICKS_PER_SECOND: f64 = 100.0;
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", server.process().id())).unwrap();
    let user_and_system = stat.rsplit(')').next().unwrap().split_whitespace().skip(11).take(2);
    user_and_system.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_PER_SECOND
}
