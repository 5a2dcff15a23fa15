//! Name lookup in the static binary.

use std::ffi::{c_char, c_int};

/// Keeps to `/etc/hosts` and DNS, which are built into the C library. For any other source that `nsswitch.conf` names
/// it would load the system's modules, and those can crash a binary that brings another version of the library.
#[expect(unsafe_code, reason = "no crate wraps this function")]
pub fn use_built_in_sources() {
    unsafe extern "C" {
        fn __nss_configure_lookup(database: *const c_char, sources: *const c_char) -> c_int;
    }
    // SAFETY: both texts end in a zero and outlive the call, and no other thread is looking a name up yet.
    unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
}
