//! Validates what a guest returns, and converts between the WIT types and the engine's types.

use runnel_types::{Awaited, ByteSize, Cause, Code, Fault, Json, Outcome, Resumption, Suspension};
use serde_json::Value;

use crate::interfaces::{Permission, node};
use crate::store_data::HostState;

/// The longest name, such as an error code or a port. Names are repeated wherever the run is shown.
const MAX_NAME_BYTES: usize = 256;
/// The extra nesting that built-in nodes are allowed. They wrap values, as in `{items: [{value}]}`, and must be able to
/// return a value that is itself at the depth limit.
const WRAPPER_DEPTH: usize = 4;

pub(crate) fn resumption(resumption: Resumption) -> node::Resumption {
    let cause = match resumption.cause {
        Cause::Timer => node::Cause::Timer,
        Cause::Answer(answer) => node::Cause::Answer(answer.to_string()),
        Cause::Decision(runnel_types::Decision { approved, by, comment, at }) => {
            node::Cause::Decision(node::Decision { approved, by, comment, at })
        }
        Cause::Flow(result) => node::Cause::Flow(result.map(|output| output.to_string()).map_err(Into::into)),
    };
    node::Resumption { state: resumption.state, cause }
}

/// Converts a guest's outcome to the engine's, provided that it is well formed, within the limits and granted.
/// What the outcome hands on from the node's input, which is `given`, is shared with that input.
pub(crate) async fn validate(host: &mut HostState, outcome: node::Outcome, given: &Json) -> Result<Outcome, Fault> {
    match outcome {
        node::Outcome::Done(node::Completion { output, port }) => {
            port.as_deref().map_or(Ok(()), |port| check_name("port", port))?;
            Ok(Outcome::Done { output: parse_output(host, "output", &output, given).await?, port })
        }
        node::Outcome::Failed(node::Failure { error, retry_after_ms }) => {
            check_name("error code", &error.code)?;
            check_size(host, "error", error.message.len() + error.details.as_ref().map_or(0, String::len))?;
            let details = match &error.details {
                Some(details) => {
                    let details = parse_output(host, "error details", details, given).await?;
                    host.charge_parsed(details.parsed_bytes()).await;
                    details.to_value()
                }
                None => Value::Null,
            };
            Ok(Outcome::Failed {
                error: Fault::custom(error.code, error.message).with_details(details),
                retry_after_ms,
            })
        }
        node::Outcome::Suspend(suspension) => suspend(host, suspension, given).await.map(Outcome::Suspended),
    }
}

async fn suspend(host: &mut HostState, suspension: node::Suspension, given: &Json) -> Result<Suspension, Fault> {
    let node::Suspension { on, until, state } = suspension;
    let limit = host.runtime.limits.state_bytes;
    if state.len() > limit {
        let message = format!(
            "the node suspended with {} of state, and the limit is {}; keep large values in the store",
            ByteSize(state.len()),
            ByteSize(limit)
        );
        return Err(Fault::new(Code::NODE_STATE_TOO_LARGE, message));
    }
    let on = match on {
        node::Awaited::Timer if until.is_none() => {
            return Err(invalid("the node awaits a timer but gave no time; set `until`"));
        }
        node::Awaited::Timer => Awaited::Timer,
        node::Awaited::Message => Awaited::Message,
        node::Awaited::Token => Awaited::Token,
        node::Awaited::Approval(node::ApprovalRequest { role, message }) => {
            role.as_deref().map_or(Ok(()), |role| check_name("role", role))?;
            check_size(host, "approval message", message.len())?;
            Awaited::Approval { role, message }
        }
        node::Awaited::Flow(node::FlowCall { flow, tag, input }) => {
            check_name("flow name", &flow)?;
            tag.as_deref().map_or(Ok(()), |tag| check_name("tag", tag))?;
            host.require(Permission::Flow(&flow))?;
            Awaited::Flow { flow, tag, input: parse_output(host, "sub-flow input", &input, given).await? }
        }
    };
    Ok(Suspension { on, until, state })
}

async fn parse_output(host: &mut HostState, what: &str, text: &str, given: &Json) -> Result<Json, Fault> {
    check_size(host, what, text.len())?;
    let is_builtin = host.call.as_ref().is_some_and(|call| call.grants.is_none());
    let depth = host.runtime.limits.json_depth + if is_builtin { WRAPPER_DEPTH } else { 0 };
    host.move_to_pool_if_large(text.len()).await;
    Json::parse_output(text, depth, given).map_err(|fault| {
        let message = format!("the node's {what}: {}", fault.message);
        if fault.code == Code::VALUE_TOO_DEEP { Fault { message, ..fault } } else { invalid(message) }
    })
}

pub(crate) fn check_size(host: &HostState, what: &str, bytes: usize) -> Result<(), Fault> {
    let limit = host.runtime.limits.output_bytes;
    if bytes <= limit {
        return Ok(());
    }
    let message = format!(
        "the node's {what} came to {}, and the limit is {}; return less, or raise --max-node-output",
        ByteSize(bytes),
        ByteSize(limit)
    );
    Err(Fault::new(Code::NODE_OUTPUT_TOO_LARGE, message))
}

fn check_name(what: &str, name: &str) -> Result<(), Fault> {
    if (1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Ok(());
    }
    Err(invalid(format!("the node's {what} has {} bytes; give it 1 to {MAX_NAME_BYTES}", name.len())))
}

fn invalid(message: impl Into<String>) -> Fault {
    Fault::new(Code::NODE_INVALID_OUTPUT, message)
}
