//! Scheduled backups. One task backs up each tenant that this instance is responsible for, one tenant at a time.
//!
//! The files in the folder are the only record of what has been done. So the schedule survives a restart, and instances
//! that share the folder do not repeat each other's work. A backup reads the database directly, and opens no tenant.

mod folder;

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use runnel_control::{Provider, Tenant as Record};
use runnel_storage::backup::BackupName;
use runnel_types::{Code, Timestamp};
use tokio::time::{Instant, sleep};
use ulid::Ulid;

use self::folder::Files;
use super::{Host, blocking};
use crate::Result;

/// The folder is listed ten times in each period, or else this often.
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(30);
/// A failed backup is tried again after one period, or else after this time.
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(300);
/// A snapshot of a remote database that fails after this long has probably met the server's limit on a transaction.
const LONG_TRANSACTION: Duration = Duration::from_secs(4);
/// What a backup holds at once: a chunk of rows in two forms, and the compressor's window.
const BUFFER_BYTES: usize = 8 << 20;

/// The settings of scheduled backups.
#[derive(Clone, Debug)]
pub struct BackupSchedule {
    /// The folder that the backups are written to.
    pub folder: PathBuf,
    /// The time from one backup of a tenant to the next.
    pub every: Duration,
    /// How many backups of each tenant are kept.
    pub keep: usize,
}

/// For each tenant whose last backup failed, the time of the next attempt.
type Retries = HashMap<Ulid, Instant>;

pub(super) async fn run(host: Arc<Host>, schedule: BackupSchedule) {
    let (poll_interval, mut retries) = (MAX_POLL_INTERVAL.min(schedule.every / 10), Retries::new());
    loop {
        let started = Instant::now();
        let due = find_due(&host, &schedule, &retries).await;
        // The list is made again from time to time, so that failing tenants do not hold up those that become due.
        let (deadline, mut due) = (Instant::now() + MAX_POLL_INTERVAL, due.into_iter());
        while let Some((record, files)) = due.next().filter(|_| Instant::now() < deadline) {
            if !host.record(record.id).is_ok_and(|record| is_ours(&host, &record)) {
                continue;
            }
            match back_up(&host, &schedule, &record, files).await {
                Ok(name) => {
                    tracing::info!(tenant = record.name, file = %name, "a scheduled backup is written and verified");
                    host.backup_times.lock().insert(name.tenant, name.taken_at);
                    retries.remove(&record.id);
                }
                Err(error) => {
                    tracing::error!(tenant = record.name, %error, "a scheduled backup failed; the older ones are kept");
                    retries.insert(record.id, Instant::now() + MAX_RETRY_PAUSE.min(schedule.every));
                }
            }
        }
        retries.retain(|id, _| host.control().tenant_by_id(*id).is_some());
        sleep(poll_interval.saturating_sub(started.elapsed())).await;
    }
}

fn is_ours(host: &Host, record: &Record) -> bool {
    record.deleted_at.is_none() && host.control().is_responsible_for(record)
}

/// Lists the tenants that are due, most urgent first, and updates the times behind the metric of the backups' age.
async fn find_due(host: &Host, schedule: &BackupSchedule, retries: &Retries) -> Vec<(Arc<Record>, Files)> {
    let path = schedule.folder.clone();
    // If the folder cannot be listed, every tenant seems due, and its attempt reports the cause.
    let mut listed = blocking(move || folder::list(&path)).await.unwrap_or_default();
    let (now, every) = (host.now(), Timestamp::try_from(schedule.every.as_millis()).unwrap_or(Timestamp::MAX));
    let (mut times, mut due) = (BTreeMap::new(), Vec::new());
    for record in host.control().tenants().into_iter().filter(|record| is_ours(host, record)) {
        let files = listed.remove(&record.name).unwrap_or_default();
        // A file from the future, after the clock was set back, must not stop the schedule.
        let newest =
            files.finished.iter().rfind(|name| name.id == record.id && name.taken_at <= now.saturating_add(every));
        let last = newest.map_or(record.created_at, |name| name.taken_at);
        // A new server may be about to get an earlier tenant of this name restored. Its own, empty tenant must not
        // provide the newest backup of the name before that, so it waits for one period.
        let is_due = files.finished.is_empty() || now.saturating_sub(last) >= every;
        if is_due && retries.get(&record.id).is_none_or(|retry_at| *retry_at <= Instant::now()) {
            due.push(((retries.get(&record.id).copied(), last), record.clone(), files));
        }
        times.insert(record.name.clone(), last);
    }
    *host.backup_times.lock() = times;
    due.sort_by_key(|(urgency, ..)| *urgency);
    due.into_iter().map(|(_, record, files)| (record, files)).collect()
}

/// Writes and verifies one backup, and only then deletes the tenant's oldest ones.
async fn back_up(host: &Arc<Host>, schedule: &BackupSchedule, record: &Record, files: Files) -> Result<BackupName> {
    let mut memory = host.memory.account(host.reporter.clone()).reservation();
    memory.force_resize(BUFFER_BYTES);
    let name = BackupName { taken_at: host.now(), tenant: record.name.clone(), id: record.id };
    let (path, id) = (schedule.folder.clone(), record.id);
    let stale = files.partial.into_iter().filter(move |name| name.id == id);
    blocking(move || {
        stale.for_each(|name| folder::remove_partial(&path, &name));
        Ok(())
    })
    .await?;
    let written = write(host, schedule, &name).await;
    let BackupSchedule { folder: path, keep, .. } = schedule.clone();
    blocking(move || {
        let finished = written.map_err(Into::into).and_then(|(file, rows)| folder::finish(&path, &name, &file, rows));
        finished.inspect_err(|_| folder::remove_partial(&path, &name))?;
        folder::prune(&path, &name, &files.finished, keep);
        Ok(name)
    })
    .await
}

/// Writes a consistent backup in the way that disturbs the tenant least, and gives the file and the number of rows.
async fn write(host: &Arc<Host>, schedule: &BackupSchedule, name: &BackupName) -> Result<(Arc<File>, u64)> {
    let create = || {
        let (path, name) = (schedule.folder.clone(), name.clone());
        blocking(move || folder::create_partial(&path, &name).map(Arc::new))
    };
    let (id, before) = (name.id, host.record(name.id)?);
    let is_remote = before.placement.provider != Provider::Local;
    if is_remote && !before.may_be_open() {
        // A database server allows only short transactions. None is needed if nobody acquires the lease meanwhile.
        let file = create().await?;
        let rows = host.write_backup(id, false, file.clone()).await?;
        host.refresh().await?;
        if host.record(id)?.fence == before.fence {
            return Ok((file, rows));
        }
    }
    let (file, started) = (create().await?, Instant::now());
    let error = match host.write_backup(id, true, file.clone()).await {
        Ok(rows) => return Ok((file, rows)),
        Err(error) => error,
    };
    let is_too_long = is_remote && error.code == Code::UNAVAILABLE && started.elapsed() >= LONG_TRANSACTION;
    if !is_too_long || host.health(id, false).await.problem.is_some() {
        return Err(error);
    }
    tracing::warn!(tenant = name.tenant, %error, "a backup is too long for one transaction; pausing the tenant");
    let file = create().await?;
    let rows = host.back_up(id, true, file.clone()).await?;
    Ok((file, rows))
}
