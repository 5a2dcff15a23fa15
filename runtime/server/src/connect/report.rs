//! Converts the messages of `ReportService` to calls of the host, and back.

use runnel_host::Result;
use runnel_host::api::reports::{self, Bucket, Hit, Search};
use runnel_host::api::runs::{Filter, Status};
use runnel_types::{Code, Fault, Timestamp};

use super::execution::summary;
use super::{Api, MethodContext, each};
use crate::convert;
use crate::proto::*;

impl ReportService for Api {
    methods! {
        execution_search(ExecutionSearchRequest),
        execution_stats(ExecutionStatsRequest),
        trigger_stats(TriggerStatsRequest),
        tenant_usage(TenantUsageRequest),
        link_labels(LinkLabelsRequest),
    }
}

async fn execution_search(context: MethodContext, request: ExecutionSearchRequest) -> Result<ExecutionSearchResponse> {
    let filter = Filter {
        flow: request.flow,
        version: request.version,
        tag: request.tag,
        status: request.status.map(|status| convert::status(&status, Status::parse, Status::NAMES)).transpose()?,
        trigger_id: request.trigger_id.map(|id| convert::id(convert::TRIGGER, &id)).transpose()?,
        ..Filter::default()
    };
    let (since, until) = (time("since", request.since)?, time("until", request.until)?);
    let (search, page) =
        (Search { filter, since, until, text: request.text }, convert::page(request.limit, request.cursor));
    let found = reports::search(&context.access, search, page).await?;
    let hits = each(found.hits, |Hit { run, excerpt }| {
        let (place, excerpt) = excerpt.map(|excerpt| (excerpt.place.into(), excerpt.text)).unwrap_or_default();
        ExecutionHit { execution: Some(summary(run)).into(), place, excerpt }
    });
    Ok(ExecutionSearchResponse { hits, next_cursor: found.next_cursor.map(String::from), scanned: found.scanned })
}

async fn execution_stats(context: MethodContext, request: ExecutionStatsRequest) -> Result<ExecutionStatsResponse> {
    let [seconds, count] = [request.bucket_seconds, request.buckets].map(|given| if given == 0 { 60 } else { given });
    let buckets = reports::run_stats(&context.access, request.flow, seconds, count).await?;
    let buckets = each(buckets, |Bucket { start, runs, failed, durations }| {
        let percentile =
            |percent: usize| durations.get((durations.len() * percent).div_ceil(100).checked_sub(1)?).copied();
        ExecutionBucket { start: convert::time(start), runs, failed, p50_ms: percentile(50), p95_ms: percentile(95) }
    });
    Ok(ExecutionStatsResponse { buckets })
}

async fn trigger_stats(context: MethodContext, request: TriggerStatsRequest) -> Result<TriggerStatsResponse> {
    let found = reports::trigger_activity(&context.access, request.flow).await?;
    let triggers = found.into_iter().map(|(id, activity)| TriggerActivity {
        trigger_id: id.into(),
        events_last_hour: activity.events,
        estimated: activity.estimated,
        last_failure: activity.last_failure.map(summary).into(),
    });
    Ok(TriggerStatsResponse { triggers: triggers.collect() })
}

async fn tenant_usage(context: MethodContext, _: TenantUsageRequest) -> Result<TenantUsageResponse> {
    let usage = reports::usage(&context.access).await?;
    let used = usage.used.into_iter().map(|(limit, count)| (limit.to_owned(), count)).collect();
    Ok(TenantUsageResponse { used, database_bytes: usage.database_bytes })
}

async fn link_labels(context: MethodContext, request: LinkLabelsRequest) -> Result<LinkLabelsResponse> {
    let labels = reports::link_labels(&context.access, request.namespace).await?;
    Ok(LinkLabelsResponse { types: labels.types, relations: labels.relations })
}

fn time(field: &str, text: Option<String>) -> Result<Option<Timestamp>> {
    let read = |text: String| {
        text.parse().map(jiff::Timestamp::as_millisecond).map_err(|_| {
            Fault::new(
                Code::VALIDATION_ERROR,
                format!("`{field}` is `{text}`; write a time such as 2026-01-31T09:00:00Z"),
            )
        })
    };
    text.map(read).transpose()
}
