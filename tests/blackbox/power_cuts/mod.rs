//! Power cuts. `kill -9` keeps the page cache, so it cannot show that an answer waits for the disk.
//!
//! The real binary runs once under load while strace records it. From that trace, the tests work out what the disk
//! could have held at a chosen moment, and start the binary on that. `POWER_CUTS` says how many moments they try.

mod audit;
mod disk;
mod recording;
mod trace;

use std::collections::HashMap;
use std::path::Path;
use std::sync::LazyLock;

use fastrand::Rng;
use ulid::Ulid;

use self::disk::{Disk, Files, has_suffix, write_folder};
use self::recording::{Answer, KINDS, Kind, Recording};
use self::trace::{Action, Call};
use crate::support::Server;

static RECORDING: LazyLock<Recording> = LazyLock::new(Recording::make);

/// Where in the trace the power is cut.
#[derive(Clone, Copy, Debug)]
enum Place {
    /// Just as an answer leaves, which is when the least has been done to keep it.
    Answer(Kind),
    /// While pages are copied from a tenant's log to its database.
    Checkpoint,
    /// Soon after a tenant's log has started to overwrite itself.
    LogRestart,
    /// Just as an answer leaves that only the redo log has made safe.
    RedoLog,
    Anywhere,
}

impl Place {
    fn all() -> Vec<Self> {
        KINDS
            .map(Self::Answer)
            .into_iter()
            .chain([Self::Checkpoint, Self::LogRestart, Self::RedoLog, Self::Anywhere])
            .collect()
    }

    /// The moments that are in this place. Those in a checkpoint or restart are under load, not in the clean stop.
    fn moments(self) -> Vec<usize> {
        let last_answer = RECORDING.answers().map(|(sent, _)| sent).max().unwrap();
        let writes = RECORDING.trace.calls.iter().filter(|call| {
            let is_loaded = RECORDING.before.contains_key(&call.path.with_extension("db"));
            is_loaded && call.ended < last_answer && matches!(call.action, Action::Write { .. })
        });
        match self {
            Self::Answer(kind) => RECORDING.answers().filter(|it| it.1.kind == kind).map(|it| it.0 + 1).collect(),
            Self::Checkpoint => writes.filter(|call| is_of_tenant(&call.path, ".db")).map(|it| it.ended + 1).collect(),
            Self::LogRestart => {
                let mut headers = HashMap::<&Path, usize>::new();
                let is_soon_after = |call: &&'static Call| {
                    let Action::Write { offset, .. } = call.action else { return false };
                    let count = headers.entry(&call.path).or_default();
                    *count += usize::from(offset == 0);
                    *count > 1 && offset < 100_000
                };
                let to_logs = writes.filter(|call| is_of_tenant(&call.path, "-wal"));
                to_logs.filter(is_soon_after).map(|call| call.ended + 1).collect()
            }
            Self::RedoLog => {
                let early = early_answers(&disk_without_syncs(is_redo_log));
                early.into_iter().map(|answer| RECORDING.trace.answers[&answer.number] + 1).collect()
            }
            Self::Anywhere => (0..RECORDING.trace.end).collect(),
        }
    }
}

fn is_of_tenant(path: &Path, suffix: &str) -> bool {
    path.starts_with("tenants") && has_suffix(path, suffix)
}

fn is_redo_log(path: &Path) -> bool {
    path.starts_with("redo") && has_suffix(path, ".log")
}

fn is_log(path: &Path) -> bool {
    is_of_tenant(path, "-wal") || is_redo_log(path)
}

/// The disk as it would be if the server forgot to sync some files.
fn disk_without_syncs(is_forgotten: fn(&Path) -> bool) -> Disk<'static> {
    let is_ignored = |call: &Call| matches!(call.action, Action::Sync) && is_forgotten(&call.path);
    Disk::new(&RECORDING.before, RECORDING.trace.calls.iter().filter(|call| !is_ignored(call)))
}

fn whole_disk() -> Disk<'static> {
    Disk::new(&RECORDING.before, &RECORDING.trace.calls)
}

/// Starts `server` anew on `files`, and gives the answers from before `moment` that it does not stand by.
fn lost_answers(server: &mut Server, files: &Files, moment: usize) -> Vec<&'static Answer> {
    server.kill();
    write_folder(server.data_dir(), files);
    server.restart();
    let answers: Vec<_> = RECORDING.answers().filter(|(sent, _)| *sent < moment).map(|(_, answer)| answer).collect();
    audit::lost(server, &answers)
}

/// The answers that name a row or a run, and that left before its id was safe in a log.
fn early_answers(disk: &Disk) -> Vec<&'static Answer> {
    let bytes_of = |id: &str| Ulid::from_string(id).unwrap().to_bytes();
    let ids = RECORDING.answers().flat_map(|(_, answer)| answer.ids());
    let mut safe_at: HashMap<[u8; 16], Option<usize>> = ids.map(|id| (bytes_of(id), None)).collect();
    // An id starts with its time, so this byte is the same for decades.
    let first_byte = safe_at.keys().next().unwrap()[0];
    let written = disk.changes.iter().filter_map(|change| match &change.call.action {
        Action::Write { bytes, .. } if is_log(&change.call.path) => Some((bytes, change.safe_at)),
        _ => None,
    });
    for (bytes, safe) in RECORDING.before.values().map(|bytes| (bytes, 0)).chain(written) {
        for window in bytes.windows(16).filter(|window| window[0] == first_byte) {
            if let Some(moment) = safe_at.get_mut(window) {
                *moment = Some(moment.map_or(safe, |earlier| earlier.min(safe)));
            }
        }
    }
    let is_early = |id, sent| safe_at[&bytes_of(id)].is_none_or(|safe| sent < safe);
    let early = RECORDING.answers().filter(|(sent, answer)| answer.ids().into_iter().any(|id| is_early(id, *sent)));
    early.map(|(_, answer)| answer).collect()
}

#[test]
fn every_answer_from_before_a_power_cut_holds_after_it() {
    let (disk, places, mut server) = (whole_disk(), Place::all(), recording::server().start());
    let cuts = std::env::var("POWER_CUTS").map_or(places.len(), |count| count.parse().unwrap());
    for (seed, place) in places.into_iter().cycle().take(cuts).enumerate() {
        let mut random = Rng::with_seed(seed as u64);
        let moment = random.choice(place.moments()).unwrap_or_else(|| panic!("the trace has no {place:?}"));
        let survival = match place {
            Place::Answer(_) => random.choice([0.0, 0.0, 0.5, 0.95]).unwrap(),
            Place::Checkpoint | Place::LogRestart => random.choice([0.2, 0.5, 0.95]).unwrap(),
            Place::RedoLog => 0.0,
            Place::Anywhere => random.choice([0.0, 0.5, 0.95, 1.0]).unwrap(),
        };
        println!("seed {seed}: {place:?}, at {moment} of {}, with survival {survival}", RECORDING.trace.end);
        let lost = lost_answers(&mut server, &disk.after_cut(moment, survival, &mut random), moment);
        assert!(lost.is_empty(), "these answers no longer hold: {lost:#?}");
    }
    println!("{cuts} power cuts among {} answers: none lost or repeated", RECORDING.answers().count());
}

/// Cuts can try only some moments, whereas this looks at every answer.
#[test]
fn no_answer_leaves_before_the_sync_of_what_it_names() {
    let early = early_answers(&whole_disk());
    assert!(early.is_empty(), "these answers left too early: {early:#?}");
}

#[test]
fn a_missing_sync_of_the_log_is_caught() {
    let disk = disk_without_syncs(is_log);
    // No database file has changed before the first checkpoint, so what is left is whole, and only too old.
    let moment = Place::Checkpoint.moments()[0] - 1;
    let files = disk.after_cut(moment, 0.0, &mut Rng::with_seed(0));
    let (lost, early) = (lost_answers(&mut recording::server().start(), &files, moment), early_answers(&disk));
    for kind in [Kind::Sync, Kind::Async, Kind::Keyed, Kind::WriteRow, Kind::ReadRows] {
        assert!(lost.iter().any(|answer| answer.kind == kind), "no {kind:?} was found lost");
        assert!(early.iter().any(|answer| answer.kind == kind), "no {kind:?} was found early");
    }
}

#[test]
fn after_a_clean_stop_each_tenants_file_is_complete_by_itself() {
    let end = RECORDING.trace.end;
    let mut files = whole_disk().after_cut(end, 0.0, &mut Rng::with_seed(0));
    files.retain(|path, _| !path.starts_with("tenants") || has_suffix(path, ".db"));
    let lost = lost_answers(&mut recording::server().start(), &files, end);
    assert!(lost.is_empty(), "these answers no longer hold: {lost:#?}");
}

/// This fails if the server starts to write in a way that the trace does not follow.
#[test]
fn the_trace_accounts_for_every_byte_in_the_data_folder() {
    let files = whole_disk().after_cut(RECORDING.trace.end, 1.0, &mut Rng::with_seed(0));
    assert_eq!(Vec::from_iter(files.keys()), Vec::from_iter(RECORDING.after.keys()));
    files.iter().for_each(|(path, bytes)| assert!(*bytes == RECORDING.after[path], "{} differs", path.display()));
}
