//! Where this crate is linked into a program, it shares that program's glibc. So its storage is laid out as
//! glibc would, with the variables of libc and of this code alone:
//!
//! ```text
//! | variables | thread control block | module table |
//!             ^ FS
//! ```

use std::arch::asm;

use crate::sys::object::{Object, Variables};
use crate::sys::{info, marks};

/// More than glibc's `struct pthread`.
const CONTROL_BYTES: usize = 3584;
/// Variables further than this below the thread pointer are not at a fixed distance from it.
const FARTHEST: usize = 1 << 30;

pub struct TlsLayout {
    /// Each module's variables, and how far below the thread pointer they start.
    modules: [Option<(Variables, usize)>; 2],
    /// The bytes that it takes on each side of the thread pointer.
    pub below: usize,
    pub above: usize,
    /// The stack protector's canary and the pointer guard, which all threads share.
    secrets: [usize; 2],
}

impl TlsLayout {
    /// Call it on a thread of glibc's.
    pub fn find() -> Self {
        marks::prepare();
        let (pointer, canary, guard): (usize, usize, usize);
        // SAFETY: these are fields of every thread control block.
        unsafe {
            asm!(
                "mov {}, fs:[0]", "mov {}, fs:[0x28]", "mov {}, fs:[0x30]",
                out(reg) pointer, out(reg) canary, out(reg) guard, options(nostack, readonly),
            );
        }
        let found = [Object::libc(), Object::this()].map(|object| object?.variables);
        let distance = |variables: &Variables| {
            pointer.checked_sub(variables.here).filter(|distance| *distance < FARTHEST)
        };
        let mut below = found.iter().flatten().filter_map(distance).max().unwrap_or(0);
        let modules = found.map(|variables| {
            let variables = variables?;
            // One that was loaded late is reached only through the module table, so it can go anywhere.
            let place = distance(&variables).unwrap_or_else(|| {
                below = (below + variables.len).next_multiple_of(info::page_size());
                below
            });
            Some((variables, place))
        });
        let last = modules.iter().flatten().map(|(variables, _)| variables.module).max();
        Self {
            modules,
            below: below.next_multiple_of(16),
            above: (CONTROL_BYTES + 16 * (last.unwrap_or(0) + 2))
                .next_multiple_of(info::page_size()),
            secrets: [canary, guard],
        }
    }

    /// # Safety
    ///
    /// The memory round `pointer` must be zeros, and the caller's.
    pub unsafe fn initialise(&self, pointer: usize) {
        let (table, [canary, guard]) =
            ((pointer + CONTROL_BYTES + 16) as *mut [usize; 2], self.secrets);
        // SAFETY: as required.
        unsafe {
            // With the last generation there can be, the loader never tries to bring the table up to date.
            table.write([usize::MAX, 0]);
            for (variables, distance) in self.modules.iter().flatten() {
                let place = (pointer - distance) as *mut u8;
                place.copy_from_nonoverlapping(variables.image.as_ptr(), variables.image.len());
                table.add(variables.module).write([place as usize, 0]);
            }
            let header = [pointer, table as usize, pointer, 1, 0, canary, guard];
            (pointer as *mut [usize; 7]).write(header);
        }
    }
}
