//! A running pager, which stops when the last of its users lets go.

use std::sync::Arc;

use nix::sys::signal::Signal;

use crate::error::{Error, Result};
use crate::runtime::engine::Engine;
use crate::runtime::fork;
use crate::runtime::inline::{self, Runtime};
use crate::runtime::parts::Parts;
use crate::runtime::server::Server;
use crate::stats::Counters;
use crate::sys::marks::with_unpaged_alloc;
use crate::sys::stack;

pub struct Handle {
    pub runtime: Runtime,
    pub notices: Vec<String>,
    /// Whether its regions must be found by their addresses: for a signal, or for the gate.
    pub listed: bool,
}

impl Handle {
    pub fn start(parts: Parts) -> Result<Arc<Self>> {
        with_unpaged_alloc(|| {
            let server = Server::new()?;
            let doorbell = server.mailbox.doorbell().clone();
            let (shared, notices) = server.launch(move || {
                let mut notices = Vec::new();
                let engine = Box::new(Engine::new(parts, doorbell, &mut notices)?);
                let shared = engine.shared().clone();
                Ok((engine, (shared, notices)))
            })?;
            fork::register(&server);
            if shared.takes_sigsegv {
                inline::catch(Signal::SIGSEGV);
            }
            if shared.is_inline() {
                stack::reserve();
                inline::catch(Signal::SIGBUS);
            }
            Ok(Arc::new(Self {
                listed: shared.takes_sigsegv || shared.is_inline() || crate::gate::is_on(),
                runtime: Runtime { shared, server },
                notices,
            }))
        })
    }

    pub fn counters(&self) -> &Counters {
        &self.runtime.shared.status_page.counters
    }

    /// Runs `work` on the engine's thread, and waits for its result.
    pub fn call<T: Send>(&self, work: impl FnOnce(&mut Engine) -> T + Send + 'static) -> Result<T> {
        self.runtime.server.call(work).ok_or_else(|| {
            let text = "this process was made without libc's fork, so it has no pager; use fork";
            with_unpaged_alloc(|| Error::Invalid(text.into()))
        })
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if self.runtime.server.is_running() {
            fork::unregister(&self.runtime.server);
            self.runtime.server.stop();
        }
    }
}
