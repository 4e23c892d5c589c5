//! Keeps the program that an exec starts under the cap.

use std::ffi::CStr;
use std::os::fd::IntoRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::collections::List;
use crate::entry::preload::environment::{self, each, end_to_end};
use crate::entry::preload::inherit::Start;
use crate::executable::handover::{self, Handover, last_part};
use crate::executable::image::{Image, as_path};
use crate::gate::{Amendment, Invocation};
use crate::sys::exe_link;

/// Valgrind's launcher sets it for the tool that it starts, which takes every signal and system call itself.
const VALGRINDS_VARIABLE: &[u8] = b"VALGRIND_LAUNCHER=";

/// The descriptor that the path starts from, if it does.
fn folder(call: &Invocation<'_>) -> Option<i32> {
    Some(call.folder).filter(|fd| *fd != libc::AT_FDCWD && !call.path.starts_with(b"/"))
}

/// The path as a whole, given a folder that has this process's descriptors.
fn whole_path(call: &Invocation<'_>, descriptors: &str) -> Vec<u8> {
    match folder(call) {
        Some(fd) if call.path.is_empty() => format!("{descriptors}/{fd}").into(),
        Some(fd) => [format!("{descriptors}/{fd}/").as_bytes(), call.path].concat(),
        None => call.path.into(),
    }
}

/// The path that an open file has, or last had.
fn real_path(fd: i32) -> PathBuf {
    let shown = std::fs::read_link(format!("/proc/self/fd/{fd}")).unwrap_or_default();
    let shown = shown.as_os_str().as_bytes();
    as_path(shown.strip_suffix(b" (deleted)").unwrap_or(shown)).into()
}

/// The file that a call names. `None` if the kernel would run none.
fn named_file(call: &Invocation<'_>) -> Option<PathBuf> {
    let path: PathBuf = as_path(&whole_path(call, "/proc/self/fd")).into();
    let is_valid = call.flags & !(libc::AT_EMPTY_PATH | libc::AT_SYMLINK_NOFOLLOW) == 0
        && match call.path {
            [] => call.flags & libc::AT_EMPTY_PATH != 0,
            _ => call.flags & libc::AT_SYMLINK_NOFOLLOW == 0 || !path.is_symlink(),
        };
    is_valid.then_some(path)
}

/// A script fails if its interpreter could not open it, as its descriptor would be closed by then.
fn loses_script(call: &Invocation<'_>, image: &Image) -> bool {
    // SAFETY: the call only reads flags.
    let closes = |fd: i32| unsafe { libc::fcntl(fd, libc::F_GETFD) } != 0;
    image.script_arguments(&[]).is_some() && folder(call).is_some_and(closes)
}

/// Has the loader run in a program's place. `environment` is what that is to have.
///
/// # Safety
///
/// As for [`amend`].
unsafe fn hand_over(
    call: &Invocation<'_>,
    mut image: Image,
    loader: &str,
    mut environment: List<u8>,
) -> Amendment {
    let fd = image.opened.take().expect("its headers were read").file.into_raw_fd();
    let path = whole_path(call, "/dev/fd");
    // A process that is started by a descriptor is named for the file.
    let named = if call.path.is_empty() { real_path(fd) } else { as_path(&path).into() };
    let name = last_part(named.as_os_str().as_bytes());
    let value = Handover { fd, name, path: &path }.to_text();
    environment.extend_from_slice(&[handover::VARIABLE.as_bytes(), b"=", &value, &[0]].concat());
    // SAFETY: as required.
    let others = unsafe { each(call.arguments) }.skip(1).map(CStr::to_bytes);
    let arguments =
        image.script_arguments(&path).map(|first| end_to_end(first.into_iter().chain(others)));
    let loader = end_to_end([loader.as_bytes()]);
    Amendment { strings: [Some(loader), arguments, Some(environment)], handed_over: Some(fd) }
}

/// # Safety
///
/// The call's lists must be as `execve` takes them.
pub unsafe fn amend(call: &Invocation<'_>) -> Amendment {
    let (file, given) = (named_file(call), call.environment);
    // SAFETY: as required.
    let is_valgrind =
        unsafe { each(given) }.any(|it| it.to_bytes().starts_with(VALGRINDS_VARIABLE));
    let uncappable = call.uncappable.or(is_valgrind.then_some("is run by Valgrind"));
    // One that is not to be capped is not looked at: a seccomp filter might kill for that.
    let image = file.as_deref().filter(|_| uncappable.is_none()).and_then(Image::of);
    let image = image.filter(|image| !loses_script(call, image));
    // Where the kernel is to start the program, it must not be led to the loader.
    let find_link = if image.is_some() { exe_link::resolve } else { exe_link::substitute };
    let path = file.as_deref().and_then(find_link);
    let path = path.map(|path| end_to_end([path.as_os_str().as_bytes()]));
    // SAFETY: as required.
    unsafe {
        let Some(run) = environment::run_of(given) else {
            return Amendment { strings: [path, None, None], handed_over: None };
        };
        let named =
            if call.path.is_empty() { real_path(call.folder) } else { as_path(call.path).into() };
        let start = match uncappable {
            Some(reason) => {
                run.report_uncapped(&named, &file.unwrap_or_default(), reason);
                Start::Bare
            }
            None => run.choose_start(&named, image.as_ref()),
        };
        let library = if let Start::Preload(library) = start { Some(library) } else { None };
        let amended = environment::with_library(run, given, library);
        match (start, image) {
            (Start::Load(loader), Some(image)) => hand_over(
                call,
                image,
                loader,
                amended.unwrap_or_else(|| end_to_end(each(given).map(CStr::to_bytes))),
            ),
            _ => Amendment { strings: [path, None, amended], handed_over: None },
        }
    }
}
