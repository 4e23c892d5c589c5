//! A whole process's heap under one pager, for `PagedAlloc` and the preloaded library.
//!
//! Small blocks come from mimalloc, in one paged arena. Each large block is a paged mapping of its
//! own. Where system calls cannot wait for pages, only large blocks are paged, and libc's I/O calls
//! are wrapped for them; a small block may hold a path or a futex, which nothing could wrap.
#![allow(unsafe_code)]

pub mod alloc;
pub mod blocks;
mod bounce;
pub mod io;
mod isolation;
pub mod large;
pub mod link_map;
pub mod mapping;
mod small;
