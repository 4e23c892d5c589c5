//! Reads the memory limits of this process's cgroup and of its ancestors, in version 1 or 2.

use std::fs;
use std::path::{Path, PathBuf};

use super::info::total_memory;

/// What a cgroup holds. Sizes are bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg(any(feature = "cli", test))]
pub struct Usage {
    /// All but what the kernel is known to be able to reclaim without swap.
    pub used: u64,
    /// The part of that which is shared memory, or files in RAM.
    pub shared: u64,
    /// The part that is the kernel's own, and whether caches may be among that.
    pub kernel: u64,
    pub kernel_has_caches: bool,
    /// All that it has read again soon after dropping it from the page cache.
    pub refaulted: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Cgroup {
    folder: PathBuf,
    unified: bool,
    /// Whether its ancestors are hidden.
    is_top: bool,
}

/// Undoes the octal escapes of `mountinfo`.
fn unescape(field: &str) -> String {
    let escapes = [("\\040", " "), ("\\011", "\t"), ("\\012", "\n"), ("\\134", "\\")];
    escapes.iter().fold(field.into(), |text, (code, plain)| text.replace(code, plain))
}

/// The lowest limit of this process's cgroup and its ancestors, if any is below the machine's memory.
pub fn tightest_limit() -> Option<usize> {
    Cgroup::tightest(&Cgroup::own())
}

/// The value on a line of a file such as `memory.stat`.
fn field(text: &str, name: &str) -> Option<u64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))?;
    rest.split_whitespace().next()?.parse().ok()
}

/// The kernel's memory that is only caches, in the whole machine.
#[cfg(feature = "cli")]
pub fn machine_caches() -> u64 {
    field(&fs::read_to_string("/proc/meminfo").unwrap_or_default(), "SReclaimable:").unwrap_or(0)
        << 10
}

impl Cgroup {
    fn tightest(groups: &[Self]) -> Option<usize> {
        groups.iter().filter_map(Self::limit).min().map(|limit| limit as usize)
    }

    /// This process's memory cgroup and its ancestors, as far as they are mounted.
    pub fn own() -> Vec<Self> {
        let [groups, mounts] = ["/proc/self/cgroup", "/proc/self/mountinfo"]
            .map(|path| fs::read_to_string(path).unwrap_or_default());
        Self::lineage(&groups, &mounts)
    }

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
                let group = |part: &Path| Self {
                    folder: Path::new(&unescape(at)).join(part),
                    unified,
                    is_top: part.parent().is_none(),
                };
                Some(inside.ancestors().map(group).collect())
            })
        };
        find(false).or_else(|| find(true)).unwrap_or_default()
    }

    fn text(&self, file: &str) -> Option<String> {
        fs::read_to_string(self.folder.join(file)).ok()
    }

    fn number(&self, file: &str) -> Option<u64> {
        self.text(file)?.trim().parse().ok()
    }

    /// If it has one below the machine's memory. Above `memory.high` the kernel does not kill, but without
    /// swap it all but stops the program.
    pub fn limit(&self) -> Option<u64> {
        let limits = if self.unified {
            ["memory.max", "memory.high"].map(|file| self.number(file))
        } else {
            let stat = self.is_top.then(|| self.text("memory.stat")).flatten().unwrap_or_default();
            [self.number("memory.limit_in_bytes"), field(&stat, "hierarchical_memory_limit")]
        };
        limits.into_iter().flatten().min().filter(|limit| *limit < total_memory() as u64)
    }

    /// How many of its processes the kernel has killed for memory.
    #[cfg(feature = "cli")]
    pub fn kills(&self) -> Option<u64> {
        field(
            &self.text(if self.unified { "memory.events" } else { "memory.oom_control" })?,
            "oom_kill",
        )
    }

    #[cfg(any(feature = "cli", test))]
    pub fn usage(&self) -> Option<Usage> {
        let (stat, prefix) = (self.text("memory.stat")?, if self.unified { "" } else { "total_" });
        let field = |name: &str| field(&stat, &format!("{prefix}{name}")).unwrap_or(0);
        let all =
            self.number(if self.unified { "memory.current" } else { "memory.usage_in_bytes" })?;
        let kernel = if self.unified {
            // Before Linux 5.18 there is no sum.
            let parts = ["kernel_stack", "pagetables", "slab"].map(field).iter().sum();
            field("kernel").max(parts).saturating_sub(field("slab_reclaimable")) + field("sock")
        } else {
            self.number("memory.kmem.usage_in_bytes").unwrap_or(0)
        };
        let caches = ["active_file", "inactive_file", "slab_reclaimable"].map(field);
        Some(Usage {
            used: all.saturating_sub(caches.iter().sum()),
            shared: field("shmem"),
            kernel,
            kernel_has_caches: !self.unified,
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
        let group = Cgroup { folder: folder.path().into(), unified, is_top: true };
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
        let stat = "anon 5\nkernel 9\ninactive_file 100\nactive_file 20\nslab_reclaimable 3\nworkingset_refault_file 2\n";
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
            let (_folder, group) = group(&files, true);
            let usage = Usage { used: 577, kernel: 6, refaulted, ..Usage::default() };
            assert_eq!((group.limit(), group.usage()), (limit, Some(usage)));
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
    fn version_1_counts_its_descendants_and_shows_a_hidden_ancestors_limit() {
        let stat =
            "active_file 1\nhierarchical_memory_limit 128\ntotal_active_file 10\ntotal_shmem 7\n";
        let files = [
            ("memory.limit_in_bytes", "9223372036854771712"),
            ("memory.usage_in_bytes", "100"),
            ("memory.kmem.usage_in_bytes", "36"),
            ("memory.stat", stat),
        ];
        let (_folder, group) = group(&files, false);
        let usage =
            Usage { used: 90, shared: 7, kernel: 36, kernel_has_caches: true, refaulted: 0 };
        assert_eq!((group.limit(), group.usage()), (Some(128), Some(usage)));
    }
}
