//! Switches the gate on.

use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::arch::{self, Sysno, own_call, page_size};
use super::attach::{adopt_others_after, adopt_this_thread};
use super::calls::{dispatch, table};
use super::dormant::Dormant;
use super::heap::{Heap, pages_over};
use super::heap_lock::{start_pager, with_heap};
use super::kernel::{signal_stack, swap_mask};
use super::process::process;
use super::rewriting;
use super::routes::Level;
use super::settings::Settings;
use super::sharing::{descriptors, orders};
use super::signals::delivery;
use super::signals::set::{RESERVED, RESERVED_MASK, SIGNALS};
use super::task::Task;
use crate::error::{Error, Result};
use crate::mappings::deferred::{Kind, Part};
use crate::mappings::request::{LARGE_DATA, LARGE_INITIALISED_DATA};
use crate::options::{Feature, Options};
use crate::sys::vm::READ_WRITE;
use crate::vm::page::PageRange;

pub fn is_on() -> bool {
    process().is_on.load(SeqCst)
}

pub fn uses_dispatch(options: &Options) -> bool {
    options.allows(Feature::Dispatch) && arch::has_dispatch()
}

/// Whether any code's system calls may trap where they stand, even the kernel's own in the vDSO.
#[cfg(standalone)]
pub fn rewrites_code() -> bool {
    process().rewriter.is_on()
}

fn rewrite_all() -> nix::Result<()> {
    let (process, settings) = (process(), process().settings());
    let code = settings.mapped.code.iter().chain(settings.this.iter().map(|this| &this.code));
    process.contexts.expect_traps(true);
    let outcome = process.contexts.run(|| process.rewriter.rewrite_all(&process.patcher, code));
    process.contexts.expect_traps(process.rewriter.has_traps());
    outcome
}

/// Puts every thread behind the gate, and runs `then` inside it. With `first`, nothing of the program's has
/// run yet, so there is no other thread and no handler. After the inner error the gate is on, but misses some calls.
pub(super) fn switch_on<T>(
    settings: Settings,
    first: bool,
    then: impl FnOnce(&'static Task) -> T,
) -> Result<Result<T>> {
    let process = process();
    process.contexts.prepare();
    process.rewriter.set_on(!uses_dispatch(&settings.options));
    process.actions.set_gate_handler(delivery::on_signal as *const () as usize);
    arch::set_slow_path(dispatch::slow_path);
    let mask = swap_mask(u64::MAX);
    let start = || {
        let task =
            adopt_this_thread(if first { Default::default() } else { signal_stack() }, mask)?;
        process.tasks.set_listener(task);
        let level = match (settings.evicts_always, settings.is_loaded) {
            (true, _) => Level::Everything,
            (_, true) => Level::Loaded,
            _ => Level::Dormant,
        };
        process.routes.start(&table::ROUTINGS, level, settings.run_key.is_some());
        process.settings.get_or_init(|| settings);
        let signals = (1..=SIGNALS).filter(|signal| !first || RESERVED.contains(signal));
        process.actions.lock(None).take_over(signals);
        // After a failure the gate stays on, as some calls may have been rewritten.
        let sees_all = if process.rewriter.is_on() { rewrite_all() } else { Ok(()) };
        Ok((task, sees_all.map(|()| then(task))))
    };
    let outcome: Option<nix::Result<(&Task, nix::Result<T>)>> =
        if first { Some(start()) } else { adopt_others_after(start) };
    let Some(Ok((task, result))) = outcome else {
        swap_mask(mask);
        return Err(Error::Unsupported(match outcome {
            Some(Err(cause)) => format!("the gate cannot start ({cause}); use Region::pin instead"),
            _ => "the gate cannot reach a thread that blocks libc's own signals; ask for it before any such \
                  thread starts".into(),
        }));
    };
    // Only now has every thread a record for a patched site to find.
    process.settings().mapped.code.iter().for_each(|code| process.patcher.allow(code.clone()));
    process.is_on.store(true, SeqCst);
    task.cpu.set_inside(false);
    swap_mask(mask & !RESERVED_MASK);
    Ok(result.map_err(rewriting::refusal))
}

/// Runs `work` inside the gate, for code of pagecap's that the program has called. No handler runs meanwhile.
/// It is given the thread's record, if the gate is on.
pub(super) fn enter<T>(work: impl FnOnce(Option<&'static Task>) -> T) -> T {
    let mask = swap_mask(u64::MAX);
    let task = is_on().then(|| process().tasks.with_signal_stack(&signal_stack())).flatten();
    task.inspect(|task| _ = task.cpu.set_inside(true));
    let result = work(task);
    task.inspect(|task| _ = task.cpu.set_inside(false));
    swap_mask(mask);
    result
}

/// Runs `work` in a context, whether or not the gate is on. Nowhere else may the library use `errno`.
#[cfg(standalone)]
pub fn with_own_storage<T>(work: impl FnOnce() -> T) -> T {
    process().contexts.prepare();
    enter(|_| process().contexts.run(work))
}

/// The pages of the ranges that are large. The first of each may have other data too, and is left out.
fn large(ranges: &[Range<usize>], least: usize) -> Vec<PageRange> {
    let large = ranges.iter().filter(|bytes| bytes.len() >= least);
    let starts = large.map(|bytes| (bytes.start.next_multiple_of(page_size()), bytes.end));
    starts.map(|(start, end)| pages_over(start, end - start)).collect()
}

/// Caps the process's heap from now on. The options have been through `Options::for_heap`, and `first` is
/// as for [`switch_on`]. The outer error is the gate's, and the inner one the pager's.
pub fn start_for_heap(settings: Settings, first: bool) -> Result<Result<()>> {
    // A recording is of every fault. Outside a run, the pager's thread answers `top` and `set`.
    let at_once =
        settings.evicts_always || settings.options.record.is_some() || settings.run_key.is_none();
    let (process, on_the_stack) = (process(), &raw const first as usize);
    let zeros = large(&settings.mapped.zeros, LARGE_DATA);
    let initialised = large(&settings.mapped.data, LARGE_INITIALISED_DATA);
    switch_on(settings, first, |task| {
        let outcome = with_heap(task, |heap| {
            let settings = process.settings();
            settings.run_key.inspect(|run| run.report_start());
            // SAFETY: with no address, the call changes nothing.
            process.program_break.store(unsafe { own_call(Sysno::brk, []) } as usize, Relaxed);
            let mut dormant = Dormant::new(settings, process.host(), &process.status_page);
            let pages = zeros.iter().chain(&initialised).map(|pages| pages.len());
            let fits = dormant.try_reserve(pages.sum::<usize>() * page_size());
            zeros.iter().for_each(|pages| dormant.add(*pages, READ_WRITE));
            *heap = Heap::Dormant(Box::new(dormant));
            for pages in &initialised {
                process.deferred.add(heap, *pages, Part { kind: Kind::File, prot: READ_WRITE });
            }
            if settings.run_key.is_some() {
                process.main_stack.watch(on_the_stack);
            }
            if fits && !at_once { Ok(()) } else { start_pager(heap, task) }
        });
        descriptors::adopt_inherited(task);
        // The program may make no call for a long time.
        orders::answer_if_noted(task);
        outcome
    })
    .map(Result::flatten)
}
