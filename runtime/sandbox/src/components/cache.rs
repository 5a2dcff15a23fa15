//! Compiled components on disk.
//!
//! An entry is machine code followed by a checksum over the code and the entry's name. It is written whole under
//! another name and then renamed, so a reader in any process sees all of it or none. The cache only saves time:
//! whatever goes wrong with it ends in compiling again.

use std::fs::{self, DirBuilder, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use runnel_types::KIB;
use sha2::{Digest, Sha256};
use wasmtime::Engine;
use wasmtime::component::Component;

/// Thousands of Rust components, or dozens that embed an interpreter. Past it the least recently loaded go.
const MAX_CACHE_BYTES: u64 = 2 << 30;
const CHECKSUM_BYTES: usize = 32;
const CODE: &str = "cwasm";
const PARTIAL: &str = "partial";
const LOCK: &str = "lock";

pub(super) struct Cache {
    folder: PathBuf,
    /// Tells apart versions of wasmtime, settings and processors.
    compatibility: u64,
}

impl Cache {
    pub(super) fn new(folder: PathBuf, engine: &Engine) -> Self {
        let mut hasher = DefaultHasher::new();
        engine.precompile_compatibility_hash().hash(&mut hasher);
        Self { folder, compatibility: hasher.finish() }
    }

    pub(super) fn entry(&self, digest: &str) -> Entry<'_> {
        Entry { folder: &self.folder, name: format!("{digest}-{:016x}", self.compatibility) }
    }
}

pub(super) struct Entry<'a> {
    folder: &'a Path,
    name: String,
}

impl Entry<'_> {
    /// The cached code, if it is there and intact.
    pub(super) fn load(&self, engine: &Engine) -> Option<Component> {
        let path = self.path(CODE);
        let mut file = File::open(&path).ok()?;
        let loaded = self.verify(&mut file).map_err(wasmtime::Error::from).and_then(|()| {
            // Mapping the file lets the kernel share and evict its pages; a `noexec` mount calls for a copy.
            #[expect(unsafe_code, reason = "loading machine code is what the cache is for")]
            // SAFETY: only this module writes here, from code that wasmtime compiled, and never in place. The
            // checksum has just ruled out damage.
            unsafe {
                Component::deserialize_file(engine, &path).or_else(|_| Component::deserialize(engine, fs::read(&path)?))
            }
        });
        // The time orders eviction. A read-only cache is still of use.
        drop(file.set_modified(SystemTime::now()));
        loaded.inspect_err(|error| tracing::warn!("{} will be compiled again: {error:#}", path.display())).ok()
    }

    /// Waits for any other process that is compiling this entry, and keeps others waiting until dropped.
    pub(super) fn lock(&self) -> io::Result<File> {
        DirBuilder::new().recursive(true).mode(0o700).create(self.folder)?;
        let file = File::create(self.path(LOCK))?;
        file.lock()?;
        Ok(file)
    }

    /// Removes the lock's file. Whoever already waits on it still gets their turn.
    pub(super) fn unlock(&self, lock: File) {
        drop(fs::remove_file(self.path(LOCK)));
        drop(lock);
    }

    pub(super) fn store(&self, component: &Component) -> wasmtime::Result<()> {
        let code = component.serialize()?;
        let mut file = tempfile::Builder::new().suffix(&format!(".{PARTIAL}")).tempfile_in(self.folder)?;
        file.write_all(&code)?;
        // No fsync: an entry torn by a power cut fails its checksum.
        file.write_all(&Sha256::new_with_prefix(&self.name).chain_update(&code).finalize())?;
        file.persist(self.path(CODE))?;
        Ok(self.evict()?)
    }

    fn path(&self, extension: &str) -> PathBuf {
        self.folder.join(format!("{}.{extension}", self.name))
    }

    fn verify(&self, file: &mut File) -> io::Result<()> {
        let length = file.metadata()?.len().saturating_sub(CHECKSUM_BYTES as u64);
        let (mut code, mut hasher) = ((&*file).take(length), Sha256::new_with_prefix(&self.name));
        let mut buffer = vec![0; 64 * KIB];
        while let read @ 1.. = code.read(&mut buffer)? {
            hasher.update(&buffer[..read]);
        }
        let mut checksum = [0; CHECKSUM_BYTES];
        file.read_exact(&mut checksum)?;
        if hasher.finalize()[..] == checksum { Ok(()) } else { Err(io::Error::other("its checksum is wrong")) }
    }

    fn evict(&self) -> io::Result<()> {
        let mut files: Vec<_> = fs::read_dir(self.folder)?
            .filter_map(|entry| {
                let path = entry.ok()?.path();
                path.extension().filter(|extension| *extension == CODE || *extension == PARTIAL)?;
                let metadata = path.metadata().ok()?;
                Some((metadata.modified().ok()?, metadata.len(), path))
            })
            .collect();
        files.sort_unstable();
        let mut kept = 0;
        for (_, length, path) in files.into_iter().rev() {
            kept += length;
            if kept > MAX_CACHE_BYTES {
                // Another process may have been quicker.
                drop(fs::remove_file(path));
            }
        }
        Ok(())
    }
}
