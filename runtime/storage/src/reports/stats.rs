//! Reports the number of runs, their failures and their durations over time.

use runnel_db::params;
use runnel_types::{Code, Timestamp};

use super::first_id_at;
use crate::encoding::from_text;
use crate::error::refuse;
use crate::{Result, Tx};

/// The most buckets in a report, which is more points than a chart has room for.
const MAX_BUCKETS: u32 = 200;
/// The most runs whose durations are read for one bucket. Counts need only indexes, but a duration needs the run's row.
const DURATION_SAMPLE: u32 = 200;

/// The runs that arrived in one span of time.
#[derive(Debug)]
pub struct Bucket {
    /// When the span begins.
    pub start: Timestamp,
    /// The number of runs.
    pub runs: u64,
    /// The number of runs that have failed.
    pub failed: u64,
    /// The sorted durations, in milliseconds, of those of the span's latest runs that have ended.
    pub durations: Vec<i64>,
}

/// Returns the last `count` spans of `seconds` each, oldest first. The last span contains the present time.
pub fn stats(tx: &mut Tx, flow: Option<&str>, seconds: u32, count: u32) -> Result<Vec<Bucket>> {
    if !(1..=MAX_BUCKETS).contains(&count) {
        return refuse(Code::VALIDATION_ERROR, format!("`buckets` is {count}; it must be from 1 to {MAX_BUCKETS}"));
    }
    let width = Timestamp::from(seconds.max(1)) * 1000;
    let last = tx.now() / width * width;
    let starts: Vec<_> = (0..Timestamp::from(count)).rev().map(|back| last - back * width).collect();

    let mut values: Vec<_> = starts.iter().flat_map(|&at| params![first_id_at(at), first_id_at(at + width)]).collect();
    values.extend(flow.into_iter().flat_map(|flow| params![flow]));
    let spans = vec!["(?, ?)"; starts.len()].join(", ");
    // The unary plus keeps the count of failures on the index by status.
    let of_flow = |plus| flow.map(|_| format!("AND {plus}flow = ?{}", values.len())).unwrap_or_default();
    let (all, failed) = (of_flow(""), of_flow("+"));
    let within = "FROM execution WHERE id >= span.low AND id < span.high";
    let sql = format!(
        "WITH span (low, high) AS (VALUES {spans})
         SELECT (SELECT count(*) {within} {all}),
                (SELECT count(*) {within} AND status != 'completed' AND status = 'failed' {failed}),
                (SELECT json_group_array(took) FROM (
                    SELECT completed_at - coalesce(started_at, queued_at) AS took {within} {all}
                    ORDER BY id DESC LIMIT {DURATION_SAMPLE}
                 ) WHERE took IS NOT NULL)
         FROM span ORDER BY low"
    );
    let buckets = tx.query(&sql, values)?.into_iter().zip(starts).map(|(mut row, start)| {
        let (runs, failed, mut durations): (_, _, Vec<i64>) = (row.next()?, row.next()?, from_text(row.next()?)?);
        durations.sort_unstable();
        Ok(Bucket { start, runs, failed, durations })
    });
    buckets.collect()
}
