//! How an exchange reserves the memory that it holds.

use runnel_types::memory::{MemoryReservation, OutOfMemory};
use runnel_types::{Fault, KIB};

/// The buffers of one connection, with those of TLS and of decompression.
const CONNECTION_BYTES: usize = 64 * KIB;
/// A response is held as it arrives, once more while secrets are removed from it, and as text for the journal.
const RESPONSE_COPIES: usize = 4;

/// The memory to which [`Egress`](crate::Egress) charges one exchange. The caller keeps it for as long as it keeps the
/// response.
pub trait ExchangeMemory: Send {
    /// Makes the reservation `bytes` large, and waits for room if need be. An error ends the exchange.
    fn reserve(&mut self, bytes: usize) -> impl Future<Output = Result<(), Fault>> + Send;
}

impl ExchangeMemory for MemoryReservation {
    async fn reserve(&mut self, bytes: usize) -> Result<(), Fault> {
        self.resize(bytes).await.map_err(OutOfMemory::for_request)
    }
}

/// What an exchange holds apart from the caller's request. A request's body is copied when secrets are put into it.
pub(crate) fn exchange_bytes(request_bytes: usize, response_bytes: usize) -> usize {
    CONNECTION_BYTES + request_bytes + RESPONSE_COPIES * response_bytes
}
