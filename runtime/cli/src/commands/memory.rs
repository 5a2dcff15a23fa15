//! Reads `--max-memory`, which may be a percentage of the memory that the process can have.

use std::path::Path;

use runnel_types::MIB;

use crate::units::size;

/// With less, one run could not hold a request of the default size and a node that works on it.
const MIN_BYTES: usize = 128 * MIB;
/// What a machine is taken to have if its memory cannot be read, as on systems other than Linux.
const ASSUMED_BYTES: usize = 8192 * MIB;

/// Reads a size such as `1GiB`, or a percentage such as `50%`.
pub fn budget(text: &str) -> Result<usize, String> {
    let Some(percent) = text.strip_suffix('%') else {
        let bytes = size(text)?;
        return if bytes < MIN_BYTES { Err("the server needs at least 128MiB".into()) } else { Ok(bytes) };
    };
    match percent.trim().parse::<usize>() {
        Ok(percent @ 1..=100) => Ok((available(Path::new("/")) / 100 * percent).max(MIN_BYTES)),
        _ => Err("write a whole percentage from 1% to 100%, or a size such as 2GiB".into()),
    }
}

/// The machine's memory, or the lowest limit of the process's cgroups and their ancestors if that is less.
fn available(root: &Path) -> usize {
    let read = |path: &Path| std::fs::read_to_string(path).unwrap_or_default();
    let meminfo = read(&root.join("proc/meminfo"));
    let kibibytes = meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:")?.split_whitespace().next());
    let mut lowest = kibibytes.and_then(|number| number.parse::<usize>().ok()).map_or(ASSUMED_BYTES, |kib| kib << 10);
    for line in read(&root.join("proc/self/cgroup")).lines() {
        let (mount, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("sys/fs/cgroup", "memory.max", group),
            [_, controllers, group] if controllers.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", "memory.limit_in_bytes", group)
            }
            _ => continue,
        };
        // A container may see its own group at the root of the mount, which is the last of the ancestors.
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        let limits = groups.filter_map(|group| read(&root.join(mount).join(group).join(file)).trim().parse().ok());
        lowest = limits.fold(lowest, usize::min);
    }
    lowest
}

#[cfg(test)]
mod tests {
    use super::*;

    fn available_with(files: &[(&str, &str)]) -> usize {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in [("proc/meminfo", "MemTotal:        4194304 kB\nMemFree: 1 kB\n")].iter().chain(files) {
            std::fs::create_dir_all(root.path().join(path).parent().unwrap()).unwrap();
            std::fs::write(root.path().join(path), text).unwrap();
        }
        available(root.path()) / MIB
    }

    #[test]
    fn the_lowest_of_the_machine_and_its_cgroups_counts() {
        assert_eq!(available_with(&[]), 4096);
        let version_2 = [
            ("proc/self/cgroup", "0::/system.slice/runnel.service\n"),
            ("sys/fs/cgroup/system.slice/runnel.service/memory.max", "max\n"),
            ("sys/fs/cgroup/system.slice/memory.max", "1073741824\n"),
        ];
        assert_eq!(available_with(&version_2), 1024);
        let version_1 = [
            ("proc/self/cgroup", "5:cpu,cpuacct:/docker/abc\n4:memory:/docker/abc\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "536870912\n"),
        ];
        assert_eq!(available_with(&version_1), 512);
    }

    #[test]
    fn a_budget_that_is_too_small_or_malformed_is_refused() {
        assert_eq!(budget("1GiB"), Ok(1024 * MIB));
        for text in ["64MiB", "0%", "101%", "half"] {
            assert!(budget(text).is_err(), "{text}");
        }
    }
}
