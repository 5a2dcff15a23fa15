//! Compares the engine with the reference implementation on random graphs. `RUNNEL_SEEDS=a..b` selects other graphs.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use runnel_engine::{Command, Event, Run, Settled, UndoProgress, Wait};
use runnel_flow::Flow;
use runnel_types::{Awaited, Cause, Fault, Outcome, Step, Suspension};
use serde_json::{Value, json};

use crate::generate::{self, Behaviour, Generator, Script};
use crate::reference::{self, Ending};
use crate::support::{advance_in_slices, flow, inputs};

/// The number of orders of completion that are tried for each graph.
const ORDERS: u64 = 3;

/// Returns the time and the event with which the host answers an open command.
fn answer(command: &Command, script: Script, now: i64) -> (i64, Event) {
    let after = |what, step: &Step, turn| now + script.duration(what, &step.node, &step.path, (step.attempt, turn));
    match command.clone() {
        Command::Run(task) => {
            let (step, state) = (task.step, task.resumed.map(|resumed| resumed.state));
            assert_eq!(state, (step.turn > 0).then(|| vec![step.turn as u8]), "a node gets its own state back");
            let outcome = match script.behaviour(&step) {
                Behaviour::TakePort(port) => {
                    Outcome::Done { output: Script::output(&step).into(), port: Some(port.into()) }
                }
                Behaviour::Fail(code) => Fault::custom(code, "").into(),
                Behaviour::Suspend => {
                    Outcome::Suspended(Suspension { on: Awaited::Token, until: None, state: vec![step.turn as u8 + 1] })
                }
            };
            let at = after("call", &step, step.turn);
            match task.deadline.filter(|deadline| *deadline < at) {
                Some(deadline) => {
                    (deadline, Event::Returned { step, outcome: Fault::custom("NODE_TIMEOUT", "").into() })
                }
                None => (at, Event::Returned { step, outcome }),
            }
        }
        Command::Arm { step, wait } => {
            let (at, cause) = match wait {
                Wait::Backoff { .. } => (after("pause", &step, 0), Cause::Timer),
                Wait::Rate(_) => (after("turn", &step, 0), Cause::Timer),
                Wait::Undo { .. } => panic!("the graphs have no sub-flows"),
                Wait::Deadline { until } => (until, Cause::Timer),
                Wait::Node { until: Some(until), .. } if until < after("wait", &step, step.turn) => {
                    (until, Cause::Timer)
                }
                Wait::Node { .. } => (after("wait", &step, step.turn), Cause::Answer(Value::Null.into())),
            };
            (at, Event::Woken { step, cause })
        }
        other => panic!("{other:?} is never open"),
    }
}

/// Replaces each error in a value with its code.
fn error_codes_only(value: Value) -> Value {
    match value {
        Value::Object(object) if object.contains_key("error") => json!({ "error": object["error"]["code"] }),
        Value::Object(object) => object.into_iter().map(|(key, value)| (key, error_codes_only(value))).collect(),
        Value::Array(items) => items.into_iter().map(error_codes_only).collect(),
        scalar => scalar,
    }
}

/// Runs a flow as the host would. With `restores`, the run is rebuilt from a checkpoint before every event. A second
/// run gets the same events with the smallest allowances that let it go on, and must issue the same commands.
fn drive(flow: &Arc<Flow>, script: Script, restores: bool, seen: &mut HashSet<&'static str>) -> Ending {
    let (mut commands, mut calls, mut now) = (Vec::new(), Vec::new(), 0);
    let mut open = BTreeMap::<Step, (Command, i64, Event)>::new();
    let (mut issued, mut stale) = (HashSet::new(), Vec::new());
    let mut run = Run::start(flow.clone(), inputs(), now, &mut commands);
    let mut canceled_at = script.canceled_at();
    let mut paused = Run::new(flow.clone(), inputs(), now);
    loop {
        assert_eq!(advance_in_slices(&mut paused, script.0 as usize % 7 * 300).0, commands);
        assert_eq!(paused.memory_bytes(), run.memory_bytes());
        for command in std::mem::take(&mut commands) {
            seen.insert(name(&command));
            match &command {
                Command::Run(runnel_engine::Task { step, .. }) | Command::Arm { step, .. } => {
                    assert!(issued.insert((step.clone(), matches!(command, Command::Run(_)))), "{step:?} came twice");
                    let (at, event) = answer(&command, script, now);
                    open.insert(step.clone(), (command, at, event));
                }
                Command::Cancel(step) | Command::Disarm(step) => stale.push(open.remove(step).unwrap().2),
                Command::RecordSettled { .. } => {}
                Command::Finish(result) => {
                    assert!(open.is_empty() && run.is_finished(), "the run ended with {open:?} open");
                    let undone = match run.undo_progress() {
                        UndoProgress::Ended { completed, failed } => (completed, failed),
                        _ => (0, 0),
                    };
                    return Ending {
                        undone,
                        at: now,
                        result: result
                            .clone()
                            .map(|output| error_codes_only(output.to_value()))
                            .map_err(|it| it.error.code),
                        calls,
                    };
                }
            }
        }
        if restores {
            run = Run::restore(flow.clone(), inputs(), &run.checkpoint()).unwrap();
            assert_eq!(run.memory_bytes(), paused.memory_bytes(), "the running total differs from a new measurement");
            let outstanding = run.outstanding();
            assert!(outstanding.len() == open.len() && open.values().all(|open| outstanding.contains(&open.0)));
        }
        stale.drain(..).for_each(|event| run.handle(event, now, &mut commands));
        assert_eq!(commands, [], "a repeated or canceled event had an effect");

        let next = open.iter().min_by_key(|(_, open)| open.1).expect("the run is stuck").0.clone();
        if let Some(at) = canceled_at.take_if(|at| *at < open[&next].1) {
            let event = Event::Canceled(Fault::custom("CANCELED", ""));
            now = at;
            stale.push(event.clone());
            paused.submit(event.clone(), now);
            run.handle(event, now, &mut commands);
            continue;
        }
        let (command, at, event) = open.remove(&next).unwrap();
        now = at;
        if let Command::Run(task) = command
            && task.deadline != Some(at)
        {
            calls.push((at, task.step, error_codes_only(task.input.to_value())));
        }
        stale.push(event.clone());
        paused.submit(event.clone(), now);
        run.handle(event, now, &mut commands);
    }
}

fn name(command: &Command) -> &'static str {
    match command {
        Command::Run(task) if task.step.node.ends_with(".undo") && task.step.path.is_empty() => "undo",
        Command::Run(task) if task.step.node.ends_with(".undo") => "undo in a loop",
        Command::Run(task) if task.step.path.len() == 2 => "nested",
        Command::Run(_) => "run",
        Command::Cancel(_) => "cancel",
        Command::Disarm(_) => "disarm",
        Command::Arm { wait: Wait::Rate(_), .. } => "rate",
        Command::Arm { wait: Wait::Node { .. } | Wait::Undo { .. }, .. } => "wait",
        Command::Arm { wait: Wait::Backoff { .. }, .. } => "retry",
        Command::Arm { wait: Wait::Deadline { .. }, .. } => "deadline",
        Command::RecordSettled { settled: Settled::Dead, .. } => "dead",
        Command::RecordSettled { settled: Settled::Skipped, .. } => "skipped",
        Command::RecordSettled { .. } => "note",
        Command::Finish(Ok(_)) => "completed",
        Command::Finish(Err(_)) => "failed",
    }
}

#[test]
fn the_engine_equals_the_reference_in_any_order_and_across_checkpoints_and_pauses() {
    let seeds = std::env::var("RUNNEL_SEEDS").unwrap_or("0..600".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let mut seen = HashSet::new();
    for seed in first.parse().unwrap()..end.parse::<u64>().unwrap() {
        let graph = Generator::graph(seed);
        let nodes = generate::write(&graph, false).to_string();
        let flow = flow(&nodes);
        for order in 0..ORDERS {
            let script = Script(seed * ORDERS + order);
            let completion = drive(&flow, script, order == 0, &mut seen);
            assert_eq!(completion, reference::run(&graph, script), "seed {seed}, order {order}: {nodes}");
        }
    }
    assert_eq!(seen.len(), 15, "the graphs gave only {seen:?}");
}
