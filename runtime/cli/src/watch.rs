//! Noticing that a project's files have changed.

use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use crate::project;

/// Files are polled, because notifications miss network drives and folders that a first build has yet to make.
/// Two looks in a row must agree, so a save shows within twice this time.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// In a huge folder, looking may take one part in this many of the time.
const POLL_DUTY: u32 = 20;

/// The names, sizes and times of a project's files.
#[derive(Clone, PartialEq)]
pub struct Fingerprint {
    sources: Vec<Stamp>,
    pub components: Vec<Stamp>,
}

type Stamp = (String, Option<(u64, SystemTime)>);

impl Fingerprint {
    pub fn of(dir: &Path, components: &[String]) -> Self {
        let stamp = |name: &String| {
            let found = dir.join(name).metadata().and_then(|file| Ok((file.len(), file.modified()?)));
            (name.clone(), found.ok())
        };
        let sources = project::file_names(dir, true).unwrap_or_default();
        Self { sources: sources.iter().map(stamp).collect(), components: components.iter().map(stamp).collect() }
    }

    /// Returns once the files differ from these and have come to rest, so that none is read half written.
    pub fn wait_for_change(&self, dir: &Path, components: &[String]) {
        let mut last = self.clone();
        loop {
            let started = Instant::now();
            let now = Self::of(dir, components);
            if now != *self && now == last {
                return;
            }
            last = now;
            std::thread::sleep(POLL_INTERVAL.max(started.elapsed() * POLL_DUTY));
        }
    }
}
