//! A chat service stays within its own modules, so that adding one touches few other files.

use std::fs;
use std::path::{Path, PathBuf};

/// Collects the Rust files below a folder, other than tests.
fn source_files(folder: &Path, found: &mut Vec<PathBuf>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_string_lossy();
        if ["tests", "target", "node_modules"].contains(&&*name) {
            continue;
        }
        if path.is_dir() {
            source_files(&path, found);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            found.push(path);
        }
    }
}

/// Returns whether a file has the word outside its comment lines and its unit tests, in any case.
fn names_in_code(path: &Path, word: &str) -> bool {
    let source = fs::read_to_string(path).unwrap().to_lowercase();
    let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
    code.lines().any(|line| !line.trim_start().starts_with("//") && line.contains(word))
}

#[test]
fn at_most_five_files_outside_its_own_modules_name_whatsapp() {
    let root =
        Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().find(|folder| folder.join("runtime").is_dir()).unwrap();
    let mut files = Vec::new();
    for folder in ["control", "runtime"] {
        source_files(&root.join(folder), &mut files);
    }
    files.retain(|path| names_in_code(path, "whatsapp"));
    let (own, others): (Vec<_>, Vec<_>) = files
        .iter()
        .map(|path| path.strip_prefix(root).unwrap())
        .partition(|path| path.with_extension("").iter().any(|part| part == "whatsapp"));
    assert!(!own.is_empty(), "WhatsApp's own modules were not found");
    assert!(others.len() <= 5, "move what is particular to WhatsApp behind `ChatService`: {others:#?}");
}
