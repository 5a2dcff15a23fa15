//! A large table in and out as CSV.

use std::fmt::Write;
use std::time::Instant;

use crate::support::{Project, Server};

const TABLES: &str = "tables:
  orders:
    columns: { code: { type: string, unique: true }, qty: int, price: number, due: date, note: string }";

pub fn measure(rows: usize) {
    let mut server = Server::start();
    let mut file = String::from("code,qty,price,due,note\n");
    for number in 0..rows {
        writeln!(
            file,
            "A-{number:08},{},{}.25,2026-01-31,\"Deliver to the back door, please\"",
            number % 50,
            number % 999
        )
        .unwrap();
    }
    let project = Project::empty().with("orders.tables.yaml", TABLES).with("in.csv", file);
    server.deploy_path(project.path());
    for command in [&["import", "orders", "in.csv"][..], &["export", "orders", "--output", "out.csv"]] {
        let started = Instant::now();
        server.cli([&["table"], command].concat()).dir(project.path()).ok();
        let (seconds, memory) = (started.elapsed().as_secs_f64(), crate::memory(&mut server));
        println!(
            "{} of {rows} rows: {seconds:.2} s, {:.0} rows/s, then {memory:.0} MB",
            command[0],
            rows as f64 / seconds
        );
    }
    assert_eq!(std::fs::read_to_string(project.path().join("out.csv")).unwrap().lines().count(), rows + 1);
}
