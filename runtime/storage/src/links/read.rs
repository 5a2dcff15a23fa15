//! The operations that read links.

use runnel_db::{Row, ToSql, params};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use ulid::Ulid;

use super::{Edge, Entity, matching};
use crate::data::{NamespaceCount, Page, check, namespace_counts, paging};
use crate::encoding::from_text;
use crate::{Actor, Operation, Result, Tx};

const SELECT: &str = "SELECT id, namespace, from_type, from_id, to_type, to_id, relation, attributes, created_at, updated_at, seq FROM link";

/// Which of an entity's edges to follow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    /// Follows the edges that start at the entity.
    #[default]
    Forward,
    /// Follows the edges that end at the entity.
    Reverse,
    /// Follows edges in both directions, and returns each edge once.
    Either,
}

/// The far end of an edge.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Neighbour {
    /// The edge's id.
    pub link_id: Ulid,
    /// The entity at the far end.
    pub entity: Entity,
    /// The edge's relation.
    pub relation: String,
    /// The edge's attributes.
    pub attributes: Value,
}

/// Finds an entity's neighbours, oldest edge first.
#[derive(Clone, Debug, Default)]
pub struct Lookup {
    /// The namespace's name.
    pub namespace: String,
    /// The entity whose neighbours are looked up.
    pub from: Entity,
    /// Which edges to follow.
    pub direction: Direction,
    /// If set, only edges with this relation are followed.
    pub relation: Option<String>,
    /// If set, only neighbours of this type are returned, whichever the direction.
    pub to_type: Option<String>,
    /// The most items to return, from 1 to 200. The default is 100.
    pub limit: Option<u32>,
}

impl Operation for Lookup {
    type Output = Vec<Neighbour>;
    const NAME: &'static str = "links.lookup";
    const WRITES: bool = false;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<Vec<Neighbour>> {
        let namespace = check::name("namespace", &self.namespace)?;
        let near = self.from.checked("from")?;
        let relation = check::optional_name("relation", &self.relation)?;
        let far_type = check::optional_name("to_type", &self.to_type)?;
        let limit = paging::limit(self.limit, paging::MAX_ITEMS)?;

        let (forward, reverse) = (["from_type", "from_id", "to_type"], ["to_type", "to_id", "from_type"]);
        let sides = match self.direction {
            Direction::Forward => vec![forward],
            Direction::Reverse => vec![reverse],
            Direction::Either => vec![forward, reverse],
        };
        let (mut selects, mut values) = (Vec::new(), Vec::new());
        for [near_type_column, near_id_column, far_type_column] in sides {
            let (condition, side_values) = matching(&[
                ("namespace", Some(namespace)),
                (near_type_column, Some(&near.kind)),
                (near_id_column, Some(&near.id)),
                (far_type_column, far_type),
                ("relation", relation),
            ]);
            selects.push(format!("SELECT seq FROM (SELECT seq FROM link WHERE {condition} ORDER BY seq LIMIT ?)"));
            values.extend(side_values.into_iter().chain([limit.to_sql()]));
        }
        // An edge from an entity to itself matches in both directions, and `IN` returns it only once.
        let select = format!("{SELECT} WHERE seq IN ({}) ORDER BY seq LIMIT ?", selects.join(" UNION ALL "));
        let neighbour = |mut row| {
            let Edge { link_id, from, to, relation, attributes, .. } = edge(&mut row)?;
            Ok(Neighbour { link_id, entity: if from == near { to } else { from }, relation, attributes })
        };
        paging::fetch(tx, &select, &values, limit)?.require_complete(limit)?.rows.into_iter().map(neighbour).collect()
    }
}

/// Lists a namespace's edges, oldest first.
#[derive(Clone, Debug, Default)]
pub struct List {
    /// The namespace's name.
    pub namespace: String,
    /// If set, only edges that start at an entity of this type are listed.
    pub from_type: Option<String>,
    /// If set, only edges that end at an entity of this type are listed.
    pub to_type: Option<String>,
    /// If set, only edges with this relation are listed.
    pub relation: Option<String>,
    /// The most items to return, from 1 to 200. The default is 100.
    pub limit: Option<u32>,
    /// The `next_cursor` of the previous page.
    pub cursor: Option<String>,
}

impl Operation for List {
    type Output = Page<Edge>;
    const NAME: &'static str = "links.list";
    const WRITES: bool = false;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<Page<Edge>> {
        let (condition, mut values) = matching(&[
            ("namespace", Some(check::name("namespace", &self.namespace)?)),
            ("from_type", check::optional_name("left_type", &self.from_type)?),
            ("to_type", check::optional_name("right_type", &self.to_type)?),
            ("relation", check::optional_name("relation", &self.relation)?),
        ]);
        values.push(paging::decode_cursor::<i64>(Self::NAME, &self.cursor)?.unwrap_or(0).to_sql());
        let limit = paging::limit(self.limit, paging::MAX_ITEMS)?;
        // With any other index, each page would sort all the edges of a type again.
        let select =
            format!("{SELECT} INDEXED BY link_by_namespace WHERE {condition} AND seq > ? ORDER BY seq LIMIT ?");
        paging::fetch(tx, &select, &values, limit)?
            .into_page(Self::NAME, |mut row| Ok((edge(&mut row)?, row.next::<i64>()?)))
    }
}

/// Lists the namespaces that hold edges, in order of name.
#[derive(Clone, Copy, Debug, Default)]
pub struct ListNamespaces;

impl Operation for ListNamespaces {
    type Output = Vec<NamespaceCount>;
    const NAME: &'static str = "links.list_namespaces";
    const WRITES: bool = false;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<Vec<NamespaceCount>> {
        namespace_counts(
            tx.query("SELECT namespace, count(*) FROM link GROUP BY namespace ORDER BY namespace", params![])?,
        )
    }
}

fn edge(row: &mut Row) -> Result<Edge> {
    Ok(Edge {
        link_id: row.next()?,
        namespace: row.next()?,
        from: Entity { kind: row.next()?, id: row.next()? },
        to: Entity { kind: row.next()?, id: row.next()? },
        relation: row.next()?,
        attributes: from_text(row.next()?)?,
        created_at: row.next()?,
        updated_at: row.next()?,
    })
}
