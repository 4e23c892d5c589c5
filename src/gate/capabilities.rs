//! What the heap's pager can do, or could if it started now.

use super::process::process;
use crate::vm::interface::Capabilities;
use crate::vm::kernel::Mechanism;

/// Ask in a context.
pub fn capabilities() -> Capabilities {
    let process = process();
    let probe = || {
        let found = Mechanism::userfaultfd(&process.settings().options, process.host());
        found.map_or(Capabilities::MPROTECT, |mechanism| mechanism.capabilities())
    };
    match process.pager() {
        Some(pager) => pager.shared.capabilities(),
        // Asking could kill it. It will never have a pager, so nothing needs care.
        None if process.filters.kill_pager() => {
            Capabilities { userfaultfd: true, sees_pins: true, ..Capabilities::MPROTECT }
        }
        None if process.filters.any() => probe(),
        None => *process.probed.get_or_init(probe),
    }
}
