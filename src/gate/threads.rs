//! Tells whose a thread is, and whether a process's threads are stopped.

use crate::sys::numbered::entries_in;

/// Whether the running thread, which is behind the gate, is that of a region's pager.
pub fn is_regions_thread() -> bool {
    // The library of a run has no regions, and no storage in the program's threads.
    !cfg!(standalone) && crate::sys::marks::is_pager_thread()
}

/// How many of a process's threads a signal or a tracer has stopped, and how many it has. It needs a context.
pub fn count_stopped(process: i32) -> (usize, usize) {
    let folder = format!("/proc/{process}/task");
    let threads = entries_in(folder.as_str());
    let states = threads.into_iter().flatten().filter_map(|thread| {
        let text = std::fs::read(format!("{folder}/{thread}/stat")).ok()?;
        text.get(text.iter().rposition(|byte| *byte == b')')? + 2).copied()
    });
    states.fold((0, 0), |(stopped, all), state| {
        (stopped + usize::from(b"Tt".contains(&state)), all + 1)
    })
}
