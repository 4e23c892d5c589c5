//! Counts loads and stores with the processor's own counters.

use std::io;

use perf_event::events::{Cache, CacheId, CacheOp, CacheResult, Event};
use perf_event::{Builder, Counter};

/// It counts in user mode, for every program that this thread starts from now on and all that those start.
pub struct Counters(Vec<Counter>);

fn open(event: impl Event) -> io::Result<Counter> {
    Builder::new(event).inherit(true).enable_on_exec(true).build()
}

impl Counters {
    /// The error reads on from "the processor's counters".
    pub fn open() -> Result<Self, String> {
        let accesses =
            |operation| open(Cache { which: CacheId::L1D, operation, result: CacheResult::ACCESS });
        let loads = accesses(CacheOp::READ).map_err(|cause| match cause.kind() {
            io::ErrorKind::PermissionDenied => {
                "are forbidden here, by kernel.perf_event_paranoid or a seccomp profile"
            }
            _ => "are missing here, as in most virtual machines",
        })?;
        match accesses(CacheOp::WRITE) {
            Ok(stores) => Ok(Self(vec![loads, stores])),
            // AMD's processors, and most of Arm's, have one event for both, which Linux gives as the first.
            Err(cause) if matches!(cause.raw_os_error(), Some(libc::ENOENT | libc::EINVAL)) => {
                Ok(Self(vec![loads]))
            }
            Err(cause) => Err(format!("cannot count stores here ({cause})")),
        }
    }

    /// The error is as for [`open`](Self::open).
    pub fn read(self) -> Result<u64, String> {
        let whole = |mut counter: Counter| match counter.read_count_and_time() {
            Ok(read) if read.time_running == read.time_enabled && read.count > 0 => Ok(read.count),
            // Scaling it up would be a guess.
            Ok(_) => Err("missed a part of the run, as when they are in other use".to_owned()),
            Err(cause) => Err(format!("cannot be read ({cause})")),
        };
        self.0.into_iter().map(whole).sum()
    }
}

#[cfg(test)]
mod tests {
    use perf_event::events::Software;

    use super::*;

    /// The kernel's count of page faults stands in, as test machines seldom have the processor's.
    #[test]
    fn grandchildren_are_counted_and_this_process_is_not() {
        let Ok(counter) = open(Software::PAGE_FAULTS) else {
            return crate::common::untested("perf_event_open is forbidden here");
        };
        let mut own = memmap2::MmapMut::map_anon(100_000 << 12).unwrap();
        own.advise(memmap2::Advice::NoHugePage).unwrap();
        own.chunks_mut(1 << 14).for_each(|pages| pages[0] = 1);
        let script = "for i in $(seq 50); do sh -c :; done";
        assert!(std::process::Command::new("sh").args(["-c", script]).status().unwrap().success());
        let faults = Counters(vec![counter]).read().unwrap();
        assert!((50 * 20..25_000).contains(&faults), "{faults}");
    }
}
