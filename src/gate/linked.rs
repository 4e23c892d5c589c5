//! The gate in a program that links this crate.

use std::sync::PoisonError;

use super::arch;
use super::heap_lock::with_heap;
use super::process::process;
use super::rewriting;
use super::routes::Level;
use super::settings::Settings;
use super::start::{enter, is_on, start_for_heap, switch_on, uses_dispatch};
use crate::error::{Error, Result};
use crate::options::Options;
use crate::runtime::engine::Engine;
use crate::stats::Stats;
use crate::store::folder;
use crate::store::layers::Backend;
use crate::sys::host::Host;
use crate::sys::{link_map, stderr, tasks};
use crate::tenancy::helper::Helper;
use crate::tenancy::link::RunKey;

/// Whether the gate can run here.
pub fn check(options: &Options) -> Result<()> {
    let refuse = |refusal: &str| Err(Error::Unsupported(refusal.into()));
    if !arch::probe_processor() {
        refuse(
            "the gate needs a processor with XSAVE; if this is a virtual machine, give it the host's",
        )
    } else if arch::is_under_valgrind() {
        refuse("the gate cannot run under Valgrind; run without it")
    } else if uses_dispatch(options) {
        Ok(())
    } else {
        rewriting::probe().map_err(rewriting::refusal)
    }
}

/// What the heap's pager has counted, if there is one.
pub fn heap_stats() -> Option<Stats> {
    process().pager().map(|pager| pager.shared.status_page.counters.snapshot())
}

/// Runs `work` on its engine, for code of the library's that the program has called.
pub fn call_heap_pager<T: Send>(work: impl FnOnce(&mut Engine) -> T + Send + 'static) -> Option<T> {
    let pager = process().pager()?;
    enter(|task| Some(with_heap(task?, |_| pager.call(work))))
}

/// Caps the heap of a program that is in no run. `in_helper` is called first in any process that serves its store.
pub fn start_for_allocator(mut options: Options, in_helper: fn()) -> Result<()> {
    check(&options)?;
    let (mut notices, mut helper) = (Vec::new(), None);
    folder::choose(&mut options, &mut notices);
    options = options.for_heap()?;
    if let Some(url) = &mut options.store {
        let served = Helper::new(url, *helper.insert(RunKey::new()))?;
        *url = served.store_name().into();
        // The helper lives for as long as this process or a forked child has it open.
        std::mem::forget(process().host().keep(served.start_alone(in_helper)?));
    } else {
        // The pager would find this out only at its first write.
        Backend::open(&options, 0, Host::Library, &mut notices)?;
    }
    start_for_heap(Settings { helper, ..Settings::new(options) }, false)??;
    notices.iter().for_each(|notice| stderr::say(notice));
    Ok(())
}

pub fn start_for_regions(options: &Options) -> Result<()> {
    let _starting = process().starting.lock().unwrap_or_else(PoisonError::into_inner);
    if !is_on() {
        let refuse = |advice: &str| Err(Error::Unsupported(advice.into()));
        check(options)?;
        // A second gate would take the first one's signals.
        if link_map::is_under_run() {
            return refuse(
                "regions cannot have the gate under `pagecap run`; pin their pages instead",
            );
        }
        if tasks::has_pager_thread() {
            return refuse(
                "a pager is already running without the gate; ask for the gate before any other \
                 pager is built",
            );
        }
        switch_on(Settings::new(options.clone()), false, drop)??;
    }
    process().routes.raise(Level::Paging);
    Ok(())
}
