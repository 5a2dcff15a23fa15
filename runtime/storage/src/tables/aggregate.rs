//! Computes sums, minimums, maximums and averages, over all matching rows or by group.

use runnel_db::Row;
use runnel_flow::ColumnType;
use runnel_types::Fault;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::access::Deleted;
use super::decimal::Decimal;
use super::filter::{invalid_query, require_sortable};
use super::read::{self, MAX_ROWS};
use super::table::Field;
use super::{Filter, catalogue, cell};
use crate::data::paging;
use crate::{Actor, Error, Operation, Result, Tx};

/// The most measures, and the most columns to group by, in one query. The sum of a decimal column takes six of SQLite's
/// 2,000 result columns.
const MAX_COLUMNS: usize = 100;

/// An aggregate function over a column's values. Rows without a value are left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Function {
    /// The sum of the values, which is 0 if there are none.
    Sum,
    /// The smallest value.
    Min,
    /// The largest value.
    Max,
    /// The arithmetic mean of the values.
    Avg,
}

impl Function {
    /// Every function.
    pub const ALL: [Self; 4] = [Self::Sum, Self::Min, Self::Max, Self::Avg];

    /// Returns the function's name in the API and in SQL.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Sum => "sum",
            Self::Min => "min",
            Self::Max => "max",
            Self::Avg => "avg",
        }
    }
}

/// An aggregate function applied to one column.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Measure {
    /// The function to apply.
    pub function: Function,
    /// The column's name.
    pub column: String,
}

/// Computes measures for each group of the matching rows.
#[derive(Clone, Debug, Default)]
pub struct Aggregate {
    /// The table's name.
    pub table: String,
    /// The filters that a row must all pass.
    pub filters: Vec<Filter>,
    /// Rows with equal values in these columns form a group. If the list is empty, all rows form one group.
    pub group_by: Vec<String>,
    /// The measures to compute. The number of rows is always computed.
    pub measures: Vec<Measure>,
    /// The most groups to return, from 1 to 1,000. The default is 1,000.
    pub limit: Option<u32>,
    /// How many groups to skip.
    pub offset: Option<u64>,
    /// Whether soft-deleted rows count.
    pub deleted: Deleted,
}

/// The result of [`Aggregate`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Groups {
    /// The groups, sorted by their values, each as `{group: {COLUMN: VALUE}, count, sum: {COLUMN: VALUE}, ...}`.
    pub groups: Vec<Value>,
    /// Whether further groups follow.
    pub has_more: bool,
}

impl Operation for Aggregate {
    type Output = Groups;
    const NAME: &'static str = "table.aggregate";
    const WRITES: bool = false;
    const SCANS: bool = true;

    fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<Groups> {
        let table = catalogue::table_for(tx, &self.table, actor)?;
        let rows = read::matching(tx, actor, &table, &self.filters, self.deleted)?;
        if self.group_by.len().max(self.measures.len()) > MAX_COLUMNS {
            return Err(
                invalid_query(format!("a query may group by {MAX_COLUMNS} columns and have as many figures")).into()
            );
        }
        let limit =
            paging::limit(self.limit.or(Some(MAX_ROWS)), MAX_ROWS).map_err(|fault| invalid_query(fault.message))?;
        let keys =
            self.group_by.iter().map(|name| require_sortable(table.field(name)?)).collect::<Result<Vec<_>, _>>()?;
        let fields = self.measures.iter().map(|measure| table.field(&measure.column)).collect::<Result<Vec<_>, _>>()?;

        let mut selected: Vec<_> = keys.iter().map(|key| cell::select_expression(*key)).collect();
        selected.push("count(*)".into());
        for (measure, field) in self.measures.iter().zip(&fields) {
            selected.extend(measure_expressions(measure.function, *field)?);
        }
        let names = keys.iter().map(|key| key.sql_name).collect::<Vec<_>>().join(", ");
        let grouping = if keys.is_empty() { String::new() } else { format!(" GROUP BY {names} ORDER BY {names}") };
        let (selected, offset) = (selected.join(", "), self.offset.unwrap_or(0).min(i64::MAX as u64));
        let select =
            format!("SELECT {selected} FROM {}{}{grouping} LIMIT ? OFFSET {offset}", table.sql_name, rows.clause());
        let fetched = match paging::fetch(tx, &select, &rows.values, limit) {
            Err(Error::Database(runnel_db::Error::Statement(cause))) if cause.contains("integer overflow") => {
                return Err(overflow().into());
            }
            fetched => fetched?,
        };

        let group = |mut row: Row| {
            let key = |(name, key): (&String, &Field<'_>)| Ok((name.clone(), cell::decode(*key, row.next()?)?));
            let values = self.group_by.iter().zip(&keys).map(key).collect::<Result<Map<_, _>>>()?;
            let mut group = json!({ "group": values, "count": row.next::<u64>()? });
            for (Measure { function, column }, field) in self.measures.iter().zip(&fields) {
                group[function.as_str()][column] = read_measure(*function, *field, &mut row)?;
            }
            Ok(group)
        };
        Ok(Groups { groups: fetched.rows.into_iter().map(group).collect::<Result<_>>()?, has_more: fetched.more })
    }

    fn is_quick(&self, tx: &mut Tx) -> Result<bool> {
        read::is_quick(tx, &self.table, &self.filters)
    }
}

/// Returns the SQL expressions to select for one measure. [`read_measure`] reads their results.
fn measure_expressions(function: Function, field: Field<'_>) -> Result<Vec<String>, Fault> {
    let column = field.sql_name;
    let call = format!("{}({column})", function.as_str());
    match (function, field.kind) {
        (Function::Min | Function::Max, _) => {
            Ok(vec![cell::select_expression(Field { sql_name: &call, ..require_sortable(field)? })])
        }
        (_, Some(ColumnType::Decimal)) => {
            Ok([format!("count({column})")].into_iter().chain(Decimal::partial_sums(column)).collect())
        }
        (Function::Sum, Some(ColumnType::Int | ColumnType::Number)) => Ok(vec![format!("coalesce({call}, 0)")]),
        (Function::Avg, Some(ColumnType::Int | ColumnType::Number)) => Ok(vec![call]),
        _ => Err(invalid_query(format!(
            "`{}` needs a column of numbers, which `{}` is not",
            function.as_str(),
            field.name
        ))),
    }
}

fn read_measure(function: Function, field: Field<'_>, row: &mut Row) -> Result<Value> {
    if field.kind != Some(ColumnType::Decimal) || matches!(function, Function::Min | Function::Max) {
        return match row.next()? {
            runnel_db::Value::Real(float) if !float.is_finite() => Err(overflow().into()),
            // A whole result is returned as an integer, as it would be in a row.
            runnel_db::Value::Real(float) => {
                cell::decode(field, cell::encode(ColumnType::Number, &float.into()).unwrap_or(runnel_db::Value::Null))
            }
            value => cell::decode(field, value),
        };
    }
    let count = row.next()?;
    let sum =
        Decimal::sum([row.next()?, row.next()?, row.next()?, row.next()?, row.next()?], count).ok_or_else(overflow)?;
    let value = if function == Function::Sum { Some(sum) } else { (count > 0).then(|| sum.divided_by(count)) };
    Ok(value.map(|decimal| decimal.to_text(field.precision)).into())
}

fn overflow() -> Fault {
    invalid_query("a sum is too large for its column's type; narrow the filters, or group the rows")
}
