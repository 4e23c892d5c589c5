//! The gate in a program that links this crate.

use std::sync::PoisonError;

use super::arch;
use super::heap_lock::with_heap;
use super::process::process;
use super::routes::Level;
use super::settings::Settings;
use super::start::{enter, is_on, switch_on};
use crate::error::{Error, Result};
use crate::options::{Feature, Options};
use crate::runtime::on_demand::OnDemand;
use crate::sys::{link_map, tasks};

pub fn is_available(options: &Options) -> bool {
    options.allows(Feature::Dispatch) && arch::has_dispatch()
}

pub fn heap_pager() -> Option<&'static OnDemand> {
    process().pager()
}

/// Runs `work` on the heap's pager, if there is one, for code of the library's that the program has called.
pub fn with_heap_pager<T>(work: impl FnOnce(&OnDemand) -> T) -> Option<T> {
    let pager = process().pager()?;
    enter(|task| Some(with_heap(task?, |_| work(pager))))
}

pub fn start_for_regions(options: &Options) -> Result<()> {
    let _starting = process().starting.lock().unwrap_or_else(PoisonError::into_inner);
    if !is_on() {
        let refuse = |advice: &str| Err(Error::Unsupported(advice.into()));
        if !is_available(options) {
            return refuse("the gate needs syscall user dispatch; use Region::pin instead");
        }
        // A second gate would take the first one's register.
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
        switch_on(Settings::new(options.clone()), false, drop)?;
    }
    process().routes.raise(Level::Paging);
    Ok(())
}
