//! Canary analysis: compares a split's candidate with the tag's version, and decides the next step of an automatic
//! split.

use std::fmt;

use runnel_db::params;
use runnel_types::{Code, Timestamp, format_duration};
use serde::{Deserialize, Serialize};
use ulid::Ulid;

use super::split::Split;
use crate::error::refuse;
use crate::{Result, Tx};

/// How many of a version's newest runs are sampled, unless the policy needs more. A larger sample would change a rate
/// little.
const SAMPLE: u32 = 1000;
const MAX_MIN_RUNS: u32 = 100_000;
/// How much further back the tag's own version is sampled when it has too few runs in the current step.
const LOOK_BACK_MS: Timestamp = 86_400_000;
/// A slowdown of up to this much is ignored. Among runs of a few milliseconds, one slow disk write would otherwise
/// count as a slowdown of many times.
const LATENCY_SLACK_MS: i64 = 100;

/// The rules by which an automatic split advances or rolls back. It is stored, so its serialised form is part of the
/// data format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Policy {
    /// The shares to pass through, in percent. After the last, the candidate becomes the tag's version.
    pub steps: Vec<u32>,
    /// The minimum time to stay at each share.
    pub interval_ms: i64,
    /// How many of the candidate's runs must have ended at a share before it is evaluated.
    pub min_runs: u32,
    /// By how many percentage points the candidate's failure rate may exceed that of the tag's version.
    pub max_failure_increase: f64,
    /// How many times as long the candidate's runs may take, at the 95th percentile. 0 means no limit.
    pub max_slowdown: f64,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            steps: vec![10, 25, 50],
            interval_ms: 300_000,
            min_runs: 20,
            max_failure_increase: 5.0,
            max_slowdown: 2.0,
        }
    }
}

/// Statistics of the recent runs of one version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    /// The number of runs that completed, failed or timed out.
    pub runs: u32,
    /// The number of those runs that did not complete.
    pub failed: u32,
    /// The 95th percentile of the time from a run's event to its end, among the runs that completed.
    pub p95_ms: Option<i64>,
}

/// The statistics of both versions of a split.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Figures {
    /// The statistics of the tag's own version.
    pub stable: Sample,
    /// The statistics of the candidate at its current share.
    pub candidate: Sample,
}

impl Sample {
    fn failure_percent(self) -> f64 {
        100.0 * f64::from(self.failed) / f64::from(self.runs.max(1))
    }
}

impl Policy {
    pub(super) fn check(&self) -> Result<()> {
        let rules = [
            (
                self.steps.is_sorted_by(|a, b| a < b) && self.steps.iter().all(|step| (1..=100).contains(step)),
                "the steps must rise, from 1 to 100",
            ),
            ((100..=30 * LOOK_BACK_MS).contains(&self.interval_ms), "the interval must be from 100ms to 30d"),
            ((1..=MAX_MIN_RUNS).contains(&self.min_runs), "the minimum of runs must be from 1 to 100,000"),
            (
                (0.0..=100.0).contains(&self.max_failure_increase),
                "the increase in failures must be from 0 to 100 points",
            ),
            (
                self.max_slowdown == 0.0 || (1.0..=1e6).contains(&self.max_slowdown),
                "the slowdown must be at least 1, or 0 for any",
            ),
        ];
        rules.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| refuse(Code::VALIDATION_ERROR, rule))
    }

    /// Returns the candidate's next share and the reason for it, or `None` to stay at `percent`. A share of 0 means a
    /// rollback. `age_ms` is how long the candidate has been at `percent`.
    pub fn evaluate(&self, Figures { stable, candidate }: Figures, percent: u32, age_ms: i64) -> Option<(u32, String)> {
        if candidate.runs < self.min_runs {
            return None;
        }
        let failures = format!(
            "{} of {} runs failed, against {} of {}",
            candidate.failed, candidate.runs, stable.failed, stable.runs
        );
        if candidate.failure_percent() > stable.failure_percent() + self.max_failure_increase {
            return Some((0, failures));
        }
        let times = candidate.p95_ms.zip(stable.p95_ms);
        let latency = times.map(|(new, old)| format!("p95 was {new} ms, against {old} ms"));
        let is_slow =
            |(new, old): (i64, i64)| new > old + LATENCY_SLACK_MS && new as f64 > old as f64 * self.max_slowdown;
        if self.max_slowdown > 0.0 && times.is_some_and(is_slow) {
            return latency.map(|latency| (0, latency));
        }
        let next = self.steps.iter().copied().find(|step| *step > percent).unwrap_or(100);
        (age_ms >= self.interval_ms)
            .then(|| (next, latency.map_or(failures.clone(), |latency| format!("{failures}; {latency}"))))
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { steps, min_runs, max_failure_increase, max_slowdown, .. } = self;
        let interval = format_duration(self.interval_ms.unsigned_abs());
        write!(
            out,
            "steps {steps:?} after {interval} and {min_runs} runs each; back at {max_failure_increase} points more failures"
        )?;
        if *max_slowdown > 0.0 { write!(out, " or {max_slowdown} times the p95") } else { Ok(()) }
    }
}

/// Computes the statistics of a split from the runs of its tag.
pub fn figures(tx: &mut Tx, split: &Split) -> Result<Figures> {
    let version = super::get(tx, &split.flow, &split.tag)?.version.unwrap_or_default();
    let min_runs = split.policy.as_ref().map_or(1, |policy| policy.min_runs);
    let mut sample_since = |version, since| sample(tx, split, version, since, min_runs.max(SAMPLE));
    let stable = match sample_since(version, split.stepped_at)? {
        few if few.runs < min_runs => sample_since(version, split.stepped_at - LOOK_BACK_MS)?,
        enough => enough,
    };
    Ok(Figures { stable, candidate: sample_since(split.version, split.stepped_at)? })
}

fn sample(tx: &mut Tx, split: &Split, version: u32, since: Timestamp, limit: u32) -> Result<Sample> {
    // Runs that somebody canceled are left out, since they say nothing about their version.
    let sql = "SELECT status = 'completed', completed_at - queued_at FROM execution
               WHERE flow = ? AND id >= ? AND +tag = ? AND +version = ? AND completed_at IS NOT NULL
                 AND (status != 'canceled' OR json_extract(error, '$.code') = 'EXECUTION_TIMEOUT')
               ORDER BY id DESC LIMIT ?";
    let first = Ulid::from_parts(u64::try_from(since).unwrap_or(0), 0);
    let rows = tx.query(sql, params![split.flow.as_str(), first, split.tag.as_str(), version, limit])?;
    let (runs, mut times) = (rows.len() as u32, Vec::<i64>::new());
    for mut row in rows {
        if row.next()? {
            times.push(row.next()?);
        }
    }
    times.sort_unstable();
    let p95_ms = (times.len() * 95).div_ceil(100).checked_sub(1).map(|rank| times[rank]);
    Ok(Sample { runs, failed: runs - times.len() as u32, p95_ms })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the share that follows 10 percent, when the tag's version fails 10 of 100 runs and takes 200 ms.
    fn next(policy: &Policy, (runs, failed, p95_ms): (u32, u32, i64), age_ms: i64) -> Option<u32> {
        let stable = Sample { runs: 100, failed: 10, p95_ms: Some(200) };
        policy
            .evaluate(Figures { stable, candidate: Sample { runs, failed, p95_ms: Some(p95_ms) } }, 10, age_ms)
            .map(|it| it.0)
    }

    #[test]
    fn a_step_up_needs_time_and_runs_but_a_rollback_only_runs() {
        let policy = Policy::default();
        assert_eq!(next(&policy, (19, 19, 9000), 900_000), None);
        assert_eq!(next(&policy, (20, 3, 400), 299_999), None);
        assert_eq!(next(&policy, (20, 3, 400), 300_000), Some(25));
        assert_eq!(next(&policy, (20, 4, 400), 0), Some(0));
        assert_eq!(next(&policy, (20, 3, 401), 0), Some(0));
    }

    #[test]
    fn slowness_can_be_allowed_and_the_last_step_promotes() {
        let policy = Policy { steps: vec![5, 10], max_slowdown: 0.0, ..Policy::default() };
        assert_eq!(next(&policy, (20, 0, 9000), 300_000), Some(100));
        let policy = Policy { max_slowdown: 1.0, ..policy };
        assert_eq!((next(&policy, (20, 0, 300), 0), next(&policy, (20, 0, 301), 0)), (None, Some(0)));
    }
}
