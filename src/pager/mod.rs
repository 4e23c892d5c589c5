//! Regions, page states, faults, reclaim and read-ahead.

mod budget;
mod builder;
mod engine;
mod fault;
mod mapping;
mod pages;
mod readahead;
mod reclaim;
mod region;
#[cfg(feature = "cli")]
mod replay;
mod requests;
mod transfer;

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;

use crossbeam_channel::{Sender, bounded, unbounded};
use nix::sys::eventfd::{EfdFlags, EventFd};

pub use self::builder::Builder;
use self::engine::{Engine, Parts, Request, Shared};
pub use self::region::{Pinned, Region};
#[cfg(feature = "cli")]
pub(crate) use self::replay::Replayer;
use crate::{Error, Result, Stats, sys};

/// A capped pool of frames and a swap file, shared by any number of [`Region`]s.
///
/// Clones are handles to one pager. It runs until the last handle and the last region are dropped.
#[derive(Clone)]
pub struct Pager(Arc<Handle>);

struct Handle {
    shared: Arc<Shared>,
    requests: Sender<Request>,
    thread: Option<JoinHandle<()>>,
    notices: Vec<String>,
    /// The process in which the engine runs.
    owner: u32,
}

fn say_once(notice: &String) {
    static SAID: Mutex<Vec<String>> = Mutex::new(Vec::new());
    let mut said = SAID.lock().unwrap_or_else(PoisonError::into_inner);
    if !said.contains(notice) {
        sys::say(notice);
        said.push(notice.clone());
    }
}

impl Pager {
    /// Starts from the defaults, as changed by any `PAGECAP_*` variables.
    pub fn builder() -> Builder {
        Builder::from_env()
    }

    fn start(parts: Parts) -> Result<Self> {
        let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK);
        let bell = Arc::new(bell.map_err(Error::os("make an eventfd"))?);
        let shared =
            Arc::new(Shared { counters: Default::default(), bell, unsettled: false.into() });
        let ((requests, inbox), (report, started)) = (unbounded(), bounded(1));
        let theirs = shared.clone();
        let thread = sys::spawn("pagecap", move || {
            let mut notices = Vec::new();
            match Engine::new(parts, theirs, &mut notices) {
                Ok(engine) => {
                    let _ = report.send(Ok(notices));
                    engine.run(&inbox);
                }
                Err(error) => _ = report.send(Err(error)),
            }
        });
        let thread = Some(thread.map_err(Error::os("start the pager's thread"))?);
        let notices: Vec<String> = started.recv().expect("the thread reports or aborts")?;
        notices.iter().for_each(say_once);
        Ok(Self(Arc::new(Handle { shared, requests, thread, notices, owner: std::process::id() })))
    }

    /// Reserves `len` bytes of zeroed memory. Only the pages that are touched cost anything.
    pub fn region(&self, len: usize) -> Result<Region> {
        Region::new(self.clone(), len)
    }

    /// What the pager has counted so far.
    pub fn stats(&self) -> Stats {
        self.0.shared.counters.snapshot()
    }

    /// An error while the store refuses writes, so that the cap may be exceeded, or while a page
    /// that could not be read back has not been discarded.
    pub fn health(&self) -> Result<()> {
        self.0.call(|engine| engine.health())?
    }

    /// Changes the cap, and returns once the pager is under it.
    pub fn set_cap(&self, bytes: usize) -> Result<()> {
        self.0.call(move |engine| engine.set_cap(bytes))?
    }

    /// The fallbacks that this pager had to take. Each is also printed on stderr, once a process.
    pub fn notices(&self) -> &[String] {
        &self.0.notices
    }
}

impl Handle {
    fn is_forked(&self) -> bool {
        self.owner != std::process::id()
    }

    /// Runs `work` on the engine's thread, and waits for its result.
    fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T> {
        if self.is_forked() {
            return Err(Error::Invalid(
                "a pager does not survive fork; build a new one in the child".into(),
            ));
        }
        let (reply, answer) = bounded(1);
        let _ = self.requests.send(Box::new(move |engine| _ = reply.send(work(engine))));
        self.shared.bell.write(1).map_err(Error::os("wake the pager's thread"))?;
        Ok(answer.recv().expect("the engine answers or aborts"))
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let thread = self.thread.take();
        if self.call(|engine| engine.stopping = true).is_ok() {
            let _ = thread.map(JoinHandle::join);
        } else {
            // The thread is the parent's.
            std::mem::forget(thread);
        }
    }
}

impl fmt::Debug for Pager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pager").field("cap_bytes", &self.stats().cap_bytes).finish_non_exhaustive()
    }
}
