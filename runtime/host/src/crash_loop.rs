//! Ends a crash loop, by recovering a suspect run while the process executes no other.
//!
//! [`crashes::review`] names the suspects when a tenant is opened. They are kept out of the scheduler's queue and
//! started from here, one at a time:
//!
//! 1. The first suspect of a process gets a *trial*. The scheduler is paused, the process idles for a moment to show
//!    that it can live without the run, and the run is then executed alone. Each stage is recorded beforehand, so the
//!    next review knows in which one the process ended.
//! 2. Other runs must not wait for one trial after another, so the remaining suspects are started beside them, a moment
//!    apart.
//!
//! A file in the data folder names the suspect that was started last. If the next process finds that file, it starts
//! with its scheduler paused, so that no other run gets ahead of the trial, and it gives the trial to that suspect.

use std::path::PathBuf;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;
use runnel_storage::Tx;
use runnel_storage::executions::crashes::{self, Stage, Suspect};
use runnel_storage::quota::exempt;
use runnel_types::{LimitWait, Timestamp};
use tokio::time::{Instant, sleep, timeout};
use ulid::Ulid;

use crate::scheduler::Pause;
use crate::{Host, Tenant};

/// The name under which waits and failed runs are reported.
const LIMIT: &str = "crash_loop";
/// The file in the data folder that holds the ids of the last started suspect's tenant and run.
const LAST_STARTED_FILE: &str = "suspect";
/// How long a new process keeps its scheduler paused for the last started suspect to turn up.
const STARTUP_PAUSE: Duration = Duration::from_secs(5);
/// How long other suspects leave the trial to the one that was started last.
const HEAD_START: Duration = Duration::from_secs(1);
/// How long a trial waits for the runs in progress to end.
const DRAIN_TIME: Duration = Duration::from_secs(5);
/// How long the process must live without any run before a suspect is started.
const IDLE_TIME: Duration = Duration::from_secs(2);
/// How long a suspect runs alone. The time doubles with each exit that no trial has explained, up to the maximum.
const ALONE_TIME: Duration = Duration::from_secs(10);
const MAX_ALONE_TIME: Duration = Duration::from_secs(60);
/// The time between the starts of the remaining suspects, and the time after which all that are left start at once.
const SPACING: Duration = Duration::from_secs(1);
const MAX_SPACING_TIME: Duration = Duration::from_secs(30);
/// How long a trial waits for a write to the suspect's database.
const WRITE_TIME: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Tells this process from every other. Hosts that follow each other in one process have not seen it end.
static PROCESS: LazyLock<Ulid> = LazyLock::new(Ulid::generate);

/// The host's state for recovering suspects. The host calls [`start`] once, and [`Self::on_shutdown`] when it stops.
pub(crate) struct SuspectQueue {
    file: PathBuf,
    /// The tenant and the run that the previous process started last, if it ended while that run was in memory.
    previous: Option<(Ulid, Ulid)>,
    startup_pause: Mutex<Option<(Pause, LimitWait)>>,
    /// The run that the file names now.
    last_started: Mutex<Option<Ulid>>,
    /// A suspect holds this lock for its turn. Once the trial is over, it has the time at which the spacing ends.
    turn: tokio::sync::Mutex<Option<Instant>>,
}

/// The time before which a tenant's runs were created that an earlier process may have left unfinished, or else 0.
#[derive(Default)]
pub(crate) struct LeftoverRuns(AtomicI64);

impl SuspectQueue {
    pub(crate) fn new(control: &runnel_control::Control) -> Self {
        let file = control.data_file(LAST_STARTED_FILE);
        let text = std::fs::read_to_string(&file).unwrap_or_default();
        let previous = text.split_once(' ').and_then(|(tenant, run)| tenant.parse().ok().zip(run.parse().ok()));
        let _ = std::fs::remove_file(&file);
        let (startup_pause, last_started, turn) = Default::default();
        Self { file, previous, startup_pause, last_started, turn }
    }

    pub(crate) fn on_shutdown(&self) {
        self.forget_if(|_| true);
    }

    /// Names a suspect in the file. The file need only outlast the process, so it is not synced.
    fn remember(&self, tenant: Ulid, run: Ulid) {
        let mut last_started = self.last_started.lock();
        *last_started = Some(run);
        if let Err(error) = std::fs::write(&self.file, format!("{tenant} {run}")) {
            tracing::warn!(file = %self.file.display(), %error, "cannot record which run is being recovered");
        }
    }

    fn forget_if(&self, matches: impl FnOnce(Ulid) -> bool) {
        let mut last_started = self.last_started.lock();
        if last_started.take_if(|run| matches(*run)).is_some() {
            let _ = std::fs::remove_file(&self.file);
        }
    }

    fn end_startup_pause(&self) {
        let pause = self.startup_pause.lock().take();
        drop(pause);
    }
}

/// Pauses the scheduler of a new host if the previous process ended while it recovered a suspect.
pub(crate) fn start(host: &Arc<Host>) {
    if host.suspects.previous.is_some() {
        *host.suspects.startup_pause.lock() = Some(pause(host));
        let host = host.clone();
        tokio::spawn(async move {
            sleep(STARTUP_PAUSE).await;
            host.suspects.end_startup_pause();
        });
    }
}

/// Reviews the runs of a tenant that is being opened, and takes charge of its suspects.
pub(crate) async fn review(tenant: &Arc<Tenant>) {
    // The tenant must open even if its disk is full. Its runs are then recovered in the ordinary way.
    let review = tenant.write(exempt(|tx| crashes::review(tx, *PROCESS))).await.unwrap_or_else(|error| {
        tracing::warn!(tenant = tenant.name(), %error, "cannot check the tenant's runs for a crash loop");
        crashes::Review::default()
    });
    if review.has_unfinished_runs {
        tenant.maintenance.leftover_runs.0.store(tenant.now(), Ordering::Relaxed);
    }
    for run in review.failed {
        tenant.memory.reporter().refused(LIMIT);
        tracing::error!(tenant = tenant.name(), execution = %run, "a run that keeps ending the server is failed");
    }
    let queue = &tenant.host.suspects;
    if review.suspects.is_empty() && queue.previous.is_some_and(|(id, _)| id == tenant.id()) {
        queue.end_startup_pause();
    }
    for suspect in review.suspects.into_iter().filter(|suspect| tenant.runs.hold(suspect.run)) {
        let tenant = tenant.keep_open();
        tokio::spawn(async move { tenant.lifecycle.closing.run_until_cancelled(recover(&tenant, suspect)).await });
    }
}

/// Makes it durable that a run from before the tenant was opened is active. Otherwise a run that ends the process
/// within its first milliseconds would stay queued for ever, and never be suspected.
pub(crate) async fn before_load(tenant: &Tenant, run: Ulid) -> runnel_storage::Result<()> {
    if (run.timestamp_ms() as Timestamp) < tenant.maintenance.leftover_runs.0.load(Ordering::Relaxed) {
        tenant.database().write(exempt(move |tx| crashes::mark_running(tx, run))).await?;
    }
    Ok(())
}

async fn recover(tenant: &Arc<Tenant>, suspect: Suspect) {
    let (queue, run) = (&tenant.host.suspects, suspect.run);
    let wait = tenant.memory.reporter().begin_wait(LIMIT);
    if queue.previous.is_some_and(|(_, previous)| previous != run) {
        sleep(HEAD_START).await;
    }
    let mut turn = queue.turn.lock().await;
    drop(wait);
    queue.remember(tenant.id(), run);
    match *turn {
        None => {
            try_alone(tenant, suspect).await;
            *turn = Some(Instant::now() + MAX_SPACING_TIME);
        }
        Some(end) => {
            tenant.host.scheduler.enqueue(tenant.keep_open(), run);
            wait_until(SPACING.min(end.saturating_duration_since(Instant::now())), || !tenant.runs.contains(run)).await;
        }
    }
    drop(turn);
    while tenant.runs.contains(run) {
        sleep(SPACING).await;
    }
    queue.forget_if(|last| last == run);
}

/// Gives a suspect its trial. If other runs do not end in time, the suspect is queued like any run.
async fn try_alone(tenant: &Arc<Tenant>, Suspect { run, unexplained_exits, is_final_trial }: Suspect) {
    let host = &tenant.host;
    let _pause = pause(host);
    host.suspects.end_startup_pause();
    let alone_time = MAX_ALONE_TIME.min(ALONE_TIME * 2u32.pow(unexplained_exits.min(3)));
    // Before the final trial the process idles for longer than the whole previous trial could last. Whatever kills it
    // at a steady pace, with or without the run, then does so while it idles, and that clears the suspect.
    let idle_time = if is_final_trial { 2 * IDLE_TIME + alone_time } else { IDLE_TIME };
    let is_prepared =
        wait_until(DRAIN_TIME, || host.scheduler.is_idle()).await && prepare(tenant, run, idle_time).await;
    let is_alone = is_prepared && host.scheduler.start_if_idle(tenant.keep_open(), run);
    if is_alone {
        wait_until(alone_time, || host.scheduler.is_idle()).await;
    }
    record(tenant, move |tx| crashes::end_trial(tx, run)).await;
    if !is_alone {
        host.scheduler.enqueue(tenant.keep_open(), run);
    }
}

/// Lets the process idle, and then records that the suspect is about to run alone. It tells whether that succeeded.
async fn prepare(tenant: &Tenant, run: Ulid, idle_time: Duration) -> bool {
    if !record(tenant, move |tx| crashes::enter_stage(tx, run, Stage::Idle)).await {
        return false;
    }
    let message = "a run was active in several unclean exits; other runs wait while it is recovered alone";
    tracing::warn!(tenant = tenant.name(), execution = %run, "{message}");
    sleep(idle_time).await;
    record(tenant, move |tx| crashes::enter_stage(tx, run, Stage::Alone)).await
}

/// Writes a step of a trial, and tells whether it is durable. All runs wait meanwhile, so it gives up early.
async fn record(tenant: &Tenant, step: impl FnOnce(&mut Tx) -> runnel_storage::Result<()> + Send + 'static) -> bool {
    let is_durable = matches!(timeout(WRITE_TIME, tenant.write(exempt(step))).await, Ok(Ok(())));
    if !is_durable {
        tracing::warn!(tenant = tenant.name(), "cannot record how far the recovery of a suspect run has got");
    }
    is_durable
}

fn pause(host: &Host) -> (Pause, LimitWait) {
    (host.scheduler.pause(), host.reporter.begin_wait(LIMIT))
}

/// Waits for up to `time` until `holds` is true, and tells whether it is.
async fn wait_until(time: Duration, holds: impl Fn() -> bool) -> bool {
    let deadline = Instant::now() + time;
    while !holds() && Instant::now() < deadline {
        sleep(POLL_INTERVAL).await;
    }
    holds()
}
