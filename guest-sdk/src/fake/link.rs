//! The `link` interface in memory.

use super::{MAX_LIMIT, NamespaceCount, Result, count_namespaces, invalid, limit, name, object, once, page, with};
use crate::wit::link::{
    Direction, Edge, Entity, ListOptions, LookupOptions, Neighbour, Page, Selection, UpsertOptions, Upserted,
};

fn checked(entity: &Entity) -> Result<Entity> {
    Ok(Entity::new(name("type", &entity.type_)?, name("id", &entity.id)?))
}

fn allows<T: PartialEq>(filter: &Option<T>, value: &T) -> bool {
    filter.as_ref().is_none_or(|wanted| wanted == value)
}

fn edges(namespace: &str) -> Result<Vec<Edge>> {
    let namespace = name("namespace", namespace)?;
    Ok(with(|state| state.edges.iter().filter(|edge| edge.namespace == namespace).cloned().collect()))
}

pub fn upsert(namespace: &str, source: &Entity, target: &Entity, options: &UpsertOptions) -> Result<Upserted> {
    let relation = name("relation", options.relation.as_deref().unwrap_or("related"))?;
    let attributes = options.attributes.clone().unwrap_or_else(|| "{}".into());
    object(&attributes)?;
    once("links.upsert", namespace, options.idempotency_key.as_deref(), |state| {
        let (namespace, source, target) = (name("namespace", namespace)?, checked(source)?, checked(target)?);
        let same = |edge: &&mut Edge| {
            edge.namespace == namespace && edge.source == source && edge.target == target && edge.relation == relation
        };
        if let Some(edge) = state.edges.iter_mut().find(same) {
            (edge.attributes, edge.updated_at) = (attributes, state.now);
            return Ok(Upserted { link_id: edge.link_id.clone(), created: false });
        }
        let (link_id, created_at, updated_at) = (state.new_id(), state.now, state.now);
        let upserted = Upserted { link_id: link_id.clone(), created: true };
        state.edges.push(Edge { link_id, namespace, source, target, relation, attributes, created_at, updated_at });
        Ok(upserted)
    })
}

pub fn lookup(namespace: &str, entity: &Entity, options: &LookupOptions) -> Result<Vec<Neighbour>> {
    let near = checked(entity)?;
    let neighbour = |edge: Edge| {
        let entity = match options.direction {
            Direction::Forward | Direction::Either if edge.source == near => edge.target,
            Direction::Reverse | Direction::Either if edge.target == near => edge.source,
            _ => return None,
        };
        let wanted = allows(&options.relation, &edge.relation) && allows(&options.to_type, &entity.type_);
        wanted.then_some(Neighbour {
            link_id: edge.link_id,
            entity,
            relation: edge.relation,
            attributes: edge.attributes,
        })
    };
    Ok(edges(namespace)?.into_iter().filter_map(neighbour).take(limit(options.limit, MAX_LIMIT)?).collect())
}

pub fn delete(namespace: &str, selection: &Selection, idempotency_key: Option<&str>) -> Result<u64> {
    if selection.source.is_none() && selection.target.is_none() {
        return Err(invalid("give `from`, `to` or both"));
    }
    let selected = |edge: &mut Edge| {
        edge.namespace == namespace.trim()
            && allows(&selection.source, &edge.source)
            && allows(&selection.target, &edge.target)
            && allows(&selection.relation, &edge.relation)
    };
    once("links.delete", namespace, idempotency_key, |state| Ok(state.edges.extract_if(.., selected).count() as u64))
}

pub fn list_edges(namespace: &str, options: &ListOptions) -> Result<Page> {
    let mut edges = edges(namespace)?;
    edges.retain(|edge| {
        allows(&options.source_type, &edge.source.type_)
            && allows(&options.target_type, &edge.target.type_)
            && allows(&options.relation, &edge.relation)
            && Some(&edge.link_id) > options.cursor.as_ref()
    });
    let (items, next_cursor) = page(edges, limit(options.limit, MAX_LIMIT)?, |edge| &edge.link_id);
    Ok(Page { items, next_cursor })
}

pub fn list_namespaces() -> Result<Vec<NamespaceCount>> {
    Ok(with(|state| count_namespaces(state.edges.iter().map(|edge| &edge.namespace))))
}
