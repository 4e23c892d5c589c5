//! Keeps a child under the cap when the program gives it an environment of its own making.

use std::ffi::{CStr, CString, OsStr, c_char, c_void};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;

use super::next;
use crate::heap::{Heap, mapping::may_be_paged};
use crate::sys::vm;
use crate::tenancy::link::Invitation;

type Strings = *const *const c_char;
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
/// Words of stack for a new environment. After `vfork` nothing can be allocated.
const WORDS: usize = 1024;

unsafe extern "C" {
    pub static mut environ: Strings;
}

/// The two variables, and libc's functions, found while that is safe.
struct Inheritance {
    run: CString,
    library: CString,
    execve: Exec,
    execvpe: Exec,
    fexecve: ExecFd,
    spawn: [Spawn; 2],
}

static INHERITANCE: OnceLock<Inheritance> = OnceLock::new();

fn inheritance() -> &'static Inheritance {
    super::heap();
    INHERITANCE.get_or_init(|| Inheritance::new(CString::default()))
}

impl Inheritance {
    fn new(run: CString) -> Self {
        // SAFETY: the functions have these types, and the loader fills in the name of this library.
        unsafe {
            let mut info: libc::Dl_info = std::mem::zeroed();
            let named = libc::dladdr(remember as *const c_void, &mut info) != 0;
            Self {
                run,
                library: if named {
                    CStr::from_ptr(info.dli_fname).into()
                } else {
                    CString::default()
                },
                execve: next!(c"execve" as Exec),
                execvpe: next!(c"execvpe" as Exec),
                fexecve: next!(c"fexecve" as ExecFd),
                spawn: [next!(c"posix_spawn" as Spawn), next!(c"posix_spawnp" as Spawn)],
            }
        }
    }
}

pub fn remember(run: &OsStr) {
    let entry = [Invitation::VARIABLE.as_bytes(), b"=", run.as_bytes()].concat();
    INHERITANCE.get_or_init(|| Inheritance::new(CString::new(entry).unwrap_or_default()));
}

/// # Safety
///
/// `list` must be null, or pointers that end with a null one.
unsafe fn each(list: Strings) -> impl Iterator<Item = *const c_char> {
    // SAFETY: as required.
    let entry = move |i: usize| (!list.is_null()).then(|| unsafe { *list.add(i) });
    (0..).map_while(entry).take_while(|entry| !entry.is_null())
}

/// In the limited mode, brings in what the kernel is about to read. It may be too much to pin.
unsafe fn touch(program: *const c_char, lists: [Strings; 2]) {
    if Heap::get().is_some_and(|heap| !heap.is_full()) {
        // SAFETY: see the module.
        unsafe {
            let strings = lists.into_iter().flat_map(|list| each(list)).chain([program]);
            for string in strings.filter(|string| may_be_paged(*string as usize, 1)) {
                std::hint::black_box(CStr::from_ptr(string).count_bytes());
            }
        }
    }
}

/// Calls `exec` with `given`, and whichever of the two variables it lacks.
unsafe fn with_cap(
    (program, arguments, given): (*const c_char, Strings, Strings),
    exec: impl FnOnce(Strings) -> i32,
) -> i32 {
    let exec = |all: Strings| {
        // SAFETY: see the module.
        unsafe { touch(program, [all, arguments]) };
        exec(all)
    };
    let Inheritance { run, library, .. } = inheritance();
    let library = library.as_bytes();
    // SAFETY: an environment is a list of C strings that ends with null.
    let entries = || unsafe { each(given).map(|entry| CStr::from_ptr(entry)) };
    let name = &run.as_bytes()[..run.as_bytes().len().min(Invitation::VARIABLE.len() + 1)];
    let invited = entries().any(|entry| entry.to_bytes().starts_with(name));
    let preloads = entries()
        .filter_map(|entry| entry.to_bytes().strip_prefix(PRELOAD))
        .last()
        .unwrap_or_default();
    // A run inside this one has its own library.
    let preloaded = preloads.windows(b"/libpagecap-".len()).any(|part| part == b"/libpagecap-");
    if run.is_empty() || library.is_empty() || (invited && preloaded) {
        return exec(given);
    }
    let text: [&[u8]; 5] =
        [PRELOAD, library, if preloads.is_empty() { b"" } else { b":" }, preloads, b"\0"];
    let pointers = entries().count() + 3;
    let words =
        pointers + text.iter().map(|part| part.len()).sum::<usize>().div_ceil(size_of::<usize>());
    let mut stack = MaybeUninit::<[*const c_char; WORDS]>::uninit();
    // SAFETY: the list and the text are written inside the space that was counted for them.
    unsafe {
        let mapped = (words > WORDS)
            .then(|| vm::map((0, words * 8), vm::READ_WRITE, vm::ANONYMOUS, (-1, 0)));
        let list = match mapped {
            None => stack.as_mut_ptr().cast::<*const c_char>(),
            Some(Ok(start)) => start as *mut *const c_char,
            Some(Err(_)) => return exec(given),
        };
        let preload = list.add(pointers).cast::<u8>();
        (0..).zip(text.iter().copied().flatten()).for_each(|(i, byte)| preload.add(i).write(*byte));
        let kept = entries().filter(|entry| preloaded || !entry.to_bytes().starts_with(PRELOAD));
        let added = [
            (!invited).then_some(run.as_ptr()),
            (!preloaded).then_some(preload.cast_const().cast()),
            Some(std::ptr::null()),
        ];
        (0..)
            .zip(kept.map(CStr::as_ptr).chain(added.into_iter().flatten()))
            .for_each(|(i, entry)| list.add(i).write(entry));
        let result = exec(list);
        if mapped.is_some() {
            let _ = vm::unmap(list as usize, words * 8);
        }
        result
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn execve(path: *const c_char, arguments: Strings, given: Strings) -> i32 {
    // SAFETY: see the module.
    unsafe {
        with_cap((path, arguments, given), |all| (inheritance().execve)(path, arguments, all))
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn execvpe(name: *const c_char, arguments: Strings, given: Strings) -> i32 {
    // SAFETY: see the module.
    unsafe {
        with_cap((name, arguments, given), |all| (inheritance().execvpe)(name, arguments, all))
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

#[unsafe(no_mangle)]
unsafe extern "C" fn fexecve(fd: i32, arguments: Strings, given: Strings) -> i32 {
    // SAFETY: see the module.
    unsafe {
        with_cap((std::ptr::null(), arguments, given), |all| {
            (inheritance().fexecve)(fd, arguments, all)
        })
    }
}

macro_rules! spawners {
    ($($name:ident = $index:literal),+) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(
            child: *mut i32,
            program: *const c_char,
            actions: *const c_void,
            attributes: *const c_void,
            arguments: Strings,
            given: Strings,
        ) -> i32 {
            let real = inheritance().spawn[$index];
            // SAFETY: see the module.
            unsafe { with_cap((program, arguments, given), |all| real(child, program, actions, attributes, arguments, all)) }
        }
    )+};
}

spawners!(posix_spawn = 0, posix_spawnp = 1);
