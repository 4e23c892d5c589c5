//! Zstandard, working in memory of the pager's own. It takes no lock, so a signal handler may use it.

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::c_void;

use zstd::zstd_safe::zstd_sys::*;

use super::alloc::Unpaged;
use super::spares::Spares;

const LEVEL: i32 = 1;
/// A block starts with its length, and the context follows.
const HEADER: usize = 64;

static COMPRESSORS: Spares<4> = Spares::new();
static DECOMPRESSORS: Spares<4> = Spares::new();

fn layout(len: usize) -> Layout {
    Layout::from_size_align(HEADER + len, align_of::<u128>()).expect("a context is small")
}

/// Calls `work` with memory for a context, of `len` bytes or more. It is told how many if the memory is new.
fn with_memory<T>(
    spares: &Spares<4>,
    len: usize,
    work: impl FnOnce(*mut c_void, Option<usize>) -> T,
) -> T {
    // SAFETY: each block has that header and layout, and one user at a time.
    unsafe {
        let len_of = |block: usize| (block as *const usize).read();
        let free = |block: usize| Unpaged.dealloc(block as *mut u8, layout(len_of(block)));
        let mut spare = spares.take();
        spare.take_if(|block| len_of(*block) < len).map(free);
        let block = spare.unwrap_or_else(|| {
            let block = Unpaged.alloc(layout(len)).cast::<usize>();
            *block.as_mut().unwrap_or_else(|| std::alloc::handle_alloc_error(layout(len))) = len;
            block as usize
        });
        let result = work((block + HEADER) as *mut c_void, spare.is_none().then_some(len));
        if !spares.keep(block) {
            free(block);
        }
        result
    }
}

fn checked(result: usize) -> Option<usize> {
    // SAFETY: the call takes only a number.
    (unsafe { ZSTD_isError(result) } == 0).then_some(result)
}

/// Returns the length, if it fits.
pub fn compress(from: &[u8], to: &mut [u8]) -> Option<usize> {
    // SAFETY: a static context lies at the start of its memory, and never allocates.
    unsafe {
        let len = ZSTD_estimateCCtxSize_usingCParams(ZSTD_getCParams(LEVEL, from.len() as _, 0));
        with_memory(&COMPRESSORS, len, |memory, new| {
            let context = new.map_or(memory.cast(), |len| ZSTD_initStaticCCtx(memory, len));
            assert_eq!(context, memory.cast());
            let (out, source) = (to.as_mut_ptr().cast(), from.as_ptr().cast());
            checked(ZSTD_compressCCtx(context, out, to.len(), source, from.len(), LEVEL))
        })
    }
}

/// Returns the length, if the bytes are valid and it fits.
pub fn decompress(from: &[u8], to: &mut [u8]) -> Option<usize> {
    // SAFETY: as above.
    unsafe {
        with_memory(&DECOMPRESSORS, ZSTD_estimateDCtxSize(), |memory, new| {
            let context = new.map_or(memory.cast(), |len| ZSTD_initStaticDCtx(memory, len));
            assert_eq!(context, memory.cast());
            let (out, source) = (to.as_mut_ptr().cast(), from.as_ptr().cast());
            checked(ZSTD_decompressDCtx(context, out, to.len(), source, from.len()))
        })
    }
}
