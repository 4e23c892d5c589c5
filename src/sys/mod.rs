//! System calls and ioctls, each behind a safe type.
#![allow(unsafe_code)]

pub mod alloc;
pub mod atfork;
pub mod channel;
pub mod doorbell;
pub mod fds;
pub mod futex;
pub mod info;
pub mod keepalive;
pub mod mailbox;
pub mod marks;
pub mod memory;
pub mod process;
pub mod ring;
pub mod signal;
pub mod stack;
pub mod stderr;
#[cfg(any(feature = "cli", feature = "preload"))]
pub mod tasks;
pub mod thread;
pub mod uffd;
pub mod vm;
