//! `/proc/PID/mem`. The kernel reads and writes through it whatever the protection, so it would take an
//! absent page for zeros. Once the program has opened such a file, each transfer is looked at.

use std::sync::atomic::Ordering::SeqCst;

use super::call::Call;
use crate::gate::arch::{Sysno, own_call};
use crate::gate::process::{in_context, process};
use crate::gate::routes::Level;

/// Of a path such as `/proc/7/mem` or `/proc/7/task/9/mem`.
fn thread_in(path: &str) -> Option<i32> {
    path.strip_suffix("/mem")?.rsplit('/').next()?.parse().ok()
}

fn owner(fd: usize) -> Option<i32> {
    // SAFETY: it is plain data, and outlives the call.
    let system = unsafe {
        let mut system: libc::statfs = std::mem::zeroed();
        own_call(Sysno::fstatfs, [fd, &raw mut system as usize]);
        system
    };
    let named = || thread_in(std::fs::read_link(format!("/proc/self/fd/{fd}")).ok()?.to_str()?);
    (system.f_type == libc::PROC_SUPER_MAGIC).then(|| in_context(named))?
}

/// The thread whose memory a call's descriptor gives.
#[inline]
pub fn thread_of(call: &Call) -> Option<i32> {
    let may_be = process().has_memory_file.load(SeqCst) && call.shape.takes_fd();
    may_be.then(|| owner(call.arguments[0] as u32 as usize))?
}

/// Call it when the program has opened a path, which ends with a zero.
pub fn on_open(path: &[u8], fd: usize) {
    if path.ends_with(b"mem\0") && owner(fd).is_some() {
        process().has_memory_file.store(true, SeqCst);
        process().routes.raise(Level::Paging);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_memory_file_is_known_by_its_path() {
        let paths = ["/proc/7/mem", "/proc/7/task/9/mem", "/proc/7/maps", "/proc/sys/mem"];
        assert_eq!(paths.map(thread_in), [Some(7), Some(9), None, None]);
    }
}
