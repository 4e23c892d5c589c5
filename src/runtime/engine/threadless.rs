//! What an engine does behind the gate, while no thread runs it.

use std::sync::Arc;

use super::Engine;
use crate::error::{Error, Result};
use crate::options::{Options, Serve};
use crate::runtime::driver::Driver;
use crate::runtime::shared::State;
use crate::sys::stderr::{fatal, must};
use crate::vm::interface::Vm;
use crate::vm::kernel::Mechanism;
use crate::vm::page::PageRange;

impl Engine {
    /// Undoes `start_background`, once the transfers in flight have ended.
    pub(in crate::runtime) fn stop_background(&mut self) {
        self.driver.stop_background();
        self.shared().doorbell.close();
        self.shared().status_page.threadless.set(1);
        self.bell = None;
    }

    /// Hears from the supervisor, and from children that have ended.
    pub(in crate::runtime) fn handle_messages(&mut self) {
        self.peers.have_asked |=
            self.outside.handle_messages(self.driver.shared(), &mut self.steering);
        self.let_children_go();
    }

    /// Outside a run, the thread also answers `top` and `set`.
    pub(in crate::runtime) fn wants_thread(&self) -> bool {
        let always = !self.shared().is_inline()
            || self.options.record.is_some()
            || self.peers.have_asked
            || self.outside.run_key().is_none();
        always
            || self.shared().status_page.counters.evictions.get() > 0
            || self.shared().lock().paging.is_short()
    }

    /// Does the background work that is due.
    pub(in crate::runtime) fn catch_up(&mut self) {
        if self.peers.have_asked {
            self.serve_peers();
        }
        self.driver.work_until_idle();
        self.outside.notify_supervisor(&self.shared().status_page);
    }

    /// Runs `work` while no thread is using any of the pager's descriptors.
    pub fn with_descriptors_idle<T>(&mut self, work: impl FnOnce() -> T) -> T {
        self.driver.with_settled(PageRange::ALL, |_| work())
    }

    /// Changes who serves faults. No other thread may touch paged memory meanwhile. The pager's thread
    /// takes over only if it can serve the kernel's own faults too.
    pub fn serve_by(&mut self, serve: Serve) -> Result<()> {
        let (options, shared) = (Options { serve, ..self.options.clone() }, self.shared().clone());
        let (old, host) = (self.driver.vm().clone(), shared.host);
        let mechanism = Mechanism::userfaultfd(&options, host)?;
        if !old.capabilities().userfaultfd
            || (serve == Serve::Thread && !mechanism.capabilities().kernel_faults)
        {
            return Err(Error::Unsupported("this user may not serve the kernel's faults".into()));
        }
        let mut state = self.driver.settle(&shared, PageRange::ALL);
        for (pages, area) in state.paging.memory().areas.iter_within(PageRange::ALL) {
            // This fails only where a file stands in for a lost page.
            let _ = old.unregister(pages, area.prot);
        }
        let new = old.successor(mechanism, &options, host);
        state.vm = Arc::new(new.unwrap_or_else(|error| fatal(&error.to_string())));
        must(Self::register_again(&state, true), "register the paged memory again");
        let State { paging, vm, .. } = &*state;
        paging.reprotect(PageRange::ALL, &**vm);
        shared.set_inline(serve == Serve::Inline);
        (self.driver, self.options) = (Driver::new(shared.clone(), &state), options);
        Ok(())
    }
}
