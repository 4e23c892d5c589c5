//! What the gate was started with.

use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::options::Options;
use crate::sys::link_map::Object;
use crate::tenancy::link::RunKey;

pub struct Settings {
    pub options: Options,
    pub run_key: Option<RunKey>,
    /// The object that this code is in. Later, the loader's lock could not be taken to find it.
    pub this: Option<Object>,
    /// For tests: every page is taken away before each system call.
    pub evicts_always: bool,
}

pub static SETTINGS: OnceLock<Settings> = OnceLock::new();
/// Whether the program has added a seccomp filter. The gate then makes no call that it can do without.
pub static FILTERED: AtomicBool = AtomicBool::new(false);

pub fn settings() -> &'static Settings {
    SETTINGS.get().expect("the gate has started")
}

pub fn is_filtered() -> bool {
    FILTERED.load(Relaxed)
}

/// A folder on a disk.
pub fn scratch_folder() -> &'static PathBuf {
    &settings().options.swap_dirs[0]
}
