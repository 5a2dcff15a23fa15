//! The query string of a read: `filter[total.gt]=5&sort=-total&limit=20`.

use std::str::FromStr;

use runnel_host::api::tables::{Deleted, Filter, Function, Measure, Operator, Order};
use runnel_types::{Code, Fault, did_you_mean};
use serde_json::Value;

use crate::rest::schema::json_type;

/// Stands for all filters in a route's list of known parameters.
pub(super) const FILTER: &str = "filter[COLUMN]";

json_type!(
    /// The filters of a read.
    Filters, named, |_| {
        "type": "object",
        "description": concat!(
            "`filter[COLUMN]=VALUE` or `filter[COLUMN.OP]=VALUE`; OP is eq, neq, gt, gte, ",
            "lt, lte, like, in, not_in or null."
        ),
        "additionalProperties": { "type": "string" },
    }
);

/// The parameters of one request, all of which its route knows.
pub(super) struct Params(Vec<(String, String)>);

impl Params {
    /// Refuses any parameter that is not `known`, since a misspelt filter would otherwise select every row.
    pub(super) fn new(pairs: Vec<(String, String)>, known: &[&str]) -> Result<Self, Fault> {
        for (key, _) in &pairs {
            let name = if filter_key(key).is_some() { "filter[COLUMN]" } else { key };
            if !known.contains(&name) {
                let hint = match did_you_mean(name, known.iter().copied()) {
                    Some(close) => format!("did you mean `{close}`?"),
                    None if known.is_empty() => "this route takes none".to_owned(),
                    None => format!("this route takes `{}`", known.join("`, `")),
                };
                return Err(invalid(format!("unknown parameter `{key}`; {hint}")));
            }
        }
        Ok(Self(pairs))
    }

    /// The last value of a parameter. An empty one counts as none.
    pub(super) fn text(&self, name: &str) -> Option<&str> {
        self.0.iter().rfind(|(key, _)| key == name).map(|(_, value)| value.as_str()).filter(|value| !value.is_empty())
    }

    /// Parses a parameter. `expected` says in the error what the value should look like.
    pub(super) fn parsed<T: FromStr>(&self, name: &str, expected: &str) -> Result<Option<T>, Fault> {
        let parse =
            |text: &str| text.parse().map_err(|_| invalid(format!("`{name}` must be {expected}, not `{text}`")));
        self.text(name).map(parse).transpose()
    }

    /// Parses a parameter that is a count.
    pub(super) fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>, Fault> {
        self.parsed(name, "a whole number that is not negative")
    }

    /// Returns the names in a parameter, which may have commas between them or be given by repeating the parameter.
    pub(super) fn names(&self, name: &str) -> Vec<String> {
        let values = self.0.iter().filter(|(key, _)| key == name).flat_map(|(_, value)| value.split(','));
        values.map(str::trim).filter(|name| !name.is_empty()).map(str::to_owned).collect()
    }

    pub(super) fn deleted(&self) -> Result<Deleted, Fault> {
        match self.text("deleted") {
            None => Ok(Deleted::Hide),
            Some("include") => Ok(Deleted::Include),
            Some("only") => Ok(Deleted::Only),
            Some(other) => Err(invalid(format!("`deleted` must be `include` or `only`, not `{other}`"))),
        }
    }

    pub(super) fn measures(&self) -> Vec<Measure> {
        let of = |function: Function| {
            self.names(function.as_str()).into_iter().map(move |column| Measure { function, column })
        };
        Function::ALL.into_iter().flat_map(of).collect()
    }

    pub(super) fn order(&self) -> Vec<Order> {
        let order = |key: String| match key.strip_prefix('-') {
            Some(column) => Order { column: column.to_owned(), descending: true },
            None => Order { column: key, descending: false },
        };
        self.names("sort").into_iter().map(order).collect()
    }

    pub(super) fn filters(&self) -> Result<Vec<Filter>, Fault> {
        self.0.iter().filter_map(|(key, value)| Some(filter(filter_key(key)?, value))).collect()
    }
}

fn filter_key(key: &str) -> Option<&str> {
    key.strip_prefix("filter[")?.strip_suffix(']')
}

fn filter(key: &str, text: &str) -> Result<Filter, Fault> {
    let (column, operator) = key.rsplit_once('.').unwrap_or((key, "eq"));
    if operator == "null" {
        let absent = text.parse().map_err(|_| invalid(format!("`filter[{key}]` must be `true` or `false`")))?;
        let op = if absent { Operator::Eq } else { Operator::Neq };
        return Ok(Filter { column: column.to_owned(), op, value: Value::Null });
    }
    let Some((_, op)) = Operator::NAMES.into_iter().find(|(name, _)| *name == operator) else {
        let known = Operator::NAMES.map(|(name, _)| name).join(", ");
        return Err(invalid(format!("`filter[{key}]` has no known operator; use one of {known}, null")));
    };
    let value = match op {
        // A JSON list is the way to name values that hold commas.
        Operator::In | Operator::NotIn => match serde_json::from_str(text) {
            Ok(Value::Array(items)) => items.into(),
            _ => text.split(',').filter(|_| !text.is_empty()).collect(),
        },
        _ => text.into(),
    };
    Ok(Filter { column: column.to_owned(), op, value })
}

fn invalid(message: String) -> Fault {
    Fault::new(Code::INVALID_QUERY, message)
}
