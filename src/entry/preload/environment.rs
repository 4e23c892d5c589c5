//! The environment of a program that is about to start. It keeps that program under the cap even if it is
//! given a new one, and keeps the library from one that would die of it.
//!
//! # Safety
//!
//! Every string and list must be as `execve` takes it.

use std::ffi::{CStr, c_char};

use super::inherit::Run;
use crate::collections::List;
use crate::tenancy::link::RunKey;

pub type Strings = *const *const c_char;

const PRELOAD: &[u8] = b"LD_PRELOAD=";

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

/// C strings, end to end.
pub fn end_to_end<'a>(strings: impl IntoIterator<Item = &'a [u8]>) -> List<u8> {
    let mut text = List::default();
    for string in strings {
        text.extend_from_slice(string);
        text.push(0);
    }
    text
}

/// The environment `given`, but with the run's variable, and with no library of pagecap's in `LD_PRELOAD` but this
/// one. `None` if it is so already.
pub unsafe fn with_library(run: &Run, given: Strings, library: Option<&str>) -> Option<List<u8>> {
    // SAFETY: see the module.
    let entries = || unsafe { each(given) };
    let is_inherited = run_entry(entries()).is_some();
    let preloads = entries().filter_map(|entry| entry.to_bytes().strip_prefix(PRELOAD)).last();
    let names = preloads.unwrap_or_default().split(|byte| b" :".contains(byte));
    let (ours, mut wanted): (Vec<&[u8]>, _) =
        names.filter(|name| !name.is_empty()).partition(|name| run.names_library(name));
    let library = library.map(str::as_bytes);
    if is_inherited && ours == library.as_slice() {
        return None;
    }
    // It comes last, as a sanitizer's runtime insists on coming first.
    wanted.extend(library);
    let preload = (!wanted.is_empty()).then(|| [PRELOAD, &wanted.join(&b':')].concat());
    let kept = entries().map(CStr::to_bytes).filter(|entry| !entry.starts_with(PRELOAD));
    Some(end_to_end(
        kept.chain((!is_inherited).then_some(run.entry.to_bytes())).chain(preload.as_deref()),
    ))
}
