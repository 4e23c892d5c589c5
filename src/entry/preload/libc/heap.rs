//! `malloc`, which std uses for a few things of its own whatever the global allocator is, and which zstd names.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::null_mut;

use crate::sys::alloc::Unpaged;

/// Before each block lies its length, and so it stays aligned.
const HEADER: usize = 16;

fn layout(len: usize) -> Option<Layout> {
    Layout::from_size_align(len.checked_add(HEADER)?, HEADER).ok()
}

extern "C" fn malloc(len: usize) -> *mut u8 {
    // SAFETY: the layout is not empty, and starts with the header.
    unsafe {
        let start = layout(len).map_or(null_mut(), |layout| Unpaged.alloc(layout));
        start.cast::<usize>().as_mut().map_or(start, |header| (*header = len, start.add(HEADER)).1)
    }
}

extern "C" fn calloc(count: usize, size: usize) -> *mut u8 {
    let block = malloc(count.saturating_mul(size));
    if !block.is_null() {
        // SAFETY: it has that many bytes.
        unsafe { block.write_bytes(0, count * size) };
    }
    block
}

unsafe fn len_of(block: *mut u8) -> usize {
    // SAFETY: it is from `malloc`.
    unsafe { block.sub(HEADER).cast::<usize>().read() }
}

unsafe extern "C" fn free(block: *mut u8) {
    // SAFETY: it is null, or from `malloc`.
    unsafe {
        if !block.is_null()
            && let Some(layout) = layout(len_of(block))
        {
            Unpaged.dealloc(block.sub(HEADER), layout);
        }
    }
}

unsafe extern "C" fn realloc(block: *mut u8, len: usize) -> *mut u8 {
    let new = malloc(len);
    // SAFETY: as above, and both have the bytes that are copied.
    unsafe {
        if !block.is_null() && !new.is_null() {
            new.copy_from_nonoverlapping(block, len.min(len_of(block)));
            free(block);
        }
    }
    new
}

define!(malloc => malloc, calloc => calloc, free => free, realloc => realloc);
