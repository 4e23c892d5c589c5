//! Which calls go straight to the kernel. It depends on how much the gate has to protect.

use std::sync::atomic::{AtomicU8, Ordering::Release, Ordering::SeqCst};

use super::entry::{ROUTES, Route};
use super::table::{CALLS, ROWS, Use};

/// Each level takes more calls to the slow path than the one before.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// The kernel serves every fault.
    Dormant = 1,
    Paging,
    /// For tests, and for a thread that is about to be traced.
    Everything,
}

/// The first level at which each call takes the slow path, and whether it takes a descriptor.
static SLOW_FROM: [(u8, bool); CALLS] = {
    let (mut levels, mut number) = ([(Level::Dormant as u8, false); CALLS], 0);
    while number < CALLS {
        if let Some(uses) = &ROWS[number] {
            let (mut level, mut index) = (Level::Everything as u8, 0);
            while index < uses.len() {
                let needs = match uses[index] {
                    Use::Nothing | Use::Fd => Level::Everything,
                    // A kick may interrupt a wait, which then needs to know when it began.
                    Use::Own | Use::Mask(..) | Use::MaskPair(_) | Use::Millis(_) | Use::Span(_) => {
                        Level::Dormant
                    }
                    _ => Level::Paging,
                } as u8;
                level = if needs < level { needs } else { level };
                index += 1;
            }
            levels[number] = (level, matches!(uses[0], Use::Fd));
        }
        number += 1;
    }
    levels
};

static LEVEL: AtomicU8 = AtomicU8::new(0);

/// The level never falls. A call that has taken the direct route already is not affected.
pub fn raise(level: Level) {
    if LEVEL.fetch_max(level as u8, SeqCst) < level as u8 {
        for (route, (slow_from, takes_fd)) in ROUTES.iter().zip(SLOW_FROM) {
            let direct = if takes_fd { Route::ByDescriptor } else { Route::Direct };
            route
                .store(if (level as u8) < slow_from { direct } else { Route::Slow } as u8, Release);
        }
    }
}

#[inline]
pub fn is_paging() -> bool {
    LEVEL.load(SeqCst) >= Level::Paging as u8
}
