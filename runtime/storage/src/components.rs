//! Stores a tenant's custom WebAssembly components by digest.

use runnel_db::params;
use runnel_flow::NodeType;
use runnel_types::Code;

use crate::encoding::{from_text, to_text};
use crate::error::refuse;
use crate::{Result, Tx};

/// Content is stored in parts of this size, since a remote database limits the size of requests and responses.
const PART_BYTES: usize = 1 << 20;

/// Stores a component, unless it is already stored.
pub fn put(tx: &mut Tx, digest: &str, node_types: &[NodeType], content: &[u8]) -> Result<()> {
    let now = tx.now();
    if tx.execute("INSERT OR IGNORE INTO component VALUES (?, ?, ?)", params![digest, to_text(&node_types)?, now])? > 0
    {
        for (number, part) in content.chunks(PART_BYTES).enumerate() {
            tx.execute("INSERT INTO component_part VALUES (?, ?, ?)", params![digest, number, part])?;
        }
    }
    Ok(())
}

/// Returns the node types that a component provides, or `None` if it is not stored.
pub fn node_types(tx: &mut Tx, digest: &str) -> Result<Option<Vec<NodeType>>> {
    let row = tx.query_one("SELECT node_types FROM component WHERE digest = ?", params![digest])?;
    row.map(|mut row| from_text(row.next()?)).transpose()
}

/// Lists digests with their node types, newest first.
pub fn list(tx: &mut Tx) -> Result<Vec<(String, Vec<NodeType>)>> {
    let rows = tx.query("SELECT digest, node_types FROM component ORDER BY created_at DESC", params![])?;
    rows.into_iter().map(|mut row| Ok((row.next()?, from_text(row.next()?)?))).collect()
}

/// Reads a component's bytes.
pub fn content(tx: &mut Tx, digest: &str) -> Result<Vec<u8>> {
    let mut content = Vec::new();
    for number in 0_u32.. {
        match tx
            .query_one("SELECT content FROM component_part WHERE digest = ? AND part = ?", params![digest, number])?
        {
            Some(mut row) => content.extend(row.next::<Vec<u8>>()?),
            None if number == 0 => {
                return refuse(Code::COMPONENT_NOT_FOUND, format!("component {digest} has not been uploaded"));
            }
            None => break,
        }
    }
    Ok(content)
}
