//! Switches the gate on, and lets the rest of the library in.

use std::sync::PoisonError;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::arch::{self, AltStack, PAGE_SIZE, Sysno, own_call};
use super::attach::{adopt_others_after, adopt_this_thread};
use super::calls::{dispatch, table};
use super::dormant::Dormant;
use super::heap::{Heap, pages_over};
use super::heap_lock::{start_pager, with_heap};
use super::kernel::swap_mask;
use super::process::process;
use super::routes::Level;
use super::settings::Settings;
use super::signals::delivery;
use super::signals::set::{RESERVED, RESERVED_MASK, SIGNALS};
use super::task::Task;
use crate::error::{Error, Result};
use crate::options::{Feature, Options};
#[cfg(not(feature = "preload"))]
use crate::runtime::on_demand::OnDemand;
use crate::sys::link_map::{self, Object};
use crate::sys::tasks;
use crate::sys::vm::READ_WRITE;
use crate::vm::page::PageRange;

/// Less static data than this is not worth paging.
const LARGE_DATA: usize = 256 << 10;

pub fn is_on() -> bool {
    process().is_on.load(SeqCst)
}

/// Whether a heap with these options can have the gate. A remote store's client needs libc's threads.
#[cfg(not(feature = "preload"))]
pub fn is_available(options: &Options) -> bool {
    options.store.is_none() && has_support(options)
}

fn has_support(options: &Options) -> bool {
    options.allows(Feature::Dispatch) && arch::has_dispatch()
}

/// Puts every thread behind the gate, and runs `then` inside it. With `first`, nothing of the program's has
/// run yet, so there is no other thread and no handler.
fn switch_on<T>(
    settings: Settings,
    first: bool,
    then: impl FnOnce(&'static Task) -> T,
) -> Result<T> {
    let (process, libc) = (process(), Object::libc());
    process.contexts.prepare();
    process.actions.set_gate_handler(delivery::on_signal as *const () as usize);
    arch::set_slow_path(dispatch::slow_path);
    let (mask, mut stack) = (swap_mask(u64::MAX), AltStack::default());
    let start = || {
        if !first {
            // SAFETY: the structure outlives the call.
            unsafe { own_call(Sysno::sigaltstack, [0, &raw mut stack as usize]) };
        }
        let task = adopt_this_thread(stack, mask)?;
        let level = if settings.evicts_always { Level::Everything } else { Level::Dormant };
        process.routes.start(&table::ROUTINGS, level);
        process.settings.get_or_init(|| settings);
        let signals = (1..=SIGNALS).filter(|signal| !first || RESERVED.contains(signal));
        process.actions.lock(None).take_over(signals);
        Ok((task, then(task)))
    };
    let outcome: Option<nix::Result<(&Task, T)>> =
        if first { Some(start()) } else { adopt_others_after(start) };
    let Some(Ok((task, result))) = outcome else {
        swap_mask(mask);
        return Err(Error::Unsupported(match outcome {
            Some(Err(cause)) => format!("the gate cannot start ({cause}); use Region::pin instead"),
            _ => "the gate cannot reach a thread that blocks libc's own signals; ask for it before any such \
                  thread starts".into(),
        }));
    };
    if let Some(libc) = libc {
        process.patcher.enable(libc.code);
    }
    process.is_on.store(true, SeqCst);
    task.cpu.set_inside(false);
    swap_mask(mask & !RESERVED_MASK);
    Ok(result)
}

#[cfg(not(feature = "preload"))]
pub fn heap_pager() -> Option<&'static OnDemand> {
    process().pager()
}

/// Runs `work` on the heap's pager, if there is one, for code of the library's that the program has called.
#[cfg(not(feature = "preload"))]
pub fn with_heap_pager<T>(work: impl FnOnce(&OnDemand) -> T) -> Option<T> {
    let pager = process().pager()?;
    let (mask, task) = (swap_mask(u64::MAX), Task::current());
    task.cpu.set_inside(true);
    let result = with_heap(task, |_| work(pager));
    task.cpu.set_inside(false);
    swap_mask(mask);
    Some(result)
}

pub fn start_for_regions(options: &Options) -> Result<()> {
    let _starting = process().starting.lock().unwrap_or_else(PoisonError::into_inner);
    if !is_on() {
        let refuse = |advice: &str| Err(Error::Unsupported(advice.into()));
        if !has_support(options) {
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

/// The large zeroed data of the objects that are loaded, but for what the pager itself uses.
fn static_data() -> Vec<PageRange> {
    let ours = [static_data as *const (), libc::gnu_get_libc_version as *const ()];
    let mut found = Vec::new();
    link_map::find(|Object { span, zeros, .. }| {
        if zeros.len() >= LARGE_DATA && !ours.iter().any(|code| span.contains(&code.addr())) {
            let start = zeros.start.next_multiple_of(PAGE_SIZE);
            found.push(pages_over(start, zeros.end - start));
        }
        false
    });
    found
}

/// Caps the process's heap from now on. The options have been through `Options::for_heap`, and `first` is
/// as for [`switch_on`]. The outer error is the gate's, and the inner one the pager's.
pub fn start_for_heap(settings: Settings, first: bool) -> Result<Result<()>> {
    // A recording is of every fault. Outside a run, the pager's thread answers `top` and `set`.
    let at_once =
        settings.evicts_always || settings.options.record.is_some() || settings.run_key.is_none();
    let (process, data) = (process(), static_data());
    switch_on(settings, first, |task| {
        with_heap(task, |heap| {
            let settings = process.settings();
            settings.run_key.inspect(|run| run.report_start());
            // SAFETY: with no address, the call changes nothing.
            process.program_break.store(unsafe { own_call(Sysno::brk, []) } as usize, Relaxed);
            let mut dormant = Dormant::new(settings, process.host(), &process.status_page);
            let fits = dormant.try_reserve(data.iter().map(|pages| pages.len() * PAGE_SIZE).sum());
            data.iter().for_each(|pages| dormant.add(*pages, READ_WRITE));
            *heap = Heap::Dormant(Box::new(dormant));
            if fits && !at_once { Ok(()) } else { start_pager(heap, task) }
        })
    })
}
