//! The machine's sizes.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// The size of the kernel's pages. It leaves `errno` alone.
pub fn page_size() -> usize {
    static SIZE: AtomicUsize = AtomicUsize::new(0);
    if SIZE.load(Relaxed) == 0 {
        // SAFETY: the call has no requirements.
        SIZE.store(unsafe { libc::getauxval(libc::AT_PAGESZ) } as usize, Relaxed);
    }
    SIZE.load(Relaxed)
}

/// The memory that one page table maps.
pub fn table_span() -> usize {
    page_size() / size_of::<u64>() * page_size()
}

/// The machine's RAM.
pub fn total_memory() -> usize {
    nix::sys::sysinfo::sysinfo().map_or(0, |machine| machine.ram_total() as usize)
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
