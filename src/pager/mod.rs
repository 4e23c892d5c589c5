//! Regions, page states, faults, reclaim and read-ahead.

mod address_space;
mod areas;
mod around;
mod budget;
mod buffers;
mod builder;
mod compress;
mod engine;
mod event_loop;
mod fault;
mod fingerprints;
pub(crate) mod fork;
mod mapping;
mod outside;
mod pages;
mod progress;
mod readahead;
mod reclaim;
mod region;
#[cfg(feature = "cli")]
mod replay;
mod requests;
mod sampler;
mod seats;
mod table;
mod tenants;
mod transfer;
mod unpaged_child;

use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError};
use std::{fmt, io};

#[cfg(feature = "cli")]
pub(crate) use self::budget::Budget;
pub use self::builder::Builder;
pub(crate) use self::engine::Engine;
use self::engine::{Parts, Shared};
pub use self::region::{Pinned, Region};
#[cfg(feature = "cli")]
pub(crate) use self::replay::Replayer;
use self::tenants::Source;
use crate::store::source::{Filler, MappedFile};
use crate::sys::mailbox::Mailbox;
use crate::sys::memory::Plot;
use crate::sys::thread::{self, Thread};
use crate::{Error, FileMode, Result, Stats, sys};

/// A capped pool of frames and a swap file, shared by any number of [`Region`]s.
///
/// Clones are handles to one pager. It runs until the last handle and the last region are dropped.
/// A forked child gets a pager of its own, with the same cap and a snapshot of every region.
#[derive(Clone)]
pub struct Pager(Arc<Handle>);

struct Handle {
    shared: Arc<Shared>,
    notices: Vec<String>,
}

fn say_once(notice: &String) {
    static SAID: Mutex<Vec<String>> = Mutex::new(Vec::new());
    // A forked child may find it locked for good.
    let mut said = SAID.try_lock();
    if !said.as_ref().is_ok_and(|said| said.contains(notice)) {
        sys::say(notice);
        said.iter_mut().for_each(|said| said.push(notice.clone()));
    }
}

/// Makes an engine on a new thread, and leaves it running there. Returns its notices.
fn launch(
    shared: &Shared,
    make: impl FnOnce(&mut Vec<String>) -> Result<Box<Engine>> + Send + 'static,
) -> Result<Vec<String>> {
    let report = Arc::new((AtomicU32::new(0), Mutex::new(Ok(Vec::new()))));
    let theirs = report.clone();
    let thread = sys::spawn("pagecap-engine", move || {
        let mut notices = Vec::new();
        let (engine, outcome) = match make(&mut notices) {
            Ok(engine) => (Some(engine), Ok(notices)),
            Err(error) => (None, Err(error)),
        };
        *theirs.1.lock().unwrap_or_else(PoisonError::into_inner) = outcome;
        theirs.0.store(1, SeqCst);
        thread::wake_all(&theirs.0);
        engine.into_iter().for_each(Engine::run);
    });
    let thread = thread.map_err(Error::os("start the pager's thread"))?;
    // Any thread that was there is the parent's.
    std::mem::forget(shared.thread.lock().unwrap_or_else(PoisonError::into_inner).replace(thread));
    while report.0.load(SeqCst) == 0 {
        thread::sleep_on(&report.0, 0);
    }
    std::mem::replace(&mut report.1.lock().unwrap_or_else(PoisonError::into_inner), Ok(Vec::new()))
}

impl Pager {
    /// Starts from the defaults, as changed by any `PAGECAP_*` variables.
    pub fn builder() -> Builder {
        Builder::from_env()
    }

    fn start(parts: Parts) -> Result<Self> {
        thread::inside(|| {
            let no_memory = || Error::os("map the pager's own memory");
            let shared = Arc::new(Shared {
                ledger: Plot::new().map_err(no_memory())?,
                mailbox: Mailbox::new().map_err(no_memory())?,
                thread: Mutex::new(None),
                unsettled: false.into(),
                paused: 0.into(),
            });
            let theirs = shared.clone();
            let notices =
                launch(&shared, |notices| Engine::new(parts, theirs, notices).map(Box::new))?;
            fork::enrol(&shared);
            Ok(Self(Arc::new(Handle { shared, notices })))
        })
    }

    fn say_notices(self) -> Self {
        self.0.notices.iter().for_each(say_once);
        self
    }

    /// Reserves `len` bytes of zeroed memory. Only the pages that are touched cost anything.
    pub fn region(&self, len: usize) -> Result<Region> {
        Region::new(self.clone(), len, None, None)
    }

    /// A region whose bytes come from `fill`, which is given an offset and the buffer for it.
    ///
    /// A page that was not written is dropped when evicted, and filled again, so `fill` must always
    /// give the same bytes. Written pages go to swap. It runs on several of the pager's threads at
    /// once, on whole pages but for the region's last, and must not touch this pager's regions.
    /// If it keeps failing, or gives other bytes than before, the thread that touched the page gets
    /// SIGBUS.
    ///
    /// ```
    /// let pager = pagecap::Pager::builder().cap(4 << 20).build()?;
    /// let region = pager.region_with(1 << 40, |offset, bytes| {
    ///     (offset..).zip(bytes).for_each(|(at, byte)| *byte = (at % 251) as u8);
    ///     Ok(())
    /// })?;
    /// assert_eq!(region[251 * 1_000_000 + 7], 7);
    /// # Ok::<(), pagecap::Error>(())
    /// ```
    pub fn region_with(
        &self,
        len: usize,
        fill: impl Fn(usize, &mut [u8]) -> io::Result<()> + Send + Sync + 'static,
    ) -> Result<Region> {
        let source = Source { store: Arc::new(Filler { len, fill }), shared: false };
        Region::new(self.clone(), len, Some(source), None)
    }

    /// A region that holds a file's bytes, and is as long as the file is now. The file must not be
    /// changed in any other way while it is mapped: a page that is read again, and is not what it
    /// was, raises SIGBUS.
    ///
    /// ```
    /// # let path = tempfile::NamedTempFile::new()?.into_temp_path();
    /// std::fs::write(&path, "stressed")?;
    /// let pager = pagecap::Pager::builder().cap(4 << 20).build()?;
    /// let mut file = pager.map_file(&path, pagecap::FileMode::Shared)?;
    /// file.reverse();
    /// file.flush()?;
    /// assert_eq!(std::fs::read(&path)?, b"desserts");
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn map_file(&self, path: impl AsRef<Path>, mode: FileMode) -> Result<Region> {
        let direct =
            self.call(|engine| engine.options.allows(crate::options::Feature::DirectIo))?;
        let file = Arc::new(MappedFile::open(path.as_ref(), mode == FileMode::Shared, direct)?);
        let source = Source { store: file.clone(), shared: mode == FileMode::Shared };
        Region::new(self.clone(), file.len, Some(source), Some((file, mode)))
    }

    /// What the pager has counted so far.
    pub fn stats(&self) -> Stats {
        self.counters().snapshot()
    }

    pub(crate) fn counters(&self) -> &crate::stats::Counters {
        &self.0.shared.ledger.counters
    }

    /// An error while the store refuses writes, so that the cap may be exceeded, or while a page
    /// that could not be read back has not been discarded.
    pub fn health(&self) -> Result<()> {
        self.call(|engine| engine.health())?
    }

    /// Changes the cap, and returns once the pager is under it. An automatic cap ends.
    pub fn set_cap(&self, bytes: usize) -> Result<()> {
        self.call(move |engine| engine.set_cap(bytes).map(|()| engine.shrink()))?
    }

    /// The fallbacks that this pager had to take. Each is also printed on stderr, once a process.
    pub fn notices(&self) -> &[String] {
        &self.0.notices
    }

    /// Runs `work` on the engine's thread, and waits for its result.
    pub(crate) fn call<T: Send>(
        &self,
        work: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T> {
        let mailbox = &self.0.shared.mailbox;
        mailbox.is_open().then(|| mailbox.call(work)).ok_or_else(|| {
            let text = "this process was made without libc's fork, so it has no pager; use fork";
            thread::inside(|| Error::Invalid(text.into()))
        })
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let Shared { mailbox, thread, .. } = &*self.shared;
        if mailbox.is_open() {
            fork::withdraw(&self.shared);
            mailbox.call(|engine| engine.stopping = true);
            let thread = thread.lock().unwrap_or_else(PoisonError::into_inner).take();
            thread.into_iter().for_each(Thread::join);
        }
    }
}

impl fmt::Debug for Pager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pager").field("cap_bytes", &self.stats().cap_bytes).finish_non_exhaustive()
    }
}
