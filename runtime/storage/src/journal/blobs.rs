//! Reads and writes the large values of a journal, which are rows of the `journal_blob` table.
//!
//! An entry holds a reference in place of a large value, so a value is stored once however often it is handed on, and a
//! reader loads only the values that it needs. A blob is stored in the same transaction as the first entry that refers
//! to it, and is deleted with its run.

use std::collections::{HashMap, HashSet};

use runnel_db::params;
use runnel_types::Json;
use runnel_types::json::{Blob, BlobCache, Digest, StoredBlob, referenced_digests};
use runnel_types::packed::{self, UnpackError};
use ulid::Ulid;

use super::chunk;
use crate::encoding::{pack_json, unpack_json};
use crate::{Error, Result, Tx, retention};

impl From<UnpackError> for Error {
    fn from(error: UnpackError) -> Self {
        Self::Corrupt(error.to_string())
    }
}

/// Stores those of `blobs` that the run does not have yet. The run must have its row.
pub(super) fn insert(tx: &mut Tx, run_id: Ulid, blobs: Vec<Blob>) -> Result<()> {
    for blob in blobs {
        let digest = blob.digest();
        let sql = "SELECT 1 FROM journal_blob WHERE execution_id = ? AND digest = ?";
        if tx.query_one(sql, params![run_id, digest.as_slice()])?.is_none() {
            let content = pack_json(blob.text().as_bytes());
            retention::count_row(tx, content.len());
            let sql = "INSERT INTO journal_blob VALUES (?, ?, ?, ?)";
            tx.execute(sql, params![run_id, digest.as_slice(), blob.references(), content])?;
        }
    }
    Ok(())
}

/// A blob as its row holds it.
struct PackedBlob {
    includes: String,
    content: Vec<u8>,
}

impl PackedBlob {
    fn read(tx: &mut Tx, run_id: Ulid, digest: &Digest) -> Result<Self> {
        let sql = "SELECT includes, content FROM journal_blob WHERE execution_id = ? AND digest = ?";
        let mut row = tx.query_one(sql, params![run_id, digest.as_slice()])?.ok_or_else(missing)?;
        Ok(Self { includes: row.next()?, content: row.next()? })
    }

    fn unpack(&self) -> Result<StoredBlob> {
        let text = String::from_utf8(unpack_json(&self.content)?).map_err(|error| Error::Corrupt(error.to_string()))?;
        Ok(StoredBlob { references: self.includes.clone(), text })
    }
}

fn missing() -> Error {
    Error::Corrupt("a large value of the run's journal is missing".to_owned())
}

/// Resolves the references of one run from the database. Values that are alive together share their buffers.
pub(crate) struct BlobReader {
    run_id: Ulid,
    cache: BlobCache,
}

impl BlobReader {
    pub(crate) fn new(run_id: Ulid) -> Self {
        Self { run_id, cache: BlobCache::default() }
    }

    /// Replaces a reference with its value. Any other value is left as it is.
    pub(crate) fn resolve(&mut self, tx: &mut Tx, value: &mut Json) -> Result<()> {
        self.resolve_charged(tx, value, &mut |_| Ok(()))
    }

    /// Resolves a value, and passes the size of each blob to `charge` before it unpacks that blob.
    pub(crate) fn resolve_charged(
        &mut self,
        tx: &mut Tx,
        value: &mut Json,
        charge: &mut dyn FnMut(usize) -> Result<()>,
    ) -> Result<()> {
        self.cache.resolve(value, &mut |digest| {
            let blob = PackedBlob::read(tx, self.run_id, digest)?;
            charge(packed::unpacked_len(&blob.content))?;
            blob.unpack()
        })
    }
}

/// The blobs that one page of a run's recovery needs. They stay packed until their entries are replayed, which happens
/// off the writer.
#[derive(Default)]
pub(super) struct Prefetched {
    packed: HashMap<Digest, PackedBlob>,
    /// The blobs of the page before, which need not be fetched again.
    previous: HashMap<Digest, PackedBlob>,
    cache: BlobCache,
}

/// The sizes of the blobs that a chunk needs.
#[derive(Default)]
pub(super) struct BlobSizes {
    /// The packed size of those that had to be fetched.
    pub fetched: usize,
    /// The unpacked size of all of them.
    pub unpacked: usize,
}

impl Prefetched {
    /// Begins the next page. Blobs that neither this page nor the next needs are dropped.
    pub(super) fn turn_page(&mut self) {
        self.previous = std::mem::take(&mut self.packed);
    }

    /// Fetches the blobs that a chunk refers to, and those that they include.
    pub(super) fn fetch(&mut self, tx: &mut Tx, run_id: Ulid, chunk: &[u8]) -> Result<BlobSizes> {
        let mut sizes = BlobSizes::default();
        if !chunk::has_references(chunk) {
            return Ok(sizes);
        }
        let (mut wanted, mut seen) = (Vec::from_iter(referenced_digests(&chunk::unpack(chunk)?)), HashSet::new());
        while let Some(digest) = wanted.pop() {
            if seen.insert(digest) {
                let blob = match self.packed.remove(&digest).or_else(|| self.previous.remove(&digest)) {
                    Some(blob) => blob,
                    None => {
                        PackedBlob::read(tx, run_id, &digest).inspect(|blob| sizes.fetched += blob.content.len())?
                    }
                };
                sizes.unpacked += packed::unpacked_len(&blob.content);
                wanted.extend(referenced_digests(blob.includes.as_bytes()));
                self.packed.insert(digest, blob);
            }
        }
        Ok(sizes)
    }

    /// Lets the entries share the buffers of a value that is in memory.
    pub(super) fn remember(&mut self, value: &Json) {
        self.cache.remember(value);
    }

    pub(super) fn packed_bytes(&self) -> usize {
        self.packed.values().chain(self.previous.values()).map(|blob| blob.content.len()).sum()
    }

    /// Replaces a reference with its value, and returns how many bytes had to be unpacked for that.
    pub(super) fn resolve(&mut self, value: &mut Json) -> Result<usize> {
        let mut bytes = 0;
        self.cache.resolve(value, &mut |digest| {
            self.packed.get(digest).ok_or_else(missing)?.unpack().inspect(|blob| bytes += blob.text.len())
        })?;
        Ok(bytes)
    }
}
