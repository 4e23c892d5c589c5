//! What an engine keeps for its forked children, and needs of its ancestors.

use super::Engine;
use crate::runtime::leases::Lease;
use crate::runtime::shared::State;
use crate::store::layers::Backend;
use crate::sys::memory::Mapping;

/// A child inherits no more stores than this. Each takes a lease, and a descriptor for each swap folder.
const MOST_INHERITED: usize = 4;
const COPIED_AT_ONCE: usize = 256 << 10;

/// The first offset of each ancestor's store that is still needed.
pub(super) fn needed_stores(state: &State) -> Vec<u64> {
    let memory = state.paging.memory();
    memory.pages.swap().inherited().map(|slot| (slot * memory.budget.page_size) as u64).collect()
}

impl Engine {
    /// Freezes the stored pages for a child. Returns the lease that it must hold.
    pub(super) fn lease(&mut self, state: &mut State) -> Option<Lease> {
        let space = state.paging.swap_space();
        let (token, lease) = self.leases.give(space.own_in_use(), self.driver.shared().host);
        space.freeze(token);
        state.paging.set_has_relatives(true);
        lease
    }

    /// Takes back the slots that were kept for children who have gone.
    pub(super) fn let_children_go(&mut self) {
        let ended = self.leases.take_ended();
        if !ended.is_empty() {
            let mut state = self.driver.shared().lock();
            state.paging.swap_space().thaw(&ended);
            state.paging.set_has_relatives(self.outside.is_forked() || self.leases.has_children());
        }
    }

    /// Once none of an ancestor's pages is needed here, it may have the space back.
    pub(super) fn let_ancestors_go(&mut self) {
        let mut state = self.driver.shared().lock();
        self.leases.keep_only(&state.paging.swap_space().inherited().collect::<Vec<_>>());
        let needed = needed_stores(&state);
        let unused = state.stores.layers.take_inherited(&needed);
        drop(state);
        for backend in unused {
            if let Backend::Other(store) = backend {
                self.driver.drop_aside(store);
            }
        }
    }

    /// Before a fork: copies the smallest of the ancestors' stores into its own, if there are too many.
    /// What cannot be copied stays where it is.
    pub(super) fn merge_ancestors(State { paging, stores, .. }: &mut State) {
        let (theirs, size) =
            (paging.swap_space().layers_to_merge(MOST_INHERITED), paging.memory().budget.page_size);
        let batch = (COPIED_AT_ONCE / size).max(1);
        if !theirs.is_empty()
            && let Ok(buffer) = Mapping::new(batch * size)
        {
            let bytes = buffer.range();
            // SAFETY: the mapping is this function's.
            let bytes =
                unsafe { std::slice::from_raw_parts_mut(bytes.start as *mut u8, bytes.len()) };
            paging.take_over_slots(&theirs, batch, |from, to| stores.copy(from, to, bytes).is_ok());
        }
    }
}
