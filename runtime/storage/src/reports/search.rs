//! Finding runs by what no index covers, a bounded stretch at a time.

use runnel_types::{Code, Timestamp};
use ulid::Ulid;

use super::first_id_at;
use super::text::{Excerpt, Needle};
use crate::error::refuse;
use crate::executions::{self, Filter, Status, Summary};
use crate::journal::stored;
use crate::{Error, PageRequest, Result, Tx};

/// The work of one request, in bytes of text read: some tens of milliseconds.
const BUDGET: usize = 16 << 20;
/// What looking at a run's row counts as, which makes 16,384 rows a request.
const ROW_COST: usize = 1 << 10;
/// What fetching a run's journal counts as. On a remote database it is two round trips, and costs far more.
const JOURNAL_COST: usize = 8 << 10;
const REMOTE_JOURNAL_COST: usize = 128 << 10;
/// Rows fetched at a time, once the first page's worth has not been enough.
const BATCH: u32 = 1000;

/// Which runs to find. Everything given must match.
#[derive(Clone, Debug, Default)]
pub struct Search {
    /// What a plain list can ask.
    pub filter: Filter,
    /// Runs from this time on.
    pub since: Option<Timestamp>,
    /// Runs before this time.
    pub until: Option<Timestamp>,
    /// Part of the id, the payload, an error or a log, in any case.
    pub text: Option<String>,
}

/// A run that matches.
#[derive(Debug)]
pub struct Hit {
    /// The run.
    pub run: Summary,
    /// Where the text stands, if any was asked for.
    pub excerpt: Option<Excerpt>,
}

/// What one request found. It may be nothing, with more to look at.
#[derive(Debug, Default)]
pub struct Found {
    /// Newest first.
    pub hits: Vec<Hit>,
    /// The last run looked at, if older ones remain.
    pub next_cursor: Option<Ulid>,
    /// How many runs were looked at.
    pub scanned: u32,
}

/// Looks at runs, newest first, until the page is full or the request's share of work is spent.
pub fn search(tx: &mut Tx, search: &Search, page: &PageRequest) -> Result<Found> {
    let Ok(cursor) = page.cursor.as_deref().map_or(Ok(Ulid::max()), Ulid::from_string) else {
        return refuse(Code::VALIDATION_ERROR, "`cursor` is not one that a search gave; leave it out to start again");
    };
    let (first, end) = (first_id_at(search.since.unwrap_or(0)), search.until.map_or(Ulid::max(), first_id_at));
    let text = search.text.as_deref().map(str::trim).filter(|text| !text.is_empty());
    if let Some(run) = named_run(tx, text)?.filter(|run| (first..end).contains(&run.id) && search.filter.matches(run)) {
        return Ok(Found { hits: vec![Hit { run, excerpt: None }], next_cursor: None, scanned: 1 });
    }

    let (indexed, limit) = (indexed_part(&search.filter), page.limit.unwrap_or(50));
    let (mut needle, mut found, mut spent) = (text.map(Needle::new), Found::default(), 0);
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
                    let excerpt = look_through(tx, &run, needle)?;
                    spent += needle.take_bytes_read() + if tx.is_remote() { REMOTE_JOURNAL_COST } else { JOURNAL_COST };
                    found.hits.extend(excerpt.map(|excerpt| Hit { run, excerpt: Some(excerpt) }));
                }
            }
            if found.hits.len() >= limit as usize || spent >= BUDGET {
                let more = rest.peek().map_or(runs.next_cursor.is_some(), |next| next.id >= first);
                return Ok(Found { next_cursor: more.then_some(id), ..found });
            }
        }
        if runs.next_cursor.is_none() {
            return Ok(found);
        }
        batch = PageRequest { limit: Some(BATCH), cursor: runs.next_cursor };
    }
}

/// The run whose whole id the text is, however old.
fn named_run(tx: &mut Tx, text: Option<&str>) -> Result<Option<Summary>> {
    match text.and_then(|text| Ulid::from_string(text).ok()).map(|id| executions::summary(tx, id)) {
        None | Some(Err(Error::Refused(_))) => Ok(None),
        Some(run) => run.map(Some),
    }
}

/// The one condition that an index answers. With any other, a single query could read every run.
fn indexed_part(filter: &Filter) -> Filter {
    match filter.status {
        Some(status) if status != Status::Completed => Filter { status: Some(status), ..Filter::default() },
        _ => Filter { flow: filter.flow.clone(), ..Filter::default() },
    }
}

fn look_through(tx: &mut Tx, run: &Summary, needle: &mut Needle) -> Result<Option<Excerpt>> {
    let mut excerpt = needle.in_summary(run);
    if excerpt.is_none() {
        stored::for_each_entry(tx, run.id, |entry| {
            needle.count(&entry);
            if excerpt.is_none() {
                excerpt = needle.in_entry(&entry);
            }
        })?;
    }
    Ok(excerpt)
}
