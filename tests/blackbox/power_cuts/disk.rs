//! What a disk may hold after a power cut.
//!
//! A change to a file is safe once a sync of that file has begun after it and has ended. The same holds for a change to
//! a folder's entries and a sync of that folder. Any other change may be kept or lost, and a write may also be torn.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;

use super::trace::{Action, Call};

/// A disk writes this many bytes whole or not at all.
const SECTOR: usize = 512;

/// The contents of a data folder, by relative path.
pub type Files = BTreeMap<PathBuf, Vec<u8>>;

/// Whether the path's text ends with `suffix`.
pub fn has_suffix(path: &Path, suffix: &str) -> bool {
    path.to_str().unwrap().ends_with(suffix)
}

/// Reads all files under `folder`, except SQLite's shared memory, which is written without system calls.
pub fn read_folder(folder: &Path) -> Files {
    let (mut files, mut folders) = (Files::new(), vec![folder.to_owned()]);
    while let Some(next) = folders.pop() {
        for path in fs::read_dir(next).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else if !has_suffix(&path, "-shm") {
                files.insert(path.strip_prefix(folder).unwrap().into(), fs::read(&path).unwrap());
            }
        }
    }
    files
}

/// Makes `folder` hold these files and no others.
pub fn write_folder(folder: &Path, files: &Files) {
    fs::remove_dir_all(folder).unwrap();
    for (path, bytes) in files {
        fs::create_dir_all(folder.join(path).parent().unwrap()).unwrap();
        fs::write(folder.join(path), bytes).unwrap();
    }
}

/// What a sync makes safe. A file has a number, because it can change its name and its name can be used again.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Target<'a> {
    File(usize),
    Folder(&'a Path),
}

/// A call that changed a file or its name.
pub struct Change<'a> {
    pub call: &'a Call,
    file: usize,
    /// The moment at which it became safe, or `usize::MAX` if it never did.
    pub safe_at: usize,
}

/// A data folder and all that happened to it.
pub struct Disk<'a> {
    before: &'a Files,
    pub changes: Vec<Change<'a>>,
    file_count: usize,
}

impl<'a> Disk<'a> {
    /// Follows `calls` on a folder that safely held `before`.
    pub fn new(before: &'a Files, calls: impl IntoIterator<Item = &'a Call>) -> Self {
        let mut disk = Self { before, changes: Vec::new(), file_count: before.len() };
        let mut names = disk.first_names();
        let mut unsynced = HashMap::<Target, Vec<usize>>::new();
        for call in calls.into_iter().filter(|call| !has_suffix(&call.path, "-shm")) {
            let path = call.path.as_path();
            let folder = || Target::Folder(path.parent().unwrap());
            let (file, target) = match (&call.action, names.get(path).copied()) {
                (Action::Sync, file) => {
                    let waiting = unsynced.entry(file.map_or(Target::Folder(path), Target::File)).or_default();
                    let covered = waiting.partition_point(|index| disk.changes[*index].call.ended < call.began);
                    waiting.drain(..covered).for_each(|index| disk.changes[index].safe_at = call.ended);
                    continue;
                }
                (Action::Create, Some(_)) => continue,
                (Action::Create, None) => {
                    disk.file_count += 1;
                    (disk.file_count - 1, folder())
                }
                (Action::Write { .. } | Action::Truncate { .. }, Some(file)) => (file, Target::File(file)),
                (Action::Rename { .. } | Action::Unlink, Some(file)) => (file, folder()),
                (_, None) => panic!("the trace changes {}, which it never created", path.display()),
            };
            change_names(&mut names, call, file);
            unsynced.entry(target).or_default().push(disk.changes.len());
            disk.changes.push(Change { call, file, safe_at: usize::MAX });
        }
        disk
    }

    fn first_names(&self) -> HashMap<&'a Path, usize> {
        self.before.keys().map(PathBuf::as_path).zip(0..).collect()
    }

    /// The folder after a power cut just before `moment`. Each change that is not safe stays whole with the chance
    /// `survival`. Any other write loses all of its sectors if that chance is 0, and otherwise some or all.
    pub fn after_cut(&self, moment: usize, survival: f64, random: &mut Rng) -> Files {
        let mut names = self.first_names();
        let mut contents: Vec<_> = self.before.values().cloned().collect();
        contents.resize(self.file_count, Vec::new());
        for change in self.changes.iter().filter(|change| change.call.began < moment) {
            let is_whole = change.safe_at < moment || random.f64() < survival;
            let content = &mut contents[change.file];
            match &change.call.action {
                Action::Write { offset, bytes } if is_whole => write(content, *offset, bytes),
                Action::Write { offset, bytes } if survival > 0.0 && random.bool() => {
                    let (first, rest) = bytes.split_at(bytes.len().min(SECTOR - offset % SECTOR));
                    let mut at = *offset;
                    for part in std::iter::once(first).chain(rest.chunks(SECTOR)) {
                        if random.bool() {
                            write(content, at, part);
                        }
                        at += part.len();
                    }
                }
                Action::Truncate { length } if is_whole => content.resize(*length, 0),
                _ if is_whole => change_names(&mut names, change.call, change.file),
                _ => {}
            }
        }
        names.into_iter().map(|(path, file)| (path.to_owned(), contents[file].clone())).collect()
    }
}

fn change_names<'a>(names: &mut HashMap<&'a Path, usize>, call: &'a Call, file: usize) {
    match &call.action {
        Action::Create => names.insert(&call.path, file),
        Action::Unlink => names.remove(call.path.as_path()),
        Action::Rename { to } => {
            names.remove(call.path.as_path());
            names.insert(to, file)
        }
        _ => None,
    };
}

fn write(content: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    content.resize(content.len().max(offset), 0);
    let (inside, beyond) = bytes.split_at(bytes.len().min(content.len() - offset));
    content[offset..offset + inside.len()].copy_from_slice(inside);
    content.extend_from_slice(beyond);
}
