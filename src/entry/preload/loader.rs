//! The way in for a program that glibc's loader does not start. The kernel runs this library in its place,
//! as `executable::handover` says. It maps the program, switches the gate on, and jumps there.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::os::fd::{FromRawFd, RawFd};

use object::elf;

#[cfg(target_arch = "aarch64")]
use super::aarch64::{entry_point, jump};
use super::stack::InitialStack;
#[cfg(target_arch = "x86_64")]
use super::x86_64::{entry_point, jump};
use super::{libc as own_libc, segments, settings};
use crate::entry::preload::environment::each;
use crate::entry::preload::inherit::{fail, go_on_without_pager};
use crate::error::Error;
use crate::executable::elf::Elf;
use crate::executable::handover::{self, Handover, WITNESS};
use crate::executable::image::{Opened, as_path};
use crate::gate::{self, Mapped, Settings};
use crate::sys::info::page_size;
use crate::sys::{exe_link, process, stderr, vm};
use crate::tenancy::link::RunKey;

/// So much is left free round what can move, for the stubs of its call sites.
const DISTANCE: usize = 4 << 30;
/// The kernel chooses a program's place at random within so much.
const RANDOM_RANGE: usize = 1 << 40;

/// The kernel's `struct prctl_mm_map`. Each pair is a start and an end.
#[repr(C)]
struct MemoryMap {
    code: [usize; 2],
    data: [usize; 2],
    heap: [usize; 2],
    stack: usize,
    arguments: [usize; 2],
    environment: [usize; 2],
    auxiliary: *const [usize; 2],
    auxiliary_bytes: u32,
    /// Only a privileged process may give a new `/proc/PID/exe`.
    exe_fd: i32,
}

fn program_break() -> usize {
    // SAFETY: with no address, the call changes nothing.
    unsafe { vm::call(libc::SYS_brk, [0; 6]) }.unwrap_or(0)
}

/// Has `/proc` show the program's addresses, environment and auxiliary vector. A kernel without
/// `CONFIG_CHECKPOINT_RESTORE` goes on showing the loader's.
fn describe_to_kernel(stack: &mut InitialStack, elf: &Elf, base: usize) {
    let filled = |is_wanted: fn(u32) -> bool| {
        let wanted = elf.loaded().filter(|segment| is_wanted(segment.flags));
        let (starts, ends) =
            (wanted.clone().map(|it| it.address), wanted.map(|it| it.address + it.file_len));
        [starts.min(), ends.max()].map(|address| base.wrapping_add(address.unwrap_or(elf.entry)))
    };
    let arguments = stack.strings(stack.arguments()).unwrap_or_default();
    let environment = stack.strings(stack.environment()).unwrap_or(arguments.end..arguments.end);
    // SAFETY: the map is true, and outlives the call.
    unsafe {
        let map = MemoryMap {
            code: filled(|flags| flags & elf::PF_X != 0),
            data: filled(|flags| flags & elf::PF_W != 0),
            heap: [program_break(); 2],
            stack: stack.address(),
            arguments: [arguments.start, arguments.end],
            environment: [environment.start, environment.end],
            auxiliary: stack.auxiliary().as_ptr(),
            auxiliary_bytes: size_of_val(stack.auxiliary()) as u32,
            exe_fd: -1,
        };
        libc::prctl(
            libc::PR_SET_MM,
            libc::PR_SET_MM_MAP as usize,
            &raw const map,
            size_of_val(&map),
            0usize,
        );
    }
}

/// Maps a program and its own loader, and amends the stack for them. Returns where to start.
fn load(
    program: &Opened,
    path: &[u8],
    stack: &mut InitialStack,
    mapped: &mut Mapped,
) -> Result<usize, String> {
    // As with the kernel, a program goes below its break, and its loader among the libraries. This library's
    // own address is as random as any.
    let own = load as *const () as usize / page_size() * page_size();
    let places = [program_break().saturating_sub(own % RANDOM_RANGE), own];
    let [for_program, for_loader] = places.map(|place| place.saturating_sub(DISTANCE));
    let mut map = |opened: &Opened, near: usize| {
        let elf = opened.elf().map_err(|_| "its file has just changed")?;
        let base = segments::map(&opened.file, &elf, near, mapped).map_err(|cause| cause.desc())?;
        Ok::<_, &str>((base.wrapping_add(elf.entry), base, elf))
    };
    let (entry, base, elf) = map(program, for_program)?;
    let (start, loaders_base) = match &elf.interpreter {
        Some(name) => {
            let loader = Opened::at(as_path(name)).ok_or("its dynamic loader cannot be opened")?;
            map(&loader, for_loader).map(|(entry, base, _)| (entry, base))?
        }
        None => (entry, 0),
    };
    if elf.segment(elf::PT_GNU_STACK).is_some_and(|segment| segment.flags & elf::PF_X != 0) {
        let (top, prot) =
            (path.as_ptr() as usize / page_size() * page_size(), vm::READ_WRITE | libc::PROT_EXEC);
        // SAFETY: it is the stack, which stays readable and writable.
        unsafe { vm::protect(top..top + page_size(), prot | libc::PROT_GROWSDOWN) }
            .map_err(|cause| cause.desc())?;
    }
    for [key, value] in stack.auxiliary() {
        *value = match *key as libc::c_ulong {
            libc::AT_PHDR => base.wrapping_add(elf.headers_address()),
            libc::AT_PHNUM => elf.segments.len(),
            libc::AT_ENTRY => entry,
            libc::AT_BASE => loaders_base,
            libc::AT_EXECFN => path.as_ptr() as usize,
            _ => *value,
        };
    }
    describe_to_kernel(stack, &elf, base);
    Ok(start)
}

/// Has the kernel start the program after all.
fn run_uncapped(program: RawFd, stack: &InitialStack) -> ! {
    let [arguments, environment] =
        [stack.arguments(), stack.environment()].map(|list| list as usize);
    let words = [
        program as usize,
        c"".as_ptr() as usize,
        arguments,
        environment,
        libc::AT_EMPTY_PATH as usize,
        0,
    ];
    // SAFETY: the lists are the process's own.
    let cause = unsafe { vm::call(libc::SYS_execveat, words) }.expect_err("it has returned");
    gate::with_own_storage(|| stderr::say(&format!("cannot run {:?}: {cause}", process::name())));
    process::exit(126)
}

struct Prepared {
    run_key: RunKey,
    settings: Settings,
    program: RawFd,
    start: Result<usize, String>,
}

fn prepare(stack: &mut InitialStack) -> Prepared {
    let handover = stack.take_variable(handover::VARIABLE).and_then(Handover::parse);
    // SAFETY: it is the process's environment.
    let joined =
        unsafe { settings::join(stack.environment()) }.unwrap_or_else(|error| fail(&error));
    let (Some(Handover { fd, name, path }), Some((run_key, mut settings))) = (handover, joined)
    else {
        fail(&Error::Invalid("this file is only for `pagecap run` to start".into()))
    };
    let _ = CString::new(name).map(|name| nix::sys::prctl::set_name(&name));
    settings.is_loaded = true;
    // SAFETY: the descriptor was left open for this process.
    let opened = Opened::new(unsafe { File::from_raw_fd(fd) });
    let Some(opened) = opened else {
        fail(&Error::Invalid(format!("cannot read {:?}", as_path(path))))
    };
    let start = load(&opened, path, stack, &mut settings.mapped);
    Prepared { run_key, settings, program: exe_link::keep(opened.file), start }
}

/// Does nothing until its input ends. See `supervisor::witness`.
fn idle() -> ! {
    let mut byte = 0u8;
    // SAFETY: the name is a C string, and the buffer has that length.
    unsafe {
        let _ = vm::call(
            libc::SYS_prctl,
            [libc::PR_SET_NAME as usize, WITNESS.as_ptr() as usize, 0, 0, 0, 0],
        );
        while vm::call(libc::SYS_read, [0, &raw mut byte as usize, 1, 0, 0, 0]) == Ok(1) {}
    }
    process::exit(0)
}

entry_point!(start);

/// # Safety
///
/// `pointer` must be the stack pointer that the process started with.
unsafe extern "C" fn start(pointer: *mut usize) -> ! {
    // SAFETY: as required.
    let mut stack = unsafe {
        let stack = InitialStack::new(pointer);
        let is_handover =
            |entry: &CStr| entry.to_bytes().starts_with(handover::VARIABLE.as_bytes());
        if each(stack.arguments()).next() == Some(WITNESS)
            && !each(stack.environment()).any(is_handover)
        {
            idle();
        }
        own_libc::start(stack.environment());
        stack
    };
    let Prepared { run_key, settings, program, start } =
        gate::with_own_storage(|| prepare(&mut stack));
    let started =
        start.map_err(|cause| Error::Unsupported(format!("it cannot be loaded: {cause}")));
    let go_on = |error: Error| {
        gate::with_own_storage(|| {
            go_on_without_pager(run_key, error).unwrap_or_else(|error| fail(&error))
        });
    };
    match started.and_then(|start| Ok((start, gate::start_for_heap(settings, true)?))) {
        Ok((start, paging)) => {
            paging.unwrap_or_else(go_on);
            // SAFETY: the program is mapped, and the stack is as it would have been.
            unsafe { jump(start, stack.address()) }
        }
        // Without the gate, `/proc/self/exe` would be wrong.
        Err(error) => {
            go_on(error);
            run_uncapped(program, &stack)
        }
    }
}
