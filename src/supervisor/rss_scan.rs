//! Measures the memory that a run's processes hold outside the cap.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use super::library::Library;
use super::witness::Witness;
use crate::sys::cgroup::Usage;
use crate::sys::children;
use crate::sys::tasks::status_sizes;

/// The kernel cuts a process's name to this many bytes.
const NAME_BYTES: usize = 15;

pub fn name(process: i32) -> String {
    fs::read_to_string(format!("/proc/{process}/comm")).unwrap_or_default().trim_end().into()
}

/// Resident bytes: anonymous memory, shared memory, and files. `None` once it has ended.
pub fn resident(process: i32) -> Option<[u64; 3]> {
    status_sizes(&process.to_string(), ["RssAnon", "RssShmem", "RssFile"])
}

/// Some processes, and all their descendants.
pub fn with_descendants(mut todo: Vec<i32>) -> BTreeSet<i32> {
    let mut seen = BTreeSet::new();
    while let Some(process) = todo.pop() {
        if seen.insert(process) {
            todo.extend(children::of(process));
        }
    }
    seen
}

/// What those would count in a cgroup, as far as it shows without one. Shared memory that is
/// inside the cap counts once.
pub fn usage(processes: Vec<i32>, shared_in_cap: u64) -> Usage {
    let sizes = |process: i32| status_sizes(&process.to_string(), ["RssAnon", "RssShmem", "VmPTE"]);
    let (mut usage, mut inside) = (Usage::default(), 0);
    for [anonymous, shared, tables] in with_descendants(processes).into_iter().filter_map(sizes) {
        inside = inside.max(shared.min(shared_in_cap));
        usage.used += anonymous + tables;
        usage.shared += shared.saturating_sub(shared_in_cap);
        usage.kernel += tables;
    }
    usage.shared += inside;
    usage.used += usage.shared;
    usage
}

#[derive(Default)]
pub struct RssScan {
    /// The most that was seen outside the cap at one time.
    peak: u64,
    pub last: u64,
    /// The most that any process had resident of its executable, libraries and mapped files.
    files: u64,
    /// Processes that have not joined the run, and in how many scans in a row.
    suspects: BTreeMap<i32, u32>,
    /// Those of them that have not loaded the library. One that has it is only slow to start.
    pub uncapped: BTreeMap<i32, String>,
}

impl RssScan {
    /// `paged` has the bytes that each process in the run holds inside the cap, and the run's shared memory there.
    /// Returns each process's size.
    pub fn take(
        &mut self,
        root: i32,
        (paged, shared_in_cap): (&BTreeMap<i32, u64>, u64),
        library: &Library,
    ) -> Vec<(i32, u64)> {
        let (mut outside, mut sizes, suspects) =
            (0, Vec::new(), std::mem::take(&mut self.suspects));
        for process in with_descendants(paged.keys().copied().chain([root]).collect()) {
            let Some([anonymous, shared, files]) = resident(process) else { continue };
            let memory = anonymous + shared.saturating_sub(shared_in_cap);
            sizes.push((process, anonymous + shared));
            self.files = self.files.max(files);
            // A child that has yet to join, or to exec, may only be showing its parent's pages.
            let counts = suspects.get(&process).map_or(1, |counts| counts + 1);
            let inside = paged.get(&process).copied();
            if inside.is_some() || counts > 2 {
                outside += memory.saturating_sub(inside.unwrap_or(0));
            }
            if inside.is_none() {
                self.suspects.insert(process, counts);
            }
            if inside.is_some() || library.is_loaded_in(process) {
                // Even the loader's first step can be slow.
                if self.uncapped.get(&process).is_some_and(|known| *known == name(process)) {
                    self.uncapped.remove(&process);
                }
            } else if counts > 2 && !Witness::is_one(process) {
                // A process that has just ended has no maps either, and must not be reported as uncapped.
                let name = resident(process).map(|_| name(process)).filter(|name| !name.is_empty());
                self.uncapped.extend(name.map(|name| (process, name)));
            }
        }
        (self.peak, self.last) = (self.peak.max(outside), outside);
        sizes
    }

    /// Adds the uncapped programs that scans found to those that `reported` themselves.
    pub fn with_reported(
        &self,
        mut reported: BTreeMap<String, String>,
    ) -> BTreeMap<String, String> {
        for seen in self.uncapped.values() {
            let is_it = |name: &String| {
                name == seen || (seen.len() >= NAME_BYTES && name.starts_with(seen))
            };
            if !reported.keys().any(is_it) {
                reported.insert(seen.clone(), "was started without pagecap's library".into());
            }
        }
        reported
    }

    /// The peak outside the cap. The largest process's peak RSS covers one that fell between two scans.
    pub fn outside(&self, peak_rss: u64, peak_paged: u64) -> u64 {
        self.peak.max(peak_rss.saturating_sub(peak_paged + self.files))
    }
}
