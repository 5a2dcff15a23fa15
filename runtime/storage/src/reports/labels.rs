//! The words that a tenant's links use.

use runnel_db::params;

use crate::{Result, Tx};

/// Enough links to meet the words in common use.
const SAMPLE: u32 = 20_000;
/// More than a list of suggestions can show.
const MAX_LABELS: u32 = 100;

/// The most used first.
#[derive(Debug)]
pub struct LinkLabels {
    /// The types of entities, at either end.
    pub types: Vec<String>,
    /// The relations.
    pub relations: Vec<String>,
}

/// Those of one namespace, or of all.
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
