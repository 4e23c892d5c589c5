//! `ioctl`, and memory that a driver keeps using after the call has returned.
//!
//! `UFFDIO_MOVE` refuses a page that the kernel has pinned. A pager without userfaultfd cannot tell, and would
//! lose what the device writes. So there, a process that gives a driver its pages is not paged at all.

use super::arguments;
use super::call::Call;
use crate::gate::capabilities::capabilities;
use crate::gate::heap_lock::{stop_paging, unpage};
use crate::gate::process::in_context;
use crate::gate::task::Task;
use crate::gate::{kernel, uaccess};

const UFFDIO_REGISTER: u32 = 0xc020_aa00;
/// It reads on from "it".
const PINS_PAGES: &str = "lets a driver keep its pages, which only userfaultfd could tell";

/// Call it before a driver may pin some of the program's pages for good.
pub fn before_long_term_pin(task: &Task) {
    if !task.is_vm_sharer.get() && !in_context(capabilities).userfaultfd {
        stop_paging(task, PINS_PAGES);
    }
}

/// Whether a request goes to a driver that pins memory: RDMA, VFIO, video capture or NVIDIA's.
fn is_for_pinning_driver(fd: usize, request: usize) -> bool {
    const KINDS: [u8; 4] = [0x1b, b';', b'V', b'F'];
    /// Consoles and frame buffers use the same letters.
    const HARMLESS_MAJORS: [u32; 3] = [4, 5, 29];
    let is_device = |file: libc::stat| {
        file.st_mode & libc::S_IFMT == libc::S_IFCHR
            && !HARMLESS_MAJORS.contains(&libc::major(file.st_rdev))
    };
    KINDS.contains(&((request >> 8) as u8)) && is_device(kernel::file_status(fd))
}

pub fn ioctl(call: Call) -> isize {
    let [fd, request, argument, ..] = call.arguments;
    if is_for_pinning_driver(fd, request) {
        before_long_term_pin(call.task);
    }
    // The program takes the range for a userfaultfd of its own.
    if request as u32 == UFFDIO_REGISTER
        && let Ok([at, len]) = uaccess::read::<[usize; 2]>(argument)
    {
        unpage(call.task, at, len);
    }
    arguments::make(call)
}
