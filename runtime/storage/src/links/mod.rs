//! Many-to-many edges between things that are named by a type and an id.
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
    /// What sort of thing it is.
    #[serde(rename = "type")]
    pub kind: String,
    /// Which one.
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
    /// Stays the same until the edge is deleted.
    pub link_id: Ulid,
    /// The namespace.
    pub namespace: String,
    /// Where it starts.
    pub from: Entity,
    /// Where it ends.
    pub to: Entity,
    /// What it means.
    pub relation: String,
    /// An object.
    pub attributes: Value,
    /// When it was created.
    pub created_at: Timestamp,
    /// When it was last written.
    pub updated_at: Timestamp,
}

/// The SQL condition that each column equals its value, where one is given, and the parameters for it.
fn matching(criteria: &[(&'static str, Option<&str>)]) -> (String, Vec<runnel_db::Value>) {
    let given = criteria.iter().filter_map(|&(column, value)| Some((format!("{column} = ?"), value?.to_sql())));
    let (terms, values): (Vec<_>, _) = given.unzip();
    (terms.join(" AND "), values)
}
