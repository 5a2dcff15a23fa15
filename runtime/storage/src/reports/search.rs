//! Searches runs by criteria that no index covers. Each request scans a bounded part of the history.

use runnel_types::{Cause, Code, Timestamp};
use ulid::Ulid;

use super::first_id_at;
use super::text::{Excerpt, Needle};
use crate::error::refuse;
use crate::executions::{self, Filter, Status, Summary};
use crate::journal::blobs::BlobReader;
use crate::journal::{Entry, stored};
use crate::{Error, PageRequest, Result, Tx};

/// The work that one request may do, in bytes of text read. It takes some tens of milliseconds.
const BUDGET: usize = 16 << 20;
/// The cost of reading a run's row, which allows 16,384 rows in a request.
const ROW_COST: usize = 1 << 10;
/// The cost of fetching a run's journal. On a remote database that takes two round trips, and costs far more.
const JOURNAL_COST: usize = 8 << 10;
const REMOTE_JOURNAL_COST: usize = 128 << 10;
/// The number of rows in each fetch after the first, which reads only one page.
const BATCH: u32 = 1000;

/// Selects the runs to find. A run must match every field that is set.
#[derive(Clone, Debug, Default)]
pub struct Search {
    /// The criteria that the plain list of runs also accepts.
    pub filter: Filter,
    /// Runs from this time on.
    pub since: Option<Timestamp>,
    /// Runs before this time.
    pub until: Option<Timestamp>,
    /// Text to find in the run's id, payload, errors or logs, ignoring case.
    pub text: Option<String>,
}

/// A run that matches.
#[derive(Debug)]
pub struct Hit {
    /// The run's summary.
    pub run: Summary,
    /// Where the text was found, if the search had a text.
    pub excerpt: Option<Excerpt>,
}

/// The result of one request. It may have no hits even though older runs remain to be scanned.
#[derive(Debug, Default)]
pub struct SearchResults {
    /// The matching runs, newest first.
    pub hits: Vec<Hit>,
    /// The id of the last run that was scanned, if older runs remain.
    pub next_cursor: Option<Ulid>,
    /// How many runs were scanned.
    pub scanned: u32,
}

/// Scans runs, newest first, until the page is full or the request's budget is spent.
pub fn search(tx: &mut Tx, search: &Search, page: &PageRequest) -> Result<SearchResults> {
    let Ok(cursor) = page.cursor.as_deref().map_or(Ok(Ulid::max()), Ulid::from_string) else {
        return refuse(Code::VALIDATION_ERROR, "`cursor` is not one that a search gave; leave it out to start again");
    };
    let (first, end) = (first_id_at(search.since.unwrap_or(0)), search.until.map_or(Ulid::max(), first_id_at));
    let text = search.text.as_deref().map(str::trim).filter(|text| !text.is_empty());
    if let Some(run) = run_by_id(tx, text)?.filter(|run| (first..end).contains(&run.id) && search.filter.matches(run)) {
        return Ok(SearchResults { hits: vec![Hit { run, excerpt: None }], next_cursor: None, scanned: 1 });
    }

    let (indexed, limit) = (indexed_part(&search.filter), page.limit.unwrap_or(50));
    let (mut needle, mut found, mut spent) = (text.map(Needle::new), SearchResults::default(), 0);
    let mut batch = PageRequest { limit: Some(limit), cursor: Some(cursor.min(end).to_string()) };
    loop {
        let runs = executions::list(tx, &indexed, &batch)?;
        let mut rest = runs.items.into_iter().peekable();
        while let Some(run) = rest.next() {
            let id = run.id;
            if id < first {
                return Ok(found);
            }
            found.scanned += 1;
            spent += ROW_COST;
            match (search.filter.matches(&run), &mut needle) {
                (false, _) => {}
                (true, None) => found.hits.push(Hit { run, excerpt: None }),
                (true, Some(needle)) => {
                    let excerpt = find_in_run(tx, &run, needle)?;
                    spent += needle.take_bytes_read() + if tx.is_remote() { REMOTE_JOURNAL_COST } else { JOURNAL_COST };
                    found.hits.extend(excerpt.map(|excerpt| Hit { run, excerpt: Some(excerpt) }));
                }
            }
            if found.hits.len() >= limit as usize || spent >= BUDGET {
                let more = rest.peek().map_or(runs.next_cursor.is_some(), |next| next.id >= first);
                return Ok(SearchResults { next_cursor: more.then_some(id), ..found });
            }
        }
        if runs.next_cursor.is_none() {
            return Ok(found);
        }
        batch = PageRequest { limit: Some(BATCH), cursor: runs.next_cursor };
    }
}

/// Returns the run whose full id is `text`, however old the run is.
fn run_by_id(tx: &mut Tx, text: Option<&str>) -> Result<Option<Summary>> {
    match text.and_then(|text| Ulid::from_string(text).ok()).map(|id| executions::summary(tx, id)) {
        None | Some(Err(Error::Refused(_))) => Ok(None),
        Some(run) => run.map(Some),
    }
}

/// Returns the one condition of the filter that an index covers. With any other, a single query could read every run.
fn indexed_part(filter: &Filter) -> Filter {
    match filter.status {
        Some(status) if status != Status::Completed => Filter { status: Some(status), ..Filter::default() },
        _ => Filter { flow: filter.flow.clone(), ..Filter::default() },
    }
}

fn find_in_run(tx: &mut Tx, run: &Summary, needle: &mut Needle) -> Result<Option<Excerpt>> {
    let mut excerpt = needle.in_summary(run);
    if excerpt.is_none() {
        let mut blobs = BlobReader::new(run.id);
        stored::for_each_entry(tx, run.id, |tx, mut entry| {
            // Of the large values, only events are searched.
            if excerpt.is_none() && matches!(entry, Entry::Start(_) | Entry::Woken { cause: Cause::Answer(_), .. }) {
                entry.values_mut().try_for_each(|value| blobs.resolve(tx, value))?;
            }
            needle.count(&entry);
            if excerpt.is_none() {
                excerpt = needle.in_entry(&entry);
            }
            Ok(())
        })?;
    }
    Ok(excerpt)
}
