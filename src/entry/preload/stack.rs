//! The stack that the kernel makes for a new process:
//!
//! ```text
//! | count | arguments, 0 | environment, 0 | auxiliary vector, 0 | ... | their strings | the file's path |
//! ```

use std::ffi::{CStr, c_char};
use std::ops::Range;

use crate::entry::preload::environment::{Strings, each};

/// The auxiliary vector, with the entry that ends it.
///
/// # Safety
///
/// `environment` must be the list that the kernel has made.
pub unsafe fn auxiliary_after(environment: Strings) -> &'static mut [[usize; 2]] {
    // SAFETY: as required. `unsetenv` leaves a zero for each variable that it removes, and no key is 0.
    unsafe {
        let mut start = environment.add(each(environment).count()).cast::<usize>().cast_mut();
        while start.read() == 0 {
            start = start.add(1);
        }
        let len = (0..).take_while(|index| start.add(2 * index).read() != 0).count();
        std::slice::from_raw_parts_mut(start.cast(), len + 1)
    }
}

pub struct InitialStack(*mut usize);

impl InitialStack {
    /// # Safety
    ///
    /// It must be the stack pointer that the process started with, and nothing else may use what is above it.
    pub unsafe fn new(pointer: *mut usize) -> Self {
        Self(pointer)
    }

    pub fn address(&self) -> usize {
        self.0 as usize
    }

    pub fn arguments(&self) -> Strings {
        self.0.wrapping_add(1).cast()
    }

    pub fn environment(&self) -> Strings {
        // SAFETY: the stack starts with the count.
        self.arguments().wrapping_add(unsafe { self.0.read() } + 1)
    }

    pub fn auxiliary(&mut self) -> &mut [[usize; 2]] {
        // SAFETY: it is the kernel's list.
        unsafe { auxiliary_after(self.environment()) }
    }

    /// Where the strings of one of the two lists lie.
    pub fn strings(&self, list: Strings) -> Option<Range<usize>> {
        // SAFETY: both are lists of C strings, which lie end to end.
        let (first, last) = unsafe { (each(list).next()?, each(list).last()?) };
        Some(first.as_ptr() as usize..last.to_bytes_with_nul().as_ptr_range().end as usize)
    }

    /// Removes the last variable that has a name, and returns its value. That then lies just past the others.
    pub fn take_variable(&mut self, name: &str) -> Option<&'static [u8]> {
        let value = |entry: &'static CStr| {
            entry.to_bytes().strip_prefix(name.as_bytes())?.strip_prefix(b"=")
        };
        let (list, end) = (self.environment().cast_mut(), self.strings(self.environment())?.end);
        let list_end = self.auxiliary().as_ptr_range().end as usize;
        // SAFETY: all that is changed lies in the kernel's lists and strings.
        unsafe {
            let (index, entry) =
                each(list).enumerate().filter(|(_, entry)| value(entry).is_some()).last()?;
            let (start, len) = (list.add(index).read() as usize, entry.count_bytes() + 1);
            std::slice::from_raw_parts_mut(start as *mut u8, end - start).rotate_left(len);
            let later = list.add(index + 1);
            (0..)
                .map(|nth| later.add(nth))
                .take_while(|it| !it.read().is_null())
                .for_each(|it| it.write(it.read().sub(len)));
            later.copy_to(later.sub(1), (list_end - later as usize) / size_of::<usize>());
            value(CStr::from_ptr((end - len) as *const c_char))
        }
    }
}
