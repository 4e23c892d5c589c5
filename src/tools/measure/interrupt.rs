//! Notes a request to stop, so that what has been measured can still be reported.
#![allow(unsafe_code)]

use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use nix::sys::signal::{SigHandler, Signal, signal};

static RECEIVED: AtomicI32 = AtomicI32::new(0);

extern "C" fn note(signal: i32) {
    RECEIVED.store(signal, Relaxed);
}

/// The handlers that were there before. Dropping it puts them back.
pub struct Interrupts(Vec<(Signal, SigHandler)>);

fn set(number: Signal, handler: SigHandler) -> SigHandler {
    // SAFETY: the only handler of ours stores a number.
    unsafe { signal(number, handler) }.expect("the signal can be caught")
}

impl Interrupts {
    pub fn catch() -> Self {
        let catch = |number| {
            let before = set(number, SigHandler::Handler(note));
            // What is ignored, as under `nohup`, stays so.
            matches!(before, SigHandler::SigIgn).then(|| set(number, before));
            (number, before)
        };
        let mut before = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].map(catch).to_vec();
        // With this one ignored, children could not be waited for.
        before.push((Signal::SIGCHLD, set(Signal::SIGCHLD, SigHandler::SigDfl)));
        Self(before)
    }

    pub fn received(&self) -> Option<i32> {
        Some(RECEIVED.load(Relaxed)).filter(|signal| *signal != 0)
    }
}

impl Drop for Interrupts {
    fn drop(&mut self) {
        self.0.iter().for_each(|(number, before)| _ = set(*number, *before));
    }
}
