//! Tests what random graphs do not reach: limits, retry delays, and the names that a loop's body can read.

use runnel_engine::{Command, Event, Inputs, Run, Wait};
use runnel_types::{Cause, Fault, Outcome};
use serde_json::{Value, json};

use crate::support::{flow, inputs, run};

fn output(nodes: &str) -> Value {
    run(flow(nodes), inputs()).0.unwrap()
}

/// Returns the retry delays of a node that always fails.
fn delays(retry: &str, seed: u64, retry_after_ms: Option<u64>) -> Vec<i64> {
    let (mut commands, mut delays) = (Vec::new(), Vec::new());
    let flow = flow(&format!("[{{ id: a, use: work, retry: {retry} }}]"));
    let mut run = Run::start(flow, Inputs { seed, ..inputs() }, 0, &mut commands);
    loop {
        let event = match commands.pop().unwrap() {
            Command::Run(task) => Event::Returned {
                step: task.step,
                outcome: Outcome::Failed { error: Fault::custom("X", ""), retry_after_ms },
            },
            Command::Arm { step, wait: Wait::Backoff { until } } => {
                delays.push(until);
                Event::Woken { step, cause: Cause::Timer }
            }
            _ => return delays,
        };
        run.handle(event, 0, &mut commands);
    }
}

#[test]
fn retry_delays_double_up_to_the_cap_with_jitter_that_depends_only_on_the_run() {
    let retry = "{ attempts: 100, backoff: 1s, max_backoff: 10s }";
    let all = delays(retry, 1, None);
    assert_eq!(all.len(), 99);
    for (delay, least) in all.iter().zip([1000, 2000, 4000, 8000]) {
        assert!((least..=least * 5 / 4).contains(delay), "{all:?}");
    }
    assert!(all[4..].iter().all(|delay| (8000..=10_000).contains(delay)), "{all:?}");
    assert_eq!(all, delays(retry, 1, None));
    assert_ne!(all, delays(retry, 2, None));
    assert_eq!(delays("{ attempts: 2, max_backoff: 2s }", 1, Some(60_000)), [60_000]);
}

#[test]
fn a_body_sees_its_item_the_loops_around_it_and_earlier_nodes() {
    let nodes = "
      - { id: base, use: work, with: { n: 100 } }
      - id: outer
        for_each: { a: 1, b: 2 }
        nodes:
          - id: inner
            for_each: [10]
            nodes: [{ id: sum, use: work, with: { '{{ outer.item.key }}': '{{ base.n + outer.item.value + item + index }}' } }]";
    let pass = |result| json!({ "results": [result], "count": 1 });
    assert_eq!(output(nodes)["results"], json!([pass(json!({ "a": 111 })), pass(json!({ "b": 112 }))]));
}

#[test]
fn a_while_loop_sees_the_pass_before() {
    let nodes = "[{ id: l, while: 'index == 0 or twice.n < 8', nodes: [{ id: twice, use: work, with: { n: '{{ (l.previous.n or 1) * 2 }}' } }] }]";
    assert_eq!(output(nodes)["results"], json!([{ "n": 2 }, { "n": 4 }, { "n": 8 }]));
}

#[test]
fn invalid_loops_and_loops_past_a_limit_fail_with_their_error_code() {
    let body = "nodes: [{ id: a, use: work, with: { text: 0123456789abcdef } }]";
    let failure = |form: &str, inputs| {
        let (result, commands) = run(flow(&format!("[{{ id: l, {form}, {body} }}]")), inputs);
        (result.unwrap_err().error.code, commands)
    };
    assert_eq!(failure("repeat: 100001", inputs()), ("LOOP_LIMIT".into(), 1), "refused before any pass");
    assert_eq!(failure("while: 'true'", Inputs { max_loop_passes: 5, ..inputs() }), ("LOOP_LIMIT".into(), 6));
    assert_eq!(failure("repeat: 50", Inputs { max_value_bytes: 200, ..inputs() }).0, "OUTPUT_TOO_LARGE");
    assert_eq!(failure("repeat: '1.5'", inputs()).0, "INVALID_LOOP");
    assert_eq!(failure("for_each: '7'", inputs()).0, "INVALID_LOOP");
    assert_eq!(
        output(&format!("[{{ id: l, for_each: trigger.absent, {body} }}]")),
        json!({ "results": [], "count": 0 })
    );
}

#[test]
fn loops_that_call_nothing_cannot_hold_the_thread() {
    let inner = "{ id: b, repeat: 100000, on_error: ignore, nodes: [{ id: c, use: work, when: 'false' }] }";
    let flow = flow(&format!("[{{ id: a, repeat: 100000, on_error: ignore, nodes: [{inner}] }}]"));
    assert_eq!(run(flow, inputs()).0.unwrap_err().error.code, "WORK_LIMIT");
}

#[test]
fn a_damaged_or_foreign_checkpoint_is_refused() {
    let one = flow("[{ id: a, use: work }]");
    let checkpoint = Run::start(one.clone(), inputs(), 0, &mut Vec::new()).checkpoint();
    assert!(Run::restore(flow("[{ id: a, use: work }, { id: b, use: work }]"), inputs(), &checkpoint).is_err());
    for length in 0..checkpoint.len() {
        assert!(Run::restore(one.clone(), inputs(), &checkpoint[..length]).is_err());
    }
}
