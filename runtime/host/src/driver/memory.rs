//! Charges what one run holds to its tenant's share of `--max-memory`.

use runnel_types::memory::{MemoryReservation, MemoryScope, OutOfMemory};

use super::supervisor::{Halt, Supervise};

/// The smallest step in which a reservation changes. A usual run takes one step, and so touches the budget twice.
const MIN_STEP_BYTES: usize = 16 << 10;
/// A run of up to this size never waits for room, so a tenant's large runs cannot starve its small ones. The run
/// permits bound how many there are.
const SMALL_RUN_BYTES: usize = 64 << 10;

/// The reservation that covers a run apart from its guests, whose memory the sandbox charges to the same scope.
///
/// Its owner calls [`charge`](Self::charge) after each small change. Before work that may allocate a lot, it calls
/// [`reserve_headroom`](Self::reserve_headroom), and the next charge gives back what the work has not kept.
pub(super) struct RunMemory {
    reservation: MemoryReservation,
}

impl RunMemory {
    pub(super) fn new(scope: &MemoryScope) -> Self {
        Self { reservation: scope.reservation() }
    }

    pub(super) fn scope(&self) -> MemoryScope {
        self.reservation.scope()
    }

    /// Makes the reservation cover `bytes` that the run already holds, and waits for room if there is none.
    pub(super) async fn charge(&mut self, bytes: usize, supervisor: &mut impl Supervise) -> Result<(), Halt> {
        // Steps grow with the size, so that a growing run resizes seldom and wastes a few percent at most.
        let bytes = bytes.max(1).next_multiple_of(MIN_STEP_BYTES.max(bytes.next_power_of_two() / 64));
        if bytes <= SMALL_RUN_BYTES.max(self.reservation.bytes()) {
            self.reservation.force_resize(bytes);
            return Ok(());
        }
        Ok(Box::pin(supervisor.wait_for_room(self.reservation.resize(bytes), false)).await??)
    }

    /// Reserves `wanted` more bytes, or fewer if the scope is near its limit, and tells how many. It fails if the scope
    /// cannot take `needed`.
    pub(super) async fn reserve_headroom(
        &mut self,
        needed: usize,
        wanted: usize,
        supervisor: &mut impl Supervise,
    ) -> Result<usize, Halt> {
        loop {
            // Half of what is left stays free for the run's guests, unless the work is known to need more.
            let left = self.scope().headroom();
            let granted = wanted.min((left / 2).max(needed.saturating_add(needed / 4))).min(left).max(needed);
            let resize = self.reservation.resize(self.reservation.bytes().saturating_add(granted));
            match Box::pin(supervisor.wait_for_room(resize, true)).await? {
                // A guest has grown during the wait, and a smaller grant may still fit.
                Err(OutOfMemory::ScopeTooLarge { .. }) if granted > needed => {}
                outcome => return Ok(outcome.map(|()| granted)?),
            }
        }
    }

    /// Whether other work may be waiting for the memory that this run holds.
    pub(super) fn is_contended(&self) -> bool {
        let scope = self.scope();
        scope.is_overdrawn() || !scope.account().has_room(self.reservation.bytes())
    }

    /// Takes the reservation out, to release it later than this is dropped.
    pub(super) fn take(&mut self) -> MemoryReservation {
        let empty = self.scope().reservation();
        std::mem::replace(&mut self.reservation, empty)
    }
}
