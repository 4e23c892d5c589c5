//! Lets a forked child that cannot have a pager go on without one, with all of its heap in memory.

use std::io;

use super::shared::State;
use crate::collections::List;
use crate::paging::codec::unpack;
use crate::paging::table::{Entry, Stored, SwapCopy, checksum};
use crate::store::layers::Backend;
use crate::store::storage::{Place, SwapSlot};
use crate::sys::stderr::{must, say};
use crate::sys::vm::READ_WRITE;
use crate::vm::interface::Vm;
use crate::vm::page::{Location, Page, PageRange};

/// Pages looked at in one go.
const BATCH: usize = 4096;

fn read_slot(slot: SwapSlot, bytes: &mut [u8], state: &State) -> io::Result<()> {
    match state.stores.locate(Place::Swap(slot)) {
        (Backend::Swap(swap), offset) => {
            let (file, at) = swap.locate(offset);
            Ok(nix::sys::uio::pread(file, bytes, at as i64).map(drop)?)
        }
        (other, offset) => other.store().inherit()?.read(&mut [(offset, bytes)]),
    }
}

fn read_home(page: Page, copy: SwapCopy, state: &State) -> io::Result<()> {
    let log = state.paging.memory().pages.log();
    state.vm.write(Location::Home(page), |bytes| {
        let is_intact = match copy.at {
            Stored::Whole(slot) => {
                read_slot(slot, bytes, state)?;
                checksum(bytes) == copy.checksum
            }
            Stored::Packed(slot) => {
                let (member, mut slots) = (log.member(slot), List::default());
                // The page itself is the one buffer at hand that suits direct I/O.
                for slot in log.span([member]) {
                    read_slot(SwapSlot(slot), bytes, state)?;
                    slots.append_bytes(bytes);
                }
                unpack(
                    member.packed,
                    &slots[member.start % bytes.len()..][..member.packed.len as usize],
                    bytes,
                )
            }
        };
        is_intact.then_some(()).ok_or_else(|| io::Error::other("wrong checksum"))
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
