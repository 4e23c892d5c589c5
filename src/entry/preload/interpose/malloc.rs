//! The `malloc` family.
//!
//! What libc and the loader allocate for themselves stays with glibc's allocator, unpaged: `fork`
//! goes through every `FILE` in the child before a pager can start there, and starting a thread goes
//! through the loader's tables. So these functions look at who called them.

use std::ffi::{c_char, c_void};
use std::ptr::{NonNull, null_mut};

use nix::errno::Errno;

use super::start::{self, SYSTEM_CODE};
use crate::entry::heap::blocks::{Block, Heap};
use crate::sys::{self, alloc::Unpaged};

const NATURAL: usize = 16;

unsafe extern "C" {
    fn __libc_malloc(size: usize) -> *mut c_void;
    fn __libc_calloc(count: usize, size: usize) -> *mut c_void;
    fn __libc_memalign(align: usize, size: usize) -> *mut c_void;
    fn __libc_realloc(start: *mut c_void, size: usize) -> *mut c_void;
    fn __libc_free(start: *mut c_void);
}

/// The library's own allocations.
#[global_allocator]
static OWN: Unpaged = Unpaged;

fn unpaged(size: usize, align: usize, zeroed: bool) -> *mut c_void {
    // SAFETY: any size is valid. Only naturally aligned blocks are asked for zeroed.
    unsafe {
        match (align <= NATURAL, zeroed) {
            (true, true) => __libc_calloc(1, size),
            (true, false) => __libc_malloc(size),
            (false, _) => __libc_memalign(align, size),
        }
    }
}

/// The heap, if a block of this size for this caller is to be paged.
#[inline]
fn heap_for(size: usize, caller: usize) -> Option<&'static Heap> {
    let heap = start::heap().filter(|heap| heap.takes(size))?;
    let [libc, loader] = SYSTEM_CODE.get()?;
    (!loader.contains(&caller) && (!libc.contains(&caller) || heap.is_large(size))).then_some(heap)
}

fn failure(cause: Errno) -> *mut c_void {
    cause.set();
    null_mut()
}

#[inline]
fn allocate(size: usize, align: usize, zeroed: bool, caller: usize) -> *mut c_void {
    let Some(heap) = heap_for(size, caller) else { return unpaged(size, align, zeroed) };
    heap.allocate(size, align, zeroed)
        .map_or_else(|| failure(Errno::ENOMEM), |start| start.as_ptr().cast())
}

#[inline]
fn find(start: *mut c_void) -> Option<(&'static Heap, Block)> {
    let heap = Heap::get()?;
    Some((heap, heap.find(NonNull::new(start.cast())?)?))
}

/// Exports a function that jumps to another, with its return address as one more argument.
macro_rules! with_caller {
    ($($name:ident => $target:ident, $x86:literal, $arm:literal;)+) => {$(
        #[unsafe(no_mangle)]
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            #[cfg(target_arch = "x86_64")]
            std::arch::naked_asm!(concat!("mov ", $x86, ", [rsp]"), "jmp {}", sym $target);
            #[cfg(target_arch = "aarch64")]
            std::arch::naked_asm!(concat!("mov ", $arm, ", x30"), "b {}", sym $target);
        }
    )+};
}

with_caller! {
    malloc => malloc_for, "rsi", "x1";
    calloc => calloc_for, "rdx", "x2";
    realloc => realloc_for, "rdx", "x2";
    reallocarray => reallocarray_for, "rcx", "x3";
}

extern "C" fn malloc_for(size: usize, caller: usize) -> *mut c_void {
    allocate(size, NATURAL, false, caller)
}

extern "C" fn calloc_for(count: usize, size: usize, caller: usize) -> *mut c_void {
    let total = count.checked_mul(size);
    total.map_or_else(|| failure(Errno::ENOMEM), |total| allocate(total, NATURAL, true, caller))
}

unsafe extern "C" fn realloc_for(start: *mut c_void, size: usize, caller: usize) -> *mut c_void {
    if start.is_null() {
        return malloc_for(size, caller);
    }
    // SAFETY: see the module.
    unsafe {
        if size == 0 {
            free(start);
            return null_mut();
        }
        match find(start) {
            Some((heap, block)) => {
                if let Some(resized) = heap.resize(block, size, NATURAL) {
                    return resized.as_ptr().cast();
                }
            }
            None if heap_for(size, caller).is_none() => return __libc_realloc(start, size),
            None => {}
        }
        let moved = malloc_for(size, caller);
        if !moved.is_null() {
            moved.copy_from_nonoverlapping(start, size.min(malloc_usable_size(start)));
            free(start);
        }
        moved
    }
}

unsafe extern "C" fn reallocarray_for(
    start: *mut c_void,
    count: usize,
    size: usize,
    caller: usize,
) -> *mut c_void {
    let total = count.checked_mul(size);
    // SAFETY: see the module.
    total.map_or_else(
        || failure(Errno::ENOMEM),
        |total| unsafe { realloc_for(start, total, caller) },
    )
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free(start: *mut c_void) {
    // SAFETY: see the module.
    unsafe {
        match find(start) {
            Some((heap, block)) => heap.free(block),
            None => __libc_free(start),
        }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn malloc_usable_size(start: *mut c_void) -> usize {
    static GLIBC: std::sync::OnceLock<usize> = std::sync::OnceLock::new();
    // Another allocator may come between this library and glibc, which has no other name for this.
    // SAFETY: see the module. The names are C strings, and the handle is to a library that stays.
    find(start).map_or_else(
        || unsafe {
            let address = GLIBC.get_or_init(|| {
                let libc = libc::dlopen(c"libc.so.6".as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD);
                libc::dlsym(libc, c"malloc_usable_size".as_ptr()) as usize
            });
            std::mem::transmute::<usize, unsafe extern "C" fn(*mut c_void) -> usize>(*address)(
                start,
            )
        },
        |(_, block)| block.usable_size(),
    )
}

#[unsafe(no_mangle)]
extern "C" fn memalign(align: usize, size: usize) -> *mut c_void {
    let align = align.checked_next_power_of_two();
    align.map_or_else(
        || failure(Errno::EINVAL),
        |align| allocate(size, align.max(NATURAL), false, 0),
    )
}

#[unsafe(no_mangle)]
extern "C" fn aligned_alloc(align: usize, size: usize) -> *mut c_void {
    memalign(align, size)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn posix_memalign(out: *mut *mut c_void, align: usize, size: usize) -> i32 {
    if !align.is_power_of_two() || align < size_of::<usize>() {
        return libc::EINVAL;
    }
    let Some(start) = NonNull::new(memalign(align, size)) else { return libc::ENOMEM };
    // SAFETY: see the module.
    unsafe { out.write(start.as_ptr()) };
    0
}

#[unsafe(no_mangle)]
extern "C" fn valloc(size: usize) -> *mut c_void {
    memalign(sys::info::page_size(), size)
}

#[unsafe(no_mangle)]
extern "C" fn pvalloc(size: usize) -> *mut c_void {
    valloc(size.checked_next_multiple_of(sys::info::page_size()).unwrap_or(usize::MAX))
}

/// libc's own would count as libc's allocation, and a program may keep most of its data so. It goes
/// through the exported `malloc`, which may be the executable's.
#[unsafe(no_mangle)]
unsafe extern "C" fn strndup(text: *const c_char, most: usize) -> *mut c_char {
    // SAFETY: see the module.
    unsafe {
        let len = libc::strnlen(text, most);
        let copy = libc::malloc(len + 1).cast::<c_char>();
        if !copy.is_null() {
            copy.copy_from_nonoverlapping(text, len);
            copy.add(len).write(0);
        }
        copy
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn strdup(text: *const c_char) -> *mut c_char {
    // SAFETY: see the module.
    unsafe { strndup(text, isize::MAX as usize) }
}
