//! Lets a forked child that cannot have a pager go on without one, with all of its heap in memory.
#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

use super::engine::Engine;
use super::pages::{Entry, Stored};
use super::transfer::checksum;
use crate::store::layers::Backend;
use crate::sys::memory::Access;
use crate::sys::{self, vm};

impl Engine {
    /// `fds` has this thread's number for each of the engine's descriptors.
    fn read_in_place(
        &self,
        to: Range<usize>,
        stored: Stored,
        fds: &[(RawFd, RawFd)],
    ) -> io::Result<()> {
        let (backend, offset) = self.layers.locate(u64::from(stored.slot.0) * to.len() as u64);
        self.ports.memory.fill(to, |bytes| {
            match backend {
                Backend::Swap(swap) => {
                    let (file, at) = swap.locate(offset);
                    let fd = fds.iter().find(|(_, engines)| *engines == file.as_raw_fd());
                    let fd = fd.ok_or_else(|| io::Error::other("it could not be passed on"))?.0;
                    // SAFETY: the caller keeps the descriptors open.
                    nix::sys::uio::pread(unsafe { BorrowedFd::borrow_raw(fd) }, bytes, at as i64)?;
                }
                Backend::Other(store) => store.inherit()?.read(&mut [(offset, bytes)])?,
            }
            let intact = checksum(bytes) == stored.sum;
            intact.then_some(()).ok_or_else(|| io::Error::other("wrong checksum"))
        })
    }

    /// Puts every page where it belongs. The memory is not registered, so plain writes do.
    pub fn bring_everything_in(&mut self, fds: &[(RawFd, RawFd)]) {
        let (mut lost, mut first_cause) = (Vec::new(), None);
        for (pages, area) in self.areas.all() {
            if area.dont_fork || area.wipe_on_fork || self.pages.count_touched(pages.clone()) == 0 {
                continue;
            }
            let whole = self.bytes_of(&pages);
            Self::must(self.ports.memory.protect(whole.clone(), Access::Full), "fill the heap");
            self.for_touched(pages, |engine, batch| {
                for (page, entry) in batch {
                    let to = engine.span(page, 1);
                    match entry {
                        Entry::Untouched => {}
                        Entry::Held(id) => {
                            let parked = engine.pages[id].state.place();
                            let from = parked.map(|slot| engine.parking.bytes(slot).start);
                            from.inspect(|from| engine.ports.memory.copy(to, *from));
                        }
                        Entry::Packed(_) | Entry::Filled(_) => _ = engine.unpack(entry, to, true),
                        Entry::Stored(stored) => {
                            if let Err(cause) = engine.read_in_place(to.clone(), stored, fds) {
                                first_cause.get_or_insert(cause);
                                sys::memory::push_joined(&mut lost, to);
                            }
                        }
                    }
                }
            });
            // SAFETY: this is what the program asked for.
            Self::must(unsafe { vm::protect(whole, area.prot) }, "protect the heap");
        }
        // The child may never touch them, as when it is about to exec.
        first_cause
            .inspect(|cause| sys::say(&format!("some of this child's heap is lost: {cause}")));
        for range in lost {
            let memory = &self.ports.memory;
            let closed =
                memory.ruin(range.clone()).or_else(|_| memory.protect(range, Access::None));
            Self::must(closed, "close a lost page");
        }
    }
}
