//! Implements `runnel:node/table`, with which a node reads and writes the tenant's tables.

use runnel_storage::Operation;
use runnel_storage::tables::{
    Aggregate, Count, Delete, Deleted, Filter, Function, Get, Insert, InsertBatch, Measure, Operator, Order, Query,
    Restore, Selection, Update, Upsert, WithTableGrants,
};
use runnel_types::Fault;

use super::wit::table as wit;
use super::{HostResult, Permission};
use crate::store_data::HostState;

impl wit::Host for HostState {
    async fn insert(&mut self, table: String, row: String) -> HostResult<String> {
        self.require(Permission::Table(&table))?;
        let row = self.parse_for_storing("row", &row).await?;
        Ok(self.perform_confined(Insert { table, row }).await?.to_string())
    }

    async fn insert_batch(&mut self, table: String, texts: Vec<String>) -> HostResult<Vec<String>> {
        self.require(Permission::Table(&table))?;
        self.move_to_pool_if_large(texts.iter().map(String::len).sum()).await;
        let mut rows = Vec::with_capacity(texts.len());
        for text in texts {
            rows.push(self.parse_for_storing("row", &text).await?);
        }
        Ok(self.perform_confined(InsertBatch { table, rows }).await?.iter().map(ToString::to_string).collect())
    }

    async fn upsert(&mut self, table: String, row: String, key: Option<String>) -> HostResult<wit::Upserted> {
        self.require(Permission::Table(&table))?;
        let row = self.parse_for_storing("row", &row).await?;
        let upserted = self.perform_confined(Upsert { table, row, key }).await?;
        Ok(wit::Upserted { row_id: upserted.row_id.to_string(), created: upserted.created })
    }

    async fn get(&mut self, table: String, id: String, include: Vec<String>) -> HostResult<Option<String>> {
        self.require(Permission::Table(&table))?;
        Ok(self.perform_confined(Get { table, id, include, deleted: Deleted::Hide }).await?.map(|row| row.to_string()))
    }

    async fn query(&mut self, table: String, options: wit::QueryOptions) -> HostResult<wit::Page> {
        self.require(Permission::Table(&table))?;
        let wit::QueryOptions { filters, order_by, limit, offset, cursor, include } = options;
        let filters = self.filters(filters).await?;
        let order_by =
            order_by.into_iter().map(|wit::Order { column, descending }| Order { column, descending }).collect();
        let page = self
            .perform_confined(Query {
                table,
                filters,
                order_by,
                limit,
                offset,
                cursor,
                include,
                deleted: Deleted::Hide,
            })
            .await?;
        let rows = self.convert(page.rows, |row| row.to_string()).await;
        Ok(wit::Page { rows, total: page.total, next_cursor: page.next_cursor })
    }

    async fn update(&mut self, table: String, selection: wit::Selection, changes: String) -> HostResult<u64> {
        self.require(Permission::Table(&table))?;
        let (selection, changes) =
            (self.selection(selection).await?, self.parse_for_storing("changes", &changes).await?);
        self.perform_confined(Update { table, selection, changes }).await
    }

    async fn delete(&mut self, table: String, selection: wit::Selection) -> HostResult<u64> {
        self.require(Permission::Table(&table))?;
        let selection = self.selection(selection).await?;
        self.perform(Delete { table, selection }).await
    }

    async fn aggregate(&mut self, table: String, options: wit::AggregateOptions) -> HostResult<wit::Aggregated> {
        self.require(Permission::Table(&table))?;
        let wit::AggregateOptions { filters, group_by, measures, limit, offset } = options;
        let (filters, measures) = (self.filters(filters).await?, measures.into_iter().map(Measure::from).collect());
        let found = self
            .perform(Aggregate { table, filters, group_by, measures, limit, offset, deleted: Deleted::Hide })
            .await?;
        let groups = self.convert(found.groups, |group| group.to_string()).await;
        Ok(wit::Aggregated { groups, has_more: found.has_more })
    }

    async fn restore(&mut self, table: String, id: String) -> HostResult<bool> {
        self.require(Permission::Table(&table))?;
        self.perform(Restore { table, id }).await
    }

    async fn count(&mut self, table: String, filters: Vec<wit::Filter>) -> HostResult<u64> {
        self.require(Permission::Table(&table))?;
        let filters = self.filters(filters).await?;
        self.perform(Count { table, filters, deleted: Deleted::Hide }).await
    }
}

impl HostState {
    /// Performs an operation that may follow relations to other tables, and confines it to the granted tables.
    async fn perform_confined<O: Operation>(&mut self, operation: O) -> HostResult<O::Output> {
        let granted = self.current_call()?.grants.as_ref().map(|grants| &grants.table);
        match granted.filter(|tables| !tables.iter().any(|table| table == "*")).cloned() {
            Some(tables) => self.perform(WithTableGrants { operation, tables }).await,
            None => self.perform(operation).await,
        }
    }

    async fn selection(&mut self, selection: wit::Selection) -> Result<Selection, Fault> {
        match selection {
            wit::Selection::Id(id) => Ok(Selection::Id(id)),
            wit::Selection::Matching(filters) => self.filters(filters).await.map(Selection::Matching),
        }
    }

    async fn filters(&mut self, given: Vec<wit::Filter>) -> Result<Vec<Filter>, Fault> {
        self.move_to_pool_if_large(given.iter().map(|filter| filter.value.len()).sum()).await;
        let mut filters = Vec::with_capacity(given.len());
        for wit::Filter { column, op, value } in given {
            filters.push(Filter { column, op: op.into(), value: self.parse("filter value", &value).await? });
        }
        Ok(filters)
    }
}

impl From<wit::Operator> for Operator {
    fn from(operator: wit::Operator) -> Self {
        match operator {
            wit::Operator::Eq => Self::Eq,
            wit::Operator::Neq => Self::Neq,
            wit::Operator::Gt => Self::Gt,
            wit::Operator::Gte => Self::Gte,
            wit::Operator::Lt => Self::Lt,
            wit::Operator::Lte => Self::Lte,
            wit::Operator::Like => Self::Like,
            wit::Operator::OneOf => Self::In,
            wit::Operator::NoneOf => Self::NotIn,
        }
    }
}

impl From<wit::Measure> for Measure {
    fn from(wit::Measure { statistic, column }: wit::Measure) -> Self {
        let function = match statistic {
            wit::Statistic::Sum => Function::Sum,
            wit::Statistic::Min => Function::Min,
            wit::Statistic::Max => Function::Max,
            wit::Statistic::Avg => Function::Avg,
        };
        Self { function, column }
    }
}
