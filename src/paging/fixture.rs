//! A little memory, for unit tests.

use std::ops::Range;
use std::sync::Arc;

use bytemuck::Zeroable;

use super::budget::Budget;
use super::load::Load;
use super::memory::Memory;
use super::pages::Pages;
use super::tenants::{Backing, TenantId, Tenants};
use crate::mappings::area::Area;
use crate::stats::Counters;
use crate::vm::fake::{FakeVm, PAGE_BYTES};
use crate::vm::page::{Page, PageRange};

pub const TENANT: TenantId = TenantId(0);
pub const PAGES: PageRange = PageRange { start: Page(0), end: Page(4096) };

pub fn tenants() -> Tenants {
    Tenants::new(Arc::new(Counters::zeroed()), 1)
}

/// One tenant of zeros, under a cap of so many pages.
pub fn memory(cap: usize, vm: &FakeVm) -> Memory {
    let budget = Budget::new(cap * 4096, 4096, 8 << 20);
    let mut memory = Memory::new(budget, Pages::new(usize::MAX, 4 * cap, PAGE_BYTES), tenants());
    memory.tenants.add(PAGES, Backing::Zeros);
    memory.areas.set(PAGES, Area::new(TENANT));
    memory.buffers.resize(budget.buffers, vm);
    memory
}

pub fn map_zeros(pages: Range<u64>, memory: &mut Memory, vm: &FakeVm) {
    let mut load = Load::begin_zeros(
        PageRange { start: Page(pages.start), end: Page(pages.end) },
        true,
        memory,
        vm,
    );
    load.complete(Ok(()), vm);
    load.finish(memory, vm);
}
