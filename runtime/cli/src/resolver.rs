//! Configures how the static binary looks up host names.

use std::ffi::{c_char, c_int};

/// Restricts name lookup to `/etc/hosts` and DNS, which are built into the C library. For any other source that
/// `nsswitch.conf` names, the library would load the system's modules. Those can crash a binary that contains another
/// version of the library.
#[expect(unsafe_code, reason = "no crate wraps this function")]
pub fn use_built_in_sources() {
    unsafe extern "C" {
        fn __nss_configure_lookup(database: *const c_char, sources: *const c_char) -> c_int;
    }
    // SAFETY: both strings end in a NUL byte and outlive the call, and no other thread is looking up a name yet.
    unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
}
