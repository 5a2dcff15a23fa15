//! Reports the entity types and relations that a tenant's links use.

use runnel_db::params;

use crate::{Result, Tx};

/// The number of links that are read, which is enough to find the labels in common use.
const SAMPLE: u32 = 20_000;
/// The most labels of each kind, which is more than a list of suggestions can show.
const MAX_LABELS: u32 = 100;

/// The entity types and relations in use, each sorted with the most used first.
#[derive(Debug)]
pub struct LinkLabels {
    /// The types of entities, at either end.
    pub types: Vec<String>,
    /// The relations of the edges.
    pub relations: Vec<String>,
}

/// Returns the labels of one namespace, or of all namespaces.
pub fn link_labels(tx: &mut Tx, namespace: Option<&str>) -> Result<LinkLabels> {
    let condition = if namespace.is_some() { "namespace = ?" } else { "? IS NULL" };
    let mut most_used = |labels: &str| -> Result<Vec<String>> {
        let sql = format!(
            "WITH sample AS (SELECT from_type, to_type, relation FROM link WHERE {condition} LIMIT {SAMPLE})
             SELECT label FROM ({labels}) GROUP BY label ORDER BY count(*) DESC, label LIMIT {MAX_LABELS}"
        );
        tx.query(&sql, params![namespace])?.into_iter().map(|mut row| Ok(row.next()?)).collect()
    };
    Ok(LinkLabels {
        types: most_used("SELECT from_type AS label FROM sample UNION ALL SELECT to_type FROM sample")?,
        relations: most_used("SELECT relation AS label FROM sample")?,
    })
}
