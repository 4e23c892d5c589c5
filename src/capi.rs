//! The C API. `include/pagecap.h` documents each function, and what its caller must promise.
//!
//! A pointer that may only be null or valid is taken as an `Option` of a reference or a `Box`, which
//! has the same ABI. So the header's promises are in the signatures, and null cannot be forgotten.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::ffi::{CStr, CString, OsStr, c_char, c_int};
use std::io;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;
use std::sync::{LazyLock, PoisonError, RwLock, RwLockReadGuard};

use nix::errno::Errno;

use crate::error::{Error, Result};
use crate::options::size_or_share;
use crate::pager::api::Pager;
use crate::pager::region::{Pinned, Region};
use crate::stats::Stats;
use crate::store::source::FileMode;

const OK: c_int = 0;
const INVALID: c_int = 1;
const UNSUPPORTED: c_int = 2;
const STORE: c_int = 3;
const SYSTEM: c_int = 4;
const INTERNAL: c_int = 5;

/// The most that the file helpers move at a time.
const CHUNK: usize = 256 << 10;

/// Where a result goes. It may hold anything beforehand.
type Out<'a, T> = Option<&'a mut MaybeUninit<T>>;

/// `pagecap_region`. C has no unique borrows, so a lock gives `discard` the one that it needs.
struct SharedRegion {
    region: RwLock<Region>,
    data: *mut u8,
    len: usize,
}

/// `pagecap_stat`.
#[repr(C)]
struct Stat {
    name: *const c_char,
    value: u64,
}

thread_local! {
    static LAST_ERROR: RefCell<CString> = RefCell::default();
}

fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', " ")).unwrap_or_default()
}

/// Runs the body of a call, and turns its error or its panic into a status and a message.
fn guard(body: impl FnOnce() -> Result<()>) -> c_int {
    let (status, errno, message) = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => return OK,
        Ok(Err(error)) => {
            let (status, errno) = match &error {
                Error::Invalid(_) => (INVALID, None),
                Error::Unsupported(_) => (UNSUPPORTED, None),
                Error::SwapDir { cause, .. } | Error::Os { cause, .. } => {
                    (SYSTEM, cause.raw_os_error().or(Some(libc::EIO)))
                }
                _ => (STORE, None),
            };
            (status, errno, error.to_string())
        }
        Err(panic) => {
            let text = crate::sys::thread::panic_text(&*panic);
            (INTERNAL, None, format!("pagecap panicked ({text}); please report this"))
        }
    };
    // The slot is gone for a call from a thread's destructors.
    let _ = LAST_ERROR.try_with(|last| last.replace(c_string(&message)));
    drop(message);
    if let Some(errno) = errno {
        Errno::set_raw(errno);
    }
    status
}

fn given<T>(argument: Option<T>, name: &str) -> Result<T> {
    argument.ok_or_else(|| Error::Invalid(format!("`{name}` must not be NULL")))
}

/// Gives C a new handle, or null after an error.
fn create<T>(out: Out<*mut T>, name: &str, make: impl FnOnce() -> Result<T>) -> c_int {
    guard(|| {
        let out = given(out, name)?.write(ptr::null_mut());
        *out = Box::into_raw(Box::new(make()?));
        Ok(())
    })
}

fn free<T>(handle: Option<Box<T>>) {
    guard(|| {
        drop(handle);
        Ok(())
    });
}

/// # Safety
///
/// `pointer` must be null, or a C string that outlives the result.
unsafe fn text<'a>(pointer: *const c_char) -> Result<Option<&'a str>> {
    // SAFETY: the caller's promise, and the pointer is not null.
    let string = (!pointer.is_null()).then(|| unsafe { CStr::from_ptr(pointer) });
    let text = string.map(CStr::to_str).transpose();
    text.map_err(|_| Error::Invalid("names and values must be UTF-8".into()))
}

impl SharedRegion {
    fn new(region: Region) -> Self {
        Self { data: region.as_ptr().cast_mut(), len: region.len(), region: RwLock::new(region) }
    }

    fn borrow(&self) -> RwLockReadGuard<'_, Region> {
        self.region.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn range(&self, offset: usize, len: usize) -> Result<Range<usize>> {
        let end = offset.checked_add(len).filter(|end| *end <= self.len);
        end.map(|end| offset..end).ok_or_else(|| {
            let size = self.len;
            Error::Invalid(format!(
                "{len} bytes at offset {offset} are not inside a region of {size}"
            ))
        })
    }
}

/// Moves a range to or from a file through ordinary memory. `step` is given a place in the region
/// and a buffer that is no longer than what is left, and returns the bytes it moved.
///
/// The region's own helpers borrow all of it, while C's other threads may be using the rest.
fn transfer(
    region: Option<&SharedRegion>,
    (offset, len): (usize, usize),
    done: Out<usize>,
    what: impl FnOnce() -> String,
    mut step: impl FnMut(*mut u8, &mut [u8]) -> io::Result<usize>,
) -> c_int {
    let mut moved = 0;
    let status = guard(|| {
        let region = given(region, "region")?;
        let start = region.range(offset, len)?.start;
        let mut buffer = vec![0; len.min(CHUNK)];
        while moved < len {
            let place = region.data.wrapping_add(start + moved);
            match step(place, &mut buffer[..CHUNK.min(len - moved)]) {
                Ok(0) => break,
                Ok(count) => moved += count,
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => return Err(Error::os(what())(cause)),
            }
        }
        Ok(())
    });
    if let Some(done) = done {
        done.write(moved);
    }
    status
}

#[unsafe(no_mangle)]
extern "C" fn pagecap_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}

#[unsafe(no_mangle)]
extern "C" fn pagecap_last_error() -> *const c_char {
    LAST_ERROR.try_with(|last| last.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pagecap_parse_size(size: *const c_char, bytes: Out<usize>) -> c_int {
    guard(|| {
        // SAFETY: the size is null or a C string.
        let size = given(unsafe { text(size) }?, "size")?;
        given(bytes, "bytes")?.write(size_or_share(size)?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pagecap_pager_new(
    mut options: *const *const c_char,
    pager: Out<*mut Pager>,
) -> c_int {
    create(pager, "pager", || {
        // SAFETY: the list is null, or C strings up to a null one, after which this is not called.
        let mut next = || unsafe {
            let Some(&entry) = options.as_ref() else { return Ok(None) };
            options = options.add(1);
            text(entry)
        };
        let mut builder = Pager::builder();
        while let Some(name) = next()? {
            let lack = || Error::Invalid("the last option has no value; give them in pairs".into());
            builder = builder.option(name, next()?.ok_or_else(lack)?);
        }
        builder.build()
    })
}

#[unsafe(no_mangle)]
extern "C" fn pagecap_pager_free(pager: Option<Box<Pager>>) {
    free(pager);
}

#[unsafe(no_mangle)]
extern "C" fn pagecap_pager_set_cap(pager: Option<&Pager>, bytes: usize) -> c_int {
    guard(|| given(pager, "pager")?.set_cap(bytes))
}

#[unsafe(no_mangle)]
extern "C" fn pagecap_pager_health(pager: Option<&Pager>) -> c_int {
    guard(|| given(pager, "pager")?.health())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pagecap_pager_stat(
    pager: Option<&Pager>,
    name: *const c_char,
    value: Out<u64>,
) -> c_int {
    guard(|| {
        // SAFETY: the name is null or a C string.
        let name = given(unsafe { text(name) }?, "name")?;
        let stats = given(pager, "pager")?.stats();
        let (_, found) = stats.fields().find(|(theirs, _)| *theirs == name).ok_or_else(|| {
            let names: Vec<&str> = stats.fields().map(|(name, _)| name).collect();
            Error::Invalid(format!("no statistic is called {name:?}; try {}", names.join(", ")))
        })?;
        given(value, "value")?.write(found);
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pagecap_pager_stats(
    pager: Option<&Pager>,
    stats: *mut Stat,
    capacity: usize,
    count: Out<usize>,
) -> c_int {
    static NAMES: LazyLock<Vec<CString>> =
        LazyLock::new(|| Stats::default().fields().map(|(name, _)| c_string(name)).collect());
    guard(|| {
        let snapshot = given(pager, "pager")?.stats();
        given(count, "count")?.write(NAMES.len());
        for (index, (name, (_, value))) in (0..capacity).zip(NAMES.iter().zip(snapshot.fields())) {
            let stats = given(ptr::NonNull::new(stats), "stats")?;
            // SAFETY: the array has room for `capacity` entries.
            unsafe { stats.add(index).write(Stat { name: name.as_ptr(), value }) };
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn pagecap_region_new(
    pager: Option<&Pager>,
    len: usize,
    region: Out<*mut SharedRegion>,
) -> c_int {
    create(region, "region", || given(pager, "pager")?.region(len).map(SharedRegion::new))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pagecap_region_map_file(
    pager: Option<&Pager>,
    path: *const c_char,
    mode: c_int,
    region: Out<*mut SharedRegion>,
) -> c_int {
    create(region, "region", || {
        // SAFETY: the path is a C string, as it is not null.
        let path = given((!path.is_null()).then(|| unsafe { CStr::from_ptr(path) }), "path")?;
        let mode = match mode {
            0 => FileMode::ReadOnly,
            1 => FileMode::Private,
            2 => FileMode::Shared,
            _ => {
                return Err(Error::Invalid(format!(
                    "{mode} is not one of the PAGECAP_FILE_* modes"
                )));
            }
        };
        let path = OsStr::from_bytes(path.to_bytes());
        given(pager, "pager")?.map_file(path, mode).map(SharedRegion::new)
    })
}

#[unsafe(no_mangle)]
extern "C" fn pagecap_region_flush(region: Option<&SharedRegion>) -> c_int {
    guard(|| given(region, "region")?.borrow().flush())
}

#[unsafe(no_mangle)]
extern "C" fn pagecap_region_free(region: Option<Box<SharedRegion>>) {
    free(region);
}

#[unsafe(no_mangle)]
extern "C" fn pagecap_region_data(region: Option<&SharedRegion>) -> *mut u8 {
    region.map_or(ptr::null_mut(), |region| region.data)
}

#[unsafe(no_mangle)]
extern "C" fn pagecap_region_len(region: Option<&SharedRegion>) -> usize {
    region.map_or(0, |region| region.len)
}

#[unsafe(no_mangle)]
extern "C" fn pagecap_region_pin(
    region: Option<&SharedRegion>,
    offset: usize,
    len: usize,
    pin: Out<*mut Pinned>,
) -> c_int {
    create(pin, "pin", || {
        let region = given(region, "region")?;
        region.borrow().pin(region.range(offset, len)?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn pagecap_unpin(pin: Option<Box<Pinned>>) {
    free(pin);
}

#[unsafe(no_mangle)]
extern "C" fn pagecap_region_prefetch(
    region: Option<&SharedRegion>,
    offset: usize,
    len: usize,
) -> c_int {
    guard(|| {
        let region = given(region, "region")?;
        region.borrow().prefetch(region.range(offset, len)?)
    })
}

#[unsafe(no_mangle)]
extern "C" fn pagecap_region_discard(
    region: Option<&SharedRegion>,
    offset: usize,
    len: usize,
) -> c_int {
    guard(|| {
        let region = given(region, "region")?;
        let range = region.range(offset, len)?;
        region.region.write().unwrap_or_else(PoisonError::into_inner).discard(range)
    })
}

#[unsafe(no_mangle)]
extern "C" fn pagecap_region_read_from(
    region: Option<&SharedRegion>,
    offset: usize,
    len: usize,
    fd: c_int,
    done: Out<usize>,
) -> c_int {
    let what = || format!("read from descriptor {fd}");
    transfer(region, (offset, len), done, what, |place, buffer| {
        // SAFETY: the kernel writes only inside the buffer, and refuses a bad descriptor.
        let count = unsafe { libc::read(fd, buffer.as_mut_ptr().cast(), buffer.len()) };
        let count = Errno::result(count)? as usize;
        // SAFETY: the region has a buffer's length of bytes at `place`.
        unsafe { place.copy_from_nonoverlapping(buffer.as_ptr(), count) };
        Ok(count)
    })
}

#[unsafe(no_mangle)]
extern "C" fn pagecap_region_write_to(
    region: Option<&SharedRegion>,
    offset: usize,
    len: usize,
    fd: c_int,
    done: Out<usize>,
) -> c_int {
    let what = || format!("write to descriptor {fd}");
    transfer(region, (offset, len), done, what, |place, buffer| {
        // SAFETY: the region has a buffer's length of bytes at `place`.
        unsafe { place.copy_to_nonoverlapping(buffer.as_mut_ptr(), buffer.len()) };
        // SAFETY: the kernel reads only inside the buffer, and refuses a bad descriptor.
        match Errno::result(unsafe { libc::write(fd, buffer.as_ptr().cast(), buffer.len()) })? {
            0 => Err(io::ErrorKind::WriteZero.into()),
            count => Ok(count as usize),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_a_status_and_a_message() {
        assert_eq!(guard(|| panic!("on purpose")), INTERNAL);
        assert!(LAST_ERROR.with_borrow(|last| last.to_string_lossy().contains("on purpose")));
    }
}
