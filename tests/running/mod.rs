//! Running programs under `pagecap run`, in each mode that this user can have.
#![allow(dead_code, reason = "each file of tests uses a part")]

pub mod cases;
mod watch;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;
pub use watch::{Ended, Running};

use crate::common::{has_kernel_faults, has_userfaultfd, without};

pub const MIB: u64 = 1 << 20;
pub const PAGECAP: &str = env!("CARGO_BIN_EXE_pagecap");

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    /// Every system call is seen.
    Gate,
    /// The same, without what a container's profile refuses.
    Container,
    /// Without the gate: the heap and private anonymous mappings are paged.
    Full,
    /// Without the gate or the kernel's faults: only large blocks are paged.
    Limited,
}

impl Mode {
    /// If not, it says why.
    pub fn is_available(self) -> bool {
        match self {
            Self::Gate | Self::Container => cfg!(gate),
            Self::Full => has_userfaultfd() && has_kernel_faults(),
            Self::Limited => has_userfaultfd(),
        }
    }

    fn disabled(self) -> &'static str {
        match self {
            Self::Gate => "",
            Self::Container => "userfaultfd,io-uring,process-madvise",
            Self::Full => "dispatch",
            Self::Limited => "dispatch,kernel-faults",
        }
    }
}

/// The best mode that this user has without the gate. It needs userfaultfd.
pub fn fallback() -> Mode {
    if has_kernel_faults() { Mode::Full } else { Mode::Limited }
}

/// The mode that `run` chooses by itself.
pub fn best_mode() -> Mode {
    if cfg!(gate) { Mode::Gate } else { fallback() }
}

/// Makes a test of a function that takes a [`Mode`], for each of these modes.
#[allow(unused_macros, reason = "each file of tests uses a part")]
macro_rules! test_in {
    (every mode: $test:ident) => { test_in!($test: gate container full limited); };
    // `default` is the gate, or the best mode of a processor that has none.
    (gate modes: $test:ident) => { test_in!($test: best container); };
    (ungated modes: $test:ident) => { test_in!($test: full limited); };
    ($test:ident: $($mode:ident)+) => {
        mod $test {
            $(test_in!(@$mode $test);)+
        }
    };
    (@best $test:ident) => { test_in!(@one $test, default, $crate::running::best_mode()); };
    (@gate $test:ident) => { #[cfg(gate)] test_in!(@one $test, gate, $crate::running::Mode::Gate); };
    (@container $test:ident) => {
        #[cfg(gate)]
        test_in!(@one $test, container, $crate::running::Mode::Container);
    };
    (@full $test:ident) => { test_in!(@one $test, full, $crate::running::Mode::Full); };
    (@limited $test:ident) => { test_in!(@one $test, limited, $crate::running::Mode::Limited); };
    (@one $test:ident, $name:ident, $mode:expr) => {
        #[test]
        fn $name() {
            if $mode.is_available() {
                super::$test($mode);
            }
        }
    };
}

/// A directory holding a copy of `tests/programs`, in which commands run.
pub struct Workshop(TempDir);

impl Workshop {
    pub fn new() -> Self {
        let dir = tempfile::tempdir_in("/var/tmp").unwrap();
        for (name, text) in include!("sources.rs") {
            fs::write(dir.path().join(name), text).unwrap();
        }
        Self(dir)
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn command(&self, words: &[&str]) -> Command {
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).current_dir(self.0.path());
        command.env("PATH", format!("/usr/bin:{}", std::env::var("PATH").unwrap()));
        command.env("LC_ALL", "C").env("TMPDIR", self.0.path());
        command
    }

    /// Runs a command on the plain kernel.
    pub fn plain(&self, words: &[&str]) -> Ended {
        Running::start(&mut self.command(words)).wait()
    }

    /// Runs a shell command that must succeed.
    pub fn prepare(&self, script: &str) {
        let ended = Running::start(&mut self.command(&["sh", "-c", script])).wait_unsampled();
        assert!(ended.status.success(), "{script}: {ended:?}");
    }

    /// `pagecap run` with its statistics kept for [`Self::stat`].
    pub fn pagecap(&self, mode: Mode, cap: u64, flags: &[&str], words: &[&str]) -> Command {
        let _ = fs::remove_file(self.path("stats.json"));
        let mut command = self.command(&[PAGECAP, "run", "--stats", "stats.json"]);
        command.args(["--cap", &cap.to_string()]);
        let given = flags.windows(2).find(|pair| pair[0] == "--disable").map_or("", |pair| pair[1]);
        command.args(flags.iter().filter(|flag| !["--disable", given].contains(flag)));
        command.arg(format!("--disable={},{given}", without(mode.disabled())));
        command.arg("--").args(words);
        command
    }

    pub fn capped(&self, mode: Mode, cap: u64, words: &[&str]) -> Ended {
        Running::start(&mut self.pagecap(mode, cap, &[], words)).wait()
    }

    /// The statistics of the last capped run.
    pub fn stats(&self) -> serde_json::Value {
        serde_json::from_str(&fs::read_to_string(self.path("stats.json")).unwrap()).unwrap()
    }

    /// One figure of them.
    pub fn stat(&self, name: &str) -> u64 {
        let stats = self.stats();
        stats[name].as_u64().unwrap_or_else(|| panic!("no {name} in {stats}"))
    }
}
