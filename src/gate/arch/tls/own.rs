//! The library of `pagecap run` is its own libc, and finds its variables by its own code.
//!
//! ```text
//! | its own address | MARK | ... | variables |
//! ^ the thread pointer           ^ VARIABLES_AT
//! ```

#[cfg(target_arch = "aarch64")]
use crate::gate::arch::aarch64::storage::find_variables;
#[cfg(target_arch = "x86_64")]
use crate::gate::arch::x86_64::storage::find_variables;
use crate::sys::info;
use crate::sys::object::{Object, Variables};

/// It tells this storage from the program's.
const MARK: usize = 0x61_6765;
/// No variable asks to be aligned to more.
const VARIABLES_AT: usize = 128;

find_variables!(VARIABLES_AT, MARK);

pub struct TlsLayout {
    variables: Variables,
    /// The bytes that it takes on each side of the thread pointer.
    pub below: usize,
    pub above: usize,
}

impl TlsLayout {
    pub fn find() -> Self {
        let this = Object::this().expect("it has its headers");
        bind_variables(&this);
        let variables = this.variables.expect("errno is one");
        let above = (VARIABLES_AT + variables.len).next_multiple_of(info::page_size());
        Self { variables, below: 0, above }
    }

    /// # Safety
    ///
    /// The memory round `pointer` must be zeros, and the caller's.
    pub unsafe fn initialise(&self, pointer: usize) {
        let (place, image) = ((pointer + VARIABLES_AT) as *mut u8, self.variables.image);
        // SAFETY: as required.
        unsafe {
            (pointer as *mut [usize; 2]).write([pointer, MARK]);
            place.copy_from_nonoverlapping(image.as_ptr(), image.len());
        }
    }
}
