//! Users' typed tables.
//!
//! Each is a STRICT SQL table whose name and column names are generated, so no name that a user chose is ever part
//! of a statement. `catalogue` finds a table, and `schema` changes one.
//!
//! A write to a table without features is checked by `validate` and is one statement of `statements`. Any other goes
//! row by row through `pipeline`, and each change is told to `change`. Reads turn filters and sort keys into SQL in
//! `filter` and `order`, narrowed by `access`.

mod access;
mod aggregate;
mod audit;
mod behaviour;
mod catalogue;
mod cell;
mod change;
mod decimal;
mod filter;
mod include;
mod info;
mod order;
mod pipeline;
mod read;
mod schema;
mod statements;
mod table;
mod transfer;
mod validate;
mod write;

pub use access::{Confined, Deleted};
pub use aggregate::{Aggregate, Function, Groups, Measure};
pub use audit::{AuditEntry, AuditTrail};
pub(crate) use catalogue::{any_asks_first, table as find};
pub use change::ChangeKind;
pub(crate) use change::RowChange;
pub use filter::{Filter, Operator, Selection};
pub use info::{ColumnInfo, Describe, List, TableInfo};
pub use order::Order;
pub use read::{Count, Get, Query, Rows};
pub use schema::{SchemaChange, SchemaChangeKind, SchemaEdit, deploy};
pub(crate) use table::Table;
pub use transfer::{Export, Import, Imported};
pub use write::{
    Delete, Insert, InsertBatch, Load, Place, Purge, Restore, Save, Saved, Target, Update, Upsert, Upserted,
};
