//! Reads history and reports, from the read replica if the tenant has one.

use std::sync::Arc;

use runnel_storage::Tx;

use super::Tenant;
use crate::Result;

impl Tenant {
    /// Like [`Self::read`], but for a read that needs no snapshot, because each row that it finds stands by itself.
    pub(crate) async fn read_history<T: Send + 'static>(
        &self,
        work: impl Fn(&mut Tx) -> runnel_storage::Result<T> + Send + Sync + 'static,
    ) -> Result<T> {
        let work = Arc::new(work);
        let on_replica = work.clone();
        match self.read_replica(move |tx| on_replica(tx)).await {
            Some(output) => Ok(output),
            None => self.read(move |tx| work(tx)).await,
        }
    }

    /// Runs `work` on the replica. If there is none, it cannot serve or `work` fails, the caller must read the primary.
    pub(crate) async fn read_replica<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Tx) -> runnel_storage::Result<T> + Send + 'static,
    ) -> Option<T> {
        let replica = self.replica.as_ref()?;
        let threads = self.host.thread_limit(self.opened_as.placement.provider, self.memory.reporter());
        replica.read(threads, (self.host.limits().data, self.now()), work).await
    }
}
