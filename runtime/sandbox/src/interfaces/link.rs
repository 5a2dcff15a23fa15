//! Implements `runnel:node/link`, with which a node stores and looks up links between entities.

use runnel_storage::links::{Delete, Direction, Edge, Entity, List, ListNamespaces, Lookup, Neighbour, Upsert};

use super::wit::link as wit;
use super::{HostResult, Permission};
use crate::store_data::HostState;

impl wit::Host for HostState {
    async fn upsert(
        &mut self,
        namespace: String,
        source: wit::Entity,
        target: wit::Entity,
        options: wit::UpsertOptions,
    ) -> HostResult<wit::Upserted> {
        self.require(Permission::Link(&namespace))?;
        let wit::UpsertOptions { relation, attributes, idempotency_key } = options;
        let attributes = match attributes {
            Some(attributes) => Some(self.parse_for_storing("attributes", &attributes).await?),
            None => None,
        };
        let (from, to) = (source.into(), target.into());
        let upserted = self.perform(Upsert { namespace, from, to, relation, attributes, idempotency_key }).await?;
        Ok(wit::Upserted { link_id: upserted.link_id.to_string(), created: upserted.created })
    }

    async fn lookup(
        &mut self,
        namespace: String,
        entity: wit::Entity,
        options: wit::LookupOptions,
    ) -> HostResult<Vec<wit::Neighbour>> {
        self.require(Permission::Link(&namespace))?;
        let wit::LookupOptions { direction, relation, to_type, limit } = options;
        let direction = match direction {
            wit::Direction::Forward => Direction::Forward,
            wit::Direction::Reverse => Direction::Reverse,
            wit::Direction::Either => Direction::Either,
        };
        let found =
            self.perform(Lookup { namespace, from: entity.into(), direction, relation, to_type, limit }).await?;
        Ok(self.convert(found, neighbour).await)
    }

    async fn delete(
        &mut self,
        namespace: String,
        selection: wit::Selection,
        idempotency_key: Option<String>,
    ) -> HostResult<u64> {
        self.require(Permission::Link(&namespace))?;
        let wit::Selection { source, target, relation } = selection;
        let (from, to) = (source.map(Into::into), target.map(Into::into));
        self.perform(Delete { namespace, from, to, relation, idempotency_key }).await
    }

    async fn list_edges(&mut self, namespace: String, options: wit::ListOptions) -> HostResult<wit::Page> {
        self.require(Permission::Link(&namespace))?;
        let wit::ListOptions { source_type: from_type, target_type: to_type, relation, limit, cursor } = options;
        let page = self.perform(List { namespace, from_type, to_type, relation, limit, cursor }).await?;
        Ok(wit::Page { items: self.convert(page.items, edge).await, next_cursor: page.next_cursor })
    }

    async fn list_namespaces(&mut self) -> HostResult<Vec<wit::NamespaceCount>> {
        let all = self.perform(ListNamespaces).await?;
        let granted = all.into_iter().filter(|found| self.permits(Permission::Link(&found.namespace)));
        Ok(granted.map(|found| wit::NamespaceCount { namespace: found.namespace, count: found.count }).collect())
    }
}

fn neighbour(Neighbour { link_id, entity, relation, attributes }: Neighbour) -> wit::Neighbour {
    wit::Neighbour { link_id: link_id.to_string(), entity: entity.into(), relation, attributes: attributes.to_string() }
}

fn edge(edge: Edge) -> wit::Edge {
    let Edge { link_id, namespace, from, to, relation, attributes, created_at, updated_at } = edge;
    let (link_id, source, target, attributes) = (link_id.to_string(), from.into(), to.into(), attributes.to_string());
    wit::Edge { link_id, namespace, source, target, relation, attributes, created_at, updated_at }
}

impl From<wit::Entity> for Entity {
    fn from(wit::Entity { type_, id }: wit::Entity) -> Self {
        Self { kind: type_, id }
    }
}

impl From<Entity> for wit::Entity {
    fn from(Entity { kind, id }: Entity) -> Self {
        Self { type_: kind, id }
    }
}
