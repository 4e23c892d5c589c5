//! Tests that need a process of their own, to crash it or to measure it.

use std::fs;
use std::io::Write;
use std::process::{Command, ExitStatus, Stdio};

use nix::sys::resource::{Resource, setrlimit};

use super::skips::{NEEDS_ROOT, UNTESTED};

const MARK: &str = "PAGING_TEST_CHILD";

/// Runs the calling test again in a new process, where this call runs `body` and exits.
/// Returns how that process ended, and its stderr.
pub fn in_child(body: impl FnOnce()) -> (ExitStatus, String) {
    if std::env::var_os(MARK).is_some() {
        setrlimit(Resource::RLIMIT_CORE, 0, 0).unwrap();
        let _deadline = super::deadline();
        body();
        std::process::exit(0);
    }
    // Not pipes: one that a hung descendant keeps open would outlast the deadline.
    let [stdout, stderr] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
    let status = Command::new(std::env::current_exe().unwrap())
        .args([std::thread::current().name().unwrap(), "--exact", "--nocapture"])
        .env(MARK, "1")
        .stdin(Stdio::null())
        .stdout(stdout.as_file().try_clone().unwrap())
        .stderr(stderr.as_file().try_clone().unwrap())
        .status()
        .unwrap();
    let [stdout, stderr] =
        [stdout, stderr].map(|file| String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned());
    assert!(stdout.contains("running 1 test"));
    for line in stderr
        .lines()
        .filter(|line| [UNTESTED, NEEDS_ROOT].iter().any(|kind| line.starts_with(kind)))
    {
        let _ = writeln!(std::io::stderr(), "{line}");
    }
    (status, stderr)
}
