//! Ten tenants put every kind of hostile load on a server at once, while an eleventh is called.

use std::io::Write;
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde_json::{Value, json};

use crate::load::Load;
use crate::percentile;
use crate::support::{Mock, MockReply, Project, Server, repo_path};

const TENANTS: usize = 10;
const BUDGET_MIB: usize = 1024;
/// The pause between two rounds of one load. Most loads last much longer than this, so they pile up.
const PAUSE: Duration = Duration::from_secs(2);

const TABLES: &str = "tables:
  slow: { columns: { v: int, n: { type: int, computed: 'range(900000 + row.v) | length' } } }";

/// The flows of each hostile tenant, by name. Each has an asynchronous webhook at that path.
fn flows(hanging: &str) -> Vec<(&'static str, Value)> {
    let set = |id: &str, value: &str| json!({ "id": id, "use": "set", "with": { "x": value } });
    let wide = |nodes: Value| json!([{ "id": "all", "repeat": 1000, "concurrency": 1000, "nodes": nodes }]);
    let sleep = json!({ "id": "nap", "use": "sleep", "with": { "for": "1h" } });
    let handed_on = (0..20).map(|n| match n {
        0 => set("n0", "{{ trigger.body }}"),
        n => set(&format!("n{n}"), &format!("{{{{ n{}.x }}}}", n - 1)),
    });
    let script = |code: &str| json!([{ "id": "a", "use": "js", "with": { "code": code } }]);
    vec![
        ("state", wide(json!([set("a", "1"), set("b", "{{ 'x' * 9000000 }}"), sleep]))),
        ("work", json!([{ "id": "all", "repeat": 1000, "nodes": [set("a", "{{ range(900000 + index) | length }}")] }])),
        ("body", json!([set("a", "{{ trigger.body | length }}")])),
        ("values", handed_on.collect()),
        ("hang", wide(json!([{ "id": "a", "use": "http", "with": { "url": hanging } }]))),
        ("fork", wide(json!([{ "id": "a", "use": "flow", "with": { "flow": "fork" } }]))),
        ("spin", script("export default () => { for (;;) {} }")),
        ("grow", script("export default () => { const a = []; for (;;) a.push(new ArrayBuffer(4e6)) }")),
    ]
}

pub fn measure(time: Duration) {
    let hanging = Mock::start(|_| MockReply::never());
    let mut server = Server::builder().allow_loopback().flag("--max-memory", &format!("{BUDGET_MIB}MiB")).start();
    server.deploy_path(repo_path("examples/three-step.flow.yaml"));
    let project = Project::empty().with("slow.tables.yaml", TABLES);
    for (name, nodes) in flows(&hanging.url("/")) {
        let flow = json!({ "flow": name, "triggers": { "hook": { "type": "webhook", "path": name } }, "nodes": nodes });
        project.write(&format!("{name}.flow.yaml"), flow.to_string());
    }
    let tenants: Vec<_> = (0..TENANTS).map(|number| format!("hostile-{number}")).collect();
    for tenant in &tenants {
        server.cli(["tenant", "create", tenant]).ok();
        server.cli(["deploy", "--tenant", tenant]).arg(project.path()).ok();
    }
    let quiet =
        Load { path: "default/three-step", connections: 1, time, requests: usize::MAX, status: 200, contains: "13.5" };
    Load { requests: 1, ..quiet }.run(&server);

    let stop = AtomicBool::new(false);
    // The load generator panics at any answer that is not the right one.
    let (latencies, elapsed) = std::thread::scope(|scope| {
        for tenant in &tenants {
            scope.spawn(|| attack(&server, tenant, &stop));
        }
        std::thread::sleep(PAUSE);
        let measured = scope.spawn(|| quiet.run(&server)).join();
        stop.store(true, Ordering::Relaxed);
        measured.unwrap()
    });
    server.request("GET", "/readyz").send().expect(200);

    let [p50, p99, max] = [0.5, 0.99, 1.0].map(|share| percentile(&latencies, share).as_secs_f64() * 1e3);
    let (rate, peak) = (latencies.len() as f64 / elapsed.as_secs_f64(), server.process().peak_memory());
    let bound = 1.5 * (BUDGET_MIB << 20) as f64 / 1e6;
    println!("beside {TENANTS} hostile tenants   runs/s   p50 ms   p99 ms   max ms   peak MB   bound MB");
    println!("{:24} {rate:9.0} {p50:8.2} {p99:8.2} {max:8.0} {peak:9.0} {bound:10.0}", "three-step");
    let metrics = server.api("GET", "/metrics").send().text();
    let counted =
        |line: &&str| line.starts_with("runtime_limit_") && !line.contains("seconds") && !line.ends_with(" 0");
    metrics.lines().filter(counted).filter(|line| line.contains("hostile-0")).for_each(|line| println!("{line}"));
}

/// Repeats every load in one tenant until `stop`. Refusals are expected, so no answer is checked.
fn attack(server: &Server, tenant: &str, stop: &AtomicBool) {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    gzip.write_all(format!("[{}0]", "0,".repeat(5_000_000)).as_bytes()).unwrap();
    let zeros = gzip.finish().unwrap();
    let object = |n| format!(r#"{{"id":{n},"name":"customer number {n}","tags":["a","b"]}}"#);
    let objects = format!("[{}]", (0..80_000).map(object).collect::<Vec<_>>().join(","));
    let rows = json!({ "rows": (0..10_000).map(|v| json!({ "v": v })).collect::<Vec<_>>() }).to_string();
    let key = format!("authorization: Bearer {}\r\nrunnel-tenant: {tenant}\r\n", server.admin_key());

    // Requests are written and never read, which is itself a load, and keeps this thread from waiting for a slow answer.
    let send = |line: &str, headers: &str, body: &[u8]| {
        let mut stream = TcpStream::connect(server.address()).ok()?;
        stream.set_write_timeout(Some(PAUSE)).ok()?;
        let length = body.len();
        write!(stream, "{line} HTTP/1.1\r\nhost: a\r\ncontent-type: application/json\r\n").ok()?;
        write!(stream, "{headers}content-length: {length}\r\n\r\n").ok()?;
        stream.write_all(body).ok().map(|()| stream)
    };
    let hook = |path: &str, headers: &str, body: &[u8]| send(&format!("POST /t/{tenant}/{path}"), headers, body);
    let mut open = Vec::new();
    let mut streams = 0;
    while !stop.load(Ordering::Relaxed) {
        for path in ["state", "work", "hang", "fork", "spin", "grow"] {
            open.extend(hook(path, "", b"{}"));
        }
        open.extend(hook("body", "content-encoding: gzip\r\n", &zeros));
        open.extend(hook("values", "", objects.as_bytes()));
        open.extend(send("POST /api/tables/slow/rows/batch", &key, rows.as_bytes()));
        // Together, the tenants ask for more streams than the server has connections.
        for _ in 0..(420 - streams).min(140) {
            open.extend(send("GET /api/events", &key, b""));
            streams += 1;
        }
        std::thread::sleep(PAUSE);
    }
}
