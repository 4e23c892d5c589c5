//! An *area* is a range of pages that are alike in all that a mapping call can change.

use libc::{PROT_EXEC, PROT_NONE, PROT_READ, PROT_WRITE};

use crate::vm::page::Page;

const READ_WRITE: i32 = PROT_READ | PROT_WRITE;

/// An index into a pager's table of tenants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TenantId(pub u16);

impl TenantId {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// A heap is its pager's only tenant.
pub const HEAP: TenantId = TenantId(0);

/// What an area is a mapping of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Object {
    /// Zeros, until they are written.
    Anonymous,
    /// The tenant's file or fill function. The offset is kept as the page at which the object would start,
    /// so that it stays right when the area is split, and two areas join only if their offsets follow on.
    Source { origin: Page },
}

/// Who serves an area's faults.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AreaState {
    /// The kernel would, but the area has never been accessible, so it has no pages.
    Reserved,
    /// The kernel, so any of its pages may be in memory.
    Dormant,
    Paged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Area {
    pub tenant: TenantId,
    pub object: Object,
    pub state: AreaState,
    /// What the program has allowed itself, as `PROT_*` bits.
    pub prot: i32,
    /// By `mlock`: its pages stay mapped.
    pub locked: bool,
    /// By `madvise`: a forked child has a hole there, or zeros.
    pub dont_fork: bool,
    pub wipe_on_fork: bool,
}

impl Area {
    /// Anonymous, paged, readable and writable.
    pub fn new(tenant: TenantId) -> Self {
        Self {
            tenant,
            object: Object::Anonymous,
            state: AreaState::Paged,
            prot: READ_WRITE,
            locked: false,
            dont_fork: false,
            wipe_on_fork: false,
        }
    }

    /// The same, but of its tenant's source, which starts at a page.
    pub fn of_source(tenant: TenantId, origin: Page) -> Self {
        Self { object: Object::Source { origin }, ..Self::new(tenant) }
    }

    /// A new mapping of a heap that has no pager.
    pub fn dormant(prot: i32) -> Self {
        Self { state: AreaState::Reserved, ..Self::new(HEAP) }.with_protection(prot)
    }

    /// After `mprotect`.
    pub fn with_protection(self, prot: i32) -> Self {
        let prot = prot & (READ_WRITE | PROT_EXEC);
        let opens = self.state == AreaState::Reserved && prot != PROT_NONE;
        Self { prot, state: if opens { AreaState::Dormant } else { self.state }, ..self }
    }

    /// After `mremap` has moved what was at one page to another.
    pub fn moved(self, from: Page, to: Page) -> Self {
        let Object::Source { origin } = self.object else { return self };
        let origin = Page(origin.0.wrapping_add(to.0).wrapping_sub(from.0));
        Self { object: Object::Source { origin }, ..self }
    }

    /// What a forked child has in its place.
    pub fn inherited(self) -> Option<Self> {
        (!self.dont_fork).then_some(Self { locked: false, ..self })
    }

    /// Where one of its pages is in its object, in pages.
    pub fn offset_of(self, page: Page) -> Option<usize> {
        match self.object {
            Object::Anonymous => None,
            Object::Source { origin } => Some(page.0.wrapping_sub(origin.0) as usize),
        }
    }

    /// Whether the pager itself can read a page that is mapped there.
    pub fn is_readable(self) -> bool {
        self.prot & READ_WRITE != 0
    }

    pub fn is_writable(self) -> bool {
        self.prot & PROT_WRITE != 0
    }

    /// Whether the kernel can move a page out of it.
    pub fn is_movable(self) -> bool {
        self.prot == READ_WRITE
    }
}
