//! Retries one run, or all the failed runs of a flow.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use runnel_storage::executions::retries::{self, Retry, Unretried};
use runnel_storage::executions::{self, Summary};
use runnel_storage::{Error, Tx, deployments};
use runnel_types::{Code, Fault, MIB, Timestamp};
use tokio::time::Instant;
use ulid::Ulid;

use crate::api::Access;
use crate::retry::{self, RetryMode};
use crate::{Result, Tenant};

/// The most runs that one page deals with.
const PAGE_RUNS: u32 = 1000;
/// A page ends after this time, so that its caller can show progress and stop.
const PAGE_TIME: Duration = Duration::from_secs(1);
/// The most retries of all pages that are queued or running at once. A new event never finds more ahead of it.
const MAX_IN_PROGRESS: usize = 128;
/// How many runs are read and planned side by side.
const PLANNED_AT_ONCE: usize = 4;
/// No further retries are planned while this much memory waits to be stored.
const GROUP_BYTES: usize = 16 * MIB;
/// How often to look whether a retry has made room for the next.
const ROOM_CHECK_INTERVAL: Duration = Duration::from_millis(2);

/// Starts a new run with the event of one that failed or was canceled. With `once`, a run is refused if it has been
/// retried before or was not undone completely.
pub async fn retry(access: &Access, id: Ulid, mode: RetryMode, once: bool) -> Result<Summary> {
    let tenant = access.open_as_admin().await?;
    retry::link_stored(&tenant).await?;
    let retry = retry::plan(&tenant, id, mode, once, &tenant.memory.scope()).await?;
    let _reservation = tenant.admission.admit(&tenant.record().limits, false).await?;
    let id = retry.start.id;
    let stored = tenant.write(move |tx| retries::create(tx, retry, once).and_then(|()| executions::summary(tx, id)));
    stored.await.inspect_err(|_| tenant.admission.refund())
}

/// The earliest time at which a run may have failed.
#[derive(Clone, Copy, Debug)]
pub enum Since {
    /// This time.
    Time(Timestamp),
    /// This long before the first page was asked for.
    Age(Duration),
}

/// Asks for one page of the retries of a flow's failed runs.
#[derive(Clone, Debug)]
pub struct RetryAll {
    /// The name of the flow.
    pub flow: String,
    /// The tag that the runs came through, if that matters.
    pub tag: Option<String>,
    /// Runs that failed earlier are left out.
    pub since: Option<Since>,
    /// Where each retry starts.
    pub mode: RetryMode,
    /// Whether the retries are only planned.
    pub dry_run: bool,
    /// The most runs to deal with.
    pub limit: Option<u32>,
    /// The `next_cursor` of the page before.
    pub cursor: Option<String>,
}

/// What one page of [`retry_all`] has done.
#[derive(Debug, Default)]
pub struct RetryPage {
    /// The runs that were retried, each with its retry. In a dry run they have none.
    pub retried: Vec<(Ulid, Option<Ulid>)>,
    /// The runs that cannot be retried in this way, each with the reason.
    pub refused: Vec<(Ulid, Fault)>,
    /// How many selected runs are left for further pages.
    pub remaining: u64,
    /// How many failed runs from this page on are left out because they are sub-flows.
    pub subflows: u64,
    /// The reason why no more retries can be started at present, such as the tenant's hourly limit.
    pub stopped: Option<Fault>,
    /// Where the next page begins, if runs are left.
    pub next_cursor: Option<String>,
}

/// Retries the next of a flow's failed runs that have no retry, oldest first.
///
/// Each retry is stored together with the link from its earlier run. So the caller may stop and start again at any
/// point, and no run is retried twice however many callers there are. Runs that start after the first page are left
/// out, which keeps a retry that fails from being retried by the same series of pages.
pub async fn retry_all(access: &Access, request: RetryAll) -> Result<RetryPage> {
    let tenant = access.open_as_admin().await?;
    retry::link_stored(&tenant).await?;
    let (after, before) = match &request.cursor {
        Some(cursor) => parse_cursor(cursor)?,
        // The retries get their ids from the same source, so theirs are greater even within this millisecond.
        None => (Ulid::nil(), tenant.runs.new_id(tenant.now())),
    };
    let failed_since = match request.since {
        None => Timestamp::MIN,
        Some(Since::Time(time)) => time,
        Some(Since::Age(age)) => {
            before.timestamp_ms().saturating_sub(age.as_millis().try_into().unwrap_or(u64::MAX)) as i64
        }
    };
    let mut selection = Unretried { flow: request.flow, tag: request.tag, failed_since, after, before };
    // Callers take turns page by page, so that together they keep within the limit.
    let mut in_progress = if request.dry_run { None } else { Some(tenant.runs.bulk_retries.lock().await) };
    let (first, limit) = (selection.clone(), request.limit.unwrap_or(PAGE_RUNS).min(PAGE_RUNS));
    let read = move |tx: &mut Tx| {
        deployments::require_flow(tx, &first.flow)?;
        Ok((first.list(tx, limit)?, first.count(tx)?.1))
    };
    let (ids, subflows) = tenant.read(read).await?;

    let (mut page, mut left) = (RetryPage { subflows, ..RetryPage::default() }, &ids[..]);
    let deadline = Instant::now() + PAGE_TIME;
    while !left.is_empty() && page.stopped.is_none() && Instant::now() < deadline {
        let room = in_progress.as_mut().map_or(MAX_IN_PROGRESS, |in_progress| room(&tenant, in_progress));
        let group = &left[..room.min(left.len())];
        let done = retry_group(&tenant, group, request.mode, in_progress.as_deref_mut(), &mut page).await;
        if done == 0 {
            tokio::time::sleep(ROOM_CHECK_INTERVAL).await;
        }
        selection.after = group[..done].last().copied().unwrap_or(selection.after);
        left = &left[done..];
    }
    drop(in_progress);
    let cursor = format!("{}-{before}", selection.after);
    page.remaining = tenant.read(move |tx| selection.count(tx)).await?.0;
    page.next_cursor = (page.remaining > 0).then_some(cursor);
    Ok(page)
}

fn parse_cursor(cursor: &str) -> Result<(Ulid, Ulid)> {
    let ids = cursor.split_once('-').and_then(|(after, before)| after.parse().ok().zip(before.parse().ok()));
    ids.ok_or_else(|| Fault::new(Code::VALIDATION_ERROR, "`cursor` must be the `next_cursor` of an earlier answer"))
}

/// Tells how many more retries may be started now. They never fill more than half of the tenant's queue, nor queue
/// behind each other, so that new events are neither refused nor kept waiting for long.
fn room(tenant: &Tenant, in_progress: &mut Vec<Ulid>) -> usize {
    let limits = &tenant.record().limits;
    let running = usize::try_from(limits.max_concurrent_executions).ok().filter(|limit| *limit > 0);
    let half_queue = tenant.admission.queue_depth(limits).div_ceil(2);
    let (_, queued) = tenant.host.scheduler.load(tenant.id());
    in_progress.retain(|id| tenant.runs.contains(*id));
    let allowed = running.unwrap_or(MAX_IN_PROGRESS).min(MAX_IN_PROGRESS);
    allowed.saturating_sub(in_progress.len()).min(half_queue.saturating_sub(queued))
}

/// Retries the first runs of `ids` in their order, and tells how many it has dealt with. The retries share a commit.
/// A dry run has no `in_progress`.
async fn retry_group(
    tenant: &Arc<Tenant>,
    ids: &[Ulid],
    mode: RetryMode,
    mut in_progress: Option<&mut Vec<Ulid>>,
    page: &mut RetryPage,
) -> usize {
    let plan = |id| async move { (id, retry::plan(tenant, id, mode, true, &tenant.memory.scope()).await) };
    let mut plans = stream::iter(ids.to_vec()).map(plan).buffered(PLANNED_AT_ONCE);
    let (mut writes, mut bytes, mut done) = (Vec::new(), 0, 0);
    while bytes < GROUP_BYTES
        && let Some((id, planned)) = plans.next().await
    {
        match (planned, &mut in_progress) {
            (Ok(_), None) => page.retried.push((id, None)),
            (Ok(retry), Some(in_progress)) => {
                let admitted = match tenant.admission.admit(&tenant.record().limits, false).await {
                    Ok(admitted) => admitted,
                    Err(fault) => {
                        page.stopped = Some(fault).filter(|fault| fault.details["limit"] != "max_queue_depth");
                        break;
                    }
                };
                let Retry { start, memory, .. } = &retry;
                let new_id = start.id;
                bytes += memory.bytes();
                in_progress.push(new_id);
                let write = tenant.database().write(move |tx| retries::create(tx, retry, true));
                writes.push((done, id, new_id, write, admitted));
            }
            // Somebody else has retried the run, or its history has been deleted.
            (Err(Error::Refused(fault)), _) if is_gone(&fault, id) => {}
            (Err(error @ (Error::Refused(_) | Error::Corrupt(_))), _) => page.refused.push((id, error.into())),
            (Err(error), _) => {
                page.stopped = Some(error.into());
                break;
            }
        }
        done += 1;
    }
    drop(plans);
    for (position, id, new_id, write, _admitted) in writes {
        let Err(fault) = write.await.map_err(Fault::from) else {
            page.retried.push((id, Some(new_id)));
            continue;
        };
        tenant.admission.refund();
        if !is_gone(&fault, id) {
            done = done.min(position);
            page.stopped = Some(fault);
        }
    }
    done
}

/// Whether a refusal means that the run `id` itself, as opposed to one of its sub-flows, needs no retry any more.
fn is_gone(fault: &Fault, id: Ulid) -> bool {
    fault.is_any(&[Code::ALREADY_RETRIED, Code::EXECUTION_NOT_FOUND]) && fault.message.contains(&id.to_string())
}
