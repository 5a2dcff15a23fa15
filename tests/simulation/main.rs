//! Host, engine, sandbox and storage on one thread and a virtual clock, with failures at any point.
//!
//! A seed decides every id, every delay and every failure, so it repeats its history exactly. `SEEDS=17..18` runs one.

// A broken promise is collected as a violation. Anything else that goes wrong fails the test by panicking.
#![allow(clippy::unwrap_used)]

mod environment;
mod faults;
mod history;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;

use history::{Damage, Report};

fn seeds() -> Range<u64> {
    let given = std::env::var("SEEDS").unwrap_or_else(|_| "0..200".to_owned());
    let (first, end) = given.split_once("..").expect("write SEEDS as FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

fn simulate(seeds: Range<u64>, damage: Damage) -> Vec<Report> {
    let (seeds, reports) = (Mutex::new(seeds), Mutex::new(Vec::new()));
    let next = || seeds.lock().unwrap().next();
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                while let Some(seed) = next() {
                    let report = history::run_seed(seed, damage);
                    reports.lock().unwrap().push(report);
                }
            });
        }
    });
    reports.into_inner().unwrap()
}

#[test]
fn the_promises_hold_and_every_run_ends() {
    let (reports, mut totals) = (simulate(seeds(), Damage::None), BTreeMap::<_, usize>::new());
    for Report { seed, violations, trace, counts } in &reports {
        assert!(
            violations.is_empty(),
            "{}\n{violations:#?}\nrepeat it with SEEDS={seed}..{}",
            trace.join("\n"),
            seed + 1
        );
        counts.iter().for_each(|(what, count)| *totals.entry(*what).or_default() += count);
    }
    println!("{} seeds: {totals:?}", reports.len());
    // A simulation in which nothing goes wrong, or nothing gets done, would show nothing.
    let kinds = [
        "accepted",
        "crash",
        "failed Operation",
        "failed Commit",
        "failed LogWrite",
        "stale working copy",
        "failed Acknowledgement",
        "lost response",
    ];
    assert!(
        reports.len() < 50 || kinds.iter().all(|kind| totals.get(kind) >= Some(&(reports.len() / 10))),
        "{totals:?}"
    );
}

#[test]
fn a_seed_repeats_its_history() {
    let traces = || simulate(0..10, Damage::None).into_iter().map(|it| (it.seed, it.trace)).collect::<BTreeMap<_, _>>();
    let (first, second) = (traces(), traces());
    assert_ne!(first[&0], first[&1]);
    for (seed, trace) in first {
        let (once, again) = (trace.join("\n"), second[&seed].join("\n"));
        assert!(once == again, "seed {seed} gave\n{once}\nand then\n{again}");
    }
}

#[test]
fn a_journal_that_loses_entries_is_caught() {
    let violations: Vec<_> =
        simulate(0..20, Damage::Journal).into_iter().flat_map(|report| report.violations).collect();
    assert!(violations.iter().any(|violation| violation.starts_with("promise 2")), "{violations:#?}");
}
