//! What a run's processes and its *keeper* agree on. The keeper has the run's shared memory: it charges the ledger
//! for what stays in RAM, and moves the rest to unnamed files in the swap folder, which the kernel can page.
//! `docs/architecture.md` describes a move.

pub mod marks;
pub mod messages;

/// An object that is no larger is left alone. Its file on a disk would take half as much of the kernel's memory.
pub const LEAST_BYTES: u64 = 8 << 10;
/// A smaller one may be paid for with the ledger's credit, so that its process need not wait for the keeper. It is not
/// moved to make room for a heap, nor named for having been made outside the run.
pub const LARGE: u64 = 1 << 20;
/// Of the memfd that stands for anonymous shared memory.
pub const ANONYMOUS_NAME: &str = "pagecap-shared";
/// What one message can carry, beside two descriptors for mappings.
pub const MOST_DESCRIPTORS: usize = 250;

/// The namespace in which this process's System V segments have their numbers.
pub fn ipc_namespace() -> u64 {
    nix::sys::stat::stat("/proc/self/ns/ipc").map_or(0, |found| found.st_ino)
}
