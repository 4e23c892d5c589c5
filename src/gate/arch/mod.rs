//! All that depends on the processor: registers, the numbers of calls, the page size, signal frames and
//! thread-local storage. The rest of the gate sees only what is exported here.

mod abi;
mod code;
mod x86_64;

pub use abi::{AltStack, PR_SET_SYSCALL_USER_DISPATCH, SigAction, SigInfo};
#[cfg(not(standalone))]
pub use x86_64::entry::has_dispatch;
pub use x86_64::entry::{
    Position, RESTART, Route, clone_task, copy, enable_dispatch, exit_task, interruptible_call,
    leave, own_call, restorer, set_route, set_slow_path, sigreturn, uninterruptible_call,
    write_in_place,
};
pub use x86_64::frame::{HandlerFrame, UContext};
pub use x86_64::numbers::Sysno;
pub use x86_64::patch::{Patcher, Patching};
pub use x86_64::segments::{probe_processor, set_thread_pointer};
pub use x86_64::thread::{RECORD_BYTES, STATE_BYTES, ThreadState};
pub use x86_64::tls::{TlsLayout, start_thread};
#[cfg(standalone)]
pub use x86_64::valgrind::is_under_valgrind;
pub use x86_64::{AUDIT_ARCH, CloneArguments, PAGE_SIZE, USER_SPACE_END};
