//! `PagedAlloc`, and a whole process's heap under one pager where there is no gate.
//!
//! Small blocks come from mimalloc, in one paged arena. Each large block is a paged mapping of its
//! own. Where system calls cannot wait for pages, only large blocks are paged, and libc's I/O calls
//! are wrapped for them; a small block may hold a path or a futex, which nothing could wrap.
#![allow(unsafe_code)]

pub mod alloc;
pub mod blocks;
mod bounce;
mod groups;
pub mod io;
pub mod large;
pub mod mapping;
mod small;
