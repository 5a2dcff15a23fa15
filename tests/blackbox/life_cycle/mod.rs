//! The life of a flow after its first deploy: running it by hand, fetching it back, archiving and deleting it.

mod archiving;
mod deleting;
mod failure_handlers;
mod pulling;
mod refusals;
mod running;
mod tagged_secrets;

use serde_json::Value;

use crate::support::Server;

/// A flow whose runs wait until they are answered.
fn waiting(name: &str) -> String {
    format!("flow: {name}\nnodes: [{{ id: ask, use: wait }}]")
}

/// Starts a run without waiting for its end, and gives its id.
#[track_caller]
fn start_run(server: &Server, flow: &str) -> String {
    server.cli(["run", flow, "--no-wait"]).json()["id"].as_str().unwrap().to_owned()
}

/// The runs of a flow, newest first.
#[track_caller]
fn runs_of(server: &Server, flow: &str) -> Vec<Value> {
    server.cli(["runs", "list", "--flow", flow]).json()["executions"].as_array().unwrap().clone()
}

/// Runs `runnel run ARGS --json` for a run that fails, and gives what it printed.
#[track_caller]
fn failed_run(server: &Server, args: &[&str]) -> Value {
    let output = server.cli([&["run", "--json"], args].concat()).run();
    assert_eq!(output.code, Some(1), "{output:?}");
    serde_json::from_str(&output.stdout).unwrap()
}

#[test]
fn the_page_on_managing_flows_works_as_written() {
    crate::manual::follow("docs/managing-flows.md");
}
