//! What `madvise` means for an area.

use libc::*;
use nix::errno::Errno;

use super::area::Area;
use crate::sys::guards::{MADV_GUARD_INSTALL, MADV_GUARD_REMOVE};

const MADV_COLLAPSE: i32 = 25;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Advice {
    /// The pages become untouched again.
    Discard {
        even_if_locked: bool,
    },
    Prefetch,
    DontFork(bool),
    WipeOnFork(bool),
    Populate {
        write: bool,
    },
    /// It says where pages should be, or how large, which is the pager's business.
    Placement,
    /// It would put pages in a state that a pager does not know.
    Refused,
    /// It is the kernel's to judge, and changes nothing that a pager knows.
    Other,
}

impl Advice {
    pub fn of(advice: i32) -> Self {
        match advice {
            MADV_DONTNEED | MADV_FREE => Self::Discard { even_if_locked: false },
            MADV_DONTNEED_LOCKED => Self::Discard { even_if_locked: true },
            MADV_WILLNEED => Self::Prefetch,
            MADV_DONTFORK | MADV_DOFORK => Self::DontFork(advice == MADV_DONTFORK),
            MADV_WIPEONFORK | MADV_KEEPONFORK => Self::WipeOnFork(advice == MADV_WIPEONFORK),
            MADV_POPULATE_READ => Self::Populate { write: false },
            MADV_POPULATE_WRITE => Self::Populate { write: true },
            MADV_COLD | MADV_PAGEOUT | MADV_HUGEPAGE | MADV_MERGEABLE => Self::Placement,
            // Any guards there are the pager's.
            MADV_GUARD_REMOVE => Self::Placement,
            MADV_COLLAPSE | MADV_HWPOISON..=MADV_GUARD_INSTALL => Self::Refused,
            _ => Self::Other,
        }
    }

    /// Whether an area takes it.
    pub fn check(self, area: Area) -> nix::Result<()> {
        let is_valid = match self {
            Self::Discard { even_if_locked } => even_if_locked || !area.locked,
            Self::Populate { write: true } => area.is_writable(),
            Self::Populate { write: false } => area.is_readable(),
            Self::Refused => false,
            _ => true,
        };
        if is_valid { Ok(()) } else { Err(Errno::EINVAL) }
    }

    pub fn applied_to(self, area: Area) -> Area {
        match self {
            Self::DontFork(dont_fork) => Area { dont_fork, ..area },
            Self::WipeOnFork(wipe_on_fork) => Area { wipe_on_fork, ..area },
            _ => area,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mappings::area::HEAP;

    #[test]
    fn advice_is_refused_where_the_kernel_would_refuse_it() {
        let area = Area { locked: true, ..Area::new(HEAP).with_protection(PROT_READ) };
        let takes = |advice| Advice::of(advice).check(area).is_ok();
        assert_eq!([MADV_DONTNEED, MADV_FREE, MADV_POPULATE_WRITE].map(takes), [false; 3]);
        assert_eq!([MADV_DONTNEED_LOCKED, MADV_POPULATE_READ, MADV_COLD].map(takes), [true; 3]);
        assert_eq!([MADV_COLLAPSE, MADV_GUARD_INSTALL].map(takes), [false; 2]);
    }

    #[test]
    fn each_advice_about_forks_undoes_only_its_opposite() {
        let after = |all: &[i32]| {
            let area =
                all.iter().fold(Area::new(HEAP), |area, it| Advice::of(*it).applied_to(area));
            (area.dont_fork, area.wipe_on_fork)
        };
        assert_eq!(after(&[MADV_DONTFORK, MADV_WIPEONFORK, MADV_DOFORK]), (false, true));
        assert_eq!(after(&[MADV_DONTFORK, MADV_WIPEONFORK, MADV_KEEPONFORK]), (true, false));
    }
}
