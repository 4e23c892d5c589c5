//! The library that has the gate. It exports no function, and starts before any other, even libc.

use std::ffi::c_char;

use super::bind::bind_to_libc;
use super::environment::{Program, Strings, each, environ, with_cap};
use super::inherit::{Run, fail, go_on_without_pager};
use crate::error::Result;
use crate::executable::{Obstacle, SANITIZERS_REPLACE};
use crate::gate;
use crate::sys::{self, alloc::Unpaged};
use crate::tenancy::link::RunKey;

/// For tests of the table of calls: every page is taken away before each.
const EVICTS_ALWAYS: &str = "PAGECAP_TEST_EVICT";

#[global_allocator]
static OWN: Unpaged = Unpaged;

// Loading libgcc_s would add a third to the time that this library takes to load.
#[link(name = "gcc_eh", kind = "static", modifiers = "-bundle")]
unsafe extern "C" {}

#[used]
#[unsafe(link_section = ".init_array")]
static AT_START: extern "C" fn(i32, Strings, Strings) = {
    extern "C" fn at_start(_: i32, _: Strings, environment: Strings) {
        start(environment).unwrap_or_else(|error| fail(&error));
    }
    at_start
};

unsafe fn amend(
    folder: i32,
    path: *const c_char,
    given: Strings,
    uncappable: Option<&str>,
    keep: &mut dyn FnMut(Strings),
) {
    // SAFETY: the gate passes its own copies.
    unsafe { with_cap(Program::At(folder, path), given, uncappable, keep) }
}

fn start(environment: Strings) -> Result<()> {
    let replaced = bind_to_libc();
    let variable = |name: &str| {
        // SAFETY: the loader passes the process's environment.
        let mut entries = unsafe { each(environment) };
        entries.find_map(|entry| entry.to_bytes().strip_prefix(name.as_bytes())?.strip_prefix(b"="))
    };
    let Some(text) = variable(RunKey::VARIABLE) else { return Ok(()) };
    let text = String::from_utf8_lossy(text);
    let (run_key, options) = Run::join(&text)?;
    // A sanitizer has its own plan for the address space.
    if SANITIZERS_REPLACE
        .iter()
        .all(|name| replaced.iter().any(|other| other.to_bytes() == name.as_bytes()))
    {
        run_key.report_uncapped(&sys::process::name(), Obstacle::Sanitizer.reason(), false);
        return Ok(());
    }
    // Valgrind itself is static, and so has been named already.
    if gate::is_under_valgrind() {
        return Ok(());
    }
    // libc sets this as it starts. Only one library can ask to come before it.
    // SAFETY: only the pointer is read.
    let first = unsafe { environ.is_null() };
    let settings = gate::Settings {
        run_key: Some(run_key),
        on_exec: Some(amend),
        apparent_limit: RunKey::values(&text, RunKey::APPARENT_LIMIT)
            .find_map(|it| it.parse().ok()),
        evicts_always: variable(EVICTS_ALWAYS).is_some(),
        ..gate::Settings::new(options.for_heap(true)?)
    };
    let started = gate::start_for_heap(settings, first);
    started.flatten().or_else(|error| go_on_without_pager(run_key, error))
}
