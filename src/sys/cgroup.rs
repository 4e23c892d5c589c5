//! Reads the memory limits of this process's cgroup and of its ancestors, in version 1 or 2.

use std::fs;
use std::path::{Path, PathBuf};

use super::info::total_memory;

/// What a limited cgroup holds. Sizes are bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg(any(feature = "cli", test))]
pub struct Usage {
    pub limit: u64,
    /// The memory that the kernel cannot reclaim without swap.
    pub unreclaimable: u64,
    /// All that it has read again soon after dropping it from the page cache.
    pub refaulted: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Cgroup {
    folder: PathBuf,
    unified: bool,
}

/// Undoes the octal escapes of `mountinfo`.
fn unescape(field: &str) -> String {
    let escapes = [("\\040", " "), ("\\011", "\t"), ("\\012", "\n"), ("\\134", "\\")];
    escapes.iter().fold(field.into(), |text, (code, plain)| text.replace(code, plain))
}

/// The lowest limit of this process's cgroup and its ancestors, if any is below the machine's memory.
pub fn tightest_limit() -> Option<usize> {
    Cgroup::tightest(&Cgroup::limited())
}

impl Cgroup {
    fn tightest(groups: &[Self]) -> Option<usize> {
        groups.iter().filter_map(Self::limit).min().map(|limit| limit as usize)
    }

    /// Those that have a limit below the machine's memory.
    pub fn limited() -> Vec<Self> {
        let [groups, mounts] = ["/proc/self/cgroup", "/proc/self/mountinfo"]
            .map(|path| fs::read_to_string(path).unwrap_or_default());
        let mut found = Self::lineage(&groups, &mounts);
        found.retain(|group| group.limit().is_some_and(|limit| limit < total_memory() as u64));
        found
    }

    /// The process's memory cgroup and its ancestors, as far as they are mounted.
    fn lineage(groups: &str, mounts: &str) -> Vec<Self> {
        let has_memory = |list: &str| list.split(',').any(|name| name == "memory");
        let find = |unified: bool| {
            let path = groups.lines().find_map(|line| {
                let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
                (if unified { controllers.is_empty() } else { has_memory(controllers) })
                    .then_some(Path::new(path))
            })?;
            mounts.lines().find_map(|line| {
                let fields: Vec<&str> = line.split(' ').collect();
                let [_, _, _, root, at, .., kind, _, options] = fields[..] else { return None };
                let fits = if unified {
                    kind == "cgroup2"
                } else {
                    kind == "cgroup" && has_memory(options)
                };
                let inside = path.strip_prefix(unescape(root)).ok().filter(|_| fits)?;
                let group = |part| Self { folder: Path::new(&unescape(at)).join(part), unified };
                Some(inside.ancestors().map(group).collect())
            })
        };
        find(false).or_else(|| find(true)).unwrap_or_default()
    }

    fn number(&self, file: &str) -> Option<u64> {
        fs::read_to_string(self.folder.join(file)).ok()?.trim().parse().ok()
    }

    /// Above `memory.high` the kernel does not kill, but without swap it all but stops the program.
    fn limit(&self) -> Option<u64> {
        let files: &[&str] =
            if self.unified { &["memory.max", "memory.high"] } else { &["memory.limit_in_bytes"] };
        files.iter().filter_map(|file| self.number(file)).min()
    }

    /// `mappings` is the most that the kernel may need for the run's own records of mappings.
    #[cfg(any(feature = "cli", test))]
    pub fn usage(&self, mappings: u64) -> Option<Usage> {
        let (limit, stat) =
            (self.limit()?, fs::read_to_string(self.folder.join("memory.stat")).ok()?);
        let field = |name: &str| {
            let name = if self.unified { name.into() } else { format!("total_{name}") };
            let value = stat.lines().find_map(|line| line.strip_prefix(&name)?.strip_prefix(' '));
            value.and_then(|value| value.parse::<u64>().ok()).unwrap_or(0)
        };
        let reclaimable_kernel = if self.unified {
            field("slab_reclaimable")
        } else {
            // Version 1 does not say how much is only caches. Page tables and stacks are seldom more.
            self.number("memory.kmem.usage_in_bytes")
                .unwrap_or(0)
                .saturating_sub((4 << 20) + limit / 64 + mappings.min(limit / 12))
        };
        let all =
            self.number(if self.unified { "memory.current" } else { "memory.usage_in_bytes" })?;
        let reclaimable = field("active_file") + field("inactive_file") + reclaimable_kernel;
        Some(Usage {
            limit,
            unreclaimable: all.saturating_sub(reclaimable),
            refaulted: field("workingset_refault_file") * crate::sys::info::page_size() as u64,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn group(files: &[(&str, &str)], unified: bool) -> (tempfile::TempDir, Cgroup) {
        let folder = tempfile::tempdir().unwrap();
        files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
        let group = Cgroup { folder: folder.path().into(), unified };
        (folder, group)
    }

    #[test]
    fn the_lineage_stops_at_the_mount_and_version_1_comes_first() {
        let v2 = "30 1 0:26 / /sys/fs/cgroup\\040two rw shared:4 - cgroup2 cgroup2 rw\n";
        let v1 = "31 1 0:27 /pod /cpu rw - cgroup cgroup rw,cpu\n\
                  32 1 0:28 /pod /memory rw - cgroup cgroup rw,memory\n";
        let folders = |groups: &str, mounts: &str| -> Vec<PathBuf> {
            Cgroup::lineage(groups, mounts).into_iter().map(|group| group.folder).collect()
        };
        assert_eq!(
            folders("0::/a/b\n", v2),
            ["/a/b", "/a", ""].map(|path| PathBuf::from(format!("/sys/fs/cgroup two{path}")))
        );
        assert_eq!(
            folders("5:cpu:/pod\n4:memory:/pod/job\n0::/\n", &[v2, v1].concat()),
            ["/memory/job", "/memory"].map(PathBuf::from)
        );
        assert!(folders("4:memory:/elsewhere\n", v1).is_empty());
    }

    #[test]
    fn version_2_takes_the_lower_of_its_limits_and_leaves_caches_out() {
        let stat = "anon 5\ninactive_file 100\nactive_file 20\nslab_reclaimable 3\nworkingset_refault_file 2\n";
        for (max, high, limit) in
            [("max\n", "900\n", Some(900)), ("800", "900", Some(800)), ("max", "max", None)]
        {
            let files = [
                ("memory.max", max),
                ("memory.high", high),
                ("memory.current", "700\n"),
                ("memory.stat", stat),
            ];
            let refaulted = 2 * crate::sys::info::page_size() as u64;
            assert_eq!(
                group(&files, true).1.usage(0),
                limit.map(|limit| Usage { limit, unreclaimable: 577, refaulted })
            );
        }
    }

    #[test]
    fn the_tightest_ancestor_sets_the_limit() {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir_all(root.path().join("pods/pod/job")).unwrap();
        let limits =
            [("pods", "9000", "max"), ("pods/pod", "max", "700"), ("pods/pod/job", "800", "max")];
        for (folder, max, high) in limits {
            fs::write(root.path().join(folder).join("memory.max"), format!("{max}\n")).unwrap();
            fs::write(root.path().join(folder).join("memory.high"), format!("{high}\n")).unwrap();
        }
        let mounts = format!("30 1 0:26 / {} rw - cgroup2 cgroup2 rw\n", root.path().display());
        let limit = |groups: &str| Cgroup::tightest(&Cgroup::lineage(groups, &mounts));
        assert_eq!(
            ["0::/pods/pod/job\n", "0::/pods\n", "0::/\n"].map(limit),
            [Some(700), Some(9000), None]
        );
    }

    #[test]
    fn version_1_counts_its_descendants_and_takes_much_kernel_memory_for_caches() {
        let mib = |count: u64| (count << 20).to_string();
        let stat = format!("active_file 1\ntotal_active_file {}\n", mib(10));
        let files = [
            ("memory.limit_in_bytes", &*mib(128)),
            ("memory.usage_in_bytes", &mib(100)),
            ("memory.kmem.usage_in_bytes", &mib(36)),
            ("memory.stat", &stat),
        ];
        assert_eq!(group(&files, false).1.usage(0).unwrap().unreclaimable, 60 << 20);
    }
}
