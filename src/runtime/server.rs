//! Starts the engine's thread, and sends it the program's requests.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError};

use super::engine::Engine;
use crate::error::{Error, Result};
use crate::sys::doorbell::Doorbell;
use crate::sys::futex;
use crate::sys::mailbox::Mailbox;
use crate::sys::thread::{self, Thread};

pub struct Server {
    pub mailbox: Mailbox<Engine>,
    thread: Mutex<Option<Thread>>,
    /// Whether the engine stands still for a fork.
    pub paused: AtomicU32,
}

impl Server {
    pub fn new() -> Result<Arc<Self>> {
        let mailbox = Doorbell::new().map(Arc::new).and_then(Mailbox::new);
        let mailbox = mailbox.map_err(Error::os("map the pager's own memory"))?;
        Ok(Arc::new(Self { mailbox, thread: Mutex::new(None), paused: 0.into() }))
    }

    /// Makes an engine on a new thread, and leaves it running there. Returns what came with it.
    pub fn launch<T: Send + 'static>(
        self: &Arc<Self>,
        make: impl FnOnce() -> Result<(Box<Engine>, T)> + Send + 'static,
    ) -> Result<T> {
        let report = Arc::new((AtomicU32::new(0), Mutex::new(None)));
        let (theirs, server) = (report.clone(), self.clone());
        let thread = thread::spawn("pagecap-engine", move || {
            let (engine, outcome) = match make() {
                Ok((engine, more)) => (Some(engine), Ok(more)),
                Err(error) => (None, Err(error)),
            };
            *theirs.1.lock().unwrap_or_else(PoisonError::into_inner) = Some(outcome);
            theirs.0.store(1, SeqCst);
            futex::wake_all(&theirs.0);
            if let Some(mut engine) = engine {
                engine.run(&server.mailbox);
                engine.close();
            }
        });
        let thread = thread.map_err(Error::os("start the pager's thread"))?;
        // Any thread that was there is the parent's.
        std::mem::forget(
            self.thread.lock().unwrap_or_else(PoisonError::into_inner).replace(thread),
        );
        while report.0.load(SeqCst) == 0 {
            futex::sleep_on(&report.0, 0);
        }
        report
            .1
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .take()
            .expect("the thread has reported")
    }

    /// False in a child that has no pager.
    pub fn is_running(&self) -> bool {
        self.mailbox.doorbell().is_open()
    }

    /// Runs `work` on the engine's thread, and waits for its result.
    pub fn call<T: Send>(&self, work: impl FnOnce(&mut Engine) -> T + Send + 'static) -> Option<T> {
        self.is_running().then(|| self.mailbox.call(work))
    }

    pub fn stop(&self) {
        if self.call(Engine::stop).is_some() {
            let thread = self.thread.lock().unwrap_or_else(PoisonError::into_inner).take();
            thread.into_iter().for_each(Thread::join);
        }
    }
}
