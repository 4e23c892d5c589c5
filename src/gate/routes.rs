//! Which calls go straight to the kernel. It depends on how much the gate has to protect.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::SeqCst};

use super::arch::{self, Route};

/// Each level takes more calls to the slow path than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// The kernel serves every fault.
    Dormant = 1,
    /// The same, in a program that pagecap's loader has started.
    Loaded,
    Paging,
    /// For tests, and for a thread that is about to be traced.
    Everything,
}

/// How one call is routed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Routing {
    pub slow_from: Level,
    /// Whether its first argument is a descriptor.
    pub takes_fd: bool,
    /// Whether it may meet shared memory that its first argument does not name.
    pub may_share: bool,
}

impl Routing {
    pub fn at(self, level: Level) -> Route {
        match self.takes_fd {
            _ if level >= self.slow_from => Route::Slow,
            _ if self.may_share => Route::UnlessSharing,
            true => Route::ByDescriptor,
            false => Route::Direct,
        }
    }
}

pub struct Routes {
    level: AtomicU8,
    /// By the call's number.
    routings: OnceLock<&'static [Routing]>,
}

impl Routes {
    /// Until it is started, every call takes the slow path.
    pub const fn new() -> Self {
        Self { level: AtomicU8::new(0), routings: OnceLock::new() }
    }

    pub fn start(&self, routings: &'static [Routing], level: Level, is_in_run: bool) {
        self.assume_sharing(is_in_run);
        self.routings.get_or_init(|| routings);
        self.raise(level);
    }

    pub fn assume_sharing(&self, is_sharing: bool) {
        static FLAGS: [AtomicU64; 2] = [AtomicU64::new(0), AtomicU64::new(1)];
        arch::set_sharing_flag(&FLAGS[usize::from(is_sharing)]);
    }

    /// The level never falls. A call that has taken the direct route already is not affected.
    pub fn raise(&self, level: Level) {
        if self.level.fetch_max(level as u8, SeqCst) < level as u8 {
            let routings = self.routings.get().expect("the gate has started").iter();
            routings.enumerate().for_each(|(number, it)| arch::set_route(number, it.at(level)));
        }
    }

    #[inline]
    pub fn is_paging(&self) -> bool {
        self.level.load(SeqCst) >= Level::Paging as u8
    }
}
