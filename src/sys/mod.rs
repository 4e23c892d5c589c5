//! System calls and ioctls, each behind a safe type.
#![allow(unsafe_code)]

pub mod aio;
pub mod alloc;
pub mod atfork;
pub mod cgroup;
pub mod channel;
#[cfg(feature = "cli")]
pub mod children;
pub mod coarse_map;
pub mod doorbell;
pub mod exe_link;
pub mod fds;
pub mod files;
pub mod futex;
pub mod guarded;
pub mod guards;
pub mod host;
pub mod info;
pub mod isolation;
#[cfg(not(standalone))]
pub mod link_map;
pub mod mailbox;
pub mod maps;
pub mod marks;
pub mod memory;
pub mod numbered;
pub mod object;
#[cfg(feature = "cli")]
pub mod page_cache;
pub mod paged_map;
pub mod process;
pub mod process_memory;
pub mod raw;
pub mod reserves;
pub mod ring;
#[cfg(feature = "cli")]
pub mod segments;
pub mod signal;
pub mod spares;
pub mod spin;
pub mod stack;
pub mod staging;
pub mod stderr;
#[cfg_attr(standalone, expect(dead_code, reason = "the gate knows its own threads"))]
pub mod tasks;
pub mod thread;
pub mod uffd;
pub mod vm;
#[cfg(feature = "zstd")]
pub mod zstd;
