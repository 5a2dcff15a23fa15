//! `runnel tag split` sends a percentage of a tag's new runs to a second version.

use std::time::Duration;

use runnel_server::proto::{CanaryPolicy, Tag, TagSplitRequest};

use crate::output::version;
use crate::units;

#[derive(clap::Args)]
#[command(about = None, long_about = None, after_help = "Examples:
  runnel tag split orders production v3=10
  runnel tag split orders production v3=5 --auto --interval 30m --min-runs 200
  runnel tag split orders production v3=0")]
pub struct Split {
    flow: String,
    name: String,
    /// A version or another tag, and its share of new runs; 0 ends the split
    #[arg(value_name = "VERSION=PERCENT", value_parser = version_and_percent)]
    share: (String, u32),
    /// Raise the share while the version does well, up to moving the tag, and roll back when it does not
    #[arg(long)]
    auto: bool,
    /// The shares to pass through [default: 10,25,50]
    #[arg(long, value_name = "PERCENT", value_delimiter = ',', requires = "auto")]
    steps: Vec<u32>,
    /// The least time at each share [default: 5m]
    #[arg(long, value_name = "DURATION", value_parser = units::duration, requires = "auto")]
    interval: Option<Duration>,
    /// Runs that must have ended at a share before the version is judged [default: 20]
    #[arg(long, value_name = "N", requires = "auto")]
    min_runs: Option<u32>,
    /// Roll back if its failure rate is higher by more than this many percentage points [default: 5]
    #[arg(long, value_name = "POINTS", requires = "auto")]
    max_failure_increase: Option<f64>,
    /// Roll back if its p95 is more than this many times as long, and over 100 ms longer; 0 allows any [default: 2]
    #[arg(long, value_name = "FACTOR", requires = "auto")]
    max_slowdown: Option<f64>,
}

impl Split {
    pub fn into_request(self) -> TagSplitRequest {
        let Self { flow, name, share: (target, percent), steps, min_runs, max_failure_increase, max_slowdown, .. } =
            self;
        let interval_ms = self.interval.map(|interval| interval.as_millis() as i64);
        let policy = CanaryPolicy { steps, interval_ms, min_runs, max_failure_increase, max_slowdown };
        TagSplitRequest { flow, name, target, percent, auto: self.auto.then_some(policy).into() }
    }
}

fn version_and_percent(text: &str) -> Result<(String, u32), &'static str> {
    let read = |(target, percent): (&str, &str)| Some((target.to_owned(), percent.trim_end_matches('%').parse().ok()?));
    text.split_once('=').and_then(read).ok_or("write a version and a whole percentage, such as v3=10")
}

/// Formats the versions that a tag points at, as in "v2" or "v2, and v3 for 10%".
pub fn versions(tag: &Tag) -> String {
    let own = version(tag.version) + if tag.archived { " (archived)" } else { "" };
    let Some(split) = tag.split.as_option() else { return own };
    format!("{own}, and v{} for {}%{}", split.version, split.percent, if split.auto.is_set() { " (auto)" } else { "" })
}
