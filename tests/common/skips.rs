//! How a test says that it has left something out. `scripts/test` reads these lines.

use std::io::Write;

pub const UNTESTED: &str = "NOT TESTED: ";
pub const NEEDS_ROOT: &str = "NOT TESTED WITHOUT ROOT: ";

/// The test harness would swallow `eprintln!`.
fn say(kind: &str, reason: &str) {
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    let _ = std::io::stderr().write_all(format!("{kind}{test}: {reason}\n").as_bytes());
}

/// Says that something went untested.
pub fn untested(reason: &str) {
    say(UNTESTED, reason);
}

/// The same, for what root could test. `scripts/test` then runs the test again as root, if it can.
pub fn needs_root(reason: &str) {
    say(if nix::unistd::geteuid().is_root() { UNTESTED } else { NEEDS_ROOT }, reason);
}

/// Whether this is root. If not, it says what that leaves untested.
pub fn is_root(reason: &str) -> bool {
    let is_root = nix::unistd::geteuid().is_root();
    if !is_root {
        needs_root(reason);
    }
    is_root
}
