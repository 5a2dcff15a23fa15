//! Tests pauses inside each kind of expression, and the failure of a run that is paused.

use runnel_engine::{Command, Event, Progress, Run};
use runnel_types::{Code, Fault};

use crate::support::{advance_in_slices, echo, flow, inputs};

/// Flows that evaluate something costly in each place where the engine evaluates. `COSTLY` is true.
const FLOWS: [&str; 7] = [
    "[{ id: a, use: work, when: COSTLY, with: { n: '{{ COSTLY }}' } }]",
    "[{ id: l, for_each: 'range(3 if COSTLY else 0)', concurrency: 2, nodes: [{ id: a, use: work }] }]",
    "[{ id: l, repeat: '3 if COSTLY else 0', break_if: COSTLY and index == 1, nodes: [{ id: a, use: work }] }]",
    "[{ id: l, while: COSTLY and index < 3, break_if: not COSTLY, nodes: [{ id: a, use: work, with: { n: '{{ range(500) }}' } }] }]",
    "[{ id: l, while: COSTLY and index < 3, on_error: ignore, nodes: [{ id: a, use: work, when: COSTLY and 1 / 0 }] }]",
    "[{ id: a, use: work, when: COSTLY and range(2000000) }]",
    "[{ id: l, repeat: 100, nodes: [{ id: a, use: work, when: 'COSTLY and not \"x\" * 9000000' }] }]",
];

fn costly(nodes: &str) -> String {
    nodes.replace("COSTLY", "(range(300) | length > 0)")
}

#[test]
fn any_allowance_gives_the_same_commands() {
    for (nodes, allowance) in FLOWS.iter().flat_map(|nodes| [0, 1000, 10_000].map(|allowance| (nodes, allowance))) {
        let (flow, mut expected, mut open, mut pauses) = (flow(&costly(nodes)), Vec::new(), Vec::new(), 0);
        let mut whole = Run::start(flow.clone(), inputs(), 0, &mut expected);
        let mut sliced = Run::new(flow, inputs(), 0);
        loop {
            let (commands, count) = advance_in_slices(&mut sliced, allowance);
            assert_eq!(commands, std::mem::take(&mut expected), "{nodes} with an allowance of {allowance}");
            pauses += count;
            open.extend(
                commands.into_iter().filter_map(|it| if let Command::Run(task) = it { Some(task) } else { None }),
            );
            let Some(task) = open.pop() else { break };
            let event = Event::Returned { outcome: echo(&task), step: task.step };
            sliced.submit(event.clone(), 0);
            whole.handle(event, 0, &mut expected);
        }
        assert!(sliced.is_finished() && pauses > 0, "{nodes} paused {pauses} times");
        assert_eq!(sliced.memory_bytes(), 0);
    }
}

#[test]
fn a_run_can_be_failed_at_any_pause_and_nothing_catches_that() {
    let flow = flow(&costly(FLOWS[4]));
    for slices in 0.. {
        let (mut run, mut commands, mut allowance) = (Run::new(flow.clone(), inputs(), 0), Vec::new(), 0);
        for _ in 0..slices {
            let Progress::Paused { needed } = run.advance(allowance, &mut commands) else {
                return assert!(slices > 10);
            };
            allowance = needed;
        }
        if !run.is_finished() {
            run.fail(Fault::new(Code::RUN_MEMORY_LIMIT, ""), &mut commands);
            let Some(Command::Finish(Err(failure))) = commands.last() else { panic!("{commands:?}") };
            assert_eq!(failure.error.code, "RUN_MEMORY_LIMIT");
        }
    }
}
