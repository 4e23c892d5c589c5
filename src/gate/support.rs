//! What the heap's pager has to page with, or would have if it started now. Ask in a context.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;

use super::heap;
use super::settings::{is_filtered, settings};
use crate::options::Feature;
use crate::sys::uffd::Uffd;
use crate::tenancy::link::MUTED;
use crate::vm::kernel::Mechanism;

/// `None` without userfaultfd.
fn can_move() -> Option<bool> {
    static UNFILTERED: OnceLock<Option<bool>> = OnceLock::new();
    let options = &settings().options;
    let can_move = |uffd: &Uffd| uffd.can_move && options.allows(Feature::Move);
    let ask = || Mechanism::userfaultfd(options, None).ok().as_ref().map(can_move);
    match heap::pager() {
        Some(pager) => pager.shared.lock().vm.uffd().map(can_move),
        // Asking could kill it. It will never have a pager, so nothing needs care.
        None if MUTED.load(SeqCst) => Some(true),
        None if is_filtered() => ask(),
        None => *UNFILTERED.get_or_init(ask),
    }
}

pub fn has_userfaultfd() -> bool {
    can_move().is_some()
}

/// Whether a page that a device may write to stays where it is by itself.
pub fn sees_pins() -> bool {
    can_move() == Some(true)
}
