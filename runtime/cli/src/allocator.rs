//! The process's memory allocator.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[expect(unsafe_code, reason = "the `mimalloc` crate does not wrap this function")]
unsafe extern "C" {
    safe fn mi_collect(force: bool);
}

/// Gives the free memory of this thread, and of the threads that have ended, back to the system. By itself mimalloc
/// does that only during later allocations, which an idle server does not make.
pub(crate) fn release_free_memory() {
    mi_collect(true);
}
