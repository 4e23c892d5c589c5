//! A write that is too large to hold, and must be one call. It is copied to a file, and goes out from a
//! mapping of that.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use super::request::{Data, Request};
use crate::gate::arch::Sysno;
use crate::gate::calls::call::Call;
use crate::gate::calls::shape::{Arg, Buffers, Direction, Shape};
use crate::gate::process::{in_context, process};
use crate::store::swap::create_unnamed;
use crate::sys::process::check_file_limit;
use crate::sys::thread::Thread;
use crate::sys::vm;

const WRITEV: Shape = Shape::new(&[Arg::Data(Buffers::Vectored(1), Direction::In)]);

/// `None` unless all of it was written.
fn copy_to(file: &File, request: &Request, piece: usize) -> Option<()> {
    let arguments = [file.as_raw_fd() as usize, 0, 0, 0, 0, 0];
    let call = Call { number: Sysno::writev, shape: &WRITEV, arguments, ..request.call };
    let segments = request.segments.clone();
    let (copy, mut done) = (Request { call, data: Data::of(&call)?, header: None, segments }, 0);
    while done < copy.segments.total() {
        done += Some(copy.in_place(done, piece, false).result).filter(|moved| *moved > 0)? as usize;
    }
    Some(())
}

/// `None` if there can be no such copy.
pub fn write(request: &Request, piece: usize) -> Option<isize> {
    let len = request.segments.total();
    let file: File = in_context(|| {
        check_file_limit(len as u64).ok()?;
        create_unnamed(process().settings().scratch_folder()).ok()
    })?;
    let source = (file.as_raw_fd(), 0);
    // SAFETY: the mapping is new.
    let map = |()| unsafe { vm::map((0, len), libc::PROT_READ, libc::MAP_SHARED, source) }.ok();
    let start = copy_to(&file, request, piece).and_then(map);
    in_context(|| drop(file));
    let (start, finished) = (start?, in_context(|| Arc::new(AtomicBool::new(false))));
    // The kernel maps each page as it reads it. This keeps them from adding up in the process's RSS.
    let theirs = finished.clone();
    let trim = move || {
        while !theirs.load(SeqCst) {
            // SAFETY: the pages are the file's, so their bytes stay.
            let _ = unsafe { vm::advise(start..start + len, libc::MADV_DONTNEED) };
            std::thread::sleep(Duration::from_micros(200));
        }
    };
    let trimmer = in_context(|| process().host().spawn("pagecap-trim", trim).ok());
    let result = request.make_on(&[[start, len]], 0, true).result;
    finished.store(true, SeqCst);
    in_context(move || (trimmer.into_iter().for_each(Thread::join), drop(finished)));
    // SAFETY: the mapping is this call's.
    let _ = unsafe { vm::unmap(start, len) };
    Some(result)
}
