//! Stacks of the pager's own, for signal handlers to work on.

use std::mem::MaybeUninit;

use super::info::page_size;
use super::spares::Spares;
use super::stderr::must;
use super::vm;

/// With a guard page. Only what is used takes memory.
const STACK_BYTES: usize = 256 << 10;

static SPARES: Spares<64> = Spares::new();

fn map_stack() -> nix::Result<usize> {
    // SAFETY: the mapping is new.
    unsafe {
        let start = vm::map((0, STACK_BYTES), vm::READ_WRITE, vm::OWN, (-1, 0))?;
        // If the process is out of mappings, it goes without the guard.
        let _ = vm::protect(start..start + page_size(), libc::PROT_NONE);
        Ok(start)
    }
}

/// Maps one ahead of need, as a fault may come when no more mappings can be had.
pub fn reserve() {
    on_unpaged_stack(|| ());
}

/// # Safety
///
/// `top` must be the end of a stack that nothing else uses, aligned to 16 bytes.
unsafe fn switch(top: usize, argument: *mut (), function: unsafe extern "C" fn(*mut ())) {
    // SAFETY: as required. The old stack pointer is kept in a register that the function must preserve.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!(
            "mov r12, rsp", "mov rsp, {top}", "call {function}", "mov rsp, r12",
            top = in(reg) top, function = in(reg) function, in("rdi") argument, out("r12") _,
            clobber_abi("C"),
        );
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!(
            "mov x20, sp", "mov sp, {top}", "blr {function}", "mov sp, x20",
            top = in(reg) top, function = in(reg) function, in("x0") argument, out("x20") _,
            clobber_abi("C"),
        );
    }
}

/// Runs `work` on the stack that ends at `top`. A panic aborts the process.
///
/// # Safety
///
/// As for [`switch`].
pub unsafe fn run_on<T, F: FnOnce() -> T>(top: usize, work: F) -> T {
    unsafe extern "C" fn run<T, F: FnOnce() -> T>(call: *mut ()) {
        // SAFETY: the caller passes this pair, and does not drop the closure.
        let (work, result) = unsafe { &mut *call.cast::<(MaybeUninit<F>, MaybeUninit<T>)>() };
        // SAFETY: as above.
        result.write(unsafe { work.assume_init_read() }());
    }

    let mut call = (MaybeUninit::new(work), MaybeUninit::<T>::uninit());
    // SAFETY: as required, and `run` fills the result in.
    unsafe {
        switch(top, (&raw mut call).cast(), run::<T, F>);
        call.1.assume_init()
    }
}

/// Runs `work` on a stack of the pager's. Every signal must be blocked.
pub fn on_unpaged_stack<T>(work: impl FnOnce() -> T) -> T {
    let start =
        SPARES.take().unwrap_or_else(|| must(map_stack(), "map a stack to serve a fault on"));
    // SAFETY: the stack is this thread's alone until it is put back.
    unsafe {
        let result = run_on(start + STACK_BYTES, work);
        if !SPARES.keep(start) {
            let _ = vm::unmap(start, STACK_BYTES);
        }
        result
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn work_that_needs_much_stack_runs_on_a_thread_that_has_little() {
        let deep = || {
            std::hint::black_box([7u8; 100 << 10]).iter().map(|byte| u64::from(*byte)).sum::<u64>()
        };
        let thread = std::thread::Builder::new()
            .stack_size(32 << 10)
            .spawn(move || super::on_unpaged_stack(deep));
        assert_eq!(thread.unwrap().join().unwrap(), 700 << 10);
    }
}
