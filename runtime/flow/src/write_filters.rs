//! Keeps a missing value from widening the filters of a node that changes or deletes rows.
//!
//! A filter with null selects the rows that have no value, and `like` with empty text selects all rows. An author who
//! writes such a value means it. When an expression gives it, the data was usually missing, and the node would change
//! rows that nobody meant. Only the flow can tell the two apart, because the node gets its input evaluated.

use runnel_expr::Shape;
use runnel_types::json::Kind;
use runnel_types::{Code, Fault, Json, excerpt};
use serde_json::{Value, json};

use crate::snapshot::CallDefinition;

/// The `filters` of a `table.update` or `table.delete` node, as its file has them.
#[derive(Debug)]
pub struct WriteFilters(Value);

impl WriteFilters {
    /// Returns the filters of a node that writes by them, or `None` for any other node.
    pub(crate) fn of(call: &CallDefinition) -> Option<Self> {
        let writes = call.component.is_none() && matches!(call.node_type.as_str(), "table.update" | "table.delete");
        writes.then(|| Self(call.with["filters"].clone()))
    }

    /// Fails with `EMPTY_FILTER` if an expression has left a filter of the evaluated `input` without a value.
    pub fn check(&self, input: &Json) -> Result<(), Fault> {
        let filters = input.field("filters");
        // Evaluation keeps the order of keys and items, so each filter is matched with its source by position.
        let mut written = self.0.as_object().into_iter().flat_map(|entries| entries.values());
        for (key, value) in filters.members() {
            let (column, operator) = key.rsplit_once('.').unwrap_or((&key, "eq"));
            check_filter(column, operator, &value, written.next())?;
        }
        for (position, filter) in filters.items().enumerate() {
            let (column, operator) = (filter.field("column"), filter.field("op"));
            let (column, operator) = (column.as_str().unwrap_or_default(), operator.as_str().unwrap_or("eq".into()));
            check_filter(&column, &operator, &filter.field("value"), self.0[position].get("value"))?;
        }
        Ok(())
    }
}

/// A column that does not hold text reads the text `null` as null, which is also how many senders write a missing value.
fn is_null(value: &Json) -> bool {
    value.is_null() || value.as_str().is_some_and(|text| text.trim() == "null")
}

/// `written` is the value in the file, or `None` if an expression gave the whole filter.
fn check_filter(column: &str, operator: &str, value: &Json, written: Option<&Value>) -> Result<(), Fault> {
    let is_computed = |written: Option<&Value>| {
        written.is_none_or(|written| written.as_str().is_some_and(|text| Shape::of(text) != Shape::Constant))
    };
    let is_computed_null =
        |(position, item): (usize, Json)| is_null(&item) && is_computed(written.and_then(|list| list.get(position)));
    let (gave, effect) = match (operator, value.kind()) {
        ("in" | "not_in", _) if value.items().enumerate().any(is_computed_null) => {
            ("a null in its list", "rows by whether they have a value")
        }
        _ if !is_computed(written) => return Ok(()),
        _ if is_null(value) => ("null", "rows by whether they have a value"),
        ("like" | "gt" | "gte", Kind::String) if value.encoded_len() == r#""""#.len() => {
            ("empty text", "every row that has a value")
        }
        ("not_in", _) if value.text() == "[]" => ("an empty list", "every row"),
        _ => return Ok(()),
    };
    let (column, operator) = (excerpt(column), excerpt(operator));
    let message = format!(
        "an expression gave the filter `{column}.{operator}` {gave}, which would select {effect}, so nothing was \
         changed; skip the node with `when` if the value can be missing, or write the value out if it is meant"
    );
    Err(Fault::new(Code::EMPTY_FILTER, message).with_details(json!({ "column": column, "op": operator })))
}
