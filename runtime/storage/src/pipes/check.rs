//! Checks the pipes of a deploy against the tenant's tables.

use runnel_flow::{Diagnostic, PipeBinding};
use runnel_types::Code;

use crate::tables::List;
use crate::{Actor, Operation, Result, Tx};

/// Checks that each pipe fits its table. Otherwise it fails with `INVALID_FLOW`, listing every mistake.
pub fn check_targets(tx: &mut Tx, pipe_bindings: &[PipeBinding]) -> Result<()> {
    if pipe_bindings.is_empty() {
        return Ok(());
    }
    let tables =
        List.apply(tx, &Actor::Key { name: "deploy".into(), roles: vec![runnel_control::ADMIN_ROLE.into()] })?;
    let check = |binding: &PipeBinding| match tables.iter().find(|table| table.name == binding.table) {
        Some(table) => {
            binding.check(&table.columns.iter().map(|column| column.spec.clone()).collect::<Vec<_>>(), &table.features)
        }
        None => vec![binding.missing_table(tables.iter().map(|table| table.name.as_str()))],
    };
    let mistakes: Vec<_> = pipe_bindings.iter().flat_map(check).collect();
    if mistakes.is_empty() { Ok(()) } else { Err(Diagnostic::to_fault(Code::INVALID_FLOW, &mistakes).into()) }
}
