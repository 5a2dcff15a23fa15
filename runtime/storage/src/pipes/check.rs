//! Checks the pipes of a deploy against the tenant's tables.

use runnel_flow::{Diagnostic, Hookup};
use runnel_types::Code;

use crate::tables::List;
use crate::{Actor, Operation, Result, Tx};

/// Checks that each pipe fits its table. Otherwise it fails with `INVALID_FLOW`, listing every mistake.
// rename: check_targets
pub fn check_hookups(tx: &mut Tx, hookups: &[Hookup]) -> Result<()> {
    if hookups.is_empty() {
        return Ok(());
    }
    let tables =
        List.apply(tx, &Actor::Key { name: "deploy".into(), roles: vec![runnel_control::ADMIN_ROLE.into()] })?;
    let check = |hookup: &Hookup| match tables.iter().find(|table| table.name == hookup.table) {
        Some(table) => {
            hookup.check(&table.columns.iter().map(|column| column.spec.clone()).collect::<Vec<_>>(), &table.features)
        }
        None => vec![hookup.missing_table(tables.iter().map(|table| table.name.as_str()))],
    };
    let mistakes: Vec<_> = hookups.iter().flat_map(check).collect();
    if mistakes.is_empty() { Ok(()) } else { Err(Diagnostic::to_fault(Code::INVALID_FLOW, &mistakes).into()) }
}
