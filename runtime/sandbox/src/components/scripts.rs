//! Checks the code of a `js` node without running it.
//!
//! The node's own engine parses the code in the sandbox. So the check agrees with a run, and code that would overflow a
//! parser's stack or keep it busy harms nobody.

use std::sync::Arc;

use runnel_flow::ScriptMistake;
use serde_json::{Value, json};

use super::Component;
use crate::instance::ReservedInstance;
use crate::interfaces::node::{Context, Invocation, Outcome};
use crate::run::RunState;
use crate::schedule::TimeLimits;

/// The error code that the line before the script throws. A module is parsed whole before its first line runs, so this
/// error proves that it parses, and none of its own code runs.
const PARSED: &str = "SCRIPT_PARSED";

/// The elapsed time is limited to this multiple of the processor time limit, which allows for a loaded machine.
const ELAPSED_PER_CPU: u32 = 20;

/// Returns the mistake in a script. There is none if the engine met a limit, since that proves nothing about a run.
pub(crate) async fn check(run: &Arc<RunState>, engine: &Arc<Component>, code: &str) -> Option<ScriptMistake> {
    // A `#!` line is allowed only at the very start.
    let code = code.strip_prefix("#!").map_or_else(|| code.to_owned(), |rest| format!("//{rest}"));
    if let Err(mistake) = load(run, engine, &code).await? {
        return Some(mistake);
    }
    // A second default export is a syntax error.
    let doubled = load(run, engine, &format!("{code}\n;export default 0;")).await?;
    doubled.is_ok().then_some(ScriptMistake::NoDefaultExport)
}

async fn load(run: &Arc<RunState>, engine: &Arc<Component>, code: &str) -> Option<Result<(), ScriptMistake>> {
    let input = json!({ "code": format!("throw {{ code: '{PARSED}', message: '' }};\n{code}") }).to_string();
    let reserved = ReservedInstance::acquire(run, engine.clone(), 0, false, true, input.len()).await.ok()?;
    let meter = reserved.host.meter.clone();
    let work = Box::pin(async move {
        let (execution_id, flow, node_id) = Default::default();
        let context = Context { execution_id, flow, node_id, attempt: 1, now: 0 };
        let mut instance = reserved.instantiate().await?;
        let (node, store) = instance.begin_call();
        node.call_run(store, &Invocation { node_type: "js".to_owned(), input, context, resumed: None }).await
    });
    let cpu = run.runtime.limits.cpu_time;
    let time_limits = TimeLimits { cpu, elapsed: cpu.saturating_mul(ELAPSED_PER_CPU) };
    let outcome = run.runtime.scheduler.drive(&run.tenant, &meter, time_limits, work).await.ok()?.ok()?;
    let Outcome::Failed(failure) = outcome else { return None };
    let error = failure.error;
    if error.code == PARSED {
        return Some(Ok(()));
    }
    // The engine counts the line that was put before the script.
    let details: Value = error.details.and_then(|details| serde_json::from_str(&details).ok()).unwrap_or_default();
    let line = details["line"].as_u64().and_then(|line| usize::try_from(line).ok()?.checked_sub(1));
    let cause = error.message.split_once(": ").filter(|(place, _)| place.starts_with("line "));
    let message = cause.map_or(error.message.as_str(), |(_, cause)| cause).chars().take(300).collect();
    Some(Err(ScriptMistake::Invalid { message, line }))
}
