//! Users' tables.

pub use runnel_storage::tables::SchemaEdit;

use super::Access;
use crate::{Result, ddl};

/// Creates or drops a table, or adds or removes a column.
pub async fn edit_schema(access: &Access, edit: SchemaEdit) -> Result<()> {
    ddl::migrate(&*access.open_as_admin().await?, move |tx| Ok(((), edit.apply(tx)?))).await.map(drop)
}
