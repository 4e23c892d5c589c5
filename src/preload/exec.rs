//! The calls that start a program. They keep it under the cap even if it is given a new environment,
//! and keep the library from one that would die of it.

use std::ffi::{CStr, OsStr, c_char, c_void};
use std::mem::{MaybeUninit, transmute};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::inherit::Run;
use super::originals::{EXECVPE, FEXECVE, SPAWN, SPAWNP, Strings, environ};
use super::start;
use crate::executable::{candidates, is_runnable};
use crate::heap::blocks::Heap;
use crate::heap::mapping::{c_result, may_be_paged};
use crate::sys::{marks, vm};
use crate::tenancy::link::Invitation;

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

const PRELOAD: &[u8] = b"LD_PRELOAD=";
/// Words of stack for a new environment. After `vfork`, what is allocated for it is never freed.
const WORDS: usize = 1024;

/// # Safety
///
/// `list` must be null, or C strings that end with a null pointer.
unsafe fn each<'a>(list: Strings) -> impl Iterator<Item = &'a CStr> {
    // SAFETY: as required.
    let entry = move |i: usize| unsafe {
        let entry = (!list.is_null()).then(|| *list.add(i))?;
        (!entry.is_null()).then(|| CStr::from_ptr(entry))
    };
    (0..).map_while(entry)
}

/// How a call names the program.
#[derive(Clone, Copy)]
enum Program {
    /// From a folder's descriptor, or with an empty path, the descriptor itself.
    At(i32, *const c_char),
    Searched(*const c_char),
}

impl Program {
    unsafe fn text<'a>(self) -> &'a [u8] {
        let (Self::At(_, text) | Self::Searched(text)) = self;
        // SAFETY: see the module.
        if text.is_null() { b"" } else { unsafe { CStr::from_ptr(text) }.to_bytes() }
    }

    /// The file, if running it could succeed.
    unsafe fn find(self) -> Option<PathBuf> {
        // SAFETY: see the module.
        let name = OsStr::from_bytes(unsafe { self.text() });
        let places = match self {
            Self::At(libc::AT_FDCWD, _) => vec![name.into()],
            Self::At(fd, _) => {
                let file = std::fs::read_link(format!("/proc/self/fd/{fd}")).unwrap_or_default();
                let both = [file, format!("/proc/self/fd/{fd}").into()];
                both.map(|at: PathBuf| if name.is_empty() { at } else { at.join(name) }).into()
            }
            Self::Searched(_) => {
                // SAFETY: an environment is a list of C strings.
                let mut entries = unsafe { each(environ) };
                let search_path = entries.find_map(|entry| entry.to_bytes().strip_prefix(b"PATH="));
                candidates(name, search_path.map(OsStr::from_bytes))
            }
        };
        places.into_iter().find(|place| is_runnable(Path::new(place)))
    }
}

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

/// Calls `exec` with the environment `given`, but with the two variables as the program needs them.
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
    let Some((run, run_entry)) = Run::current().map(|run| (run, &run.entry)) else {
        return exec(given);
    };
    // SAFETY: an environment is a list of C strings.
    let entries = || unsafe { each(given) };
    let name = &run_entry.as_bytes()[..=Invitation::VARIABLE.len()];
    let invited = entries().find(|entry| entry.to_bytes().starts_with(name));
    // A run inside this one has its own library.
    if invited.is_some_and(|entry| entry != run_entry.as_c_str()) {
        return exec(given);
    }
    // SAFETY: see the module.
    let library =
        marks::with_unpaged_alloc(|| run.library_for(unsafe { program.find() }.as_deref()));
    let preloads = entries().filter_map(|entry| entry.to_bytes().strip_prefix(PRELOAD)).last();
    let names = || {
        let names = preloads.unwrap_or_default().split(|byte| b" :".contains(byte));
        names.filter(|name| !name.is_empty())
    };
    let library = library.map(str::as_bytes);
    if invited.is_some() && names().filter(|name| run.names_library(name)).eq(library) {
        return exec(given);
    }
    let wanted = || library.into_iter().chain(names().filter(|name| !run.names_library(name)));
    let separated = || wanted().flat_map(|name| b":".iter().chain(name)).skip(1);
    let text = || PRELOAD.iter().chain(separated()).chain(&[0]);
    let pointers = entries().count() + 3;
    let words = pointers + text().count().div_ceil(size_of::<usize>());
    let mut stack = MaybeUninit::<[*const c_char; WORDS]>::uninit();
    let mut large = Vec::with_capacity(if words > WORDS { words } else { 0 });
    let list: *mut *const c_char =
        if words > WORDS { large.as_mut_ptr() } else { stack.as_mut_ptr().cast() };
    // SAFETY: the list and the text are written inside the space that was counted for them.
    unsafe {
        let preload = list.add(pointers).cast::<u8>();
        (0..).zip(text()).for_each(|(i, byte)| preload.add(i).write(*byte));
        let kept = entries().filter(|entry| !entry.to_bytes().starts_with(PRELOAD));
        let added = [
            invited.is_none().then_some(run_entry.as_ptr()),
            wanted().next().map(|_| preload.cast_const().cast()),
            Some(std::ptr::null()),
        ];
        (0..)
            .zip(kept.map(CStr::as_ptr).chain(added.into_iter().flatten()))
            .for_each(|(i, entry)| list.add(i).write(entry));
    }
    exec(list)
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
