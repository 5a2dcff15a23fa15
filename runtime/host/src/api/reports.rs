//! Searches and statistics over a tenant's runs and data.

use std::collections::BTreeMap;

use runnel_storage::reports;
pub use runnel_storage::reports::{Bucket, Hit, LinkLabels, Search, SearchResults, TriggerActivity, Usage};
use ulid::Ulid;

use super::{Access, PageRequest};
use crate::Result;

/// Finds runs by their attributes, their time and the text in their history.
pub async fn search(access: &Access, search: Search, page: PageRequest) -> Result<SearchResults> {
    access.open_as_admin().await?.read_history(move |tx| reports::search(tx, &search, &page)).await
}

/// Counts and times the recent runs of one flow or of all, in `count` buckets of `seconds` each.
pub async fn run_stats(access: &Access, flow: Option<String>, seconds: u32, count: u32) -> Result<Vec<Bucket>> {
    access.open_as_admin().await?.read_history(move |tx| reports::stats(tx, flow.as_deref(), seconds, count)).await
}

/// Gives the recent activity of each of a flow's triggers.
pub async fn trigger_activity(access: &Access, flow: String) -> Result<BTreeMap<Ulid, TriggerActivity>> {
    access.open_as_admin().await?.read_history(move |tx| reports::trigger_activity(tx, &flow)).await
}

/// Tells how much of each of its limits the tenant uses.
pub async fn usage(access: &Access) -> Result<Usage> {
    access.open_as_admin().await?.read_history(reports::usage).await
}

/// Lists the entity types and the relations that occur in the links of one namespace or of all.
pub async fn link_labels(access: &Access, namespace: Option<String>) -> Result<LinkLabels> {
    access.open_as_admin().await?.read_history(move |tx| reports::link_labels(tx, namespace.as_deref())).await
}
