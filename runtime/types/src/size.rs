//! Numbers of bytes, as limits and messages state them.

use std::fmt;

/// The bytes in one kibibyte.
pub const KIB: usize = 1 << 10;
/// The bytes in one mebibyte.
pub const MIB: usize = 1 << 20;

/// Shows a number of bytes in the largest unit that keeps it exact.
pub struct ByteSize(pub usize);

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            bytes if bytes >= MIB && bytes % MIB == 0 => write!(f, "{} MiB", bytes / MIB),
            bytes if bytes >= KIB && bytes % KIB == 0 => write!(f, "{} KiB", bytes / KIB),
            bytes => write!(f, "{bytes} bytes"),
        }
    }
}
