//! Measures the memory that a run's processes hold outside the cap.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

pub fn name(process: i32) -> String {
    fs::read_to_string(format!("/proc/{process}/comm")).unwrap_or_default().trim_end().into()
}

fn children(process: i32) -> Vec<i32> {
    let threads = fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    let lists =
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok());
    lists
        .flat_map(|list| list.split(' ').filter_map(|id| id.parse().ok()).collect::<Vec<i32>>())
        .collect()
}

/// Resident bytes: anonymous or shared memory, and files. `None` once it has ended.
fn resident(process: i32) -> Option<(u64, u64)> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let field = |name: &str| {
        let line = status.lines().find_map(|line| line.strip_prefix(name))?;
        line.split_whitespace().next()?.parse::<u64>().ok().map(|kib| kib << 10)
    };
    Some((field("RssAnon:")? + field("RssShmem:")?, field("RssFile:")?))
}

#[derive(Default)]
pub struct Census {
    /// The most that was seen outside the cap at one time.
    peak: u64,
    /// The most that any process had resident of its executable, libraries and mapped files.
    files: u64,
    /// Processes that had not joined at the last count. One that is starting joins by the next.
    suspects: BTreeMap<i32, u32>,
    /// The names of those that never did.
    pub uncapped: BTreeSet<String>,
}

impl Census {
    /// `paged` has the bytes that each process in the run holds inside the cap.
    pub fn take(&mut self, root: i32, paged: &BTreeMap<i32, u64>) {
        let (mut todo, mut seen): (Vec<i32>, _) =
            (paged.keys().copied().chain([root]).collect(), BTreeSet::new());
        let (mut outside, suspects) = (0, std::mem::take(&mut self.suspects));
        while let Some(process) = todo.pop() {
            let Some((memory, files)) = seen.insert(process).then(|| resident(process)).flatten()
            else {
                continue;
            };
            todo.extend(children(process));
            self.files = self.files.max(files);
            if let Some(paged) = paged.get(&process) {
                outside += memory.saturating_sub(*paged);
                continue;
            }
            let counts = suspects.get(&process).unwrap_or(&0) + 1;
            self.suspects.insert(process, counts);
            if counts > 2 {
                outside += memory;
                self.uncapped.insert(name(process));
            }
        }
        self.peak = self.peak.max(outside);
    }

    /// The peak, as counted, or as the largest process's own peak shows if that fell between counts.
    pub fn outside(&self, peak_rss: u64, peak_paged: u64) -> u64 {
        self.peak.max(peak_rss.saturating_sub(peak_paged + self.files))
    }
}
