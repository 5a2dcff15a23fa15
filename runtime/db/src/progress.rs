//! Holds a read back until the batches that it may have seen are durable.

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::JobError;

/// How far a writer's latest batch has got. The writer reports it here, and the readers of its database wait for it.
#[derive(Default)]
pub struct Progress(Mutex<State>);

#[derive(Default)]
enum State {
    /// All that a reader can see is durable.
    #[default]
    Durable,
    /// A reader may see a batch that is on its way to the disk. These readers wait to hear whether it has arrived.
    Visible(Vec<oneshot::Sender<bool>>),
    /// A batch has failed, and readers may see it until the next one has made it durable.
    Failed,
}

impl Progress {
    /// Is called before a batch becomes visible to readers.
    pub(crate) fn on_visible(&self) {
        *self.0.lock() = State::Visible(Vec::new());
    }

    /// Is called once a batch is durable or has failed.
    pub(crate) fn on_ended(&self, is_durable: bool) {
        let mut state = self.0.lock();
        if let State::Visible(readers) = &mut *state {
            let readers = std::mem::take(readers);
            *state = if is_durable { State::Durable } else { State::Failed };
            drop(state);
            for reader in readers {
                let _ = reader.send(is_durable);
            }
        }
    }

    /// Waits until all that a reader can have seen so far is durable.
    pub(crate) async fn wait(&self) -> Result<(), JobError> {
        let (sender, receiver) = oneshot::channel();
        match &mut *self.0.lock() {
            State::Durable => return Ok(()),
            State::Visible(readers) => readers.push(sender),
            State::Failed => drop(sender),
        }
        match receiver.await {
            Ok(true) => Ok(()),
            _ => Err(JobError::NotDurable("the last changes could not be synced to the disk".into())),
        }
    }
}
