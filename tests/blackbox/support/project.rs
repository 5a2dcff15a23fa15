//! A folder of flow files.

use std::path::Path;

use tempfile::TempDir;

/// A temporary folder, removed when dropped.
pub struct Project(TempDir);

impl Project {
    /// An empty folder.
    pub fn empty() -> Self {
        Self(TempDir::with_prefix("project-").unwrap())
    }

    /// Adds a file.
    #[must_use]
    pub fn with(self, path: &str, content: impl AsRef<[u8]>) -> Self {
        self.write(path, content);
        self
    }

    /// Writes a file, making the folders that lead to it.
    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        let path = self.path().join(path);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        self.0.path()
    }
}
