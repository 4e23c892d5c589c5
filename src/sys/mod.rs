//! System calls and ioctls, each behind a safe type.
#![allow(unsafe_code)]

pub mod memory;
pub mod ring;
pub mod uffd;

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::JoinHandle;

use nix::sys::signal::{SigSet, SigmaskHow};
use nix::unistd::{SysconfVar, sysconf};

/// The size of the kernel's pages.
pub fn page_size() -> usize {
    sysconf(SysconfVar::PAGE_SIZE).ok().flatten().expect("Linux has a page size") as usize
}

/// The memory that one page table maps.
pub fn table_span() -> usize {
    page_size() / size_of::<u64>() * page_size()
}

/// Prints a line on stderr without std's lock, which a thread that waits for a page may hold.
pub fn say(message: &str) {
    let _ = nix::unistd::write(io::stderr(), format!("pagecap: {message}\n").as_bytes());
}

/// Ends the process: going on would hang it, or give it wrong bytes.
pub fn fatal(message: &str) -> ! {
    say(message);
    std::process::abort()
}

/// Starts a thread that takes no signals, and whose panic aborts the process.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let thread = std::thread::Builder::new().name(name.to_owned()).spawn(|| {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(work)) {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
            fatal(&format!(
                "a pager thread panicked ({text}); aborting, or the program would hang"
            ));
        }
    });
    mask.thread_set_mask()?;
    thread
}
