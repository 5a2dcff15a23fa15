//! Runs, for people to read.

use runnel_server::proto::{ChatMessage, Execution, ExecutionSummary, Fault, NodeResult, Wait};

use crate::output::{cell, fields, table, version};

pub fn listing(runs: &[ExecutionSummary]) -> String {
    let rows = runs.iter().cloned().map(|run| {
        let (took, error) = (took(run.duration_ms), cell(&fault(run.error.as_option())));
        [run.id, run.flow, version(run.version), run.tag, run.status, run.queued_at, took, error]
    });
    table(&["ID", "FLOW", "VERSION", "TAG", "STATUS", "QUEUED", "TOOK", "ERROR"], rows, "No runs.")
}

/// One line of a live view.
pub fn line(run: &ExecutionSummary) -> String {
    let (took, error) = (took(run.duration_ms), fault(run.error.as_option()));
    let line = format!("{}  {} v{}  {:9}  {took}  {error}", run.id, run.flow, run.version, run.status);
    line.trim_end().to_owned()
}

pub fn details(run: &Execution) -> String {
    let head = [
        ("id", run.id.clone()),
        ("flow", format!("{} v{} ({})", run.flow, run.version, run.tag)),
        ("status", run.status.clone()),
        ("error", fault(run.error.as_option())),
        ("queued", run.queued_at.clone()),
        ("took", took(run.duration_ms)),
        ("parent", run.parent_id.clone().unwrap_or_default()),
        ("session", run.session_id.clone().unwrap_or_default()),
    ];
    let waits = run.waits.iter().map(|open| ("waits", wait(open)));
    let more = match run.node_count as usize {
        all if all > run.nodes.len() => {
            format!("\n\n{} of {all} results; --node-offset shows others.", run.nodes.len())
        }
        _ => String::new(),
    };
    format!("{}\n\n{}{more}{}", fields(head.into_iter().chain(waits)), nodes(&run.nodes), messages(&run.messages))
}

/// A table of chat messages to put under a report, or nothing if there are none.
pub fn messages(messages: &[ChatMessage]) -> String {
    let rows = messages.iter().map(|message| {
        [message.created_at.clone(), message.status.clone(), cell(&message.text), fault(message.error.as_option())]
    });
    if messages.is_empty() {
        String::new()
    } else {
        format!("\n\n{}", table(&["TIME", "STATUS", "MESSAGE", "ERROR"], rows, ""))
    }
}

/// A table of node results, followed by what the nodes printed.
pub fn nodes(results: &[NodeResult]) -> String {
    let rows = results.iter().map(|result| {
        let status = result.port.as_ref().map_or(result.status.clone(), |port| format!("{} > {port}", result.status));
        let outcome = result.error.as_option().map_or(result.output_json.clone(), |error| fault(Some(error)));
        let took = format!("{:.1}ms", result.duration_ms);
        [place(&result.node, &result.path), result.attempt.to_string(), status, took, cell(&outcome)]
    });
    let mut report = table(&["NODE", "ATTEMPT", "STATUS", "TOOK", "OUTPUT OR ERROR"], rows, "No node has run.");
    for result in results.iter().filter(|result| !result.log.is_empty()) {
        report += &format!("\n\nLog of {}:\n{}", place(&result.node, &result.path), result.log.trim_end());
    }
    report
}

pub fn fault(fault: Option<&Fault>) -> String {
    fault.map(|fault| format!("{}: {}", fault.code, fault.message)).unwrap_or_default()
}

fn wait(wait: &Wait) -> String {
    let until = wait.until.as_ref().map(|time| format!(" until {time}")).unwrap_or_default();
    let link = wait.resume_url.as_ref().map(|url| format!(", at {url}")).unwrap_or_default();
    format!("{} ({}){until}{link}", place(&wait.node, &wait.path), wait.kind)
}

/// `save[2][0]` for a node inside loops.
fn place(node: &str, path: &[u32]) -> String {
    path.iter().fold(node.to_owned(), |place, pass| format!("{place}[{pass}]"))
}

fn took(milliseconds: Option<i64>) -> String {
    match milliseconds {
        None => String::new(),
        Some(short @ ..1_000) => format!("{short}ms"),
        Some(long) => format!("{:#}", jiff::SignedDuration::from_millis(long)),
    }
}
