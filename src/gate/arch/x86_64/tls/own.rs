//! The library of `pagecap run` is its own libc, and finds its variables by its own `__tls_get_addr`.
//!
//! ```text
//! | its own address | MARK | ... | variables |
//! ^ FS                           ^ VARIABLES_AT
//! ```

use crate::sys::info;
use crate::sys::object::{Object, Variables};

/// It tells this storage from the program's.
const MARK: usize = 0x7061_6765;
/// No variable asks to be aligned to more.
const VARIABLES_AT: usize = 128;

// Outside a context, FS is the program's. It is better to stop there than to write through it.
std::arch::global_asm!(
    ".pushsection .text.__tls_get_addr, \"ax\"",
    ".globl __tls_get_addr",
    ".hidden __tls_get_addr",
    "__tls_get_addr:",
    "cmp qword ptr fs:[8], {mark}",
    "jne 2f",
    "mov rax, fs:[0]",
    "add rax, [rdi + 8]",
    "add rax, {variables}",
    "ret",
    "2: ud2",
    ".popsection",
    mark = const MARK,
    variables = const VARIABLES_AT,
);

pub struct TlsLayout {
    variables: Variables,
    /// The bytes that it takes on each side of the thread pointer.
    pub below: usize,
    pub above: usize,
}

impl TlsLayout {
    pub fn find() -> Self {
        let variables = Object::this().and_then(|this| this.variables).expect("errno is one");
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
