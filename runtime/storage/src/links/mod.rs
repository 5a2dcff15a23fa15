//! Links, which are many-to-many edges between entities that are named by a type and an id.
//!
//! An edge is identified by its namespace, both ends and its relation.

mod read;
mod write;

pub use read::{Direction, List, ListNamespaces, Lookup, Neighbour};
use runnel_db::ToSql;
use runnel_types::{Fault, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use ulid::Ulid;
pub use write::{Delete, Upsert, Upserted};

use crate::data::check;

/// One end of an edge.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entity {
    /// The entity's type.
    #[serde(rename = "type")]
    pub kind: String,
    /// The entity's id within its type.
    pub id: String,
}

impl Entity {
    /// Trims and checks both parts. `field` names the entity in an error.
    fn checked(&self, field: &str) -> Result<Self, Fault> {
        let part = |name, text| check::name(&format!("{field}.{name}"), text).map(str::to_owned);
        Ok(Self { kind: part("type", &self.kind)?, id: part("id", &self.id)? })
    }
}

/// A stored edge.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Edge {
    /// The edge's id. It stays the same until the edge is deleted.
    pub link_id: Ulid,
    /// The namespace's name.
    pub namespace: String,
    /// The entity at which the edge starts.
    pub from: Entity,
    /// The entity at which the edge ends.
    pub to: Entity,
    /// The label that says how the two entities are related.
    pub relation: String,
    /// The edge's attributes, as a JSON object.
    pub attributes: Value,
    /// When the edge was created.
    pub created_at: Timestamp,
    /// When the edge was last written.
    pub updated_at: Timestamp,
}

/// Builds an SQL condition, with its parameters, that each column equals its value. Columns without a value are
/// skipped.
fn matching(criteria: &[(&'static str, Option<&str>)]) -> (String, Vec<runnel_db::Value>) {
    let given = criteria.iter().filter_map(|&(column, value)| Some((format!("{column} = ?"), value?.to_sql())));
    let (terms, values): (Vec<_>, _) = given.unzip();
    (terms.join(" AND "), values)
}
