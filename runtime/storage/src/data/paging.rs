//! Pages of bounded length and size, and the cursors between them.
//!
//! A cursor holds the sort key of the last item returned, so writes between two pages neither repeat nor hide an item.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use runnel_db::{Row, ToSql, Value};
use runnel_types::{Code, Fault};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Page;
use super::check::invalid;
use crate::{Result, Tx};

/// The number of items in a page if the caller gives no limit.
const DEFAULT_LIMIT: u32 = 100;

/// The most keys, links or audit entries in a page.
pub(crate) const MAX_ITEMS: u32 = 200;

/// The most bytes in a page. It leaves room for the page within the 10 MiB of a node's output.
const MAX_PAGE_BYTES: usize = 8 << 20;

pub(crate) fn limit(asked: Option<u32>, max: u32) -> Result<usize, Fault> {
    match asked.unwrap_or(DEFAULT_LIMIT) {
        limit if (1..=max).contains(&limit) => Ok(limit as usize),
        limit => Err(invalid("limit", format!("must be from 1 to {max}, not {limit}"))),
    }
}

/// Encodes a position as a cursor. The cursor includes `listing`, so that another listing refuses it.
pub(crate) fn encode_cursor(listing: &str, position: &impl Serialize) -> Result<String> {
    Ok(URL_SAFE_NO_PAD.encode(serde_json::to_vec(&(listing, position))?))
}

/// Decodes a cursor of `listing`. An empty or missing cursor means the beginning, and returns `None`.
pub(crate) fn decode_cursor<T: DeserializeOwned>(listing: &str, cursor: &Option<String>) -> Result<Option<T>, Fault> {
    let Some(cursor) = cursor.as_deref().filter(|cursor| !cursor.is_empty()) else { return Ok(None) };
    let decoded =
        URL_SAFE_NO_PAD.decode(cursor).ok().and_then(|json| serde_json::from_slice::<(String, T)>(&json).ok());
    decoded.filter(|(found, _)| found == listing).map(|(_, position)| Some(position)).ok_or_else(invalid_cursor)
}

pub(crate) fn invalid_cursor() -> Fault {
    invalid("cursor", "is not from this listing; pass the `next_cursor` of the page before, unchanged")
}

/// The first rows of a query.
pub(crate) struct Fetched {
    pub rows: Vec<Row>,
    /// Whether further rows follow.
    pub more: bool,
}

/// Runs a query whose last parameter is its `LIMIT`, which this function supplies. The limit is halved until the rows
/// fit a page, but at least one row is returned if there is any.
pub(crate) fn fetch(tx: &mut Tx, sql: &str, params: &[Value], mut limit: usize) -> Result<Fetched> {
    loop {
        let params = params.iter().cloned().chain([(limit + 1).to_sql()]).collect();
        // A single row is returned however large it is.
        match tx.query_within(sql, params, if limit == 1 { usize::MAX } else { MAX_PAGE_BYTES }) {
            Err(runnel_db::Error::TooLarge) if limit > 1 => limit /= 2,
            result => {
                let mut rows = result?;
                let more = rows.len() > limit;
                rows.truncate(limit);
                return Ok(Fetched { rows, more });
            }
        }
    }
}

impl Fetched {
    /// Builds a page. `read` converts each row to an item and the position that a cursor would hold for it.
    pub(crate) fn into_page<T, P: Serialize>(
        self,
        listing: &str,
        read: impl Fn(Row) -> Result<(T, P)>,
    ) -> Result<Page<T>> {
        let (items, positions): (Vec<T>, Vec<P>) = self.rows.into_iter().map(read).collect::<Result<_>>()?;
        let last = positions.last().filter(|_| self.more);
        Ok(Page { items, next_cursor: last.map(|position| encode_cursor(listing, position)).transpose()? })
    }

    /// Fails if the page was shortened because of its size. It is for callers that would mistake a short page for the
    /// whole result.
    pub(crate) fn require_complete(self, limit: usize) -> Result<Self, Fault> {
        if !self.more || self.rows.len() == limit {
            return Ok(self);
        }
        let (mebibytes, fitting) = (MAX_PAGE_BYTES >> 20, self.rows.len());
        let message =
            format!("the result is larger than {mebibytes} MiB; ask for less, such as a `limit` of {fitting}");
        Err(Fault::new(Code::RESULT_TOO_LARGE, message))
    }
}
