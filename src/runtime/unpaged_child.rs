//! Lets a forked child that cannot have a pager go on without one, with all of its heap in memory.

use std::io;

use super::shared::State;
use crate::paging::table::{Entry, SwapCopy, checksum};
use crate::store::layers::Backend;
use crate::store::storage::Place;
use crate::sys::stderr::{must, say};
use crate::sys::vm::READ_WRITE;
use crate::vm::interface::Vm;
use crate::vm::page::{Location, Page, PageRange};

/// Pages looked at in one go.
const BATCH: usize = 4096;

fn read_home(page: Page, copy: SwapCopy, state: &State) -> io::Result<()> {
    state.vm.write(Location::Home(page), |bytes| {
        match state.stores.locate(Place::Swap(copy.slot)) {
            (Backend::Swap(swap), offset) => {
                let (file, at) = swap.locate(offset);
                nix::sys::uio::pread(file, bytes, at as i64)?;
            }
            (other, offset) => other.store().inherit()?.read(&mut [(offset, bytes)])?,
        }
        (checksum(bytes) == copy.checksum)
            .then_some(())
            .ok_or_else(|| io::Error::other("wrong checksum"))
    })
}

/// Puts every page where it belongs. The memory is not registered, so plain writes do.
pub fn bring_everything_in(state: &mut State) {
    state.charging = Default::default();
    let (vm, mut lost, mut first_cause) = (state.vm.clone(), Vec::new(), None);
    for (pages, area) in state.paging.memory().areas.within(PageRange::ALL) {
        if area.dont_fork {
            continue;
        }
        vm.unguard(pages);
        let has_pages = !area.wipe_on_fork && state.paging.memory().pages.count_touched(pages) > 0;
        if has_pages {
            must(vm.memory().protect(vm.bytes_of(pages), READ_WRITE), "fill the heap");
        }
        let mut rest = pages;
        while has_pages && !rest.is_empty() {
            let batch: Vec<(Page, Entry)> =
                state.paging.memory().pages.touched_in(rest).take(BATCH).collect();
            rest.start = batch.last().map_or(rest.end, |(page, _)| *page + 1);
            for (page, entry) in batch {
                state.paging.copy_home(page, &*vm);
                if let Entry::Swapped(copy) = entry
                    && let Err(cause) = read_home(page, copy, state)
                {
                    first_cause.get_or_insert(cause);
                    lost.push(page);
                }
            }
        }
        must(vm.memory().protect(vm.bytes_of(pages), area.prot), "protect the heap");
    }
    // The child may never touch them, as when it is about to exec.
    first_cause.inspect(|cause| say(&format!("some of this child's heap is lost: {cause}")));
    for bytes in PageRange::runs(lost).map(|run| vm.bytes_of(run)) {
        let closed = vm.memory().map_empty_file(bytes.clone());
        must(closed.or_else(|_| vm.memory().protect(bytes, libc::PROT_NONE)), "close a lost page");
    }
}
