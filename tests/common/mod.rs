//! What the paging tests share.
#![allow(dead_code, reason = "each file of tests uses a part")]

pub mod child;
pub mod progress;
#[cfg(feature = "redis")]
pub mod servers;
mod skips;

use std::io::Write;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use progress::{SAMPLE_PERIOD, STALL_LIMIT, Watchdog};
#[allow(unused_imports, reason = "each file of tests uses a part")]
pub use skips::{is_root, needs_root, untested};

/// Until it is dropped, it stops the process if that hangs: a thread stuck in a fault cannot be unwound.
pub struct Deadline {
    _alive: Sender<()>,
}

pub fn deadline() -> Deadline {
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    let (alive, watched) = mpsc::channel();
    std::thread::spawn(move || {
        let mut watchdog = Watchdog::new(std::process::id(), STALL_LIMIT);
        while watched.recv_timeout(SAMPLE_PERIOD) == Err(RecvTimeoutError::Timeout) {
            if let Err(hang) = watchdog.check() {
                // A stuck thread may hold stderr. The test harness would swallow `eprintln!`.
                nix::unistd::alarm::set(5);
                let _ = writeln!(std::io::stderr(), "{test} hangs: {hang}");
                std::process::abort();
            }
        }
    });
    Deadline { _alive: alive }
}

/// Tries until there is an outcome, for [`STALL_LIMIT`] at most.
pub fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        assert!(start.elapsed() < STALL_LIMIT, "it never came to pass");
        match attempt() {
            Some(outcome) => return outcome,
            None => std::thread::sleep(Duration::from_millis(10)),
        }
    }
}

/// Incompressible bytes.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Whether a program is installed. If not, it says what that leaves untested.
pub fn installed(program: &str) -> bool {
    let found = std::process::Command::new(program).arg("--version").output().is_ok();
    if !found {
        untested(&format!("install {program}"));
    }
    found
}

/// Whether Linux is at least of this version.
pub fn linux(version: [u32; 2]) -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    release
        .split(|c: char| !c.is_ascii_digit())
        .take(2)
        .map(|n| n.parse::<u32>().unwrap())
        .ge(version)
}

/// The first word of a line of `/proc/PROCESS/status`.
fn status_field(process: &str, name: &str) -> String {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    line.split_whitespace().next().unwrap().to_owned()
}

/// A size in `/proc/PROCESS/status`.
pub fn status_bytes(process: &str, name: &str) -> usize {
    status_field(process, name).parse::<usize>().unwrap() << 10
}

fn opens_userfaultfd_device() -> bool {
    std::fs::File::options().read(true).write(true).open("/dev/userfaultfd").is_ok()
}

/// Whether this user may have a userfaultfd. If not, it says what that leaves untested.
///
/// It asks the kernel, not the pager, so that a pager that gives up on it wrongly still fails.
#[allow(unsafe_code)]
pub fn has_userfaultfd() -> bool {
    // SAFETY: no descriptor is made: a kernel that takes the call rejects these flags with EINVAL.
    unsafe { libc::syscall(libc::SYS_userfaultfd, -1) };
    let allowed = std::io::Error::last_os_error().raw_os_error() == Some(libc::EINVAL)
        || opens_userfaultfd_device();
    if !allowed {
        untested("what needs userfaultfd, which is forbidden here");
    }
    allowed
}

/// Whether this user may have faults served inside system calls. If not, it says what that leaves
/// untested. It asks the kernel, not the pager.
pub fn has_kernel_faults() -> bool {
    const CAP_SYS_PTRACE: u64 = 1 << 19;
    let setting = std::fs::read_to_string("/proc/sys/vm/unprivileged_userfaultfd");
    let capabilities = u64::from_str_radix(&status_field("self", "CapEff:"), 16).unwrap();
    let allowed = capabilities & CAP_SYS_PTRACE != 0
        || setting.is_ok_and(|setting| setting.trim() == "1")
        || opens_userfaultfd_device();
    if !allowed {
        needs_root("what needs faults inside system calls");
    }
    allowed
}

/// These features, for `--disable`, and those that `TEST_DISABLE` names.
pub fn without(features: &str) -> &'static str {
    format!("{features},{}", std::env::var("TEST_DISABLE").unwrap_or_default()).leak()
}
