//! Lists that are read a page at a time, in order of id.

use runnel_db::{Row, ToSql, Value, params};
use runnel_types::Code;
use ulid::Ulid;

use crate::error::refuse;
use crate::{Result, Tx};

const DEFAULT_LIMIT: u32 = 50;
/// Keeps one response within a few megabytes.
const MAX_LIMIT: u32 = 1000;

/// Which page to read.
#[derive(Clone, Debug, Default)]
pub struct PageRequest {
    /// The largest number of items to return. The default is 50.
    pub limit: Option<u32>,
    /// The `next_cursor` of the previous page, or `None` for the first page.
    pub cursor: Option<String>,
}

/// One page of a list.
#[derive(Clone, Debug)]
pub struct Page<T> {
    /// The items on this page.
    pub items: Vec<T>,
    /// The cursor of the next page, if there is one.
    pub next_cursor: Option<String>,
}

/// Builds a `WHERE` clause. Only text from the source code becomes SQL, and all values are parameters.
#[derive(Default)]
pub(crate) struct Conditions {
    sql: Vec<String>,
    values: Vec<Value>,
}

impl Conditions {
    pub(crate) fn add(&mut self, condition: &'static str) {
        self.sql.push(condition.into());
    }

    /// Adds `column = value`, unless `value` is `None`.
    pub(crate) fn equal(&mut self, column: &'static str, value: Option<impl ToSql>) {
        if let Some(value) = value {
            self.sql.push(format!("{column} = ?"));
            self.values.extend(params![value]);
        }
    }

    /// Runs `select` with these conditions, and returns one page in descending order of id.
    pub(crate) fn newest_first<T>(
        mut self,
        tx: &mut Tx,
        select: &'static str,
        page: &PageRequest,
        read: impl Fn(Row) -> Result<T>,
        id: impl Fn(&T) -> Ulid,
    ) -> Result<Page<T>> {
        let limit = page.limit.unwrap_or(DEFAULT_LIMIT);
        if !(1..=MAX_LIMIT).contains(&limit) {
            return refuse(Code::VALIDATION_ERROR, format!("`limit` is {limit}; it must be from 1 to {MAX_LIMIT}"));
        }
        let Ok(before) = page.cursor.as_deref().map_or(Ok(Ulid::max()), Ulid::from_string) else {
            return refuse(
                Code::VALIDATION_ERROR,
                "`cursor` is not one that this list gave; leave it out to start again",
            );
        };
        self.add("id < ?");
        self.values.extend(params![before, limit + 1]);
        let rows =
            tx.query(&format!("{select} WHERE {} ORDER BY id DESC LIMIT ?", self.sql.join(" AND ")), self.values)?;
        let more = rows.len() > limit as usize;
        let items = rows.into_iter().take(limit as usize).map(read).collect::<Result<Vec<T>>>()?;
        Ok(Page { next_cursor: items.last().filter(|_| more).map(|last| id(last).to_string()), items })
    }
}
