//! Bounds how many of tokio's blocking threads a group of databases may hold.

use std::sync::Arc;

use runnel_types::LimitReporter;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::http::REQUEST_TIMEOUT;
use crate::{Error, JobError, run_blocking};

/// The name under which waits and refusals are reported.
const LIMIT: &str = "max_remote_db_threads";

/// The threads that one database may use. The default has no limit.
///
/// A call to a remote database holds its thread until the server answers, which a frozen server never does. The host
/// therefore gives all remote databases the same semaphore, and the remaining threads stay free for other work.
#[derive(Clone, Default)]
pub struct ThreadLimit(Option<(Arc<Semaphore>, LimitReporter)>);

impl ThreadLimit {
    /// Makes a limit under which each thread takes one of `permits`.
    pub fn new(permits: Arc<Semaphore>, reporter: LimitReporter) -> Self {
        Self(Some((permits, reporter)))
    }

    /// Waits for a thread, for as long as a request may take, and then runs `work` as [`run_blocking`] does.
    pub async fn run<T, E>(
        &self,
        is_simulated: bool,
        work: impl FnOnce() -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<Error> + From<JobError> + Send + 'static,
    {
        let Some((_, reporter)) = &self.0 else { return run_blocking(is_simulated, work).await };
        let Ok(permit) = tokio::time::timeout(REQUEST_TIMEOUT, self.acquire()).await else {
            reporter.refused(LIMIT);
            let cause = "all threads for remote databases are in use; check that their servers answer, or raise \
                         --max-remote-db-threads";
            return Err(Error::Unavailable(cause.into()).into());
        };
        run_blocking(is_simulated, move || {
            let _permit = permit;
            work()
        })
        .await
    }

    /// Waits until another thread may be used. The caller holds the result for as long as it uses the thread.
    pub(crate) async fn acquire(&self) -> Option<OwnedSemaphorePermit> {
        let (permits, reporter) = self.0.as_ref()?;
        reporter.wait(LIMIT, permits.clone().acquire_owned()).await.ok()
    }

    pub(crate) fn is_limited(&self) -> bool {
        self.0.is_some()
    }

    /// Whether every permit is taken, so that another database may be waiting for one.
    pub(crate) fn is_exhausted(&self) -> bool {
        self.0.as_ref().is_some_and(|(permits, _)| permits.available_permits() == 0)
    }
}
