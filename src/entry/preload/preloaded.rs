//! The way in by `LD_PRELOAD`. The library asks to start before any other, even libc.

use object::elf;

use super::objects::Loaded;
use super::{libc as own_libc, settings};
use crate::entry::preload::environment::Strings;
use crate::entry::preload::inherit::{fail, go_on_without_pager};
use crate::executable::image::Obstacle;
use crate::executable::symbols::SANITIZERS_REPLACE;
use crate::gate::{self, Settings};
use crate::sys::object::Object;
use crate::sys::process;
use crate::tenancy::link::RunKey;

/// Nothing has a reason to stand in for this function.
const LIBCS_SYMBOL: &str = "gnu_get_libc_version";

#[used]
#[unsafe(link_section = ".init_array")]
static AT_START: extern "C" fn(i32, Strings, Strings) = at_start;

/// The run, and whether nothing of the program's has run yet. `None` if the process is to have no gate.
///
/// # Safety
///
/// `environment` must be the process's.
unsafe fn prepare(environment: Strings) -> Option<(RunKey, Settings, bool)> {
    // SAFETY: as required.
    let (run_key, mut settings) =
        unsafe { settings::join(environment) }.unwrap_or_else(|error| fail(&error))?;
    let program = Loaded::program();
    let (own_base, mut is_first) = (Object::this()?.base, true);
    for other in program.libraries().into_iter().filter(|it| it.base != own_base).chain([program]) {
        let symbols = other.symbols();
        // A sanitizer has its own plan for the address space.
        if symbols
            .as_ref()
            .is_some_and(|it| it.exports(&SANITIZERS_REPLACE) && !it.exports(&[LIBCS_SYMBOL]))
        {
            run_key.report_uncapped(&process::name(), Obstacle::Sanitizer.reason(), false);
            return None;
        }
        // Only one library can come first.
        let flags = symbols.and_then(|symbols| symbols.value(elf::DT_FLAGS_1));
        is_first &= flags.unwrap_or(0) & elf::DF_1_INITFIRST as usize == 0;
        let Object { code, zeros, data, .. } = other.describe();
        settings.mapped.code.push(code);
        settings.mapped.zeros.push(zeros);
        settings.mapped.data.push(data);
    }
    Some((run_key, settings, is_first))
}

extern "C" fn at_start(count: i32, arguments: Strings, environment: Strings) {
    // Only glibc's loader passes these, and only as the process starts are they side by side.
    let is_preloaded =
        arguments.wrapping_offset(count as isize + 1) == environment && !arguments.is_null();
    // Valgrind has been named already.
    if !is_preloaded || gate::is_under_valgrind() {
        return;
    }
    // SAFETY: it is the list that the kernel has made.
    let prepared = unsafe {
        own_libc::start(environment);
        gate::with_own_storage(|| prepare(environment))
    };
    let Some((run_key, settings, is_first)) = prepared else { return };
    if let Err(error) = gate::start_for_heap(settings, is_first).flatten() {
        gate::with_own_storage(|| {
            go_on_without_pager(run_key, error).unwrap_or_else(|error| fail(&error))
        });
    }
}
