//! `select` and `pselect6`. The kernel looks at no more bits than its table of descriptors has room for, so
//! programs pass their limit on descriptors with sets that are far shorter.

use super::call::Call;
use super::plain;
use crate::gate::process::{in_context, process};

/// Sets of up to so many bits are held whole.
const FEW: i32 = 1 << 16;

fn table_size() -> Option<usize> {
    let text = std::fs::read("/proc/thread-self/status").ok()?;
    let text = String::from_utf8_lossy(&text);
    text.lines().find_map(|line| line.strip_prefix("FDSize:"))?.trim().parse().ok()
}

pub fn select(call: Call) -> isize {
    let count = call.arguments[0] as i32;
    let size = (count > FEW && process().routes.is_paging()).then(|| in_context(table_size));
    plain::make(size.flatten().map_or(call, |size| call.with(0, size.min(count as usize))))
}
