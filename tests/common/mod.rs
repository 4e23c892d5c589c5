//! What the paging tests share.

use std::io::Write;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(120);

/// Stops the process unless it is dropped in time: a thread stuck in a fault cannot be unwound.
pub struct Deadline {
    _alive: Sender<()>,
}

pub fn deadline() -> Deadline {
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    let (alive, watched) = mpsc::channel();
    std::thread::spawn(move || {
        if watched.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
            // The test harness would swallow `eprintln!`.
            let _ = writeln!(std::io::stderr(), "{test} is still running after {PATIENCE:?}");
            std::process::abort();
        }
    });
    Deadline { _alive: alive }
}

/// Incompressible bytes.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
