//! Switches the gate on, and lets the rest of the library in.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Mutex, PoisonError};

use super::actions::{self, Actions, SIGNALS};
use super::dormant::{Dormant, pages_over};
use super::entry::{self, at, own_call};
use super::heap::{self, Heap};
use super::routes::{self, Level};
use super::settings::{SETTINGS, Settings, settings};
use super::task::{AltStack, INSIDE, OUTSIDE, RESERVED, RESERVED_MASK, Task};
use super::{access::PAGE, delivery, dispatch, enrol, memory, patch};
use crate::error::{Error, Result};
use crate::options::{Feature, Options};
use crate::paging::areas::Area;
use crate::runtime::address_space::HEAP;
use crate::runtime::on_demand::OnDemand;
use crate::sys::link_map::{self, Object};
use crate::sys::{context, tasks};
use crate::tenancy::link::RunKey;
use crate::vm::page::PageRange;

/// Less static data than this is not worth paging.
const LARGE_DATA: usize = 256 << 10;

static ON: AtomicBool = AtomicBool::new(false);

pub fn is_on() -> bool {
    ON.load(SeqCst)
}

/// Whether a heap with these options can have the gate. A remote store's client needs libc's threads.
pub fn is_available(options: &Options) -> bool {
    options.store.is_none() && has_support(options)
}

fn has_support(options: &Options) -> bool {
    options.allows(Feature::Dispatch)
        && std::arch::is_x86_feature_detected!("xsave")
        && entry::has_dispatch()
}

/// Puts every thread behind the gate, and runs `then` inside it. With `first`, nothing of the program's has
/// run yet, so there is no other thread and no handler.
fn switch_on<T>(
    settings: Settings,
    first: bool,
    then: impl FnOnce(&'static Task) -> T,
) -> Result<T> {
    context::prepare();
    let code = Object::libc().map(|libc| libc.code);
    actions::HANDLER.store(at!(delivery::on_signal), Relaxed);
    entry::SLOW_PATH.store(at!(dispatch::slow_path), Relaxed);
    let (mask, mut stack) = (entry::swap_mask(u64::MAX), AltStack::default());
    let start = || {
        // SAFETY: the structure outlives the call.
        (!first).then(|| unsafe { own_call(libc::SYS_sigaltstack, [0, &raw mut stack as usize]) });
        let task = enrol::this_thread(stack, mask)?;
        routes::raise(if settings.evicts_always { Level::Everything } else { Level::Dormant });
        SETTINGS.get_or_init(|| settings);
        Actions::of(task)
            .take_over((1..=SIGNALS).filter(|signal| !first || RESERVED.contains(signal)));
        Ok((task, then(task)))
    };
    let outcome: Option<nix::Result<(&Task, T)>> =
        if first { Some(start()) } else { enrol::with_others(start) };
    let Some(Ok((task, result))) = outcome else {
        entry::swap_mask(mask);
        return Err(Error::Unsupported(match outcome {
            Some(Err(cause)) => format!("the gate cannot start ({cause}); use Region::pin instead"),
            _ => "the gate cannot reach a thread that blocks libc's own signals; ask for it before any such \
                  thread starts".into(),
        }));
    };
    // Every thread now has GS, which a patched site reads.
    code.inspect(|code| _ = patch::CODE.set(code.clone()));
    ON.store(true, SeqCst);
    task.selector.store(OUTSIDE, SeqCst);
    entry::swap_mask(mask & !RESERVED_MASK);
    Ok(result)
}

/// Runs `work` inside the gate, for code of the library's that the program has called.
fn inside<T>(work: impl FnOnce(&'static Task) -> T) -> T {
    let (mask, task) = (entry::swap_mask(u64::MAX), Task::current());
    task.selector.store(INSIDE, SeqCst);
    let result = work(task);
    task.selector.store(OUTSIDE, SeqCst);
    entry::swap_mask(mask);
    result
}

/// Runs `work` on the heap's pager, if there is one.
pub fn with_heap_pager<T>(work: impl FnOnce(&OnDemand) -> T) -> Option<T> {
    heap::pager().and_then(|pager| inside(|task| heap::with(task, |_| Some(work(pager)))))
}

pub fn start_for_regions(options: &Options) -> Result<()> {
    static STARTING: Mutex<()> = Mutex::new(());
    let _alone = STARTING.lock().unwrap_or_else(PoisonError::into_inner);
    if !is_on() {
        if !has_support(options) {
            return Err(Error::Unsupported(
                "the gate needs syscall user dispatch; use Region::pin instead".into(),
            ));
        }
        // A second gate would take the GS register from the first.
        if link_map::is_under_run() {
            let advice =
                "regions cannot have the gate under `pagecap run`; pin their pages instead";
            return Err(Error::Unsupported(advice.into()));
        }
        if tasks::has_pager_thread() {
            let advice = "a pager is already running without the gate; ask for the gate before any other \
                          pager is built";
            return Err(Error::Unsupported(advice.into()));
        }
        switch_on(
            Settings { options: options.clone(), run_key: None, this: None, evicts_always: false },
            false,
            drop,
        )?;
    }
    routes::raise(Level::Paging);
    Ok(())
}

/// The large zeroed data of the objects that are loaded, but for what the pager itself uses.
fn static_data() -> Vec<PageRange> {
    let ours = [at!(static_data), at!(libc::gnu_get_libc_version)];
    let mut found = Vec::new();
    link_map::find(|Object { span, zeros, .. }| {
        if zeros.len() >= LARGE_DATA && !ours.iter().any(|address| span.contains(address)) {
            let start = zeros.start.next_multiple_of(PAGE);
            found.push(pages_over(start, zeros.end - start));
        }
        false
    });
    found
}

/// Caps the process's heap from now on. `options` have been through `Options::for_heap`, and `first` is as
/// for [`switch_on`]. The outer error is the gate's, and the inner one the pager's.
pub fn start_for_heap(
    options: Options,
    run_key: Option<RunKey>,
    first: bool,
    evicts_always: bool,
) -> Result<Result<()>> {
    // A recording is of every fault. Outside a run, the pager's thread answers `top` and `set`.
    let at_once = evicts_always || options.record.is_some() || run_key.is_none();
    let data = static_data();
    switch_on(Settings { options, run_key, this: Object::this(), evicts_always }, first, |task| {
        heap::with(task, |heap| {
            settings().run_key.inspect(|run| run.report_start());
            // SAFETY: with no address, the call changes nothing.
            memory::BREAK.store(unsafe { own_call(libc::SYS_brk, []) } as usize, Relaxed);
            let mut dormant = Box::new(Dormant::new());
            let fits = dormant.affords(data.iter().map(|pages| pages.len() * PAGE).sum());
            data.iter().for_each(|pages| dormant.add(*pages, Area::new(HEAP)));
            *heap = Heap::Dormant(dormant);
            if fits && !at_once { Ok(()) } else { heap.wake(task) }
        })
    })
}
