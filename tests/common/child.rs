//! Tests that need a process of their own, to crash it or to measure it.

use std::io::Write;
use std::process::{Command, ExitStatus};

use nix::sys::resource::{Resource, setrlimit};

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
    let output = Command::new(std::env::current_exe().unwrap())
        .args([std::thread::current().name().unwrap(), "--exact", "--nocapture"])
        .env(MARK, "1")
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("running 1 test"));
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    for line in stderr.lines().filter(|line| line.starts_with(super::UNTESTED)) {
        let _ = writeln!(std::io::stderr(), "{line}");
    }
    (output.status, stderr)
}
