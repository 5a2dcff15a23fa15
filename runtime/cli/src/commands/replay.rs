//! `runnel replay` replays recorded runs against another version of their flow.

use std::path::Path;

use runnel_server::proto::{ExecutionReplayRequest, ExecutionReplayResponse};
use runnel_types::{Code, Fault};

use super::deploy;
use crate::context::Context;
use crate::error::Result;
use crate::output::{self, count};
use crate::project::Project;

/// How many run ids are shown under each difference. `--json` has them all.
const MAX_NAMED: usize = 3;

/// Take recorded runs through another version, and show what would differ. Nothing is written or sent
#[derive(clap::Args)]
#[command(after_help = "Examples:
  runnel replay orders --against ./orders.flow.yaml
  runnel replay orders --against v3 --tag production --last 1000 --check")]
pub struct Replay {
    flow: String,
    /// A tag such as v3, or a flow file or project that need not be deployed; write ./NAME for a folder
    #[arg(long, value_name = "TAG|PATH")]
    against: String,
    /// How many of the newest completed and failed runs
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    last: u32,
    /// Only runs that came through this tag
    #[arg(long)]
    tag: Option<String>,
    /// Fail if any run differs
    #[arg(long)]
    check: bool,
}

impl Replay {
    pub fn run(self, context: &Context) -> Result {
        let (client, Self { flow, against, last, tag, check }) = (context.client()?, self);
        let request = ExecutionReplayRequest { flow: flow.clone(), last, tag, ..Default::default() };
        // A bare word is a tag even if a folder has that name, since a folder may well be called `staging`.
        let is_path = against.contains('/') || against.starts_with('.') || Path::new(&against).is_file();
        let replayed = if is_path {
            let project = Project::read(Path::new(&against))?;
            deploy::send(&client, &project, |files, components| ExecutionReplayRequest {
                files,
                components,
                ..request
            })?
        } else {
            client.call(ExecutionReplayRequest { against: Some(against.clone()), ..request })?
        };
        let is_failure = check && replayed.differing > 0;
        if !(is_failure && context.json) {
            context.show(&replayed, || report(&flow, &against, &replayed))?;
        }
        if is_failure {
            let message = format!("{} would go differently with {against}", count(replayed.differing as usize, "run"));
            return Err(Fault::new(Code::REPLAY_DIFFERS, message).with_details(output::plain_json(&replayed)?).into());
        }
        Ok(())
    }
}

fn report(flow: &str, against: &str, replayed: &ExecutionReplayResponse) -> String {
    let verdict = match (replayed.replayed, replayed.differing) {
        (0, _) => return format!("There is no completed or failed run of {flow} to replay."),
        (_, 0) => "no differences".to_owned(),
        (_, differing) => format!("{differing} would differ"),
    };
    let mut text =
        format!("Replayed {} of {flow} against {against}: {verdict}.", count(replayed.replayed as usize, "run"));
    for difference in &replayed.differences {
        let (runs, at) = (&difference.execution_ids, if difference.node.is_empty() { "" } else { " at " });
        let more = if runs.len() > MAX_NAMED { " ..." } else { "" };
        text += &format!("\n\n{}{at}{}: {}", difference.kind, difference.node, count(runs.len(), "run"));
        text += &format!("\n  {}\n  {}{more}", difference.example, runs[..runs.len().min(MAX_NAMED)].join(" "));
    }
    text
}
