//! Moves the decoding of large requests and the encoding of large answers off the async threads.
//!
//! The Connect library does both inside the one future that serves a call. So that future is polled on another thread
//! whenever large work is next, and on the async thread at all other times.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker};

use runnel_host::Result;
use runnel_host::api::Access;
use runnel_types::{Code, Fault};
use tokio::runtime::Handle;

use crate::INLINE_JSON_BYTES;

/// Whether the next poll of a call belongs on another thread. The call and the code that polls it share one.
#[derive(Clone, Default)]
pub(super) struct Offload(Arc<AtomicBool>);

impl Offload {
    /// Announces work on `bytes`. If they are many, what follows up to the call's next wait leaves the async thread.
    pub(super) async fn before(&self, bytes: usize) {
        if bytes > INLINE_JSON_BYTES {
            self.0.store(true, Ordering::Relaxed);
            poll_fn(|_| if self.is_asked() { Poll::Pending } else { Poll::Ready(()) }).await;
        }
    }

    fn is_asked(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// Runs a call whose request has `request_bytes`. Its large work is done in the turn of the tenant that `payer`
    /// selects, or on a blocking thread if the call opens no tenant.
    pub(super) async fn run<F>(&self, call: F, request_bytes: usize, payer: Option<&Access>) -> Result<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let mut call = Box::pin(call);
        self.0.store(request_bytes > INLINE_JSON_BYTES, Ordering::Relaxed);
        loop {
            let polled;
            if self.0.swap(false, Ordering::Relaxed) {
                (call, polled) = poll_elsewhere(call, payer).await?;
            } else {
                polled = poll_fn(|context| match call.as_mut().poll(context) {
                    Poll::Pending if !self.is_asked() => Poll::Pending,
                    polled => Poll::Ready(polled),
                })
                .await;
            }
            if let Poll::Ready(output) = polled {
                return Ok(output);
            }
        }
    }
}

/// Polls a call once on another thread. It needs no waker there, because it is polled again as soon as it is back.
async fn poll_elsewhere<F>(mut call: Pin<Box<F>>, payer: Option<&Access>) -> Result<(Pin<Box<F>>, Poll<F::Output>)>
where
    F: Future<Output: Send> + Send + 'static,
{
    let (runtime, span) = (Handle::current(), tracing::Span::current());
    let poll = move || {
        let _entered = (runtime.enter(), span.enter());
        let polled = call.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        (call, polled)
    };
    match payer {
        Some(access) => access.compute(poll).await,
        None => tokio::task::spawn_blocking(poll).await.map_err(|error| Fault::new(Code::INTERNAL, error.to_string())),
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[tokio::test]
    async fn only_large_work_leaves_the_async_thread() {
        let (large, home) = (INLINE_JSON_BYTES + 1, thread::current().id());
        for (request, answer) in [(1, 1), (large, 1), (1, large), (large, large)] {
            let offload = Offload::default();
            let inside = offload.clone();
            let call = async move {
                let is_away = || thread::current().id() != home;
                let decoded_away = is_away();
                tokio::task::yield_now().await;
                let served_away = is_away();
                inside.before(answer).await;
                [decoded_away, served_away, is_away()]
            };
            assert_eq!(offload.run(call, request, None).await.unwrap(), [request == large, false, answer == large]);
        }
    }
}
