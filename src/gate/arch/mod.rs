//! All that depends on the processor: registers, the numbers of calls, the page size, signal frames and
//! thread-local storage. The rest of the gate sees only what is exported here.
//!
//! Each processor has a folder with the same files. The files here hold what both have alike.

#[cfg(target_arch = "aarch64")]
mod aarch64;
mod abi;
mod code;
mod labels;
mod numbers;
mod tls;
#[cfg(target_arch = "x86_64")]
mod x86_64;

pub use abi::{AltStack, PR_SET_SYSCALL_USER_DISPATCH, SMALLEST_PAGE, SigAction, SigInfo};
pub use code::{CodeRanges, Patching};
pub use cpu::entry::{enable_dispatch, has_dispatch, set_route, set_sharing_flag, set_slow_path};
pub use cpu::frame::{HandlerFrame, UContext};
pub use cpu::patch::Patcher;
pub use cpu::sites::calls_in;
pub use cpu::storage::set_thread_pointer;
pub use cpu::thread::{RECORD_BYTES, STATE_BYTES, ThreadState};
pub use cpu::valgrind::is_under_valgrind;
pub use cpu::{AUDIT_ARCH, CALL, CloneArguments, USER_SPACE_END, page_size, probe_processor};
pub use labels::{
    Position, RED_ZONE, RESTART, Route, STACK_BYTES, clone_task, copy, exit_task,
    interruptible_call, is_own_code, leave, own_call, restorer, sigreturn, uninterruptible_call,
    write_in_place,
};
pub use numbers::Sysno;
pub use tls::{TlsLayout, start_thread};

#[cfg(target_arch = "aarch64")]
use self::aarch64 as cpu;
#[cfg(target_arch = "x86_64")]
use self::x86_64 as cpu;
