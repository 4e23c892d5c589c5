//! Running programs under `pagecap run`, as each kind of machine would.
#![allow(dead_code, reason = "each file of tests uses a part")]

pub mod cases;
mod watch;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;
pub use watch::{Ended, Running};

use crate::common::without;

pub const MIB: u64 = 1 << 20;
pub const PAGECAP: &str = env!("CARGO_BIN_EXE_pagecap");

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    /// With all that this machine has.
    Gate,
    /// Without what a container's profile refuses.
    Container,
    /// The same, without syscall user dispatch.
    Rewritten,
}

impl Mode {
    fn disabled(self) -> &'static str {
        match self {
            Self::Gate => "",
            Self::Container => "userfaultfd,io-uring,process-madvise",
            Self::Rewritten => "userfaultfd,io-uring,process-madvise,dispatch",
        }
    }
}

/// Makes a test of a function that takes a [`Mode`], for each of these modes.
#[allow(unused_macros, reason = "each file of tests uses a part")]
macro_rules! test_in {
    (every mode: $test:ident) => { test_in!($test: gate container rewritten); };
    ($test:ident: $($mode:ident)+) => {
        mod $test {
            $(test_in!(@$mode $test);)+
        }
    };
    (@gate $test:ident) => { test_in!(@one $test, gate, Gate); };
    (@container $test:ident) => { test_in!(@one $test, container, Container); };
    // A processor that has no dispatch is like this in every mode.
    (@rewritten $test:ident) => { #[cfg(dispatch)] test_in!(@one $test, rewritten, Rewritten); };
    (@one $test:ident, $name:ident, $mode:ident) => {
        #[test]
        fn $name() {
            super::$test($crate::running::Mode::$mode);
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
