//! Sort keys, and the cursors that resume a query after a given row.

use runnel_types::Fault;
use serde_json::Value;

use super::filter::{Condition, invalid_query, operand, require_sortable};
use super::table::{CREATED_AT, Field, ID, Table};
use crate::Result;
use crate::data::paging;

/// The most sort keys in one query. A cursor holds a value for each key.
const MAX_KEYS: usize = 8;

/// One sort key. Rows without a value sort as the smallest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Order {
    /// The column's name.
    pub column: String,
    /// Whether the largest values come first.
    pub descending: bool,
}

/// The sort keys of a query, each with whether it is descending. The last key is the id, so no two rows tie.
pub(super) struct Ordering<'a> {
    keys: Vec<(Field<'a>, bool)>,
}

impl<'a> Ordering<'a> {
    pub(super) fn new(table: &'a Table, order_by: &[Order]) -> Result<Self, Fault> {
        if order_by.len() > MAX_KEYS {
            return Err(invalid_query(format!("a query may sort by {MAX_KEYS} columns, not {}", order_by.len())));
        }
        let mut keys = Vec::new();
        for Order { column, descending } in order_by {
            // A row's creation time is the time in its id, and the table is stored in order of id.
            let name = if column == CREATED_AT { ID } else { column };
            keys.push((require_sortable(table.field(name)?)?, *descending));
        }
        match keys.iter().position(|(field, _)| field.name == ID) {
            Some(index) => keys.truncate(index + 1),
            None => keys.push((table.field(ID)?, false)),
        }
        Ok(Self { keys })
    }

    /// Returns the SQL that follows `ORDER BY`. Cursors carry it too, so that a cursor of another order is refused.
    pub(super) fn sql(&self) -> String {
        let key = |(field, descending): &(Field<'_>, bool)| {
            format!("{}{}", field.sql_name, if *descending { " DESC" } else { "" })
        };
        self.keys.iter().map(key).collect::<Vec<_>>().join(", ")
    }

    pub(super) fn cursor_after(&self, row: &Value) -> Result<String> {
        paging::encode_cursor(&self.sql(), &self.keys.iter().map(|(field, _)| &row[field.name]).collect::<Vec<_>>())
    }

    /// Narrows `condition` to the rows after the cursor. Returns whether there was a cursor.
    pub(super) fn resume(&self, cursor: &Option<String>, condition: &mut Condition) -> Result<bool, Fault> {
        let Some(position) = paging::decode_cursor::<Vec<Value>>(&self.sql(), cursor)? else { return Ok(false) };
        if position.len() != self.keys.len() {
            return Err(paging::invalid_cursor());
        }
        // This redundant term lets SQLite start the scan of an index on the first key at the cursor.
        if let (Some(&(field, false)), Some(value)) = (self.keys.first(), position.first())
            && let Some(value) = operand(field, value).ok().filter(|value| !value.is_null())
        {
            condition.terms.push(format!("{} >= ?", field.sql_name));
            condition.values.push(value);
        }
        // A row follows the cursor if it is later by this key, or ties on this key and is later by the remaining keys.
        let mut term = String::new();
        for (&(field, descending), value) in self.keys.iter().zip(&position) {
            let value = operand(field, value).map_err(|_| paging::invalid_cursor())?;
            let name = field.sql_name;
            let later = match (descending, value == runnel_db::Value::Null) {
                (true, _) if name == ID => format!("{name} < ?"),
                (true, false) => format!("{name} < ? OR {name} IS NULL"),
                // Nothing is less than null, so this never holds.
                (true, true) => format!("{name} < ?"),
                (false, false) => format!("{name} > ?"),
                (false, true) => format!("{name} IS NOT ?"),
            };
            term += &format!("({later}");
            if name != ID {
                term += &format!(" OR {name} IS ? AND ");
                condition.values.push(value.clone());
            }
            condition.values.push(value);
        }
        condition.terms.push(term + &")".repeat(self.keys.len()));
        Ok(true)
    }
}
