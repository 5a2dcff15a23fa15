//! What reading a large table costs, and what a slow query costs others.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use serde_json::{Value, json};

use crate::percentile;
use crate::support::{Request, Server};

const ROWS: usize = 1_000_000;
const BATCH: usize = 10_000;
const SAMPLES: usize = 500;

const FLOW: &str = r#"flow: stock
tables:
  items:
    columns:
      sku: { type: string, unique: true }
      shelf: { type: int, index: true }
      note: string
  visits: { columns: { at: int } }
triggers: { hook: { type: webhook, path: visit, response: sync } }
nodes:
  - { id: save, use: table.insert, with: { table: visits, row: { at: 1 } } }
"#;

const SCAN: &str = r#"flow: scan
triggers: { hook: { type: webhook, path: scan, response: sync } }
nodes:
  - { id: all, use: table.count, with: { table: items, filters: { note.like: absent } } }
"#;

pub fn lookups() {
    let server = Server::start();
    server.deploy(FLOW);
    server.deploy(SCAN);
    let (started, mut ids) = (Instant::now(), Vec::new());
    for first in (0..ROWS).step_by(BATCH) {
        let row = |n| json!({ "sku": format!("sku-{n}"), "shelf": n / 10, "note": "an item like any other" });
        let rows: Value = (first..first + BATCH).map(row).collect();
        let added = server.api("POST", "/api/tables/items/rows/batch").json(&rows).send().expect(201).json();
        ids.extend(added["row_ids"].as_array().unwrap().iter().map(|id| id.as_str().unwrap().to_owned()));
    }
    println!("{ROWS} rows added in {:.1} s; each request below opens a connection", started.elapsed().as_secs_f64());
    println!("{:32} {:>7} {:>7}", "request", "p50 ms", "p99 ms");

    // A prime stride spreads the samples over the table.
    let row = |sample: usize| sample * 104_729 % ROWS;
    let read = |path: String| server.api("GET", &format!("/api/tables/items/rows{path}"));
    time("by id", 200, "sku-", |sample| read(format!("/{}", ids[row(sample)])));
    time("by unique column", 200, r#""total":1,"#, |sample| read(format!("?filter[sku]=sku-{}", row(sample))));
    time("by indexed column, 10 rows", 200, r#""total":10,"#, |sample| {
        read(format!("?filter[shelf]={}", row(sample) / 10))
    });

    let visit = |_| server.request("POST", "/t/default/visit");
    time("a run", 204, "", visit);
    let (done, scan) = (AtomicBool::new(false), server.url("/t/default/scan"));
    let (started, scans) = (
        Instant::now(),
        std::thread::scope(|scope| {
            let scanner = scope.spawn(|| {
                (1..).find(|_| {
                    Request::new("POST", &scan).send().expect(204);
                    done.load(Ordering::Relaxed)
                })
            });
            time("a run, while another scans", 204, "", visit);
            done.store(true, Ordering::Relaxed);
            scanner.join().unwrap().unwrap()
        }),
    );
    println!("each scan took {:.0} ms", started.elapsed().as_secs_f64() * 1e3 / f64::from(scans));
}

fn time(name: &str, status: u16, contains: &str, request: impl Fn(usize) -> Request) {
    let sample = |number| {
        let (request, started) = (request(number), Instant::now());
        let reply = request.send().expect(status);
        let elapsed = started.elapsed();
        assert!(reply.text().contains(contains), "{name}: {}", reply.text());
        elapsed
    };
    let mut samples: Vec<_> = (0..SAMPLES).map(sample).collect();
    samples.sort_unstable();
    let [p50, p99] = [0.5, 0.99].map(|share| percentile(&samples, share).as_secs_f64() * 1e3);
    println!("{name:32} {p50:7.2} {p99:7.2}");
}
