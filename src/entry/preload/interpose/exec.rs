//! libc's calls that start a program.

use std::ffi::{CStr, c_char, c_void};
use std::mem::transmute;

use super::originals::{EXECVPE, FEXECVE, SPAWN, SPAWNP};
use super::program::{self, Program, environ};
use super::start;
use crate::entry::heap::blocks::Heap;
use crate::entry::heap::mapping::c_result;
use crate::entry::preload::environment::{Strings, each};
use crate::sys::paged_map::may_be_paged;
use crate::sys::vm;

type Exec = unsafe extern "C" fn(*const c_char, Strings, Strings) -> i32;
type ExecFd = unsafe extern "C" fn(i32, Strings, Strings) -> i32;
type Spawn = unsafe extern "C" fn(
    *mut i32,
    *const c_char,
    *const c_void,
    *const c_void,
    Strings,
    Strings,
) -> i32;

/// In the limited mode, brings in what the kernel is about to read. It may be too much to pin.
unsafe fn touch(program: Program, lists: [Strings; 2]) {
    if Heap::get().is_some_and(|heap| !heap.is_full()) {
        // SAFETY: see the module.
        let strings = unsafe {
            lists
                .into_iter()
                .flat_map(|list| each(list))
                .map(CStr::to_bytes)
                .chain([program.text()])
        };
        for string in strings.filter(|string| may_be_paged(string.as_ptr() as usize, 1)) {
            std::hint::black_box(string.iter().max());
        }
    }
}

/// Calls `exec` with the environment that keeps the program under the cap.
unsafe fn with_cap(
    (program, arguments, given): (Program, Strings, Strings),
    exec: impl FnOnce(Strings) -> i32,
) -> i32 {
    let exec = |all: Strings| {
        // SAFETY: see the module.
        unsafe { touch(program, [all, arguments]) };
        exec(all)
    };
    start::heap();
    // SAFETY: see the module.
    unsafe { program::with_cap(program, given, exec) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn execve(path: *const c_char, arguments: Strings, given: Strings) -> i32 {
    // SAFETY: see the module.
    unsafe {
        with_cap((Program::At(libc::AT_FDCWD, path), arguments, given), |all| {
            let words = [path as usize, arguments as usize, all as usize, 0, 0, 0];
            c_result(vm::call(libc::SYS_execve, words)) as i32
        })
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn execveat(
    folder: i32,
    path: *const c_char,
    arguments: Strings,
    given: Strings,
    flags: i32,
) -> i32 {
    // SAFETY: see the module.
    unsafe {
        with_cap((Program::At(folder, path), arguments, given), |all| {
            let words = [
                folder as usize,
                path as usize,
                arguments as usize,
                all as usize,
                flags as usize,
                0,
            ];
            c_result(vm::call(libc::SYS_execveat, words)) as i32
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn execvpe(name: *const c_char, arguments: Strings, given: Strings) -> i32 {
    // SAFETY: see the module.
    unsafe {
        with_cap((Program::Searched(name), arguments, given), |all| {
            transmute::<usize, Exec>(EXECVPE.address())(name, arguments, all)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn execv(path: *const c_char, arguments: Strings) -> i32 {
    // SAFETY: see the module.
    unsafe { execve(path, arguments, environ) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn execvp(name: *const c_char, arguments: Strings) -> i32 {
    // SAFETY: see the module.
    unsafe { execvpe(name, arguments, environ) }
}

/// `execle`, once its arguments are a list: the environment follows their null pointer.
unsafe extern "C" fn execve_listed(path: *const c_char, arguments: Strings) -> i32 {
    // SAFETY: see the module.
    unsafe { execve(path, arguments, arguments.add(each(arguments).count() + 1).read().cast()) }
}

/// Exports a function of a path and any number of pointers. It stores those that came in registers just
/// below those that came on the stack, and passes them all on as one list.
macro_rules! with_list {
    ($($name:ident => $target:ident),+) => {$(
        #[unsafe(no_mangle)]
        #[unsafe(naked)]
        unsafe extern "C" fn $name() {
            #[cfg(target_arch = "x86_64")]
            std::arch::naked_asm!(
                "pop rax", "push r9", "push r8", "push rcx", "push rdx", "push rsi", "mov rsi, rsp",
                "push rax", "call {}", "pop rcx", "add rsp, 40", "push rcx", "ret", sym $target,
            );
            #[cfg(target_arch = "aarch64")]
            std::arch::naked_asm!(
                "stp x30, x1, [sp, #-64]!", "stp x2, x3, [sp, #16]", "stp x4, x5, [sp, #32]",
                "stp x6, x7, [sp, #48]", "add x1, sp, #8", "bl {}", "ldr x30, [sp], #64", "ret",
                sym $target,
            );
        }
    )+};
}

with_list!(execl => execv, execlp => execvp, execle => execve_listed);

#[unsafe(no_mangle)]
unsafe extern "C" fn fexecve(fd: i32, arguments: Strings, given: Strings) -> i32 {
    let program = Program::At(fd, std::ptr::null());
    // SAFETY: see the module.
    unsafe {
        with_cap((program, arguments, given), |all| {
            transmute::<usize, ExecFd>(FEXECVE.address())(fd, arguments, all)
        })
    }
}

macro_rules! spawners {
    ($($name:ident = $real:ident, $program:expr;)+) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(
            child: *mut i32,
            name: *const c_char,
            actions: *const c_void,
            attributes: *const c_void,
            arguments: Strings,
            given: Strings,
        ) -> i32 {
            let spawn = |all| {
                // SAFETY: see the module.
                unsafe { transmute::<usize, Spawn>($real.address())(child, name, actions, attributes, arguments, all) }
            };
            // SAFETY: see the module.
            unsafe { with_cap(($program(name), arguments, given), spawn) }
        }
    )+};
}

spawners! {
    posix_spawn = SPAWN, |path| Program::At(libc::AT_FDCWD, path);
    posix_spawnp = SPAWNP, Program::Searched;
}
