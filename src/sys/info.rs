//! The machine's sizes.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use nix::unistd::{SysconfVar, sysconf};

/// The size of the kernel's pages.
pub fn page_size() -> usize {
    static SIZE: AtomicUsize = AtomicUsize::new(0);
    if SIZE.load(Relaxed) == 0 {
        SIZE.store(
            sysconf(SysconfVar::PAGE_SIZE).ok().flatten().expect("Linux has a page size") as usize,
            Relaxed,
        );
    }
    SIZE.load(Relaxed)
}

/// The memory that one page table maps.
pub fn table_span() -> usize {
    page_size() / size_of::<u64>() * page_size()
}

/// The machine's RAM.
pub fn total_memory() -> usize {
    sysconf(SysconfVar::_PHYS_PAGES).ok().flatten().unwrap_or(0) as usize * page_size()
}

pub fn has_kernel_swap() -> bool {
    nix::sys::sysinfo::sysinfo().is_ok_and(|machine| machine.swap_total() > 0)
}

/// `vm.max_map_count`.
pub fn most_mappings() -> usize {
    let limit = std::fs::read_to_string("/proc/sys/vm/max_map_count").ok();
    limit.and_then(|text| text.trim().parse().ok()).unwrap_or(65_530)
}

/// Whether this thread may run on more than one processor.
pub fn has_spare_processor() -> bool {
    let allowed = nix::sched::sched_getaffinity(nix::unistd::Pid::from_raw(0));
    let cpus = 0..nix::sched::CpuSet::count();
    allowed.is_ok_and(|set| cpus.filter(|cpu| set.is_set(*cpu) == Ok(true)).nth(1).is_some())
}
