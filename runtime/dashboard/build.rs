//! Embeds the dashboard's files, with a hash of their content.

use std::error::Error;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;

fn main() -> Result<(), Box<dyn Error>> {
    Ok(std::fs::write(Path::new(&std::env::var("OUT_DIR")?).join("files.rs"), embed_files()?)?)
}

/// Returns the code that holds the files of `app` as they are, except for the type declarations.
fn embed_files() -> Result<String, Box<dyn Error>> {
    let root = Path::new("app");
    println!("cargo::rerun-if-changed={}", root.display());
    let (mut pending, mut files) = (vec![root.to_owned()], Vec::new());
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(path.read_dir()?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?);
        } else if path.extension().is_some_and(|end| ["html", "js", "css", "svg", "txt"].iter().any(|it| end == *it)) {
            files.push((path.strip_prefix(root)?.to_owned(), std::fs::read_to_string(&path)?));
        }
    }
    files.sort();
    let mut hasher = DefaultHasher::new();
    files.hash(&mut hasher);
    Ok(format!("const CONTENT_HASH: &str = \"{:016x}\"; const FILES: &[(&str, &str)] = &{files:?};", hasher.finish()))
}
