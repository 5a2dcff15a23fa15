//! The spellings of a table node's `filters`, `order_by` and lists of names.

use std::fmt;

use runnel_sdk::Json;
use runnel_sdk::table::{Filter, Operator, Order};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::{self, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Op {
    #[default]
    Eq,
    Neq,
    Gt,
    Gte,
    Lt,
    Lte,
    Like,
    In,
    NotIn,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Comparison {
    column: String,
    #[serde(default)]
    op: Op,
    value: Json,
}

impl From<Comparison> for Filter {
    fn from(Comparison { column, op, value }: Comparison) -> Self {
        let op = match op {
            Op::Eq => Operator::Eq,
            Op::Neq => Operator::Neq,
            Op::Gt => Operator::Gt,
            Op::Gte => Operator::Gte,
            Op::Lt => Operator::Lt,
            Op::Lte => Operator::Lte,
            Op::Like => Operator::Like,
            Op::In => Operator::OneOf,
            Op::NotIn => Operator::NoneOf,
        };
        Self { column, op, value: value.into_text() }
    }
}

/// A list of `{column, op, value}`, or an object such as `{status: paid, total.gt: 5}`.
#[derive(Default)]
pub struct Filters(pub Vec<Filter>);

impl<'de> Deserialize<'de> for Filters {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

impl<'de> Visitor<'de> for Filters {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object such as {status: paid, total.gt: 5}, or a list of {column, op, value}")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<Self, A::Error> {
        while let Some(comparison) = list.next_element::<Comparison>()? {
            self.0.push(comparison.into());
        }
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = map.next_entry::<String, Json>()? {
            let (column, op) = key.rsplit_once('.').unwrap_or((&key, "eq"));
            let op = Op::deserialize(de::value::StrDeserializer::<A::Error>::new(op))?;
            self.0.push(Comparison { column: column.into(), op, value }.into());
        }
        Ok(self)
    }
}

impl JsonSchema for Filters {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Filters".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        schemars::json_schema!({ "type": ["object", "array"], "items": generator.subschema_for::<Comparison>() })
    }
}

#[derive(Deserialize, JsonSchema, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    Asc,
    Desc,
}

#[derive(Deserialize, JsonSchema)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "expected `total`, `-total`, {column, direction} or a list of those"
)]
pub enum SortKey {
    Short(String),
    Full { column: String, direction: Option<Direction> },
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected `total`, `-total`, {column, direction} or a list of those")]
pub enum OrderBy {
    Several(Vec<SortKey>),
    One(SortKey),
}

impl From<OrderBy> for Vec<Order> {
    fn from(order_by: OrderBy) -> Self {
        let short = |key: &str| {
            let descending = key.strip_prefix('-');
            Order { column: descending.unwrap_or(key).into(), descending: descending.is_some() }
        };
        let orders = |key| match key {
            SortKey::Short(keys) => keys.split(',').map(str::trim).map(short).collect(),
            SortKey::Full { column, direction } => {
                vec![Order { column, descending: direction == Some(Direction::Desc) }]
            }
        };
        match order_by {
            OrderBy::Several(keys) => keys.into_iter().flat_map(orders).collect(),
            OrderBy::One(key) => orders(key),
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected a name, or a list of names")]
pub enum Names {
    Several(Vec<String>),
    One(String),
}

impl Names {
    pub fn list(names: Option<Self>) -> Vec<String> {
        match names {
            Some(Self::Several(names)) => names,
            Some(Self::One(names)) => names.split(',').map(|name| name.trim().to_owned()).collect(),
            None => Vec::new(),
        }
    }
}
