//! Implements `runnel:node/store`, the tenant's key-value store.

use runnel_storage::store::{Delete, Get, Increment, List, ListNamespaces, Number, Set, StoreEntry, ValueType};

use super::wit::store as wit;
use super::{HostResult, Permission};
use crate::store_data::HostState;

impl wit::Host for HostState {
    async fn get(&mut self, namespace: String, key: String) -> HostResult<Option<wit::Entry>> {
        self.require(Permission::Store(&namespace))?;
        Ok(self.perform(Get { namespace, key }).await?.map(entry))
    }

    async fn set(
        &mut self,
        namespace: String,
        key: String,
        value: String,
        options: wit::SetOptions,
    ) -> HostResult<wit::Written> {
        self.require(Permission::Store(&namespace))?;
        let wit::SetOptions { value_type, ttl_seconds, if_revision, idempotency_key } = options;
        let (value, value_type) = (self.parse_for_storing("value", &value).await?, value_type.map(Into::into));
        let written =
            self.perform(Set { namespace, key, value, value_type, ttl_seconds, if_revision, idempotency_key }).await?;
        Ok(wit::Written { revision: written.revision, created: written.created })
    }

    async fn delete(&mut self, namespace: String, key: String, idempotency_key: Option<String>) -> HostResult<bool> {
        self.require(Permission::Store(&namespace))?;
        self.perform(Delete { namespace, key, idempotency_key }).await
    }

    async fn increment(
        &mut self,
        namespace: String,
        key: String,
        by: wit::Number,
        initial: wit::Number,
        idempotency_key: Option<String>,
    ) -> HostResult<wit::Counter> {
        self.require(Permission::Store(&namespace))?;
        let increment = Increment { namespace, key, by: by.into(), initial: initial.into(), idempotency_key };
        let counter = self.perform(increment).await?;
        Ok(wit::Counter { value: counter.value.into(), revision: counter.revision })
    }

    async fn list_entries(&mut self, namespace: String, options: wit::ListOptions) -> HostResult<wit::Page> {
        self.require(Permission::Store(&namespace))?;
        let wit::ListOptions { prefix, limit, cursor } = options;
        let page = self.perform(List { namespace, prefix, limit, cursor }).await?;
        Ok(wit::Page { items: self.convert(page.items, entry).await, next_cursor: page.next_cursor })
    }

    async fn list_namespaces(&mut self) -> HostResult<Vec<wit::NamespaceCount>> {
        let all = self.perform(ListNamespaces).await?;
        let granted = all.into_iter().filter(|found| self.permits(Permission::Store(&found.namespace)));
        Ok(granted.map(|found| wit::NamespaceCount { namespace: found.namespace, count: found.count }).collect())
    }
}

fn entry(entry: StoreEntry) -> wit::Entry {
    let StoreEntry { store_id, namespace, key, value, value_type, revision, expires_at, created_at, updated_at } =
        entry;
    let (store_id, value, value_type) = (store_id.to_string(), value.to_string(), value_type.into());
    wit::Entry { store_id, namespace, key, value, value_type, revision, expires_at, created_at, updated_at }
}

impl From<wit::ValueType> for ValueType {
    fn from(value_type: wit::ValueType) -> Self {
        match value_type {
            wit::ValueType::String => Self::String,
            wit::ValueType::Number => Self::Number,
            wit::ValueType::Boolean => Self::Boolean,
            wit::ValueType::Json => Self::Json,
        }
    }
}

impl From<ValueType> for wit::ValueType {
    fn from(value_type: ValueType) -> Self {
        match value_type {
            ValueType::String => Self::String,
            ValueType::Number => Self::Number,
            ValueType::Boolean => Self::Boolean,
            ValueType::Json => Self::Json,
        }
    }
}

impl From<wit::Number> for Number {
    fn from(number: wit::Number) -> Self {
        match number {
            wit::Number::Int(number) => Self::Int(number),
            wit::Number::Float(number) => Self::Float(number),
        }
    }
}

impl From<Number> for wit::Number {
    fn from(number: Number) -> Self {
        match number {
            Number::Int(number) => Self::Int(number),
            Number::Float(number) => Self::Float(number),
        }
    }
}
