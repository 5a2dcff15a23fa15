//! Tests what random graphs do not reach in undoing a run: sub-flows, limits, and what an `undo` can read.

use runnel_engine::{Command, Event, Inputs, Run, Task, UndoProgress, Wait};
use runnel_types::{Awaited, Cause, Fault, Json, Outcome, Suspension};
use serde_json::{Value, json};

use crate::support::{echo, flow, inputs};

/// A run with the commands that it has issued since the last event.
struct Driven(Run, Vec<Command>);

impl Driven {
    fn start(nodes: &str, inputs: Inputs) -> Self {
        let mut commands = Vec::new();
        Self(Run::start(flow(nodes), inputs, 0, &mut commands), commands)
    }

    fn handle(&mut self, event: Event) {
        self.1.clear();
        self.0.handle(event, 0, &mut self.1);
    }

    fn task(&self) -> Option<Task> {
        self.1.iter().find_map(|command| if let Command::Run(task) = command { Some(task.clone()) } else { None })
    }

    /// Lets each call return its input, and gives the inputs of the undos and the run's error code.
    fn finish(&mut self) -> (Vec<Value>, Option<String>) {
        let mut undone = Vec::new();
        while let Some(task) = self.task() {
            undone.extend(task.step.node.ends_with(".undo").then(|| task.input.to_value()));
            self.handle(Event::Returned { outcome: echo(&task), step: task.step });
        }
        let Some(Command::Finish(result)) = self.1.last() else { panic!("the run is stuck after {:?}", self.1) };
        (undone, result.clone().err().map(|failure| failure.error.code))
    }
}

#[test]
fn an_undo_reads_what_its_node_could_and_its_output() {
    let nodes = "
  - { id: first, use: work, with: { n: 1 } }
  - id: outer
    for_each: \"['x', 'y']\"
    nodes:
      - id: inner
        repeat: 1
        nodes:
          - id: a
            use: work
            with: { v: '{{ item }}!' }
            undo: { use: work, with: { saw: '{{ [first.n, outer.item, item, index, a.v, run.id] }}' } }
  - { id: bad, use: work, with: { n: '{{ 1 / (first.n - 1) }}' } }";
    let saw = |item: &str| json!({ "saw": [1, item, item, 0, format!("{item}!"), "r"] });
    assert_eq!(Driven::start(nodes, inputs()).finish(), (vec![saw("y"), saw("x")], Some("EXPRESSION_ERROR".into())));
}

#[test]
fn a_run_that_keeps_too_much_for_undo_fails_and_is_undone() {
    let nodes =
        "[{ id: all, repeat: 1000, nodes: [{ id: a, use: work, undo: { use: work, with: { i: '{{ index }}' } } }] }]";
    let (undone, code) = Driven::start(nodes, Inputs { max_value_bytes: 1000, ..inputs() }).finish();
    assert_eq!(code.as_deref(), Some("OUTPUT_TOO_LARGE"));
    assert!(undone.len() > 10 && undone.iter().rev().enumerate().all(|(index, input)| input["i"] == index));
}

#[test]
fn a_run_that_did_too_much_work_is_still_undone() {
    let nodes = "
  - { id: a, use: work, undo: { use: work, with: { n: 1 } } }
  - { id: x, repeat: 100000, nodes: [{ id: y, repeat: 100000, nodes: [{ id: z, when: false, use: work }] }] }";
    assert_eq!(Driven::start(nodes, inputs()).finish(), (vec![json!({ "n": 1 })], Some("WORK_LIMIT".into())));
}

const THREE: &str = "
  - { id: a, use: work, undo: { use: work, with: { of: a } } }
  - { id: b, use: work, undo: { use: work, with: { of: b } } }
  - { id: c, use: work, undo: { use: work, with: { of: c } } }";

#[test]
fn a_limit_cuts_off_what_is_running_and_the_next_undo_follows() {
    let mut run = Driven::start(THREE, inputs());
    for _ in 0..2 {
        let task = run.task().unwrap();
        run.handle(Event::Returned { outcome: echo(&task), step: task.step });
    }
    let running = run.task().unwrap().step;
    run.handle(Event::TimedOut(Fault::custom("LATE", "")));
    assert!(run.1.contains(&Command::Cancel(running)));
    assert_eq!(&*run.task().unwrap().step.node, "b.undo");
    run.1.clear();
    run.0.fail(Fault::custom("FULL", ""), &mut run.1);
    assert_eq!(run.finish(), (vec![json!({ "of": "a" })], Some("LATE".into())));
    assert_eq!((run.0.undo_progress(), run.0.is_canceled()), (UndoProgress::Ended { completed: 1, failed: 1 }, true));
}

#[test]
fn a_completed_run_is_undone_from_its_checkpoint() {
    let mut run = Driven::start(THREE, inputs());
    assert_eq!(run.finish(), (Vec::new(), None));
    let mut run = Driven(Run::restore(flow(THREE), inputs(), &run.0.checkpoint()).unwrap(), Vec::new());
    run.handle(Event::Canceled(Fault::custom("CANCELED", "")));
    assert_eq!(run.finish().0, ["c", "b", "a"].map(|node| json!({ "of": node })));
}

#[test]
fn a_sub_flow_that_is_cut_short_is_undone_before_earlier_nodes() {
    let mut run = Driven::start(THREE, inputs());
    let task = run.task().unwrap();
    run.handle(Event::Returned { outcome: echo(&task), step: task.step });
    let step = run.task().unwrap().step;
    let on = Awaited::Flow { flow: "child".into(), tag: None, input: Json::default() };
    let outcome = Outcome::Suspended(Suspension { on, until: None, state: Vec::new() });
    run.handle(Event::Returned { step: step.clone(), outcome });
    run.handle(Event::Undoable { step: step.clone(), run: "child-run".into() });
    run.handle(Event::Canceled(Fault::custom("CANCELED", "")));
    assert_eq!(run.1[0], Command::Disarm(step));
    let Some(Command::Arm { step, wait }) = run.1.last().cloned() else { panic!("{:?}", run.1) };
    assert_eq!((&*step.node, wait), ("b.flow.undo", Wait::Undo { run: "child-run".into() }));
    assert_eq!(
        Run::restore(flow(THREE), inputs(), &run.0.checkpoint()).unwrap().outstanding(),
        run.1[run.1.len() - 1..]
    );
    run.handle(Event::Woken { step, cause: Cause::Flow(Err(Fault::custom("UNDO_FAILED", ""))) });
    assert_eq!(run.finish().0, [json!({ "of": "a" })]);
    assert_eq!(run.0.undo_progress(), UndoProgress::Ended { completed: 1, failed: 1 });
}
