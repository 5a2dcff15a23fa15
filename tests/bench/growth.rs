//! What ten times the payload, the nodes or the loop passes costs.

use std::time::Instant;

use serde_json::{Value, json};

use crate::percentile;
use crate::support::Server;

const REPEATS: usize = 7;

/// A flow's nodes, the last of which is `last` and gives `size`; and the request that starts it.
type Case = fn(usize) -> (Vec<Value>, Value);

pub fn measure() {
    println!("grows          size        ms   peak MB");
    let cases: [(&str, usize, Case); 3] =
        [("payload KB", 500, payload), ("nodes", 99, chain), ("passes", 5000, passes)];
    for (name, small, case) in cases {
        let [(time, memory), (more_time, more_memory)] = [small, small * 10].map(|size| {
            let (milliseconds, megabytes) = cost(case, size);
            println!("{name:10} {size:8} {milliseconds:9.1} {megabytes:9.0}");
            (milliseconds, megabytes)
        });
        println!("{:19} {:8.1}x {:8.1}x", "", more_time / time, more_memory / memory);
    }
}

fn payload(size: usize) -> (Vec<Value>, Value) {
    let items: Vec<_> = (0..size).map(|number| format!("{number:08}").repeat(125)).collect();
    let copy = json!({ "id": "copy", "use": "set", "with": { "items": "{{ trigger.body }}" } });
    (vec![copy, json!({ "id": "last", "use": "set", "with": { "size": "{{ copy.items | length }}" } })], items.into())
}

fn chain(size: usize) -> (Vec<Value>, Value) {
    let node = |number: usize| {
        let id = if number == size { "last".to_owned() } else { format!("n{number}") };
        let before = if number == 1 { "0".to_owned() } else { format!("n{}.size", number - 1) };
        json!({ "id": id, "use": "set", "with": { "size": format!("{{{{ {before} + 1 }}}}") } })
    };
    ((1..=size).map(node).collect(), json!({}))
}

fn passes(size: usize) -> (Vec<Value>, Value) {
    let body = json!({ "id": "double", "use": "set", "with": { "n": "{{ index * 2 }}" } });
    let last = json!({ "id": "last", "use": "set", "with": { "size": "{{ passes.count }}" } });
    (vec![json!({ "id": "passes", "repeat": size, "nodes": [body] }), last], json!({}))
}

/// The median time of a run, and the server's peak memory.
fn cost(case: Case, size: usize) -> (f64, f64) {
    let (mut nodes, body) = case(size);
    nodes.push(json!({ "id": "reply", "use": "respond", "with": { "body": "{{ last }}" } }));
    let triggers = json!({ "hook": { "type": "webhook", "path": "grow", "response": "sync" } });
    let mut server = Server::start();
    server.deploy(&json!({ "flow": "grow", "triggers": triggers, "nodes": nodes }).to_string());
    let body = body.to_string();
    let run = |server: &Server| {
        let request = server.request("POST", "/t/default/grow").body("application/json", body.clone());
        let started = Instant::now();
        assert_eq!(request.send().expect(200).json()["size"], size);
        started.elapsed()
    };
    // The peak is that of a server which finds its components compiled.
    run(&server);
    server.restart();
    let mut times = [(); REPEATS].map(|()| run(&server));
    times.sort_unstable();
    (percentile(&times, 0.5).as_secs_f64() * 1e3, server.process().peak_memory())
}
