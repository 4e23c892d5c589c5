//! Where this crate is linked into a program, it shares that program's glibc. So its storage is laid out as
//! glibc would, with the variables of libc and of this code alone. The table of modules comes last.

#[cfg(target_arch = "aarch64")]
use crate::gate::arch::aarch64::storage::ControlBlock;
#[cfg(target_arch = "x86_64")]
use crate::gate::arch::x86_64::storage::ControlBlock;
use crate::sys::object::{Object, Variables};
use crate::sys::{info, marks};

/// An entry in the table of modules.
type Entry = [usize; 2];

pub struct TlsLayout {
    control_block: ControlBlock,
    /// Each module's variables, and their offset from the thread pointer.
    modules: [Option<(Variables, isize)>; 2],
    table: usize,
    /// The bytes that it takes on each side of the thread pointer.
    pub below: usize,
    pub above: usize,
}

impl TlsLayout {
    /// Call it on a thread of glibc's.
    pub fn find() -> Self {
        marks::prepare();
        let (control_block, page) = (ControlBlock::find(), info::page_size());
        let found = [Object::libc(), Object::this()].map(|object| {
            let variables = object?.variables?;
            let offset = ControlBlock::locate(&variables).wrapping_sub(control_block.pointer);
            Some((
                variables,
                Some(offset as isize).filter(|it| ControlBlock::FIXED_VARIABLES.contains(it)),
            ))
        });
        let fixed = found
            .iter()
            .flatten()
            .filter_map(|(it, offset)| Some((*offset)?..(*offset)? + it.len as isize));
        let extent = fixed
            .fold(ControlBlock::EXTENT, |all, one| all.start.min(one.start)..all.end.max(one.end));
        let mut end = extent.end as usize;
        let modules = found.map(|module| {
            let (variables, offset) = module?;
            // One that was loaded late is reached only through the table, so it can go anywhere.
            let anywhere = || {
                end = end.next_multiple_of(page) + variables.len;
                (end - variables.len) as isize
            };
            Some((variables, offset.unwrap_or_else(anywhere)))
        });
        let last = modules.iter().flatten().map(|(variables, _)| variables.module).max();
        // glibc keeps the table's length in the entry before its first.
        let table = end.next_multiple_of(size_of::<Entry>()) + size_of::<Entry>();
        Self {
            control_block,
            modules,
            table,
            below: extent.start.unsigned_abs().next_multiple_of(16),
            above: (table + size_of::<Entry>() * (last.unwrap_or(0) + 1)).next_multiple_of(page),
        }
    }

    /// # Safety
    ///
    /// The memory round `pointer` must be zeros, and the caller's.
    pub unsafe fn initialise(&self, pointer: usize) {
        let table = (pointer + self.table) as *mut Entry;
        // SAFETY: as required.
        unsafe {
            // With the last generation there can be, the loader never tries to bring the table up to date.
            table.write([usize::MAX, 0]);
            for (variables, offset) in self.modules.iter().flatten() {
                let place = pointer.wrapping_add_signed(*offset) as *mut u8;
                place.copy_from_nonoverlapping(variables.image.as_ptr(), variables.image.len());
                table.add(variables.module).write([place as usize, 0]);
            }
            self.control_block.write(pointer, table as usize);
        }
    }
}
