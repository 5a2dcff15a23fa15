//! Users' typed tables.
//!
//! Each is a STRICT SQL table whose name and column names are generated, so no name that a user chose is ever part
//! of a statement. A write passes three stages: `catalogue` finds the table, `validate` turns the row into checked
//! cells, and `write` stores them. Reads turn filters and sort keys into SQL in `filter` and `order`.

mod catalogue;
mod cell;
mod filter;
mod manage;
mod migrate;
mod order;
mod read;
mod validate;
mod write;

pub use filter::{Filter, Operator, Selection};
pub use manage::{AddColumn, ColumnInfo, Create, Describe, DropTable, List, RemoveColumn, TableInfo};
pub use migrate::deploy;
pub use order::Order;
pub use read::{Count, Get, Query, Rows};
pub use write::{Delete, Insert, InsertBatch, Update, Upsert, Upserted};
