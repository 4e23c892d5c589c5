//! The environment of a program that is about to start. It keeps that program under the cap even if it is
//! given a new one, and keeps the library from one that would die of it.
//!
//! # Safety
//!
//! Every string and list must be as `execve` takes it.

use std::ffi::{CStr, c_char};
use std::mem::MaybeUninit;

use super::inherit::Run;
use crate::tenancy::link::RunKey;

pub type Strings = *const *const c_char;

const PRELOAD: &[u8] = b"LD_PRELOAD=";
/// Words of stack for a new environment. After `vfork`, what is allocated for it is never freed.
const WORDS: usize = 1024;

/// # Safety
///
/// `list` must be null, or C strings that end with a null pointer.
pub unsafe fn each<'a>(list: Strings) -> impl Iterator<Item = &'a CStr> {
    // SAFETY: as required.
    let entry = move |i: usize| unsafe {
        let entry = (!list.is_null()).then(|| *list.add(i))?;
        (!entry.is_null()).then(|| CStr::from_ptr(entry))
    };
    (0..).map_while(entry)
}

fn run_entry<'a>(mut entries: impl Iterator<Item = &'a CStr>) -> Option<&'a CStr> {
    let is_it = |text: &[u8]| {
        text.strip_prefix(RunKey::VARIABLE.as_bytes()).is_some_and(|rest| rest.starts_with(b"="))
    };
    entries.find(|entry| is_it(entry.to_bytes()))
}

/// This process's run, if a program with the environment `given` is to be in it. A run inside this one has
/// its own library.
pub unsafe fn run_of(given: Strings) -> Option<&'static Run> {
    // SAFETY: see the module.
    let inherited = run_entry(unsafe { each(given) });
    Run::current().filter(|run| inherited.is_none_or(|entry| entry == run.entry.as_c_str()))
}

/// Calls `exec` with the environment `given`, but with the run's variable, and with no library of pagecap's in
/// `LD_PRELOAD` but this one.
pub unsafe fn with_library<T>(
    run: &Run,
    given: Strings,
    library: Option<&str>,
    exec: impl FnOnce(Strings) -> T,
) -> T {
    // SAFETY: see the module.
    let entries = || unsafe { each(given) };
    let inherited = run_entry(entries());
    let preloads = entries().filter_map(|entry| entry.to_bytes().strip_prefix(PRELOAD)).last();
    let names = || {
        let names = preloads.unwrap_or_default().split(|byte| b" :".contains(byte));
        names.filter(|name| !name.is_empty())
    };
    let library = library.map(str::as_bytes);
    if inherited.is_some() && names().filter(|name| run.names_library(name)).eq(library) {
        return exec(given);
    }
    // It comes last, as a sanitizer's runtime insists on coming first.
    let wanted = || names().filter(|name| !run.names_library(name)).chain(library);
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
            inherited.is_none().then_some(run.entry.as_ptr()),
            wanted().next().map(|_| preload.cast_const().cast()),
            Some(std::ptr::null()),
        ];
        (0..)
            .zip(kept.map(CStr::as_ptr).chain(added.into_iter().flatten()))
            .for_each(|(i, entry)| list.add(i).write(entry));
    }
    exec(list)
}
