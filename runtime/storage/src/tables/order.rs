//! Sort keys, and cursors that go on after a row in that order.

use runnel_types::Fault;
use serde_json::Value;

use super::filter::{Condition, invalid_query, operand, ordered};
use super::table::{CREATED_AT, Field, ID, Table};
use crate::Result;
use crate::data::paging;

/// A cursor holds a value for each key.
const MAX_KEYS: usize = 8;

/// One sort key. Rows without a value count as the least.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Order {
    /// The column's name.
    pub column: String,
    /// Whether the greatest come first.
    pub descending: bool,
}

/// A total order: its last key is the id.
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
            // A row's time of creation is the one in its id, and the table is stored in that order.
            let name = if column == CREATED_AT { ID } else { column };
            keys.push((ordered(table.field(name)?)?, *descending));
        }
        match keys.iter().position(|(field, _)| field.name == ID) {
            Some(index) => keys.truncate(index + 1),
            None => keys.push((table.field(ID)?, false)),
        }
        Ok(Self { keys })
    }

    /// What follows `ORDER BY`. It also tells one order's cursors from another's.
    pub(super) fn sql(&self) -> String {
        let key = |(field, descending): &(Field<'_>, bool)| {
            format!("{}{}", field.sql_name, if *descending { " DESC" } else { "" })
        };
        self.keys.iter().map(key).collect::<Vec<_>>().join(", ")
    }

    pub(super) fn cursor_after(&self, row: &Value) -> Result<String> {
        paging::encode_cursor(&self.sql(), &self.keys.iter().map(|(field, _)| &row[field.name]).collect::<Vec<_>>())
    }

    /// Narrows `condition` to the rows after the cursor, and tells whether there was one.
    pub(super) fn resume(&self, cursor: &Option<String>, condition: &mut Condition) -> Result<bool, Fault> {
        let Some(position) = paging::decode_cursor::<Vec<Value>>(&self.sql(), cursor)? else { return Ok(false) };
        if position.len() != self.keys.len() {
            return Err(paging::foreign_cursor());
        }
        // Said apart, this lets an index on the first key begin at the cursor.
        if let (Some(&(field, false)), Some(value)) = (self.keys.first(), position.first())
            && let Some(value) = operand(field, value).ok().filter(|value| !value.is_null())
        {
            condition.terms.push(format!("{} >= ?", field.sql_name));
            condition.values.push(value);
        }
        // A row comes later if it does by this key, or ties on it and comes later by the rest.
        let mut term = String::new();
        for (&(field, descending), value) in self.keys.iter().zip(&position) {
            let value = operand(field, value).map_err(|_| paging::foreign_cursor())?;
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
