//! The program behind `scripts/test`. It runs each test in a process of its own, several at a time, so that
//! a hang or a crash fails one test.
//!
//! ```text
//! runner [--long] BINARY... [-- FILTER...]
//! ```
//!
//! With no filter it runs the tests that `tests/long.txt` lists if it is given `--long`, and else the others.
//! Started by root, it runs every test as `nobody`, and again as root those that ask for it. `TEST_JOBS` says
//! how many run at once. `EXPECTED_SKIPS` names a file of reasons: a skip for any other is then a failure.

mod job;
#[path = "../common/progress.rs"]
#[allow(dead_code, reason = "the tests use the rest")]
mod progress;
mod report;
#[path = "../common/skips.rs"]
#[allow(dead_code, reason = "the tests use the rest")]
mod skips;

use std::collections::VecDeque;
use std::path::Path;
use std::process::{Command, ExitCode};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use job::Job;
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{User, geteuid};
use report::Report;

/// Most tests wait for the disk or for another thread much of the time.
const JOBS_FOR_A_PROCESSOR: usize = 2;

fn jobs_of<'a>(binary: &'a Path, user: Option<&'a User>) -> Vec<Job<'a>> {
    let listing = Command::new(binary).args(["--list", "--format=terse"]).output();
    let listing = listing.ok().filter(|output| output.status.success());
    let listing = listing.unwrap_or_else(|| panic!("{binary:?} does not list its tests")).stdout;
    let lines = String::from_utf8(listing).unwrap();
    let names = lines.lines().filter_map(|line| line.strip_suffix(": test"));
    names.map(|name| Job { binary, test: name.into(), user }).collect()
}

fn long_tests() -> impl Iterator<Item = &'static str> {
    include_str!("../long.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#'))
}

fn concurrency() -> usize {
    let Ok(text) = std::env::var("TEST_JOBS") else {
        return JOBS_FOR_A_PROCESSOR * std::thread::available_parallelism().unwrap().get();
    };
    text.parse().ok().filter(|jobs| *jobs > 0).expect("TEST_JOBS must be a number above 0")
}

/// Each test has its own process group, which a signal from the terminal does not reach.
fn catch_interrupts() -> &'static AtomicBool {
    static INTERRUPTED: AtomicBool = AtomicBool::new(false);
    let signals: SigSet = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP].into_iter().collect();
    signals.thread_block().unwrap();
    std::thread::spawn(move || INTERRUPTED.store(signals.wait().is_ok(), SeqCst));
    &INTERRUPTED
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let mut parts = arguments.splitn(2, |argument| argument == "--");
    let (binaries, filters) = (parts.next().unwrap(), parts.next().unwrap_or_default());
    let (wants_long, binaries) = match binaries {
        [flag, rest @ ..] if flag == "--long" => (true, rest),
        all => (false, all),
    };
    let nobody = geteuid().is_root().then(|| User::from_name("nobody").unwrap());
    let nobody = nobody.map(|user| user.expect("root tests as nobody, and there is no such user"));
    let is_chosen = |job: &Job| match filters {
        [] => long_tests().any(|start| job.name().starts_with(start)) == wants_long,
        _ => filters.iter().any(|it| job.name().contains(it)),
    };
    // The unit tests go first, as the longest test is among them.
    let jobs = binaries.iter().rev().flat_map(|binary| jobs_of(binary.as_ref(), nobody.as_ref()));
    let queue: VecDeque<Job> = jobs.filter(is_chosen).collect();
    if queue.is_empty() {
        eprintln!("no test has any of {filters:?} in its name");
        return ExitCode::FAILURE;
    }
    let (queue, report, interrupted) =
        (Mutex::new(queue), Mutex::new(Report::new()), catch_interrupts());
    let next = || queue.lock().unwrap().pop_front().filter(|_| !interrupted.load(SeqCst));
    let work = || {
        while let Some(job) = next() {
            let mut outcome = job.run(interrupted);
            if job.user.is_some() && !std::mem::take(&mut outcome.needs_root).is_empty() {
                queue.lock().unwrap().push_front(Job { user: None, ..job.clone() });
            }
            report.lock().unwrap().add(&job, outcome);
        }
    };
    std::thread::scope(|scope| (0..concurrency()).for_each(|_| _ = scope.spawn(work)));
    let passed = report.into_inner().unwrap().finish();
    if passed && !interrupted.load(SeqCst) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
