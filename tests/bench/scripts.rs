//! What one call of the `js` node costs, beside one of `set`.

use std::time::Duration;

use crate::load::Load;
use crate::percentile;
use crate::support::Server;

const NODES: [(&str, &str); 2] = [
    ("set", "use: set, with: { total: '{{ trigger.body.qty * trigger.body.price }}' }"),
    (
        "js",
        "use: js, with: { input: '{{ trigger.body }}', code: 'export default (o) => ({ total: o.qty * o.price })' }",
    ),
];
const PASSES: u32 = 20;

pub fn measure(time: Duration) {
    let server = Server::start();
    println!("node   p50 ms of a run with one call   ms for each further call");
    for (name, node) in NODES {
        let [one, many] = [1, 1 + PASSES].map(|passes| {
            server.deploy(&format!(
                "flow: cost
triggers: {{ hook: {{ type: webhook, path: cost, response: sync }} }}
nodes:
  - {{ id: calls, repeat: {passes}, nodes: [{{ id: price, {node} }}] }}
  - {{ id: reply, use: respond, with: {{ body: '{{{{ calls.results[0] }}}}' }} }}"
            ));
            let (time, contains) = (time / 4, r#""total":13.5"#);
            let load = Load { path: "cost", connections: 1, time, requests: usize::MAX, status: 200, contains };
            // The first request waits for the component to be compiled.
            server.hook("cost", &crate::load::ORDER.parse().unwrap());
            percentile(&load.run(&server).0, 0.5).as_secs_f64() * 1e3
        });
        println!("{name:6} {one:29.2} {:26.3}", (many - one) / f64::from(PASSES));
    }
}
