//! The stored form of snapshots, checkpoints and history: one byte of format version, then a zstd frame.

use std::cell::RefCell;

use zstd::zstd_safe::{self, CCtx, DCtx};

use crate::json::{self, BlobCache, Json};

/// The zstd compression level. Every run packs something, so speed matters more than the last few bytes.
const LEVEL: i32 = 1;

/// The largest size that a frame header may claim, so that a damaged header cannot exhaust the machine's memory. SQLite
/// stores no larger blob.
const MAX_UNPACKED_BYTES: u64 = 1 << 31;

/// The version byte and the longest header of a zstd frame.
pub const HEADER_BYTES: usize = 19;

thread_local! {
    // The contexts are reused, because creating one costs more than packing a small record.
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
}

/// The reason why stored bytes cannot be read back.
#[derive(Debug, thiserror::Error)]
pub enum UnpackError {
    /// The bytes are not the ones that were written.
    #[error("the stored record is damaged: {0}")]
    Damaged(String),
    /// The bytes have a format version that this release does not know, so a newer release wrote them.
    #[error("the stored record has format {0}, which this release cannot read; upgrade Runnel")]
    UnknownVersion(u8),
}

/// Compresses `bytes` and marks them with the version of their format.
pub fn pack(version: u8, bytes: &[u8]) -> Vec<u8> {
    let mut frame = Vec::with_capacity(zstd_safe::compress_bound(bytes.len()) + 1);
    COMPRESSOR
        .with_borrow_mut(|context| context.compress(&mut frame, bytes, LEVEL))
        .expect("the buffer has room for zstd's worst case");
    frame.insert(0, version);
    frame.shrink_to_fit();
    frame
}

/// Returns the version and the bytes that were given to [`pack`].
pub fn unpack(packed: &[u8]) -> Result<(u8, Vec<u8>), UnpackError> {
    let damaged = |why: &str| UnpackError::Damaged(why.to_owned());
    let (&version, frame) = packed.split_first().ok_or_else(|| damaged("it is empty"))?;
    let size = match zstd_safe::get_frame_content_size(frame) {
        Ok(Some(size)) if size <= MAX_UNPACKED_BYTES => size as usize,
        _ => return Err(damaged("it has no valid header")),
    };
    let mut bytes = Vec::with_capacity(size);
    DECOMPRESSOR
        .with_borrow_mut(|context| context.decompress(&mut bytes, frame))
        .map_err(|code| damaged(zstd_safe::get_error_name(code)))?;
    Ok((version, bytes))
}

/// Returns how many bytes [`unpack`] would give, or 0 if the record is damaged. It reads only the first
/// [`HEADER_BYTES`] of the record.
pub fn unpacked_len(packed: &[u8]) -> usize {
    let size = packed.get(1..).and_then(|frame| zstd_safe::get_frame_content_size(frame).ok().flatten());
    size.filter(|size| *size <= MAX_UNPACKED_BYTES).unwrap_or(0) as usize
}

/// Packs a value as JSON.
pub fn pack_json<T: serde::Serialize>(version: u8, value: &T) -> Vec<u8> {
    pack(version, &serde_json::to_vec(value).expect("stored types have only text keys, so they always serialise"))
}

/// Reads what [`pack_json`] wrote, and refuses any other version.
pub fn unpack_json<T: serde::de::DeserializeOwned>(version: u8, packed: &[u8]) -> Result<T, UnpackError> {
    match unpack(packed)? {
        (found, _) if found != version => Err(UnpackError::UnknownVersion(found)),
        (_, bytes) => json::from_stored(&bytes).map_err(|error| UnpackError::Damaged(error.to_string())),
    }
}

/// The format versions of a record that may hold large [`Json`] values.
#[derive(Clone, Copy)]
pub struct Versions {
    /// The version of a record that is plain JSON.
    pub plain: u8,
    /// The version of a record that is followed by its large values.
    pub with_blobs: u8,
}

/// Packs a record so that a buffer which several of its values share is stored once.
pub fn pack_shared(versions: Versions, record: &impl serde::Serialize) -> Vec<u8> {
    let (bytes, has_blobs) = json::write_with_blobs(record);
    pack(if has_blobs { versions.with_blobs } else { versions.plain }, &bytes)
}

/// Reads what [`pack_shared`] wrote, and restores the sharing. `values` must list every [`Json`] in the record.
pub fn unpack_shared<T: serde::de::DeserializeOwned>(
    versions: Versions,
    packed: &[u8],
    cache: &mut BlobCache,
    values: impl FnOnce(&mut T) -> Vec<&mut Json>,
) -> Result<T, UnpackError> {
    match unpack(packed)? {
        (found, _) if found != versions.plain && found != versions.with_blobs => {
            Err(UnpackError::UnknownVersion(found))
        }
        (_, bytes) => json::read_with_blobs(&bytes, cache, values),
    }
}
